"""The options of an analysis, checked against what the chosen method has."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jaxlik import InputError
from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.mover import checked_prior
from jaxlik.toolkit import check_alternative, check_choice, check_level
from jaxlik.toolkit.columns import finite_array, refuse

SINGLE_METHODS = ("scas", "mn", "mover-j", "mover-b", "an", "rstar")
STRATIFIED_METHODS = ("scas", "mn", "tdas", "an", "dl", "hksj")
SCORE_METHODS = ("scas", "mn", "tdas")

_WEIGHTS = {
    "scas": ("mh", "ivs", "inv", "mn"),
    "mn": ("mh", "ivs", "inv", "mn"),
    "tdas": ("ivs",),
    "an": ("iv", "mh"),
    "dl": ("iv",),
    "hksj": ("iv",),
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
    prior: np.ndarray | None = None

    @property
    def title(self) -> str:
        """One line that names the contrast, the method and its options."""
        parts = [self.comparison.title, self.method.upper().replace("RSTAR", "r*")]
        if self.cc:
            parts.append(f"continuity correction {self.cc:g}")
        if self.or_bias:
            parts.append("bias-corrected")
        if self.prior is not None and self.method == "mover-b":
            law = "Beta" if self.comparison.family.has_trials else "Gamma"
            parts.append("prior " + " and ".join(f"{law}({a:g}, {b:g})" for a, b in self.prior))
        return ", ".join(parts)

    @property
    def pointers(self) -> tuple[str, ...]:
        """Pointers to an option that the reader may want."""
        if self.comparison.kind == "or" and self.method in SCORE_METHODS and not self.or_bias:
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
            "prior": None if self.prior is None else self.prior.tolist(),
        }


def checked_analysis(
    comparison: RateComparison,
    method: str,
    methods: Sequence[str],
    level: float,
    cc: float = 0.0,
    or_bias: bool = False,
    alternative: str = "two-sided",
    prior: Any = None,
) -> AnalysisPlan:
    """The analysis, or an `InputError` for an option that is wrong or that the method lacks."""
    if method in STRATIFIED_METHODS and method not in methods:
        raise InputError(f"method {method!r} pools strata: use rates.stratified (--stratified)")
    check_choice("method", method, methods)
    check_level(level)
    check_alternative(alternative)
    if isinstance(cc, bool) or not isinstance(cc, Real) or not 0 <= float(cc) <= 1:
        raise InputError(f"cc must be a number from 0 to 1 (0.5 is conventional); got {cc!r}")
    if not isinstance(or_bias, bool | np.bool_):
        raise InputError(f"or_bias must be True or False; got {or_bias!r}")
    for name, value in (("cc", cc), ("or_bias", or_bias)):
        if value and method not in SCORE_METHODS:
            raise InputError(f"method {method!r} has no option {name}; the score methods have")
    if or_bias and comparison.kind != "or":
        raise InputError(f"or_bias is for contrast 'or', not {comparison.contrast.name!r}")
    if prior is not None and method != "mover-b":
        raise InputError(f"method {method!r} has no option prior; 'mover-b' has")
    if method.startswith("mover"):
        if comparison.kind == "custom":
            raise InputError(f"method {method!r} has no formula for a contrast of your own")
        prior = checked_prior(comparison, prior)
    return AnalysisPlan(
        comparison, method, float(level), float(cc), bool(or_bias), alternative, prior
    )


def checked_null(analysis: AnalysisPlan, null: Any) -> np.ndarray | None:
    """The values to test; None where there is no test."""
    contrast = analysis.comparison.contrast
    one_sided = analysis.alternative != "two-sided"
    if analysis.method.startswith("mover"):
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
