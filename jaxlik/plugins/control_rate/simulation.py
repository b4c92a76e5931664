"""Guolo's simulation study: true rates from the model, then Poisson counts around them."""

import dataclasses
import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxlik as jl
from jaxlik.plugins.control_rate import normal
from jaxlik.plugins.control_rate.generation import draw_events, exposures_of, true_risks
from jaxlik.plugins.control_rate.studies import OUTCOMES, log_scale
from jaxlik.plugins.control_rate.wls import weighted_least_squares
from jaxlik.toolkit import check_choice, check_count, check_number

# (beta0, beta1, mu), from common events to rare ones.
SCENARIOS = {1: (0.0, 1.0, 1.0), 2: (-1.5, 1.0, -0.5), 3: (-1.5, 1.0, -2.5), 4: (-3.0, 1.0, -2.0)}

_EXPOSURES = (100.0, 5000.0)
_STUDIES = (5, 10, 20)
_TAUS = (0.3, 0.5, 0.7, 0.9, 1.2, 1.5, 2.0)
_SIGMAS = (0.3, 0.5, 0.7, 0.9, 1.2, 1.5)


def design(
    *,
    scenario: Any = 1,
    studies: Any = 10,
    tau: Any = 1.2,
    sigma: Any = 1.0,
    outcome: Any = "treated",
) -> list[dict[str, Any]]:
    """The cells for `simulate`: every combination of the values, each one value or a list.

    Args:
        scenario: 1 (common events) to 4 (rare events).
        studies: The number of studies.
        tau: The residual standard deviation.
        sigma: The standard deviation of the true control rates, on the log scale.
        outcome: "treated", or "ratio" for the log ratio with its correlated errors.

    Example:
        >>> [cell["tau"] for cell in design(studies=5, tau=[0.3, 1.2])]
        [0.3, 1.2]
    """
    axes = {
        "outcome": outcome,
        "scenario": scenario,
        "studies": studies,
        "tau": tau,
        "sigma": sigma,
    }
    lists = [np.atleast_1d(values).tolist() for values in axes.values()]
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*lists)]


def paper_design() -> list[dict[str, Any]]:
    """The cells of the paper: the tau grid, the sigma grid, and the preprint's log-ratio design.

    Example:
        >>> len(paper_design())
        180
    """
    scenarios = list(SCENARIOS)
    return [
        *design(scenario=scenarios, studies=_STUDIES, tau=_TAUS),
        *design(scenario=scenarios, studies=_STUDIES, sigma=_SIGMAS),
        *design(studies=_STUDIES, tau=(0.1, *_TAUS), outcome="ratio"),
    ]


def simulate(
    cells: Sequence[Mapping[str, Any]],
    *,
    reps: int = 10_000,
    level: float = 0.95,
    calibrate: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> jl.Study:
    """Coverage of the slope in each of the `cells`, which come from `design` or `paper_design`.

    Args:
        cells: The settings to study.
        reps: The number of data sets in each cell.
        level: The level of the intervals.
        calibrate: Adds the method "calibrated", with this many replicates of each data set's
            counts at its own exposures; 39 is the fewest for a level of 0.95.
        seed: The same seed gives the same counts wherever the study runs.
        out: A folder that keeps finished chunks, from which the same call resumes.
        client: A Dask client or a scheduler's address.
        workers: The number of local threads.
        progress: Whether to show progress; by default only on a terminal.

    Example:
        >>> (cell,) = simulate(design(studies=5), reps=2000).cells
        >>> cell["coverage"]["r"] < 0.9 < cell["coverage"]["rstar_guarded"]
        True
    """
    grid = [_as_parameters(cell) for cell in cells]
    study = jl.simulate(
        normal.model(),
        "beta1",
        {},
        grid=grid,
        generate=generate,
        comparators={"wls": jax.jit(_wls_statistic)},
        reps=reps,
        level=level,
        calibrate=calibrate,
        seed=seed,
        out=out,
        client=client,
        workers=workers,
        progress=progress,
    )
    relabelled = [
        dict(cell) | {name: value for name, value in result.items() if name not in settings}
        for cell, settings, result in zip(cells, grid, study.cells, strict=True)
    ]
    return dataclasses.replace(study, cells=relabelled)


def generate(key: Array, p: Mapping[str, Array], settings: Mapping[str, Any]) -> tuple[Any, Any]:
    """One data set of Poisson counts for `model()`, with the settings "studies" and "outcome"."""
    outcome, studies = settings.get("outcome", "treated"), settings["studies"]
    for_risks, for_exposures, for_events = jax.random.split(key, 3)
    if "observed" in settings:  # a replicate keeps the exposures, as a user's calibration does
        y, x = settings["observed"]
        exposures = exposures_of(y, x["gamma"], outcome)
    else:
        exposures = jax.random.uniform(for_exposures, (studies, 2), float, *_EXPOSURES)
    risks = true_risks(for_risks, p, studies, outcome)
    y, gamma = log_scale(draw_events(for_events, risks, exposures, "poisson"), 0.5, outcome)
    return y, {"gamma": gamma}


def _as_parameters(cell: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(cell, Mapping) or set(cell) != set(design()[0]):
        raise jl.InputError(f"each cell must come from design or paper_design; got {cell!r}")
    if cell["scenario"] not in SCENARIOS:
        raise jl.InputError(f"scenario must be 1, 2, 3 or 4; got {cell['scenario']!r}")
    check_count("studies", cell["studies"], minimum=3)
    check_choice("outcome", cell["outcome"], OUTCOMES)
    if check_number("tau", cell["tau"]) < 0:
        raise jl.InputError(f"tau must be 0 or more; got {cell['tau']:g}")
    if check_number("sigma", cell["sigma"]) <= 0:
        raise jl.InputError(f"sigma must be positive, or there is no slope; got {cell['sigma']:g}")
    beta0, beta1, mu = SCENARIOS[cell["scenario"]]
    return {
        "studies": cell["studies"],
        "outcome": cell["outcome"],
        "beta0": beta0,
        "beta1": beta1 - (cell["outcome"] == "ratio"),
        "mu": mu,
        "tau2": cell["tau"] ** 2,
        "sigma2": cell["sigma"] ** 2,
    }


@jax.jit
def _wls_statistic(y: np.ndarray, x: Mapping[str, np.ndarray], null: float) -> np.ndarray:
    line = weighted_least_squares(y, x["gamma"])
    return (line.slope - null) / line.se
