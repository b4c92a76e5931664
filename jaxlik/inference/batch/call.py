"""Many data sets in; arrays of estimates, statistics and status out."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np

from jaxlik.errors import InputError, check_level
from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.batch.intervals import Limits, interval_methods
from jaxlik.inference.batch.launches import checked_hypothesis, run_launches
from jaxlik.inference.batch.one_by_one import joint_rows, reml_rows
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.reml.estimates import mean_mask
from jaxlik.inference.reml.kenward_roger import KENWARD_ROGER, NOT_FOR_A_VARIANCE
from jaxlik.inference.reml.linear_mean import NotLinearError, Restriction
from jaxlik.inference.reml.many import ManyRestricted
from jaxlik.inference.results.batch import BatchFit, FittedRows, TestedRows, batch_fit
from jaxlik.inference.testing.joint import JointInterest, is_joint
from jaxlik.inference.testing.methods import METHOD_NAMES
from jaxlik.likelihood.objective import Data
from jaxlik.notes import Note


def fit_batch(
    engine: Engine,
    data: Data,
    interest: JointInterest | None,
    null: Any,
    *,
    intervals: bool | str | Sequence[str],
    level: float,
    thorough: bool,
    reml: str | Sequence[str] | None,
) -> BatchFit:
    check_level(level)
    measured = interval_methods(intervals, [KENWARD_ROGER] * (reml is not None))
    if measured and is_joint(interest):
        raise InputError("intervals need a single interest")
    if measured and interest is None:
        raise InputError("intervals need an interest")
    engine, notes = _check_first(engine, data)
    data = data._replace(streams=engine.expectations.streams(data.y.shape[:2]))
    if reml is not None:
        asked = (interest, null, measured, level, intervals is True)
        batch = _by_reml(engine, data, reml, thorough, *asked)
        return dataclasses.replace(batch, notes=[*notes, *batch.notes])
    if interest is not None and is_joint(interest):
        fits, tests = joint_rows(engine, data, interest, null, thorough)
        return batch_fit(engine.space, fits, tests, {}, notes)

    hypothesis, count = None, len(data.y)
    if interest is not None:
        hypothesis = checked_hypothesis(engine, cast(InterestLike, interest), null, count)
    rows, ends, on_search = run_launches(engine, data, hypothesis, measured, level, thorough, count)
    notes += on_search
    return batch_fit(engine.space, _fits(rows), _tests(rows) if hypothesis else None, ends, notes)


def _by_reml(
    engine: Engine,
    data: Data,
    mean: str | Sequence[str],
    thorough: bool,
    interest: JointInterest | None,
    null: Any,
    measured: Sequence[str],
    level: float,
    wants_all: bool,
) -> BatchFit:
    try:
        restriction = Restriction.of(engine, mean_mask(engine.space, mean))
        many = ManyRestricted(restriction, data, thorough, len(data.y))
    except NotLinearError:
        if interest is not None:
            raise
        return batch_fit(engine.space, reml_rows(engine, data, mean, thorough), None, {}, [])
    tests, ends, theirs = None, Limits(), None
    if interest is not None and is_joint(interest):
        tests, theirs = many.test_jointly(interest, null)
    elif interest is not None:
        rows, ends, theirs = many.test(cast(InterestLike, interest), null, measured, level)
        tests = _tests(rows)
        if KENWARD_ROGER in measured and theirs is None and not wants_all:
            raise InputError(NOT_FOR_A_VARIANCE)
    batch = batch_fit(engine.space, _fits(many.estimates()), tests, ends, many.notes)
    return dataclasses.replace(batch, kenward_roger=theirs)


def _fits(rows: ChunkResults) -> FittedRows:
    return FittedRows(
        theta=rows.theta,
        se=rows.se,
        loglik=rows.loglik,
        converged=rows.converged,
        unidentified=rows.unidentified,
        covariance=rows.covariance,
        levelled=rows.levelled,
        runaway=rows.runaway,
    )


def _tests(rows: ChunkResults) -> TestedRows:
    methods = [name for name in (*METHOD_NAMES, KENWARD_ROGER) if name in rows.statistics]
    statistics, flags = ({m: each[m] for m in methods} for each in (rows.statistics, rows.flags))
    return TestedRows(rows.estimate, statistics, flags, rows.failed)


def _check_first(engine: Engine, data: Data) -> tuple[Engine, list[Note]]:
    """A fault of the model shows in the first data set; a fault of a later one fails its fit.

    Returns the engine that suits the model's support.
    """
    engine.intake.check_size(data, batch_axes=1)
    first = jax.tree.map(lambda array: np.asarray(array[0]), data)
    for extreme in (np.min, np.max):
        indices = {n: extreme(a, axis=0) for n, a in data.x.items() if a.dtype.kind == "i"}
        engine.intake.check_indices(engine.model.pad(first._replace(x={**first.x, **indices})))
    start = np.asarray(engine.start(first))
    engine, notes = engine.for_support(start, first)
    engine.intake.check(
        start, engine.model.pad(first), "of the first data set at the starting values"
    )
    return engine, notes
