"""The free fit, of one data set or of several in turn."""

import bisect

import jax
import numpy as np

from jaxlik.inference import preconditioning, stages
from jaxlik.inference.engine import Engine
from jaxlik.inference.routes import Job
from jaxlik.inference.stages import FreeFit
from jaxlik.likelihood import rstar
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.constraints.interest import Constraint
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.unit_sums import Padded, PaddedRows
from jaxlik.models.family import plain
from jaxlik.notes import Note
from jaxlik.numerics.shapes import Vector


def fit(engine: Engine, job: Job, padded: Padded, start: Vector, thorough: bool = True) -> FreeFit:
    """If Newton's method finds no ordinary maximum: preconditioning, the fall-back, restarts."""
    maximiser, problem = engine.maximiser(job), _free_problem(engine, start, thorough)
    maximiser.prepare(problem, padded)
    engine.covariances.prepare(problem.start, padded)

    def conclude(maximum: Maximum) -> FreeFit:
        summary = engine.summarise(padded, maximum)
        if summary.is_ill_conditioned:
            theta = np.asarray(maximum.theta)
            if refitted := preconditioning.refit(engine, job, padded, theta, thorough):
                return refitted
        return stages.free_fit(maximum, summary, problem.start)

    first = maximiser.search(problem, padded)
    if (fitted := conclude(first)).preconditioned:
        return fitted
    again = maximiser.reconsider(maximiser.fall_back(first, problem, padded), problem.start, padded)
    return fitted if again is first else conclude(again)


def fit_each(engine: Engine, job: Job, rows: PaddedRows, start: Vector, thorough: bool) -> FreeFit:
    """By Newton's method alone. Every array has a row for each data set."""
    problems, bounds = _free_problem(engine, start, thorough), engine.space.bounds
    maxima = engine.maximiser(job).search_each(problems, rows)
    expected, draws = engine.covariances.at_estimate_each(
        maxima.theta, rows, np.ones(len(start), bool)
    )
    way_out = stages.way_out(engine.objective, maxima)
    summary = rstar.summarise(bounds, maxima.theta, maxima.at, expected, maxima.constant, way_out)
    return stages.free_fit(maxima, summary._replace(draws=draws), problems.start)


def blame_a_unit(engine: Engine, padded: Padded, start: Vector) -> list[Note]:
    """A note on the first unit whose derivatives are not finite at the `start`, if there is one."""
    count, rows = int(padded.units), np.arange(len(padded.data.y))

    def fails_by(last: int) -> bool:
        data = jax.tree.map(
            lambda array: array[np.where(rows <= last, rows, 0)], on_host(padded.data)
        )
        at = engine.model.expand(start, Padded(data, np.asarray(last + 1)))[0]
        return not all(np.isfinite(each).all() for each in at)

    if (unit := bisect.bisect(range(count), False, key=fails_by)) == count:
        return []
    text = (
        f"At the starting values the log-density has no finite derivatives for unit {unit} "
        f"(counting from 0), where y is {plain(np.asarray(padded.data.y[unit]))}. If a function "
        "meets 0 or infinity there, as a power or a logarithm can, give it a harmless value in its "
        "place with jnp.where, and choose the right result with a second jnp.where."
    )
    return [Note("derivatives_not_finite", (), text)]


def _free_problem(engine: Engine, start: Vector, thorough: bool) -> Problem:
    start = np.asarray(start)
    starts = Starts.usual(engine.space.bounds, np.ones(start.shape[:-1], bool), thorough)
    return Problem(start, Constraint.none(start), starts)
