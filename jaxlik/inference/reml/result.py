"""The result of `fit.reml`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlik.calls import user_call
from jaxlik.display import Table
from jaxlik.errors import InputError, check_alternative, check_choice, check_level, check_number
from jaxlik.inference.engine import InterestLike
from jaxlik.inference.reml.estimates import RestrictedMaximum
from jaxlik.inference.reml.interests import Translated, translate
from jaxlik.inference.reml.kenward_roger import (
    KENWARD_ROGER,
    NOT_FOR_A_VARIANCE,
    EstimatedContrasts,
)
from jaxlik.inference.reml.linear_fit import LinearFits
from jaxlik.inference.reml.restricted_fit import RestrictedFit
from jaxlik.inference.reml.tested import RemlInterval, RemlJointTest, RemlTest
from jaxlik.inference.results.estimates import Estimates
from jaxlik.inference.results.test import KenwardRoger, Statistic
from jaxlik.inference.testing.joint import JointInterest, spelled_out
from jaxlik.inference.testing.methods import DEFAULT_METHOD, METHOD_NAMES
from jaxlik.models.parameters import ParameterSpace
from jaxlik.notes import Note, issue
from jaxlik.numerics.normal import normal_pvalue

_REMEMBERED_FITS = 16

_PICKLED = "a pickled REML fit keeps only its estimates; call `reml` again on the fit itself"


class Reml(Estimates):
    """Restricted maximum likelihood estimates; from `fit.reml`.

    For a Gaussian model with a linear mean, it also tests on the restricted likelihood.

    Attributes:
        params: The estimates by name. The mean's are the best at the others' REML estimates.
        se: Standard errors. The mean's come from the expected information, as in lme4 and
            metafor, and the others' from the curvature of the restricted log-likelihood.
        covariance: The matrix behind `se`, in the order of `model.names`.
        loglik: The restricted log-likelihood, with the constant that lme4 and nlme use.
        converged: Whether a maximum was reached. If not, every estimate is NaN.
        on_boundary: The parameters that are estimated on a bound. They have no standard error.
        notes: All that needs care; `warnings` says it in words.
    """

    _fits: LinearFits | str = _PICKLED  # or why there are no tests

    def __init__(
        self, space: ParameterSpace, fitted: RestrictedMaximum, fits: LinearFits | str
    ) -> None:
        super().__init__(space, fitted.theta, fitted.covariance, fitted.loglik, fitted.converged)
        self._fits, self._kept = fits, dict[Any, RestrictedFit]()
        self.notes: list[Note] = []
        if fitted.failure:
            text = f"REML did not converge: {fitted.failure.value}."
            self.notes.append(Note("not_converged", (), text))
        elif self.on_boundary:
            text = f"By REML the estimate is on a bound for {', '.join(self.on_boundary)}."
            self.notes.append(Note("estimate_on_bound", (), text))

    def __getstate__(self) -> dict[str, Any]:
        """Without the model, whose functions plain pickle may refuse."""
        return {name: value for name, value in vars(self).items() if name not in ("_fits", "_kept")}

    @user_call("Testing")
    def test(
        self, interest: InterestLike, null: float = 0.0, alternative: str = "two-sided"
    ) -> RemlTest:
        """Test interest = `null` on the likelihood from which all other coefficients are removed.

        Args:
            interest: A parameter's name; a linear function of the coefficients, such as
                `lambda p: p["beta"][1] - p["beta"][2]`; or a function of the other parameters.
            null: The value to test.
            alternative: "two-sided", "less" or "greater".

        Example:
            >>> from jaxlik.plugins import meta
            >>> y = [1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1]
            >>> fit = meta.model().fit(y, {"design": [[1.0]] * 8, "v": [0.1] * 8})
            >>> round(fit.reml(["beta"]).test("beta[0]").kenward_roger.df, 6)
            7.0
        """
        fit, held = self._holding_one(interest)
        test = fit.test(held.interests[0], null, alternative)
        fields = dict(vars(test))
        fields["constrained"] = fit.own_parameters(test.constrained)
        if held.is_linear:
            found = self._estimated(held)
            estimate, se = float(found.estimates[0]), float(found.se)
            z, theirs = (estimate - test.null) / se, found.t_test(test.null, alternative)
            wald = Statistic(z, normal_pvalue(z, alternative), test.wald.flags)
            statistics = test.statistics | {"wald": wald, KENWARD_ROGER: theirs}
            fields |= {"estimate": estimate, "se": se, "statistics": statistics}
            fields["notes"] = [*test.notes, *self._notes_on(theirs)]
        return RemlTest(**fields)

    @user_call("Testing")
    def kenward_roger(self, interest: InterestLike, null: float = 0.0) -> KenwardRoger:
        """Their two-sided t test alone. Unlike `test`, it takes no further fit.

        Args:
            interest: A coefficient's name, or a linear function of the coefficients.
            null: The value to test.
        """
        fits = self._linear()
        held = translate(fits.restriction, [interest], fits.start)
        if not held.is_linear:
            raise InputError(NOT_FOR_A_VARIANCE)
        if len(held.contrasts.rows) > 1:
            raise InputError("the interest must be one number; `joint_test` takes several")
        test = self._estimated(held).t_test(check_number("null", null))
        self._notes_on(test)
        return test

    @user_call("Finding the limits")
    def interval(
        self,
        interest: InterestLike,
        level: float = 0.95,
        method: str = DEFAULT_METHOD,
        *,
        alternative: str = "two-sided",
    ) -> RemlInterval:
        """The confidence interval (lower, upper) by any of the methods of `test`.

        Args:
            interest: As in `test`.
            level: The confidence level.
            method: As in `fit.interval`; or "kenward_roger", for the coefficients.
            alternative: With "less" there is only an upper limit, and with "greater" a lower one.

        Example:
            >>> from jaxlik.plugins import meta
            >>> y = [1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1]
            >>> fit = meta.model().fit(y, {"design": [[1.0]] * 8, "v": [0.1] * 8})
            >>> [round(limit, 1) for limit in fit.reml(["beta"]).interval("tau2")]
            [0.4, 4.9]
        """
        check_level(level)
        check_choice("method", method, (*METHOD_NAMES, KENWARD_ROGER))
        check_alternative(alternative)
        fit, held = self._holding_one(interest)
        if method == KENWARD_ROGER and not held.is_linear:
            raise InputError(NOT_FOR_A_VARIANCE)
        asked = "wald" if method == KENWARD_ROGER else method
        interval = fit.interval(held.interests[0], level, asked, alternative=alternative)
        limits, details = (interval.lower, interval.upper), dict(vars(interval))
        if held.is_linear:
            found = self._estimated(held)
            details["estimate"] = float(found.estimates[0])
            if asked == "wald":
                lower, upper = found.limits(method, level, alternative).tolist()
                limits = (lower, upper)
                details |= {"method": method, "median_unbiased": details["estimate"]}
                details["pieces"] = [limits]
        return RemlInterval(limits, **details)

    @user_call("Testing")
    def joint_test(self, interests: JointInterest, null: Any = 0.0) -> RemlJointTest:
        """Test several values at once, with all other coefficients removed.

        Args:
            interests: As in `fit.joint_test`, each of a kind that `test` takes. One function may
                return several linear combinations, as `lambda p: L @ p["beta"]` does.
            null: One value for all of them, or one for each.

        Example:
            >>> from jaxlik.plugins import meta
            >>> y = [1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1]
            >>> fit = meta.model().fit(y, {"design": [[1.0]] * 8, "v": [0.1] * 8})
            >>> round(fit.reml(["beta"]).joint_test(["beta"]).kenward_roger.pvalue, 3)
            0.014
        """
        from scipy.special import chdtrc

        fit, held = self._holding(*spelled_out(self._linear().restriction.full, interests))
        test = fit.test_jointly(held.interests, null)
        fields = dict(vars(test))
        fields["constrained"] = fit.own_parameters(test.constrained)
        if held.is_linear:
            found = self._estimated(held)
            squared, theirs = float(found.wald_squared(test.null)), found.f_test(test.null)
            wald = Statistic(squared, float(chdtrc(test.df, squared)), test.wald.flags)
            statistics = test.statistics | {"wald": wald, KENWARD_ROGER: theirs}
            fields |= {"estimates": found.estimates, "statistics": statistics}
            fields["notes"] = [*test.notes, *self._notes_on(theirs)]
        return RemlJointTest(**fields)

    def blocks(self) -> list[Table | str]:
        return self._table("REML fit", "restricted log-likelihood")

    def _linear(self) -> LinearFits:
        if isinstance(self._fits, str):
            raise InputError(self._fits)
        return self._fits

    def _holding_one(self, interest: InterestLike) -> tuple[RestrictedFit, Translated]:
        name = self._linear().restriction.full.interest(interest)[2]
        return self._holding([interest], [name])

    def _holding(
        self, interests: Sequence[InterestLike], names: Sequence[str]
    ) -> tuple[RestrictedFit, Translated]:
        """The fit that keeps the contrasts among the `interests`, and those as it takes them."""
        fits = self._linear()
        held = translate(fits.restriction, interests, fits.start)
        key = (*names, *(part.tobytes() for part in held.contrasts))
        if key not in self._kept:
            if len(self._kept) == _REMEMBERED_FITS:
                del self._kept[next(iter(self._kept))]
            found = fits.keeping(held.contrasts)
            self._kept[key] = RestrictedFit(fits.restriction, found, names, self._failure())
        return self._kept[key], held

    def _failure(self) -> list[Note]:
        if not self.converged:
            return self.notes
        if self._linear().estimated.converged:
            return []
        text = (
            "There are no tests by REML, because the restricted likelihood's information is lost "
            "in rounding error, as when one unit has nearly all the weight."
        )
        return [Note("not_converged", (), text)]

    def _estimated(self, held: Translated) -> EstimatedContrasts:
        fits = self._linear()
        estimated = fits.estimated._replace(converged=np.asarray(not self._failure()))
        return EstimatedContrasts.of(held.contrasts, fits.basis, estimated)

    def _notes_on(self, test: KenwardRoger) -> list[Note]:
        if self._failure() or not math.isnan(test.pvalue):
            return []
        text = (
            "kenward_roger is undefined: the data say so little of the variances that no F "
            "distribution has the statistic's mean and variance."
        )
        issue(notes := [Note("undefined", (KENWARD_ROGER,), text)])
        return notes
