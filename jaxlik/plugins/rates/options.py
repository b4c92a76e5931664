"""The options of an analysis, checked against what the chosen method has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from jaxlik import InputError
from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.methods.mover import checked_prior
from jaxlik.toolkit import DEFAULT_METHOD, check_alternative, check_choice, check_level
from jaxlik.toolkit.columns import finite_array, refuse

ENGINE_METHODS = (DEFAULT_METHOD, "rstar")
SINGLE_METHODS = ("scas", "mn", "mover-j", "mover-b", "newcombe", "an", *ENGINE_METHODS)
STRATIFIED_METHODS = ("scas", "mn", "tdas", "an", "dl", "hksj", "sato", "newcombe", "conditional")
PAIRED_METHODS = ("scas", "mn")
SCORE_METHODS = ("scas", "mn", "tdas")

_TITLES = {
    "rstar": "r*",
    "rstar_guarded": "guarded r*",
    "sato": "Sato",
    "newcombe": "Newcombe",
    "conditional": "conditional likelihood",
}
_WEIGHTS = {
    "scas": ("mh", "ivs", "inv", "mn"),
    "mn": ("mh", "ivs", "inv", "mn"),
    "tdas": ("ivs", "mh"),
    "an": ("iv", "mh"),
    "dl": ("iv",),
    "hksj": ("iv",),
    "sato": ("mh",),
    "newcombe": ("mh",),
    "conditional": ("ivs",),
}


@dataclass(frozen=True, eq=False)
class AnalysisPlan:
    """What is estimated, and how."""

    comparison: RateComparison
    method: str
    level: float
    cc: float = 0.0
    or_bias: bool = False
    alternative: str = "two-sided"
    prior: Any = None
    variance_factor: bool = True
    tang: bool = False

    @property
    def method_title(self) -> str:
        """The method's name in print."""
        return _TITLES.get(self.method, self.method.upper())

    @property
    def is_random(self) -> bool:
        """Whether the contrast may vary between strata."""
        return self.method in ("tdas", "dl", "hksj")

    def degrees_of_freedom(self, strata: int) -> float:
        """Of the statistic's t distribution; infinite where it is normal."""
        return strata - 1.0 if self.method in ("tdas", "hksj") else np.inf

    @property
    def title(self) -> str:
        """One line that names the contrast, the method and its options."""
        parts = [self.comparison.title, self.method_title]
        if self.cc:
            parts.append(f"continuity correction {self.cc:g}")
        if self.or_bias:
            parts.append("bias-corrected")
        if self.tang:
            parts.append("Tang's score")
        if not self.variance_factor:
            parts.append("without the factor N/(N − 1)")
        if self.prior is not None and self.method == "mover-b":
            law = "Beta" if self.comparison.family.has_trials else "Gamma"
            parts.append("prior " + " and ".join(f"{law}({a:g}, {b:g})" for a, b in self.prior))
        return ", ".join(parts)

    @property
    def pointers(self) -> tuple[str, ...]:
        """Pointers to an option that the reader may want."""
        is_odds_ratio = self.comparison.kind == "or" and not self.comparison.is_paired
        if is_odds_ratio and self.method in SCORE_METHODS and not self.or_bias:
            return (
                "This is the odds ratio interval as published in 2017. For the author's later"
                " bias correction use or_bias=True (--or-bias).",
            )
        return ()

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain values."""
        return {
            "contrast": self.comparison.contrast.name,
            "family": self.comparison.family.name,
            "method": self.method,
            "level": self.level,
            "alternative": self.alternative,
            "cc": self.cc,
            "or_bias": self.or_bias,
            "variance_factor": self.variance_factor,
            "tang": self.tang,
            "paired": self.comparison.is_paired,
            "prior": None if self.prior is None else self.prior.tolist(),
        }


def checked_analysis(plan: AnalysisPlan, methods: Sequence[str]) -> AnalysisPlan:
    """A user's plan, or an `InputError` for an option that is wrong or that the method lacks."""
    comparison, method, cc, prior = plan.comparison, plan.method, plan.cc, plan.prior
    if method in STRATIFIED_METHODS and method not in methods:
        raise InputError(f"method {method!r} pools strata: use rates.stratified (--stratified)")
    check_choice("method", method, methods)
    check_level(plan.level)
    check_alternative(plan.alternative)
    if isinstance(cc, bool) or not isinstance(cc, Real) or not 0 <= float(cc) <= 1:
        raise InputError(f"cc must be a number from 0 to 1 (0.5 is conventional); got {cc!r}")
    if cc and method not in (*SCORE_METHODS, "newcombe", "conditional"):
        raise InputError(f"method {method!r} has no option cc; the score methods have")
    switches = _checked_switches(plan)
    if prior is not None and method != "mover-b":
        raise InputError(f"method {method!r} has no option prior; 'mover-b' has")
    if method in ("newcombe", "sato") and (comparison.kind, comparison.family.name) != (
        "rd",
        "binomial",
    ):
        raise InputError(f"method {method!r} is for contrast 'rd' in family 'binomial'")
    if method == "conditional" and comparison.kind != "or":
        raise InputError("method 'conditional' is for contrast 'or'")
    if method == "conditional" and cc > 0.5:
        raise InputError(f"method 'conditional' takes cc from 0 (mid-p) to 0.5 (exact); got {cc!r}")
    if method.startswith("mover"):
        if comparison.kind == "custom":
            raise InputError(f"method {method!r} has no formula for a contrast of your own")
        prior = checked_prior(comparison, prior)
    return replace(plan, level=float(plan.level), cc=float(cc), prior=prior, **switches)


def _checked_switches(plan: AnalysisPlan) -> dict[str, Any]:
    """The score methods' switches, each with its default and the contrast that it is for."""
    switches = {"or_bias": (False, "or"), "tang": (False, "rr"), "variance_factor": (True, None)}
    for name, (default, kind) in switches.items():
        value = getattr(plan, name)
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False; got {value!r}")
        if value != default and plan.method not in SCORE_METHODS:
            raise InputError(f"method {plan.method!r} has no option {name}; the score methods have")
        if value and kind not in (None, plan.comparison.kind):
            given = plan.comparison.contrast.name
            raise InputError(f"{name} is for contrast {kind!r}, not {given!r}")
    return {name: bool(getattr(plan, name)) for name in switches}


def checked_null(analysis: AnalysisPlan, null: Any) -> np.ndarray | None:
    """The values to test; None where there is no test."""
    contrast = analysis.comparison.contrast
    one_sided = analysis.alternative != "two-sided"
    if analysis.method in ("mover-j", "mover-b", "newcombe"):
        if null is not None or one_sided:
            raise InputError(
                f"method {analysis.method!r} gives an interval and no test, so it has no option"
                f" {'alternative' if null is None else 'null'}; use 'scas'"
            )
        return None
    if null is None and contrast.null is None:
        if one_sided:
            raise InputError(f"alternative needs a null: contrast {contrast.name!r} has no default")
        return None
    values = finite_array("null", contrast.null if null is None else null)
    low, high = contrast.range
    cause = f"it must lie strictly between {low:g} and {high:g} for contrast {contrast.name!r}"
    refuse((values <= low) | (values >= high), None, "null", values, cause)
    moderate = (values == 0) | ((np.abs(values) >= 1e-70) & (np.abs(values) <= 1e70))
    refuse(~moderate, None, "null", values, "beyond the sizes 1e-70 to 1e70 moments overflow")
    return values


def checked_weights(analysis: AnalysisPlan, weights: Any, strata: int) -> str | np.ndarray:
    """The name of the weights, or the user's own."""
    method, kind = analysis.method, analysis.comparison.kind
    if analysis.tang:
        if weights is not None and not (isinstance(weights, str) and weights in ("ivs", "inv")):
            raise InputError("tang is for the inverse-variance weights 'ivs' and 'inv'")
        weights = weights or "ivs"
    if weights is None:
        return "inv" if method in ("scas", "mn") and kind == "or" else _WEIGHTS[method][0]
    if isinstance(weights, str):
        check_choice(f"weights for method {method!r}", weights, _WEIGHTS[method])
        if kind == "custom" and (weights == "mn" or (method, weights) == ("an", "mh")):
            raise InputError(f"weights {weights!r} have no formula for a contrast of your own")
        return weights
    if method not in ("scas", "mn"):
        raise InputError(f"method {method!r} takes no weights of your own; 'scas' and 'mn' do")
    values = finite_array("weights", weights)
    if values.shape != (strata,):
        raise InputError(f"weights must hold {strata} numbers, one a stratum; got {values.shape}")
    refuse(values < 0, None, "weights", values, "a weight cannot be negative")
    if not values.any():
        raise InputError("weights are all zero")
    return values / values.max()


def checked_labels(labels: Any, count: int) -> tuple[str, ...] | None:
    """The user's labels as text, one for each table."""
    if labels is None:
        return None
    texts = tuple(str(label) for label in np.ravel(np.asarray(labels, object)))
    if len(texts) != count:
        raise InputError(f"labels must name each of the {count} tables; got {len(texts)}")
    return texts
