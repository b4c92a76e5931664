"""REML, and tests on the restricted likelihood, for many data sets with a linear mean."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik.inference.batch.chunk import shape_of_one
from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.batch.intervals import Limits
from jaxlik.inference.batch.launches import checked_hypothesis, run_launches
from jaxlik.inference.batch.many_fits import rows_of
from jaxlik.inference.batch.one_by_one import joint_rows
from jaxlik.inference.batch.sizing import chunk_size
from jaxlik.inference.engine import InterestLike
from jaxlik.inference.reml.basis import Basis, Contrasts
from jaxlik.inference.reml.interests import translate
from jaxlik.inference.reml.kenward_roger import KENWARD_ROGER, EstimatedContrasts
from jaxlik.inference.reml.linear_fit import Estimated, LinearFits, conclude
from jaxlik.inference.reml.linear_mean import LinearMean, Restriction
from jaxlik.inference.results.batch import TestedRows
from jaxlik.inference.results.test import KenwardRoger
from jaxlik.inference.testing.flags import Flag
from jaxlik.inference.testing.joint import JointInterest, checked_null, spelled_out
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.preconditioner import ILL_CONDITIONED
from jaxlik.likelihood.restricted.kenward_roger import VarianceInformation
from jaxlik.notes import Note
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import power_of_two

# Of the data sets whose sums are taken in one call.
_MOST_IN_A_BLOCK, _NUMBERS_IN_A_BLOCK = 256, 2**20


class TestedMany(NamedTuple):
    results: ChunkResults  # the estimates are REML's
    limits: Limits  # by method: for each data set, both limits and whether there is a gap
    kenward_roger: KenwardRoger | None


class ManyRestricted:
    """Data sets that are part of a job of `total`, which decides their route."""

    def __init__(self, restriction: Restriction, data: Data, thorough: bool, total: int) -> None:
        self._restriction, self._data = restriction, jax.tree.map(np.asarray, data)
        self._thorough, self._total = thorough, total
        self._start = np.asarray(restriction.full.start_each(self._data))
        size = chunk_size(restriction.full, data.y.shape[1:])  # the check holds whole covariances
        parts = [
            restriction.linear_mean(*rows_of((self._data, self._start), slice(first, first + size)))
            for first in range(0, len(data.y), size)
        ]
        self._linear = LinearMean(*map(np.concatenate, zip(*parts, strict=True)))
        self.notes: list[Note] = []
        self._basis = self._keeping(Contrasts.none(len(restriction.coefficients)))
        self._reml: tuple[ChunkResults, Estimated] | None = None

    def estimates(self) -> ChunkResults:
        return self._as_reml(self._fitted()[0])

    def test(
        self, interest: InterestLike, null: Any, intervals: Sequence[str], level: float
    ) -> TestedMany:
        held = translate(self._restriction, [interest], self._start[0])
        data = self._along(self._keeping(held.contrasts))
        hypothesis = checked_hypothesis(
            self._restriction.engine, held.interests[0], null, len(data.y)
        )
        scanned = [each for each in intervals if each != KENWARD_ROGER]
        results, limits = self._run(data, hypothesis, scanned, level)
        if not held.is_linear:
            self._fitted(results)
            return TestedMany(self._as_reml(results), self._unless_failed(limits), None)
        found = EstimatedContrasts.of(held.contrasts, self._basis, self._fitted()[1])
        estimate, theirs = found.estimates[:, 0], found.t_test(hypothesis.null)
        own = {"wald": (estimate - hypothesis.null) / found.se, KENWARD_ROGER: _as_normal(theirs)}
        results = results._replace(
            estimate=estimate,
            statistics=results.statistics | own,
            flags=results.flags | {KENWARD_ROGER: results.flags["wald"]},
        )
        for method in own.keys() & intervals:
            limits[method] = np.pad(found.limits(method, level), ((0, 0), (0, 1)))  # with no gap
        limits = {method: limits[method] for method in intervals}
        return TestedMany(self._as_reml(results), self._unless_failed(limits), theirs)

    def test_jointly(
        self, interests: JointInterest, null: Any
    ) -> tuple[TestedRows, KenwardRoger | None]:
        from scipy.special import chdtri

        restriction = self._restriction
        listed, names = spelled_out(restriction.full, interests)
        held, null = translate(restriction, listed, self._start[0]), checked_null(null, len(names))
        data = self._along(self._keeping(held.contrasts))
        tests = joint_rows(restriction.engine, data, held.interests, null, self._thorough)[1]
        estimated, theirs = self._fitted()[1], None
        if held.is_linear:
            found = EstimatedContrasts.of(held.contrasts, self._basis, estimated)
            theirs = found.f_test(null)
            own = {
                "wald": found.wald_squared(null),
                KENWARD_ROGER: chdtri(len(null), theirs.pvalue),
            }
            flags = {**tests.flags, KENWARD_ROGER: tests.flags["wald"]}
            tests = TestedRows(found.estimates, {**tests.statistics, **own}, flags, tests.failed)
        return tests._replace(statistics=self._unless_failed(tests.statistics)), theirs

    def _keeping(self, contrasts: Contrasts) -> Basis:
        return Basis.keeping(contrasts, self._restriction.coefficients, self._linear.design[0])

    def _along(self, basis: Basis) -> Data:
        return self._restriction.data_along(basis, self._data, self._linear, self._start)

    def _run(
        self, data: Data, hypothesis: Any, intervals: Sequence[str], level: float
    ) -> tuple[ChunkResults, Limits]:
        engine, thorough = self._restriction.engine, self._thorough
        results, limits, notes = run_launches(
            engine, data, hypothesis, intervals, level, thorough, self._total
        )
        self.notes = self.notes or notes
        return results, limits

    def _fitted(self, known: ChunkResults | None = None) -> tuple[ChunkResults, Estimated]:
        """The fits with all coefficients removed, which a test of a variance has made `known`."""
        if self._reml is None:
            data = self._along(self._basis)
            results = self._run(data, None, (), 0.95)[0] if known is None else known
            self._reml = results, self._conclude(data, results)
        return self._reml

    def _conclude(self, data: Data, results: ChunkResults) -> Estimated:
        restriction, count = self._restriction, len(data.y)
        numbers = restriction.objective.numbers_in_sums(shape_of_one(data))
        size, parts = power_of_two(_NUMBERS_IN_A_BLOCK / numbers, _MOST_IN_A_BLOCK), []
        for first in range(0, count, size):
            rows = np.minimum(np.arange(first, first + size), count - 1)
            theta, loglik, converged = (
                each[rows] for each in (results.theta, results.loglik, results.converged)
            )
            observed, sums = jax.tree.map(
                np.asarray, restriction.at_estimates(theta, rows_of(data, rows))
            )
            found = conclude(restriction, self._basis, [theta], loglik, converged, observed, sums)
            least = VarianceInformation.of(restriction.objective, sums).least
            parts.append((found, converged & (least < 1 / ILL_CONDITIONED)))
        estimated, has_few_digits = jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)
        for row in np.flatnonzero(has_few_digits).tolist():
            one = rows_of((self._data, self._linear), slice(row, row + 1))
            again = LinearFits(restriction, *one, estimated.theta[row], self._basis).estimated
            for column, value in zip(*map(jax.tree.leaves, (estimated, again)), strict=True):
                column[row] = value
        return estimated

    @np.errstate(invalid="ignore")
    def _as_reml(self, results: ChunkResults) -> ChunkResults:
        """With the estimates of the REML fit, and no statistic where that failed."""
        reml, estimated = self._fitted()
        failed = np.where(estimated.converged, 0, int(Flag.FIT_FAILED))
        return results._replace(
            theta=estimated.theta,
            se=np.sqrt(diagonal(estimated.covariance)),
            covariance=estimated.covariance,
            loglik=estimated.loglik,
            converged=estimated.converged,
            unidentified=reml.unidentified,
            statistics=self._unless_failed(results.statistics),
            flags={method: flags | failed for method, flags in results.flags.items()},
        )

    def _unless_failed(self, by_method: Any) -> dict[str, np.ndarray]:
        converged = self._fitted()[1].converged
        return {name: np.where(converged, each.T, np.nan).T for name, each in by_method.items()}


def _as_normal(test: KenwardRoger) -> np.ndarray:
    """The standard normal statistic that has the same p-value."""
    from scipy.special import ndtri

    return -np.sign(test.statistic) * ndtri(np.asarray(test.pvalue) / 2)
