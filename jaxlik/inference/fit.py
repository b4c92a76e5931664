"""A fitted model, and the tests, intervals and profiles that follow from it."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.display import Result, Table
from jaxlik.errors import (
    InputError,
    check_alternative,
    check_choice,
    check_level,
    check_number,
)
from jaxlik.inference import messages
from jaxlik.inference.curve import Curve
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.flags import flag_names
from jaxlik.inference.hypothesis import Statistic, Test
from jaxlik.inference.interval import Interval, invert
from jaxlik.inference.methods import DEFAULT_METHOD, METHOD_NAMES
from jaxlik.inference.procedure import FreeFit, ProfileLikelihood
from jaxlik.inference.profile import Profile
from jaxlik.likelihood.newton import Status
from jaxlik.likelihood.objective import Data
from jaxlik.notes import Noted, issue, worded
from jaxlik.numerics.normal import normal_pvalue
from jaxlik.numerics.shapes import Vector

if TYPE_CHECKING:
    import pandas as pd

_PROFILE_POINTS = 101


class Fit(Result, Noted):
    """The maximum likelihood fit of one data set; from `model.fit`.

    `params` and `se` map names to estimates and to standard errors from the expected information,
    and `covariance` is its inverse. `on_boundary` and `unidentified` list parameters by name.
    `notes` holds all that needs care, and `warnings` says it in words.

    An `interest` is a parameter's name, an element such as "beta[1]", or a smooth function of `p`.
    """

    def __init__(self, engine: Engine, data: Data, fitted: FreeFit) -> None:
        self._engine, self._data, self._fitted = engine, data, fitted
        self._curves: dict[Any, Curve] = {}
        summary, space = self._fitted.summary, engine.space
        status = Status(int(self._fitted.status))

        self.converged: bool = status == Status.CONVERGED
        self.params: dict[str, Any] = self._by_name(summary.theta)
        self.covariance: np.ndarray = np.where(self.converged, summary.covariance, np.nan)
        self.se: dict[str, Any] = self._by_name(np.sqrt(np.diag(self.covariance)))
        self.loglik: float = float(summary.loglik + summary.constant)
        bound = {
            space.labels[i]: float(summary.theta[i])
            for i in np.flatnonzero(space.on_bound(summary.theta))
        }
        self.on_boundary: list[str] = list(bound)
        lost = np.flatnonzero(summary.unidentified & self.converged)
        self.unidentified: list[str] = [space.labels[index] for index in lost]
        self.notes = messages.of_fit(status, bound, self.unidentified)

    def test(
        self, interest: InterestLike, null: float = 0.0, alternative: str = "two-sided"
    ) -> Test:
        """Test interest = `null` by Wald's statistic, r, r* and r*'s variants.

        `alternative` is "two-sided", "less" or "greater".
        """
        check_alternative(alternative)
        curve, name = self._curve(interest)
        null = self._check_value(curve, "the null value", null)
        point = curve.profile.at(null, diagnose=True)
        statistics = point.statistics()
        flags = {method: each.flags for method, each in statistics.items()}
        notes = messages.explain(flags, name, f"at {{name}} = {null:g}")
        if null in curve.range:
            text = (
                f"The null value {null:g} is a bound of {{name}}, so only the one-sided p-value "
                "towards the inside has the usual meaning."
            )
            notes.append(worded("null_on_bound", (), text, name))
        issue(notes)
        errors = curve.profile.monte_carlo_errors(null) if self.converged else {}
        values = {method: float(each.value) for method, each in statistics.items()}
        return Test(
            interest=name,
            null=null,
            alternative=alternative,
            estimate=curve.estimate,
            se=float(curve.profile.free.se) if self.converged else math.nan,
            statistics={
                m: Statistic(
                    z, normal_pvalue(z, alternative), flag_names(flags[m]), errors.get(m, 0.0)
                )
                for m, z in values.items()
            },
            constrained=self._by_name(np.where(np.isnan(point.loglik), np.nan, point.theta)),
            nuisance_adjustment=float(point.nuisance),
            information_adjustment=float(point.evidence.adjustment.value - point.nuisance),
            notes=[*self.notes, *notes],
        )

    def interval(
        self,
        interest: InterestLike,
        level: float = 0.95,
        method: str = DEFAULT_METHOD,
        *,
        alternative: str = "two-sided",
    ) -> Interval:
        """The confidence interval (lower, upper) by any of the methods of `test`.

        With `alternative` "less" it has only an upper limit, and with "greater" only a lower one.
        """
        check_level(level)
        check_choice("method", method, METHOD_NAMES)
        check_alternative(alternative)
        interval = invert(*self._curve(interest), method, float(level), alternative)
        issue(interval.notes)
        if method == "rstar":
            interval.notes[:0] = self.notes
        return interval

    def profile(self, interest: InterestLike, values: Any = None) -> Profile:
        """The profile log-likelihood and every statistic at `values` of the interest.

        By default the values reach a little beyond the 99% interval from r.
        """
        curve, name = self._curve(interest)
        values = self._default_values(curve, name) if values is None else np.ravel(values).tolist()
        if not values:
            raise InputError("values is empty")
        values = [self._check_value(curve, "the value", value) for value in values]
        points = [curve.profile.at(value, diagnose=True) for value in values]
        rows = [point.statistics() for point in points]
        flags = {m: np.array([row[m].flags for row in rows]) for m in METHOD_NAMES}
        raised = {method: np.bitwise_or.reduce(each) for method, each in flags.items()}
        notes = messages.explain(raised, name, "at some values")
        issue(notes)
        loglik = np.array([point.loglik for point in points]) + self._fitted.summary.constant
        return Profile(
            name,
            np.array(values),
            loglik,
            loglik + np.array([point.modification for point in points]),
            {m: np.array([row[m].value for row in rows]) for m in METHOD_NAMES},
            flags=[flag_names(each) for each in np.bitwise_or.reduce(list(flags.values()))],
            notes=[*self.notes, *notes],
            range=curve.range,
        )

    def blocks(self) -> list[Table | str]:
        health = "converged" if self.converged else "NOT CONVERGED"
        title = f"Fit to {len(self._data.y)} units: {health}, log-likelihood {self.loglik:.4f}"
        return [Table(["parameter", "estimate", "s.e.", ""], self._rows(), title), *self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """The fit as plain values, with a vector's elements under names such as "beta[0]"."""
        return {
            "estimates": {row[0]: row[1] for row in self._rows()},
            "se": {row[0]: row[2] for row in self._rows()},
            "loglik": self.loglik,
            "converged": self.converged,
            "on_boundary": list(self.on_boundary),
            "unidentified": list(self.unidentified),
            **self._remarks(),
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row for each parameter."""
        import pandas as pd

        columns = ["parameter", "estimate", "se", "note"]
        return pd.DataFrame(self._rows(), columns=columns).set_index("parameter")

    def _rows(self) -> list[list[Any]]:
        notes = dict.fromkeys(self.on_boundary, "on its bound")
        notes |= dict.fromkeys(self.unidentified, "not identified")
        estimates, errors = self._fitted.summary.theta, np.sqrt(np.diag(self.covariance))
        return [
            [label, float(estimates[index]), float(errors[index]), notes.get(label, "")]
            for index, label in enumerate(self._engine.space.labels)
        ]

    def _by_name(self, vector: Vector) -> dict[str, Any]:
        values = self._engine.space.unpack(np.array(vector))
        return {name: float(value) if value.ndim == 0 else value for name, value in values.items()}

    def _curve(self, interest: InterestLike) -> tuple[Curve, str]:
        engine = self._engine
        resolved, selected, name = engine.interest(interest)
        key = (resolved, selected.tobytes())
        if key not in self._curves:
            profile = ProfileLikelihood(
                engine.kernels(resolved), self._fitted, selected, self._data
            )
            smooth = np.isfinite(profile.estimate) and 0 < profile.free.scale < math.inf
            if self.converged and not smooth:
                raise InputError(
                    f"the interest must be finite at the estimate, with a finite derivative that "
                    f"is not zero; it is {profile.estimate:g} at {self.params}"
                )
            lower = engine.space.lower[selected].max(initial=-math.inf)
            upper = engine.space.upper[selected].min(initial=math.inf)
            self._curves[key] = Curve(profile, float(lower), float(upper))
        return self._curves[key], name

    def _check_value(self, curve: Curve, what: str, value: Any) -> float:
        value = check_number(what, value)
        selected = curve.profile.selected
        if selected.any():
            space = self._engine.space
            space.check_inside(np.where(selected, value, space.start), what)
        return value

    def _default_values(self, curve: Curve, name: str) -> list[float]:
        if not self.converged:
            raise InputError("the fit did not converge, so give the values to profile at")
        limits = np.array(invert(curve, name, "r", 0.99, "two-sided")) - curve.estimate
        reach = np.where(np.isfinite(limits), 1.3 * limits, np.array([-8, 8]) * curve.scale)
        room = 0.999 * (np.array(curve.range) - curve.estimate)
        low, high = curve.estimate + np.clip(reach, room[0], room[1])
        return np.linspace(low, high, _PROFILE_POINTS).tolist()
