"""A coverage study of any model over a grid of settings."""

import dataclasses
import hashlib
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np

from jaxlik.calls import user_call
from jaxlik.errors import InputError, check_level, check_number
from jaxlik.inference.batch import pilot
from jaxlik.inference.batch.intervals import interval_methods
from jaxlik.inference.batch.sizing import chunk_size
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.model import Model
from jaxlik.inference.testing.joint import JointInterest, is_joint
from jaxlik.inference.testing.methods import DEFAULT_METHOD, METHOD_NAMES
from jaxlik.models.parameters import unknown_name
from jaxlik.notes import Note, issue
from jaxlik.numerics.machine import share_device_memory
from jaxlik.simulation.coverage import result
from jaxlik.simulation.coverage.drawing import Comparator
from jaxlik.simulation.coverage.restricted_task import RestrictedTask, RestrictedTest
from jaxlik.simulation.coverage.result import Study
from jaxlik.simulation.coverage.source import DataSource
from jaxlik.simulation.coverage.tallies import AT_NULL
from jaxlik.simulation.coverage.task import CALIBRATED, CoverageDesign, CoverageTask, split
from jaxlik.simulation.resampling.tails import check_replicates
from jaxlik.simulation.runner.chunks import GridCell, Plan, digest, plain
from jaxlik.simulation.runner.counts import StudyCounts
from jaxlik.simulation.runner.folder import Folder
from jaxlik.simulation.runner.rules import PRESENT_RULE
from jaxlik.simulation.runner.run import checked_plan, run_plan
from jaxlik.simulation.sampler import Generate


@user_call()
def simulate(
    model: Model,
    interest: JointInterest,
    truth: Mapping[str, Any],
    *,
    grid: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | None = None,
    covariates: Any = None,
    observed: Any = None,
    generate: Generate | None = None,
    comparators: Mapping[str, Comparator] | None = None,
    reps: int = 10_000,
    level: float = 0.95,
    null: float | None = None,
    intervals: bool | str | Sequence[str] = False,
    seed: int = 0,
    thorough: bool = False,
    calibrate: int | None = None,
    reml: str | Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Measure each method's coverage of `interest` on `reps` data sets for each cell of `grid`.

    Args:
        model: The model that is fitted.
        interest: A parameter's name, or a function of the parameters.
        truth: The true parameters, by name.
        grid: Lists of values by setting, of which every combination is run, or a list of cells. A
            setting named as a parameter overrides `truth`.
        covariates: A mapping, or a function of the other settings. The model draws as many units
            as they have rows, or as the setting "units" says.
        observed: Which outcomes are seen, as in `Model.fit`; or a function of the other settings.
        generate: In place of the model's sampler, `generate(key, p, settings)` in JAX, which
            returns one `(y, covariates)` or `(y, covariates, observed)`.
        comparators: More methods, by name. `f(y, covariates, null)` takes NumPy arrays with the
            data sets first and returns their standard normal statistics. One that is wrapped in
            `jax.jit` runs on the device.
        reps: The data sets in each cell.
        level: The confidence level.
        null: A false value of the interest, at which each method's power is measured.
        intervals: Whether to find the intervals and report their median length; or the methods
            for which to. This costs about a hundred tests for each data set.
        seed: The same seed gives the same counts wherever the study runs.
        thorough: Whether to search as widely as `model.fit` does. Otherwise a cell is searched so
            only if a pilot sample shows the need.
        calibrate: Adds the method "calibrated", with this many replicates of each data set. For a
            replicate, `generate` finds the data set's `(y, covariates)` in `settings["observed"]`,
            and should keep its design from there.
        reml: The names of the mean's parameters, to test on the restricted likelihood as
            `fit.reml` does. That adds "kenward_roger", and the interest may be a list, which is
            tested jointly.
        out: A folder that keeps finished chunks. The same call resumes from it, and one with
            more `reps` extends it.
        client: A Dask client, or a scheduler's address.
        workers: The number of local threads.
        progress: Whether to show progress on standard error; by default only on a terminal.

    Example:
        >>> import jaxlik as jl
        >>> model = jl.GaussianModel({"mu": jl.real()}, lambda p, x: p["mu"], lambda p, x: 1.0)
        >>> study = jl.simulate(model, "mu", {"mu": 1.0}, grid={"units": [8]}, null=0.0, reps=400)
        >>> [round(study.cells[0][share]["r"], 1) for share in ("error_lower", "power")]
        [0.0, 0.8]
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a jaxlik model; got {type(model).__name__}")
    for name, given in (("covariates", covariates), ("observed", observed)):
        if generate is not None and given is not None:
            raise InputError(f"give {name} or generate, not both: generate returns the {name}")
    if not isinstance(truth, Mapping):
        raise InputError("truth must map the parameters' names to their values")
    check_level(level)
    if client is not None:  # a worker may be on the same card
        share_device_memory()
    engine, comparators = model._engine, dict(comparators or {})
    restricted = None if reml is None else RestrictedTest.of(engine, reml, interest)
    if restricted:
        restricted.check(calibrate=calibrate, has_extras=bool(intervals or comparators))
    elif is_joint(interest):
        raise InputError("a study tests several interests jointly only with reml")
    single = restricted.scalar if restricted else cast(InterestLike, interest)
    own_methods = restricted.methods if restricted else METHOD_NAMES
    measured = interval_methods(intervals, [m for m in own_methods if m not in METHOD_NAMES])
    extras = result.POWER * (null is not None) + result.LENGTH * bool(measured)
    cells, built_in = _cells(grid, extras), [*own_methods, *[CALIBRATED] * (calibrate is not None)]
    if taken := [name for name in comparators if name in built_in]:
        raise InputError(f"a comparator cannot be named {taken[0]!r}: a built-in method is")
    _, selected, name = engine.interest(single)
    if null is not None:
        null = check_number("null", null)
        engine.space.check_inside(np.where(selected, null, engine.space.start), "the null value")
    if calibrate is not None:
        check_replicates("calibrate", calibrate, level)

    theta, first_settings = split(engine, truth, cells[0])
    source = DataSource(engine, covariates, observed, generate, theta)
    on_support: list[Note] = []
    if engine.objective.family.with_moving_support():
        engine.space.check_inside(theta, "the true value")
        engine, on_support = engine.for_support(theta, source.example(first_settings))
        source = DataSource(engine, covariates, observed, generate, theta)
    sizes, design = _check_cells(engine, truth, source, cells)
    always_thorough = engine.expectations.searches_thoroughly(thorough)
    optional = {"null": null, "intervals": measured or None, "calibrate": calibrate}
    optional |= restricted.settings() if restricted else {}
    settings = {
        "study": "coverage",
        "parameters": model.names,
        "truth": {name: np.asarray(value, float).tolist() for name, value in truth.items()},
        "interest": name,
        "level": level,
        "methods": [*comparators, *built_in],
        "thorough": bool(thorough),
        "design": design,
        "rule": PRESENT_RULE,
        "pilot": 0 if always_thorough else pilot.SIMULATED_DATA_SETS,
    } | {name: value for name, value in optional.items() if value is not None}
    plan = checked_plan(cells, reps, seed, min(sizes.values()), settings)
    own = {cell_id: size for cell_id, size in sizes.items() if size != plan.chunk_size}
    plan = _as_begun(dataclasses.replace(plan, chunk_sizes=own), Folder.plan_in(out))
    work = CoverageDesign(
        engine=engine,
        interest=single,
        truth=dict(truth),
        source=source,
        methods=plan.settings["methods"],
        comparators=comparators,
        calibrate=calibrate,
        level=level,
        null=null,
        intervals=measured,
        thorough=always_thorough or plan.settings.get("pilot") == 0,
        pilot=plan.settings.get("pilot", 0),
        total=plan.total,
    )
    task = RestrictedTask(work, restricted) if restricted else CoverageTask(work)
    study = _summarise(run_plan(task, plan, out, client, workers, progress), extras)
    kind = {name: plan.settings[name] for name in ("reml", "joint") if name in plan.settings}
    study = dataclasses.replace(study, notes=[*on_support, *study.notes], **kind)
    issue(study.notes)
    return study


def _check_cells(
    engine: Engine, truth: Mapping[str, Any], source: DataSource, cells: Sequence[GridCell]
) -> tuple[dict[str, int], str]:
    """Each cell's chunk size, and a digest of the true parameters and the designs."""
    sizes, design = {}, hashlib.sha256()
    for cell in cells:
        theta, settings = split(engine, truth, cell)
        # A misspelt element would otherwise pass for a setting that nothing reads.
        for setting in settings:
            if any(setting.startswith(f"{e.parameter}[") for e in engine.space.elements.values()):
                engine.space.index(setting)
        for setting in () if source.reads_settings else settings.keys() - {"units"}:
            named = [label for label in engine.space.labels if label in engine.space.elements]
            known = [*engine.space.names, *named, "units"]
            raise InputError(unknown_name("setting", setting, known))
        engine.space.check_inside(theta, "the true value")
        source.check(settings, theta)
        template = source.template(settings)
        sizes[digest(cell)] = chunk_size(engine, template.y.shape)
        mask = [] if template.observed is None else [template.observed]
        for array in (theta, np.array(template.y.shape), *template.x.values(), *mask):
            design.update(np.ascontiguousarray(array).tobytes())
    return sizes, design.hexdigest()


def _as_begun(plan: Plan, stored: Plan | None) -> Plan:
    """A folder from an earlier release keeps its own chunks, methods and pilot, or lack of one."""
    if stored is None or stored.settings.get("study") != "coverage":
        return plan
    held, asked = stored.settings["methods"], plan.settings["methods"]
    settings = {name: value for name, value in plan.settings.items() if name != "pilot"}
    settings["methods"] = [name for name in asked if name in held or name not in METHOD_NAMES]
    settings |= {name: value for name, value in stored.settings.items() if name == "pilot"}
    return dataclasses.replace(plan, settings=settings, chunk_sizes=stored.chunk_sizes)


def _summarise(counted: StudyCounts, extras: tuple[str, ...]) -> Study:
    settings, reps, cells = counted.settings, counted.reps, []
    for cell, counts in zip(counted.cells, counted.counts, strict=True):
        cells.append(cell | result.summarise_cell(counts, reps, settings["methods"]))
        if "null" in settings:
            cells[-1] |= result.summarise_power(counts, reps, settings["methods"])
        if "intervals" in settings:
            cells[-1] |= result.summarise_lengths(counts, settings["methods"])
    about = (settings["interest"], settings["level"], counted.seed, counted.seconds)
    notes, rule = [*_notes(counted), *_notes_on_rules(counted)], counted.rule or PRESENT_RULE
    return Study(cells, *about, settings.get("null"), extras, notes, rule=rule)


def _notes_on_rules(counted: StudyCounts) -> Iterator[Note]:
    rule, methods = counted.rule, counted.settings["methods"]
    changed = tuple(name for name in (DEFAULT_METHOD, CALIBRATED) if name in methods)
    if rule != PRESENT_RULE and changed:
        text = (
            f"{', '.join(changed)}: these are the stored counts, from rule {rule} of the default "
            f"method, and this release follows rule {PRESENT_RULE}. With more replicates, or in "
            "a new folder, all are counted under the new rule."
        )
        yield Note("earlier_rule", changed, text)
    elif rule != PRESENT_RULE and any(counts["failed"] for counts in counted.counts):
        text = f"These counts are from rule {rule}; rule {PRESENT_RULE} may have fewer fits fail."
        yield Note("earlier_rule", (), text)
    for earlier in counted.other_rules:
        text = (
            f"The study was begun under rule {earlier} of the default method, so every replicate "
            f"was counted again under rule {rule}. The earlier counts are still in the folder: "
            f"`read_counts(folder, rule={earlier})` reads them."
        )
        yield Note("counted_again", changed, text)


def _notes(counted: StudyCounts) -> Iterator[Note]:
    total, methods = counted.reps * len(counted.cells), counted.settings["methods"]
    if failed := sum(counts["failed"] for counts in counted.counts):
        yield Note(
            "failed", (), f"{failed:,} of {total:,} fits failed; the shares leave those out."
        )
    more = sum(max(0, c.get(f"{AT_NULL}failed", 0) - c["failed"]) for c in counted.counts)
    if more:
        text = f"{more:,} more fits failed at the null value; the power leaves those out."
        yield Note("failed_at_null", (), text)
    for method in counted.settings.get("intervals", ()):
        found = sum(sum(counts[f"{method}/length"].values()) for counts in counted.counts)
        if lacking := total - failed - found:
            text = f"{method} lacks a limit on {lacking:,} data sets; its median leaves those out."
            yield Note("limit_undefined", (method,), text)
    if switched := [
        str(i + 1) for i, counts in enumerate(counted.counts) if counts.get("thorough")
    ]:
        one = len(switched) == 1
        where = (
            f"in the pilot of cell{'s' * (not one)} {', '.join(switched)} of {len(counted.cells)}"
        )
        yield pilot.switched(where, "that cell was" if one else "those cells were")
    usual = () if "joint" in counted.settings else METHOD_NAMES
    if absent := tuple(name for name in usual if name not in methods):
        text = f"The folder was begun without {', '.join(absent)}; a new folder would have it."
        yield Note("method_not_stored", absent, text)


def _cells(grid: Any, extras: Sequence[str]) -> list[dict[str, Any]]:
    if isinstance(grid, Mapping):
        axes = [
            values if np.iterable(values) and not isinstance(values, str) else [values]
            for values in grid.values()
        ]
        grid = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    cells = [{}] if grid is None else list(grid)
    if not cells or not all(isinstance(cell, Mapping) for cell in cells):
        raise InputError("grid must map settings to lists of values, or list one or more cells")
    for name in result.reserved_among([name for cell in cells for name in cell], extras):
        raise InputError(f"a setting cannot be named {name!r}: the results use that name")
    return plain(cells, "grid")
