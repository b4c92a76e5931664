"""The free fit, of one data set or of several in turn."""

import numpy as np

from jaxlik.inference import stages
from jaxlik.inference.engine import Engine
from jaxlik.inference.routes import Job
from jaxlik.inference.stages import FreeFit
from jaxlik.likelihood import rstar
from jaxlik.likelihood.constraints.interest import Constraint
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.rstar import FitSummary
from jaxlik.likelihood.unit_sums import Padded, PaddedRows
from jaxlik.numerics.shapes import Vector


def fit(engine: Engine, job: Job, padded: Padded, start: Vector, thorough: bool = True) -> FreeFit:
    """With the fall-back, and with restarts if it finds no ordinary maximum."""
    maximiser, problem = engine.maximiser(job), _free_problem(engine, start, thorough)
    maximiser.prepare(problem, padded)
    engine.covariances.prepare(problem.start, padded)
    maximum = maximiser.reconsider(maximiser.maximise(problem, padded), problem.start, padded)
    return stages.free_fit(maximum, summarise(engine, padded, maximum), problem.start)


def fit_each(engine: Engine, job: Job, rows: PaddedRows, start: Vector, thorough: bool) -> FreeFit:
    """By Newton's method alone. Every array has a row for each data set."""
    problems, bounds = _free_problem(engine, start, thorough), engine.space.bounds
    maxima = engine.maximiser(job).search_each(problems, rows)
    expected, draws = engine.covariances.at_estimate_each(
        maxima.theta, rows, np.ones(len(start), bool)
    )
    summary = rstar.summarise(bounds, maxima.theta, maxima.at, expected, maxima.constant)
    return stages.free_fit(maxima, summary._replace(draws=draws), problems.start)


def summarise(engine: Engine, padded: Padded, maximum: Maximum) -> FitSummary:
    expected, draws = engine.covariances.at_estimate(maximum.theta, padded)
    bounds = engine.space.bounds
    summary = rstar.summarise(bounds, maximum.theta, maximum.at, expected, maximum.constant)
    return summary._replace(draws=draws)


def _free_problem(engine: Engine, start: Vector, thorough: bool) -> Problem:
    start = np.asarray(start)
    starts = Starts.usual(engine.space.bounds, np.ones(start.shape[:-1], bool), thorough)
    return Problem(start, Constraint.none(start), starts)
