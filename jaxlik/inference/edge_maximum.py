"""A maximum on the edge of a moving support, as for the end of a uniform distribution.

Newton's method stalls there. If each edge is a parameter of its own, that parameter goes as far as
the outcomes allow, and the others are then fitted as usual.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.compiler.kernel import Kernel
from jaxlik.inference.engine import Engine
from jaxlik.inference.routes import Job
from jaxlik.inference.stages import FreeFit, free_fit
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.constraints.interest import Constraint
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.unit_sums import PaddedRows
from jaxlik.notes import Note

# Of a parameter's size. Bisection then finds an edge of any plausible size to its last digit.
_REACH, _BISECTIONS = 2.0**40, 160

# A log-likelihood that gains this much over the last billionth of the way has a pole there.
_LAST_SHARE, _GAIN_AT_A_POLE = 1e-9, 0.01


class EdgeMaxima(NamedTuple):
    maximum: Maximum  # with a row for each data set
    found: np.ndarray


class EdgeSearch:
    """`directions` is 1 or -1 for each coordinate that rises or falls to an edge, and else 0."""

    def __init__(self, engine: Engine, job: Job, directions: np.ndarray) -> None:
        self.engine, self._job, self.directions = engine, job._replace(in_turn=True), directions
        self._to_edge = Kernel(jax.vmap(self._one_to_edge, (0, 0, None)))

    def __reduce__(self) -> tuple[object, ...]:
        return EdgeSearch, (self.engine, self._job, self.directions)

    def maximise(self, start: np.ndarray, data: Data, held: np.ndarray) -> EdgeMaxima:
        """For many data sets, each possible at its `start`, which also has the `held` values."""
        free = self.directions * ~held
        theta = self.to_edges(start, data, np.flatnonzero(free))
        selected = np.broadcast_to(held | (free != 0), theta.shape)
        starts = Starts.usual(self.engine.space.bounds, np.ones(len(theta), bool), thorough=False)
        problems = Problem(theta, Constraint(selected, theta, np.ones(theta.shape)), starts)
        rows = PaddedRows(self.engine.objective, data)
        maximum = self.engine.maximiser(self._job).search_each(problems, rows)
        presses = (np.asarray(maximum.at.score) * free >= 0).all(axis=-1)
        return EdgeMaxima(maximum, np.asarray(maximum.status == Status.CONVERGED.value) & presses)

    def to_edges(self, theta: np.ndarray, data: Data, order: np.ndarray) -> np.ndarray:
        """With these coordinates moved to their edges, one after another."""
        for index in order:
            alone = np.where(np.arange(theta.shape[-1]) == index, self.directions, 0.0)
            theta = np.asarray(self._to_edge(theta, data, alone))
        return theta

    def _one_to_edge(self, theta: Array, data: Data, direction: Array) -> Array:
        space = self.engine.space

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_possible = jnp.isfinite(self.engine.objective.loglik(middle, data))
            return jnp.where(is_possible, middle, ends[0]), jnp.where(is_possible, ends[1], middle)

        far = theta + direction * _REACH * (jnp.abs(theta) + jnp.max(jnp.abs(data.y)).clip(0, 1e30))
        far = jnp.clip(far, space.lower, space.upper)
        return lax.fori_loop(0, _BISECTIONS, halve, (theta, far))[0]


class EdgeFit(NamedTuple):
    search: EdgeSearch
    maximum: Maximum


def as_a_batch(data: Data) -> Data:
    return jax.tree.map(lambda array: np.asarray(array)[None], data)


def settle_on_edge(
    engine: Engine, data: Data, start: np.ndarray, moving: list[int], fitted: FreeFit
) -> tuple[FreeFit, EdgeFit | None, list[Note]]:
    """The fit, moved to the edge if its maximum is there, and a note unless it is an ordinary one.

    A fit on the edge does not count as converged, since no normal approximation holds for it.
    """
    space, names = engine.space, ", ".join(engine.space.labels[index] for index in moving)
    text = f"The support, the set of possible outcomes, moves with {names}"
    if fitted.converged:
        if not np.asarray(space.bounds.on_edge(fitted.summary.theta))[moving].any():
            return fitted, None, []
        text += (
            ", so r* does not hold and r may be far from normal. Use `calibrate`; but first remove "
            "any bound that was taken from the data, since simulated data would not respect it."
        )
        return fitted, None, [Note("moving_support", (), text)]
    edge = _fit_on_edge(engine, data, start, moving, float(fitted.maximum.loglik))
    if edge is None:
        text += (
            ". The likelihood may be highest on its edge, or unbounded there. A maximum on the "
            "edge is found only if each edge is a parameter of its own, as in uniform(a, b); "
            "written so, the model can be tested by `calibrate`."
        )
        return fitted, None, [Note("moving_support", (), text)]
    text += (
        ", and the likelihood is highest on its edge. The estimates are that maximum, but there "
        "are no standard errors, r is not normal and r* does not hold, so the fit does not count "
        "as converged. Use `calibrate` for tests and intervals."
    )
    maximum = edge.maximum._replace(status=np.asarray(float(Status.STALLED)))
    summary = engine.summarise(engine.model.pad(data), maximum)
    return free_fit(maximum, summary, start), edge, [Note("moving_support", (), text)]


def _fit_on_edge(
    engine: Engine, data: Data, start: np.ndarray, moving: list[int], reached: float
) -> EdgeFit | None:
    """None unless each `moving` coordinate has an edge of its own, and the maximum lies on all.

    `reached` is the log-likelihood at which Newton's method gave up.
    """
    padded, alone, order = engine.model.pad(data), as_a_batch(data), np.array(moving)
    slope = np.asarray(engine.model.expand(start, padded)[0].score)
    directions = np.where(np.isin(np.arange(len(start)), order), np.sign(slope), 0.0)
    if not np.all(np.abs(directions[order]) == 1):
        return None
    search = EdgeSearch(engine, Job(data), directions)
    # Of two coordinates that share an edge, the first to move takes all the room.
    one, other = (search.to_edges(start[None], alone, each) for each in (order, order[::-1]))
    maxima, found = search.maximise(start[None], alone, np.zeros(len(start), bool))
    maximum: Maximum = on_host(jax.tree.map(lambda column: column[0], maxima))
    before = np.where(directions, maximum.theta + _LAST_SHARE * (start - one[0]), maximum.theta)
    gain = float(maximum.loglik - engine.model.expand(before, padded)[0].loglik)
    has_pole = abs(gain) > _GAIN_AT_A_POLE
    is_sound = found[0] and np.allclose(one, other, rtol=1e-12, atol=0) and not has_pole
    return EdgeFit(search, maximum) if is_sound and not maximum.loglik < reached - 1e-6 else None
