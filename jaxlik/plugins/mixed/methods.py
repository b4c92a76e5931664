"""Each method's test and interval for a linear function of the coefficients, and for a term."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from warnings import catch_warnings

import numpy as np

import jaxlik as jl
from jaxlik.plugins.mixed.fitting import Fits, Rescaling
from jaxlik.plugins.mixed.workload import LEFT_OUT, TEST_LEFT_OUT
from jaxlik.toolkit import DEFAULT_METHOD
from jaxlik.toolkit.comparison import RSTAR_REML, WSTAR_REML, MethodRow, MethodTable

RECOMMENDED = RSTAR_REML
RECOMMENDED_JOINT = WSTAR_REML

# The methods from the whole likelihood, each with the name of its joint test.
BY_ML = {"r": "w", DEFAULT_METHOD: "wstar"}
_JOINT_BY_REML = {"wald": "wald", RECOMMENDED: WSTAR_REML, "kenward_roger": "kenward_roger"}

JointRows = dict[str, dict[str, Any]]


@contextmanager
def quietly() -> Iterator[None]:
    """The engine's notes speak of its own coordinates. The rows' flags say the same."""
    with catch_warnings(action="ignore", category=jl.JaxlikWarning):
        yield


class LinearInterest:
    """A linear function of the coefficients, from its `weights` on the orthogonal basis."""

    def __init__(self, fits: Fits, weights: np.ndarray, constant: float = 0.0) -> None:
        self._fits = fits
        self._direction, self._rescaling = fits.along(weights, constant)
        self._null = -self._rescaling.shift / self._rescaling.factor
        estimate, se = fits.estimate(self._direction)
        self.estimate, self.se = self._rescaling.to_user(estimate), self._rescaling.factor * se

    def by_reml(self, level: float, *, test: bool = True, limits: bool = True) -> MethodTable:
        """Wald's, the recommended and Kenward and Roger's rows.

        `test` and `limits` say what the recommended row gets, since those take further fits.
        """
        if not self._fits.converged:
            return MethodTable({method: _failed() for method in _JOINT_BY_REML})
        reml, direction = self._fits.reml, self._direction

        def interest(p: dict[str, Any]) -> Any:
            return direction @ p["beta"]

        statistic = reml.test(interest, self._null).statistics[DEFAULT_METHOD] if test else None
        interval = reml.interval(interest, level, DEFAULT_METHOD) if limits else None
        adjusted = reml.kenward_roger(interest)
        assert adjusted.se is not None
        se = self._rescaling.factor * adjusted.se
        return MethodTable(
            wald=self._from_error(self.se, level),
            rstar_reml=_row(statistic, interval, self._rescaling),
            kenward_roger=self._from_error(se, level, df=adjusted.df),
        )

    def by_ml(self, level: float, *, test: bool = True, limits: bool = True) -> MethodTable:
        """The rows of r and of the guarded r* from the whole likelihood."""
        if not (test or limits):
            return MethodTable({method: _row(None, None, self._rescaling) for method in BY_ML})
        if (fit := self._fits.ml_leading(self._direction[None])) is None:
            return MethodTable({method: _failed() for method in BY_ML})
        statistics, rows = fit.test("beta[0]", self._null).statistics, MethodTable()
        for method in BY_ML:
            interval = fit.interval("beta[0]", level, method) if limits else None
            rows[method] = _row(statistics[method], interval, self._rescaling)
        return rows

    def _from_error(self, se: float, level: float, **more: float) -> MethodRow:
        return MethodRow.from_estimate(self.estimate, se, 0.0, "two-sided", level, flags=[], **more)


def joint_by_reml(fits: Fits, directions: np.ndarray) -> JointRows:
    """The tests that the coefficients are 0 along all these orthonormal rows."""
    if len(directions) == 1:
        return squared(LinearInterest(fits, directions[0]).by_reml(0.95, limits=False))
    if not fits.converged:
        return {method: _failed_jointly() for method in _JOINT_BY_REML.values()}
    test = fits.reml.joint_test(lambda p: directions @ p["beta"], fits.null_of(directions))
    assert test.kenward_roger is not None
    return {
        "wald": _joint_row(test.wald),
        WSTAR_REML: _joint_row(test.wstar),
        "kenward_roger": _joint_row(test.kenward_roger) | {"df": test.kenward_roger.df},
    }


def joint_by_ml(fits: Fits, directions: np.ndarray) -> JointRows:
    if len(directions) == 1:
        return squared(LinearInterest(fits, directions[0]).by_ml(0.95, limits=False))
    if (fit := fits.ml_leading(directions)) is None:
        return {method: _failed_jointly() for method in BY_ML.values()}
    test = fit.joint_test([f"beta[{k}]" for k in range(len(directions))], fits.null_of(directions))
    return {method: _joint_row(test.statistics[method]) for method in BY_ML.values()}


def squared(rows: MethodTable) -> JointRows:
    """The tests of one value as joint tests, which then have the very same p-values."""
    return {
        (_JOINT_BY_REML | BY_ML)[method]: {
            "statistic": row.statistic**2,
            "pvalue": row.pvalue,
            "flags": [flag for flag in row["flags"] if flag != LEFT_OUT],
        }
        | ({"df": row.get("df", math.nan)} if method == "kenward_roger" else {})
        for method, row in rows.items()
    }


def _row(
    test: jl.Statistic | None, interval: jl.Interval | None, rescaling: Rescaling
) -> MethodRow:
    test = test or jl.Statistic(math.nan, math.nan, (TEST_LEFT_OUT,))
    row = MethodRow(statistic=test.statistic, pvalue=test.pvalue)
    for key in ("lower", "upper", "median_unbiased"):
        row[key] = math.nan if interval is None else rescaling.to_user(getattr(interval, key))
    pieces = [(math.nan, math.nan)] if interval is None else interval.pieces
    row["pieces"] = [list(map(rescaling.to_user, piece)) for piece in pieces]
    row["flags"] = list(
        dict.fromkeys([*test.flags, *([LEFT_OUT] if interval is None else interval.flags)])
    )
    return row


def _joint_row(test: jl.Statistic) -> dict[str, Any]:
    return {"statistic": test.statistic, "pvalue": test.pvalue, "flags": list(test.flags)}


def _failed() -> MethodRow:
    keys = ("statistic", "pvalue", "lower", "upper")
    return MethodRow(dict.fromkeys(keys, math.nan), pieces=[[math.nan] * 2], flags=["fit_failed"])


def _failed_jointly() -> dict[str, Any]:
    return {"statistic": math.nan, "pvalue": math.nan, "flags": ["fit_failed"]}
