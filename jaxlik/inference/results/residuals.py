"""Fitted values and standardised residuals."""

from typing import NamedTuple

import numpy as np

from jaxlik.errors import InputError
from jaxlik.inference.engine import Engine
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.unit_sums import pad
from jaxlik.numerics.shapes import Vector


class Residuals(NamedTuple):
    """Each is shaped like y, and NaN where y was not observed."""

    fitted: np.ndarray
    standardised: np.ndarray


@np.errstate(all="ignore")
def residuals_at(engine: Engine, theta: Vector, data: Data) -> Residuals:
    if not engine.objective.family.can_sample:
        raise InputError(
            "fitted values need the outcome's mean; give the model `support` or `sample`"
        )
    count = len(data.y)
    numbered = pad(engine.objective, data._replace(streams=np.arange(count))).data
    mean, cov = (np.asarray(each)[:count] for each in engine.moments(theta, numbered))
    seen = np.ones(mean.shape, bool) if data.observed is None else data.observed.reshape(count, -1)
    cov = np.where(seen[:, :, None] & seen[:, None, :], cov, np.eye(mean.shape[1]))
    left = np.where(seen, np.reshape(data.y, mean.shape) - mean, 0.0)

    # Each outcome in turn is regressed out of the later ones, as a Cholesky factor would do it.
    for k in range(mean.shape[1] - 1):
        slopes = np.where(cov[:, k, k, None] > 0, cov[:, k, k + 1 :] / cov[:, k, k, None], 0.0)
        left[:, k + 1 :] -= slopes * left[:, k, None]
        cov[:, k + 1 :, k + 1 :] -= slopes[:, :, None] * cov[:, None, k, k + 1 :]
    standardised = left / np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    return Residuals(
        *(np.where(seen, each, np.nan).reshape(data.y.shape) for each in (mean, standardised))
    )
