"""Holds a user's sampler to the density, once, at the estimate."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxlik.inference.engine import Engine
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.rstar import FitSummary
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.notes import Note

_MOST_UNITS_DRAWN = 200
_ALARM = 5.0  # standard errors

# The second identity is checked over a step of this many standard errors.
_IDENTITY_STEP = 0.02

# A mean that hangs on a few rare draws is less certain than their spread says, so each standard
# error allows for this many more of the most extreme one.
_EXTREME_DRAWS = 4


@np.errstate(all="ignore")
def check_sampler(engine: Engine, padded: Padded, summary: FitSummary) -> list[Note]:
    """A note if outcomes drawn at the estimate cannot have come from the density."""
    faults = list(_faults(engine, padded, summary))
    if not faults:
        return []
    text = (
        f"The sampler does not match the density: {faults[0]}. Whatever rests on its draws is "
        "wrong: r*, the standard errors and simulations, though not the estimates or r. With "
        "censored data, `sample` must censor its draws as the study did. See `self_check`."
    )
    return [Note("sampler_mismatch", (), text)]


def _faults(engine: Engine, padded: Padded, summary: FitSummary) -> Iterator[str]:
    data = padded.unpadded
    count, space, theta = len(data.y), engine.space, np.asarray(summary.theta)
    seen = np.ones(count, bool) if data.observed is None else data.observed.reshape(count, -1)[:, 0]
    rows, draws, drawn = np.flatnonzero(seen), summary.draws, engine.drawn
    if draws is None:  # the fit needed none
        rows = rows[:: -(-len(rows) // _MOST_UNITS_DRAWN)]
        data = _take(data._replace(streams=np.arange(count)), rows)
        padded = engine.model.pad(data)._replace(preconditioner=padded.preconditioner)
        draws, rows = drawn.draw(theta, padded), np.arange(len(rows))
    if not (np.isfinite(draws.loglik[rows]).all() and np.isfinite(draws.score[rows]).all()):
        yield "it draws outcomes at which logpdf, or its derivative, is not finite"

    outcomes = np.concatenate([draws.outcomes[row] for row in rows]).reshape(-1, data.y[0].size)
    fixed = (outcomes == outcomes[0]).all(axis=0)
    for index in np.flatnonzero(
        fixed & (data.y[rows].reshape(len(rows), -1) != outcomes[0]).any(0)
    ):
        what = "y" if data.y.ndim == 1 else f"y[{index}]"
        yield f"it always draws {what} = {outcomes[0, index]:g}, and the data hold other values"

    # On a bound the distribution may be a point, whose score is not 0.
    free = np.flatnonzero(~summary.left_out)
    names = [space.labels[index] for index in free]
    yield from _off_zero(draws.score[rows][..., free], names, "the score for {} does not average 0")

    # The score averages 0 at a point nearby too. The difference is the information identity.
    step = _IDENTITY_STEP * summary.scale * (0.5 + np.sqrt(np.arange(space.size) + 0.5) % 1)
    step = np.minimum(step, np.minimum(theta - space.lower, space.upper - theta) / 4)
    nearby = theta + step * (-1.0) ** np.arange(space.size)
    loglik, score = drawn.score(nearby, draws.outcomes, padded)
    change = np.exp(loglik - draws.loglik)[..., None] * score - draws.score
    yield from _off_zero(
        change[rows][..., free], names, "the variance of the score for {} is not the information"
    )


def _off_zero(values: np.ndarray, names: Sequence[str], fault: str) -> Iterator[str]:
    """`values` is (units, draws, parameters), and its mean should be 0."""
    variance = values.shape[1] * values.var(axis=1, ddof=1).sum(axis=0)
    unseen = _EXTREME_DRAWS * np.abs(values).max(axis=(0, 1))
    z = np.abs(values.sum(axis=(0, 1))) / np.sqrt(variance + unseen**2)
    for index in np.argsort(-z):
        if z[index] > _ALARM:
            yield f"over its draws {fault.format(names[index])} (by {z[index]:.0f} standard errors)"


def _take(data: Data, rows: np.ndarray) -> Data:
    return jax.tree.map(lambda array: array[rows], data)
