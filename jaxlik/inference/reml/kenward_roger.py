"""Wald's test at the REML estimates, and Kenward and Roger's, for contrasts of the coefficients."""

from typing import Any, NamedTuple

import numpy as np

from jaxlik.inference.reml.basis import Basis, Contrasts
from jaxlik.inference.reml.linear_fit import Estimated
from jaxlik.inference.results.test import KenwardRoger
from jaxlik.likelihood.restricted.kenward_roger import Adjustment, FTest, squared_distance
from jaxlik.numerics.normal import critical_value

KENWARD_ROGER = "kenward_roger"
NOT_FOR_A_VARIANCE = "kenward_roger is for the coefficients, and not for a variance"


class EstimatedContrasts(NamedTuple):
    """Contrasts at the REML fit, for one data set or a leading axis of them; NaN if it failed."""

    estimates: np.ndarray
    adjustment: Adjustment

    @staticmethod
    def of(contrasts: Contrasts, basis: Basis, fit: Estimated) -> "EstimatedContrasts":
        estimates = contrasts.of(fit.theta[..., basis.places])
        adjustment = fit.adjustment.of_contrasts(contrasts.rows @ basis.axes)
        return EstimatedContrasts(np.where(fit.converged[..., None], estimates, np.nan), adjustment)

    @property
    def se(self) -> np.ndarray:
        """Of the first contrast, as are `t_test` and `limits`."""
        return self._root(self.adjustment.covariance)

    def wald_squared(self, null: np.ndarray) -> np.ndarray:
        return squared_distance(self.estimates - null, self.adjustment.covariance)

    def t_test(self, null: Any, alternative: str = "two-sided") -> KenwardRoger:
        from scipy.special import stdtr

        se, df = self._root(self.adjustment.adjusted), self._f_test(self.estimates).df
        t = (self.estimates[..., 0] - null) / se
        below = {"two-sided": -np.abs(t), "less": t, "greater": -t}[alternative]
        return _result(t, stdtr(df, below) * (2 if alternative == "two-sided" else 1), df, se)

    def f_test(self, null: np.ndarray) -> KenwardRoger:
        from scipy.special import fdtrc

        statistic, df = self._f_test(null)
        return _result(statistic, fdtrc(self.estimates.shape[-1], df, statistic), df, None)

    def limits(self, method: str, level: float, alternative: str = "two-sided") -> np.ndarray:
        """(..., 2), by Kenward and Roger or else by Wald."""
        reach = critical_value(level, alternative) * self.se
        if method == KENWARD_ROGER:
            from scipy.special import stdtrit

            test, tail = self.t_test(0.0), (1 - level) / (2 if alternative == "two-sided" else 1)
            reach = -stdtrit(test.df, tail) * test.se
        sides = [-np.inf if alternative == "less" else 0, np.inf if alternative == "greater" else 0]
        return self.estimates[..., :1] + np.multiply.outer(reach, [-1, 1]) + sides

    def _f_test(self, null: np.ndarray) -> FTest:
        statistic, df = self.adjustment.test(self.estimates - null)
        return FTest(statistic, np.where(np.isnan(self.estimates[..., 0]), np.nan, df))

    @np.errstate(invalid="ignore")
    def _root(self, covariance: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.estimates[..., 0]), np.nan, np.sqrt(covariance[..., 0, 0]))


def _result(*numbers: Any) -> KenwardRoger:
    statistic, pvalue, df, se = (
        float(each) if each is not None and np.ndim(each) == 0 else each for each in numbers
    )
    return KenwardRoger(statistic, pvalue, df=df, se=se)  # type: ignore[arg-type]
