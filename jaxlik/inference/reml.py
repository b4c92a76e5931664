"""Restricted maximum likelihood, and its result."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlik.display import Table
from jaxlik.errors import InputError
from jaxlik.inference.engine import Engine
from jaxlik.inference.results.estimates import Estimates, elements_of, interior, inverse_or_nan
from jaxlik.inference.routes import Job
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.restricted import Restricted, follow
from jaxlik.likelihood.rstar import FitSummary
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.models.parameters import ParameterSpace
from jaxlik.notes import Note


class RestrictedMaximum(NamedTuple):
    theta: np.ndarray
    covariance: np.ndarray
    loglik: float
    converged: bool


class Reml(Estimates):
    """Restricted maximum likelihood estimates; from `fit.reml`.

    Attributes:
        params: The estimates by name. The mean's are the best at the others' REML estimates.
        se: Standard errors. The mean's come from the expected information, as in lme4 and
            metafor, and the others' from the curvature of the restricted log-likelihood.
        covariance: The matrix behind `se`, in the order of `model.names`.
        loglik: The restricted log-likelihood, with the constant that lme4 and nlme use.
        converged: Whether a maximum was reached.
        on_boundary: The parameters that are estimated on a bound. They have no standard error.
        notes: All that needs care; `warnings` says it in words.
    """

    def __init__(self, space: ParameterSpace, fitted: RestrictedMaximum) -> None:
        super().__init__(space, *fitted)
        self.notes: list[Note] = []
        if not self.converged:
            text = (
                "REML did not converge. The data may not identify the mean's parameters, or may "
                "leave no degrees of freedom for the others."
            )
            self.notes.append(Note("not_converged", (), text))
        elif self.on_boundary:
            text = f"By REML the estimate is on a bound for {', '.join(self.on_boundary)}."
            self.notes.append(Note("estimate_on_bound", (), text))

    def blocks(self) -> list[Table | str]:
        return self._table("REML fit", "restricted log-likelihood")


def mean_mask(space: ParameterSpace, names: str | Sequence[str]) -> np.ndarray:
    """Which coordinates of theta the `names` cover."""
    listed = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InputError(f"REML needs the names of the mean's parameters; got {names!r}")
    mean = np.isin(space.labels, [label for name in listed for label in elements_of(space, name)])
    if mean.all():
        raise InputError("every parameter is named as the mean's, so REML has none to estimate")
    return mean


def fit_restricted(
    engine: Engine, job: Job, padded: Padded, summary: FitSummary, mean: np.ndarray
) -> RestrictedMaximum:
    """From the maximum likelihood fit. The scattered starts wait for signs of several modes."""
    restricted = Restricted(engine.maximiser(job), engine.covariances, padded, mean)
    starts = Starts.usual(engine.space.bounds, np.asarray(True), thorough=False)
    maximum = restricted.maximise(np.asarray(summary.theta), np.asarray(summary.scale), starts)
    theta, covariance = np.asarray(maximum.theta), np.full((len(mean), len(mean)), np.nan)
    if maximum.status != Status.CONVERGED or np.any(summary.unidentified & mean):
        return RestrictedMaximum(theta, covariance, math.nan, False)

    at, information = restricted.expand(theta, False, afresh=True), restricted.information(theta)
    inside = interior(engine.space, theta) & (np.diag(information) > 0)
    of_mean, others = inside & mean, inside & ~mean
    paths = follow(information, of_mean, others)[:, others]
    spread = paths @ inverse_or_nan(at.information[np.ix_(others, others)]) @ paths.T
    spread[np.ix_(of_mean, of_mean)] += inverse_or_nan(information[np.ix_(of_mean, of_mean)])
    constant = summary.constant + mean.sum() / 2 * math.log(2 * math.pi)
    covariance = np.where(np.outer(inside, inside), spread, np.nan)
    return RestrictedMaximum(theta, covariance, float(at.loglik + constant), True)
