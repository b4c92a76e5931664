"""Starts the compilations that a fit and its REML will need, side by side."""

import jax
import numpy as np

from jaxlik.inference.batch.many_fits import rows_of
from jaxlik.inference.engine import Engine
from jaxlik.inference.reml.basis import Basis, Contrasts
from jaxlik.inference.reml.linear_mean import Restriction
from jaxlik.inference.routes import Job
from jaxlik.likelihood.constraints.interest import Constraint
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.optimise.multistart import Problem
from jaxlik.likelihood.optimise.starting_points import Starts


def compile_ahead(engine: Engine, data: Data, mean: np.ndarray) -> None:
    """For a linear mean. Only the shapes matter."""
    start, one = engine.space.start, jax.tree.map(lambda array: array[None], data)
    _prepare(engine, data)
    restriction = Restriction.of(engine, mean)
    linear, places = restriction.linear_mean(one, start[None]), restriction.coefficients
    basis = Basis.keeping(Contrasts.none(len(places)), places, linear.design[0])
    restricted = rows_of(restriction.data_along(basis, one, linear, start[None]), 0)
    _prepare(restriction.engine, restricted)


def _prepare(engine: Engine, data: Data) -> None:
    start, padded = engine.space.start, engine.model.pad(data)
    free = Problem(start, Constraint.none(start), Starts.exactly(1))
    engine.maximiser(Job(data)).prepare(free, padded)
    engine.covariances.prepare(start, padded)
