"""A fitted model, and the tests, intervals and profiles that follow from it."""

import copy
import math
from collections.abc import Sequence
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.calls import user_call
from jaxlik.display import Table
from jaxlik.errors import (
    InputError,
    check_alternative,
    check_choice,
    check_level,
    check_number,
)
from jaxlik.inference.edge_maximum import EdgeFit
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.profile.limit_errors import add_monte_carlo_errors
from jaxlik.inference.profile.limits import invert
from jaxlik.inference.profile.scan import Curve
from jaxlik.inference.profile.single import SingleProfile
from jaxlik.inference.reml import estimates as reml_estimates
from jaxlik.inference.results.estimates import Estimates, by_name, interior
from jaxlik.inference.results.interval import Interval
from jaxlik.inference.results.joint import JointTest, notes_on, statistics_of
from jaxlik.inference.results.profile import Profile
from jaxlik.inference.results.residuals import residuals_at
from jaxlik.inference.results.test import Statistic, Test
from jaxlik.inference.routes import Job
from jaxlik.inference.stages import FreeFit
from jaxlik.inference.testing import messages, monte_carlo_error
from jaxlik.inference.testing.flags import flag_names
from jaxlik.inference.testing.joint import JointHypothesis, JointInterest
from jaxlik.inference.testing.methods import DEFAULT_METHOD, METHOD_NAMES
from jaxlik.inference.testing.monte_carlo_error import Uncertain
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.notes import Note, issue, worded
from jaxlik.numerics.linalg import inverse_or_nan
from jaxlik.numerics.normal import normal_pvalue

if TYPE_CHECKING:
    from jaxlik.inference.reml.result import Reml

_PROFILE_POINTS = 101


class Fit(Estimates):
    """The maximum likelihood fit of one data set; from `model.fit`.

    A fit can be saved and loaded with cloudpickle.

    Attributes:
        params: The estimates by name.
        se: Their standard errors, from the expected information.
        covariance: The inverse of that information, in the order of `model.names`.
        loglik: The maximum, with all its constants.
        converged: Whether a maximum was reached.
        on_boundary: The parameters that are estimated on a bound.
        unidentified: Those on which the information is singular.
        notes: All that needs care; `warnings` says it in words.
    """

    def __init__(
        self,
        engine: Engine,
        data: Data,
        padded: Padded,
        fitted: FreeFit,
        cautions: Sequence[Note] = (),
        edge: EdgeFit | None = None,
    ) -> None:
        self._edge = edge
        self._engine, self._data, self._padded, self._fitted = engine, data, padded, fitted
        self._cautions, self._curves = list(cautions), dict[Any, Curve]()
        summary, space, status = fitted.summary, engine.space, Status(int(fitted.status))
        loglik, converged = float(summary.loglik + summary.constant), status == Status.CONVERGED
        levelled, runaway = bool(fitted.levelled), fitted.runaway
        super().__init__(
            space, summary.theta, np.asarray(summary.covariance), loglik, converged, runaway
        )
        lost = np.asarray(summary.unidentified & converged)
        self.unidentified: list[str] = self._marked(lost, methodcaller("unidentified", lost))
        bound = space.boundary(np.asarray(summary.theta))
        ends = dict(zip(self._labels(runaway), self._shown[runaway != 0], strict=True))
        unbounded = bool(fitted.maximum.unbounded)
        own = messages.of_fit(
            status, bound, self.unidentified, ends if levelled else None, unbounded
        )
        self.notes = [*cautions] if edge else [*own, *cautions]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_curves": {}}  # they hold compiled code

    @property
    def observed_se(self) -> dict[str, Any]:
        """Standard errors from the observed information, by name.

        A parameter on a bound has none, and the others' then take it as fixed.
        """
        found, errors = self._fitted.preconditioned, np.full(self._space.size, np.nan)
        summary = (found.fitted if found else self._fitted).summary
        if self.converged and not self.unidentified:
            inside = interior(self._space, summary.theta) & ~np.asarray(summary.left_out)
            block, covariance = np.ix_(inside, inside), np.zeros(summary.observed.shape)
            covariance[block] = inverse_or_nan(summary.observed[block])
            covariance = found.preconditioner.covariance(covariance) if found else covariance
            errors[inside] = np.sqrt(np.diag(covariance)[inside])
        return by_name(self._space, errors)

    @property
    @user_call()
    def fitted_values(self) -> np.ndarray:
        """Each outcome's mean at the estimate, shaped like y; NaN where y was not observed."""
        return residuals_at(self._engine, self._theta, self._data).fitted

    @property
    @user_call()
    def standardised_residuals(self) -> np.ndarray:
        """Residuals that have variance 1 and no correlation if the model holds, shaped like y.

        In a vector unit, each is what the earlier outcomes do not predict of that one.
        """
        return residuals_at(self._engine, self._theta, self._data).standardised

    @user_call("Testing")
    def test(
        self, interest: InterestLike, null: float = 0.0, alternative: str = "two-sided"
    ) -> Test:
        """Test interest = `null` by Wald's statistic, r, r* and r*'s variants.

        Args:
            interest: A parameter's name, an element such as "beta[1]", or a smooth function of `p`.
            null: The value to test.
            alternative: "two-sided", "less" or "greater".

        Example:
            >>> from jaxlik.plugins import meta
            >>> y = [1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1]
            >>> fit = meta.model().fit(y, {"design": [[1.0]] * 8, "v": [0.1] * 8})
            >>> round(fit.test("beta[0]", null=0.0).rstar_guarded.pvalue, 3)
            0.014
        """
        check_alternative(alternative)
        curve, name = self._curve(interest, is_one_test=True)
        null = self._check_value(curve, "the null value", null)
        point, statistics, _ = curve.profile.at(null, diagnose=True)
        flags = {method: each.flags for method, each in statistics.items()}
        notes = messages.explain(flags, name, f"at {{name}} = {null:g}")
        if null in curve.range:
            text = (
                f"The null value {null:g} is a bound of {{name}}, so only the one-sided p-value "
                "towards the inside has the usual meaning."
            )
            notes.append(worded("null_on_bound", (), text, name))
        errors = curve.profile.monte_carlo_errors(null) if self._fitted.can_be_tested else {}
        values = {method: float(each.value) for method, each in statistics.items()}
        # Wald's statistic is further off by its approximation than by its draws.
        corrected = {m: Uncertain(values[m], error) for m, error in errors.items() if m != "wald"}
        notes += monte_carlo_error.of_test(corrected, lambda z: normal_pvalue(z, alternative))
        issue(notes)
        constrained = np.where(np.isnan(point.loglik), np.nan, curve.profile.theta_at(point))
        return Test(
            interest=name,
            null=null,
            alternative=alternative,
            estimate=curve.estimate,
            se=float(curve.profile.free.se) if curve.profile.free.converged else math.nan,
            statistics={
                m: Statistic(
                    z, normal_pvalue(z, alternative), flag_names(flags[m]), errors.get(m, 0.0)
                )
                for m, z in values.items()
            },
            constrained=self._space.with_factors(by_name(self._space, constrained)),
            nuisance_adjustment=float(point.nuisance),
            information_adjustment=float(point.evidence.adjustment.value - point.nuisance),
            notes=[*self.notes, *notes],
        )

    @user_call("Finding the limits")
    def interval(
        self,
        interest: InterestLike,
        level: float = 0.95,
        method: str = DEFAULT_METHOD,
        *,
        alternative: str = "two-sided",
    ) -> Interval:
        """The confidence interval (lower, upper) by any of the methods of `test`.

        Args:
            interest: As in `test`.
            level: The confidence level.
            method: "rstar_guarded", "rstar_boundary", "rstar", "r" or "wald".
            alternative: With "less" there is only an upper limit, and with "greater" a lower one.

        Example:
            >>> from jaxlik.plugins import meta
            >>> y = [1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1]
            >>> fit = meta.model().fit(y, {"design": [[1.0]] * 8, "v": [0.1] * 8})
            >>> [round(limit, 1) for limit in fit.interval("beta[0]")]
            [0.3, 2.2]
        """
        check_level(level)
        check_choice("method", method, METHOD_NAMES)
        check_alternative(alternative)
        curve, name = self._curve(interest)
        interval = invert(curve, name, method, float(level), alternative)
        if self._engine.expectations.draws and self.converged:
            add_monte_carlo_errors(interval, curve.profile)
        issue(interval.notes)
        interval.notes[:0] = {"rstar": self.notes, "r": []}.get(method, self._cautions)
        return interval

    @user_call("Profiling")
    def profile(self, interest: InterestLike, values: Any = None) -> Profile:
        """The profile log-likelihood and every statistic at `values` of the interest.

        Args:
            interest: As in `test`.
            values: By default they reach a little beyond the 99% interval from r.

        Example:
            >>> from jaxlik.plugins import meta
            >>> y = [1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1]
            >>> fit = meta.model().fit(y, {"design": [[1.0]] * 8, "v": [0.1] * 8})
            >>> fit.profile("tau2", [0.5, 1.0, 2.0]).loglik.argmax().item()
            1
        """
        curve, name = self._curve(interest)
        values = self._default_values(curve, name) if values is None else np.ravel(values).tolist()
        if not values:
            raise InputError("values is empty")
        values = [self._check_value(curve, "the value", value) for value in values]
        points = [curve.profile.at(value, diagnose=True).point for value in values]
        rows, space = [point.statistics() for point in points], self._engine.space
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
            on_boundary=[
                () if point.failed else tuple(self._labels(space.on_bound(point.theta)))
                for point in points
            ],
        )

    @user_call("Testing")
    def joint_test(self, interests: JointInterest, null: Any = 0.0) -> JointTest:
        """Test several values at once, by Wald's statistic, w and Skovgaard's w*.

        Args:
            interests: A list of names or of functions of `p`, or one function that returns a
                vector. A vector parameter's name stands for all its elements.
            null: One value for all of them, or one for each.

        Example:
            >>> from jaxlik.plugins import meta
            >>> y = [1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1]
            >>> fit = meta.model().fit(y, {"design": [[1.0]] * 8, "v": [0.1] * 8})
            >>> joint = fit.joint_test(["beta", "tau2"], null=[1.0, 2.0])
            >>> joint.df, joint.wstar.pvalue > 0.05
            (2, True)
        """
        return self._joint_test(JointHypothesis(self._engine, interests, null))

    def _joint_test(self, hypothesis: JointHypothesis) -> JointTest:
        if self._fitted.can_be_tested:
            hypothesis.check_independent(self._fitted.summary)
        evidence = hypothesis.test(Job(self._data), self._fitted, self._padded)
        issue(notes := notes_on(hypothesis, evidence))
        return JointTest(
            interests=hypothesis.names,
            null=hypothesis.null,
            estimates=evidence.estimates,
            df=len(hypothesis.names),
            statistics=statistics_of(evidence),
            constrained=by_name(self._space, evidence.constrained),
            notes=[*self.notes, *notes],
        )

    @user_call("Fitting by REML")
    def reml(self, mean: str | Sequence[str]) -> "Reml":
        """Estimates by REML, or by Cox and Reid's adjustment where the mean is not linear.

        For a Gaussian model with a linear mean, the result also has tests and intervals. Prefer
        them to this fit's where there are many coefficients.

        Args:
            mean: The names of the mean's parameters.

        Example:
            >>> from jaxlik.plugins import meta
            >>> y = [1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1]
            >>> fit = meta.model().fit(y, {"design": [[1.0]] * 8, "v": [0.1] * 8})
            >>> round(fit.params["tau2"], 3), round(fit.reml(["beta"]).params["tau2"], 3)
            (0.962, 1.114)
        """
        from jaxlik.inference.reml.result import Reml  # which builds on this class

        mask, engine = reml_estimates.mean_mask(self._space, mean), self._engine
        found = reml_estimates.estimate(engine, self._data, self._padded, self._fitted, mask)
        reml = Reml(self._space, *found)
        issue(reml.notes)
        return reml

    def blocks(self) -> list[Table | str]:
        data, observed = self._data, self._data.observed
        what = self._engine.objective.family.extent(len(data.y), data.x)
        if observed is not None:
            what += f" ({observed.sum()} outcomes observed)"
        return self._table(f"Fit to {what}", "log-likelihood")

    def to_dict(self) -> dict[str, Any]:
        """The fit as plain values, with a vector's elements under names such as "beta[0]"."""
        return super().to_dict() | {"unidentified": copy.copy(self.unidentified)}

    def _marks(self) -> dict[str, str]:
        return {**super()._marks(), **dict.fromkeys(self.unidentified, "not identified")}

    def _curve(self, interest: InterestLike, is_one_test: bool = False) -> tuple[Curve, str]:
        engine = self._engine
        resolved, selected, name = engine.interest(interest)
        job = Job(self._data, intervals=not is_one_test)
        key = (resolved, selected.tobytes(), engine.route(job, resolved).name)
        if key not in self._curves:
            profile = SingleProfile(engine, job, self._padded, self._fitted, resolved, selected)
            smooth = np.isfinite(profile.estimate) and 0 < profile.free.scale < math.inf
            if self.converged and not smooth:
                raise InputError(
                    f"the interest must be finite at the estimate, with a finite derivative that "
                    f"is not zero; it is {profile.estimate:g} at {self.params}"
                )
            self._curves[key] = Curve(profile)
        return self._curves[key], name

    def _check_value(self, curve: Curve, what: str, value: Any) -> float:
        value = check_number(what, value)
        selected = curve.profile.selected
        if selected.any():
            space = self._engine.space
            space.check_inside(np.where(selected, value, space.start), what)
        return value

    def _default_values(self, curve: Curve, name: str) -> list[float]:
        if not self._fitted.can_be_tested or curve.profile.is_asymptote:
            raise InputError("the fit did not converge, so give the values to profile at")
        limits = np.array(invert(curve, name, "r", 0.99, "two-sided")) - curve.estimate
        reach = np.where(np.isfinite(limits), 1.3 * limits, np.array([-8, 8]) * curve.scale)
        room = 0.999 * (np.array(curve.range) - curve.estimate)
        low, high = curve.estimate + np.clip(reach, room[0], room[1])
        return np.linspace(low, high, _PROFILE_POINTS).tolist()
