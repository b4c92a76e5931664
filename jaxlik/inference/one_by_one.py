"""Joint tests and REML for many data sets, which go through a lone fit's kernels in turn."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.inference import procedure
from jaxlik.inference.batch import BatchFit, check_first
from jaxlik.inference.engine import Engine
from jaxlik.inference.flags import FAILED, Flag
from jaxlik.inference.joint import JOINT_METHODS, JointHypothesis
from jaxlik.inference.reml import RestrictedMaximum, fit_restricted, mean_mask
from jaxlik.inference.stages import FreeFit
from jaxlik.likelihood.objective import Data


def each_fit(engine: Engine, data: Data, thorough: bool) -> Iterator[tuple[FreeFit, Data]]:
    """Each data set of a batch, with its free fit."""
    kernels, (columns, layout) = engine.kernels(), jax.tree.flatten(jax.tree.map(np.asarray, data))
    for row, start in enumerate(np.asarray(kernels.start_each(data))):
        alone = jax.tree.unflatten(layout, [column[row] for column in columns])
        yield procedure.fit(kernels, alone, start, thorough=thorough), alone


def fit_one_by_one(
    engine: Engine,
    data: Data,
    interests: Any,
    null: Any,
    reml: str | Sequence[str] | None,
    thorough: bool,
) -> BatchFit:
    """The batch's REML fits if `reml` names the mean's parameters, and else its joint tests."""
    if reml is not None and interests is not None:
        raise InputError(
            "give reml or interest, not both: tests rest on the maximum likelihood fit"
        )
    check_first(engine, data)
    space = engine.space
    mean = None if reml is None else mean_mask(space, reml)
    hypothesis = None if interests is None else JointHypothesis(engine, interests, null)
    fits, lost, tests = [], [], []
    for fitted, alone in each_fit(engine, data, thorough):
        summary = fitted.summary
        lost.append(summary.unidentified & fitted.converged)
        if mean is not None:
            fits.append(fit_restricted(engine, alone, summary, mean))
        if hypothesis is not None:
            if fitted.converged and not any(each.converged for each in fits):
                hypothesis.check_independent(summary)
            estimates = (summary.theta, summary.covariance, summary.loglik + summary.constant)
            fits.append(RestrictedMaximum._make((*estimates, bool(fitted.converged))))
            tests.append(hypothesis.test(fitted, alone, thorough))

    theta, covariance, loglik, converged = map(np.array, zip(*fits, strict=True))
    by_method = {
        m: np.array([each.statistics[m] for each in tests]).T for m in JOINT_METHODS if tests
    }
    flags = {method: pairs[1].astype(int) for method, pairs in by_method.items()}
    failed = ~converged | FAILED.among(flags.get("w", np.zeros(len(fits), int)))
    if failed.any():
        warn(f"{failed.sum():,} of {len(fits):,} data sets could not be fitted; see `failed`.")

    def split(table: Any) -> dict[str, np.ndarray]:
        return {name: np.asarray(table)[:, place] for name, place in space.places.items()}

    kept = np.where(converged, 1.0, np.nan)[:, None]
    return BatchFit(
        params=split(theta * kept),
        se=split(np.sqrt(np.diagonal(covariance, axis1=1, axis2=2) * kept)),
        loglik=loglik * kept[:, 0],
        converged=converged,
        failed=failed,
        on_boundary=split(space.on_bound(theta) & converged[:, None]),
        unidentified=split(lost),
        estimate=np.array([each.estimates for each in tests]) * kept if tests else None,
        statistics={method: pairs[0] for method, pairs in by_method.items()},
        flags={
            method: {str(flag.name).lower(): np.asarray(flag.among(raised)) for flag in Flag}
            for method, raised in flags.items()
        },
    )
