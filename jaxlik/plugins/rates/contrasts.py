"""What is compared: the rate difference, rate ratio, odds ratio, one rate, or a user's contrast."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlik import InputError
from jaxlik.plugins.rates import restricted
from jaxlik.plugins.rates.families import FAMILIES, Rate, RateFamily
from jaxlik.plugins.rates.restricted import Rates
from jaxlik.toolkit import check_choice


@dataclass(frozen=True, eq=False, kw_only=True)
class Contrast:
    """A comparison θ of two rates. Write its functions with operators or `jax.numpy`.

    Args:
        name: What results call it.
        value: θ from `(p1, p2)`. It rises with p1 and falls with p2.
        constraint: p1 from `(theta, p2)`, the inverse of `value`.
        range: The least and the greatest θ. A range of (0, inf) marks a ratio.
        null: The value of no effect, tested by default.
        score: S from `(theta, d, p, q)`, linear in d. Each of the last three is a pair, by arm:
            the observed less the restricted rates, the restricted rates, and their complements.
            The default is `value` linearised (its log, for a ratio). The choice matters only
            across strata.

    Example:
        >>> from jaxlik.plugins import rates
        >>> points = rates.Contrast(
        ...     name="percentage points",
        ...     value=lambda p1, p2: 100 * (p1 - p2),
        ...     constraint=lambda theta, p2: p2 + theta / 100,
        ...     range=(-100, 100),
        ... )
        >>> round(rates.interval(12, 16, 1, 16, contrast=points).lower, 1)
        38.6
    """

    name: str
    value: Callable[..., Any]
    constraint: Callable[[Any, Any], Any]
    range: tuple[float, float]
    null: float | None = None
    score: Callable[[Any, Any, Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        if len(self.range) != 2 or not self.range[0] < self.range[1]:
            raise InputError(f"the range of {self.name} must be (low, high); got {self.range!r}")

    # The rest is how the methods read a contrast; built-in contrasts override it with fast paths.

    def _evaluate(self, rates: Rates) -> Any:
        return self.value(*(rate.p for rate in rates))

    def _restricted(self, family: RateFamily, theta: Array, x: Array, n: Array) -> Rates:
        return restricted.by_bisection(self.constraint, family, theta, x, n)

    def _score(self, theta: Array, residuals: Sequence[Array], rates: Rates) -> Array:
        p, q = zip(*rates, strict=True)
        if self.score is not None:
            return self.score(theta, residuals, p, q)
        change = jax.jvp(self.value, p, tuple(residuals))[1]
        return change / theta if tuple(self.range) == (0, math.inf) else change


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltIn(Contrast):
    """A contrast in one family, with its restricted estimates in closed form."""

    title: str
    closed_form: Callable[[Array, Array, Array], Rates]
    of_odds: bool = False

    def _evaluate(self, rates: Rates) -> Any:
        if self.of_odds:
            return rates[0].p * rates[1].q / (rates[1].p * rates[0].q)
        return super()._evaluate(rates)

    def _restricted(self, family: RateFamily, theta: Array, x: Array, n: Array) -> Rates:
        return self.closed_form(theta, x, n)


def _difference(bound: float, closed_form: Callable[..., Rates]) -> BuiltIn:
    return BuiltIn(
        name="rd",
        title="rate difference",
        value=lambda p1, p2: p1 - p2,
        constraint=lambda theta, p2: p2 + theta,
        score=lambda theta, d, p, q: d[0] - d[1],
        range=(-bound, bound),
        null=0.0,
        closed_form=closed_form,
    )


def _ratio(closed_form: Callable[..., Rates]) -> BuiltIn:
    return BuiltIn(
        name="rr",
        title="rate ratio",
        value=lambda p1, p2: p1 / p2,
        constraint=lambda theta, p2: theta * p2,
        score=lambda theta, d, p, q: d[0] - theta * d[1],
        range=(0.0, math.inf),
        null=1.0,
        closed_form=closed_form,
    )


def _single_rate(family: RateFamily) -> BuiltIn:
    return BuiltIn(
        name="rate",
        title="rate",
        value=lambda p: p,
        constraint=lambda theta, p2: theta,
        score=lambda theta, d, p, q: d[0],
        range=(0.0, family.max_rate),
        closed_form=lambda theta, x, n: [family.rate(theta)],
    )


_ODDS_RATIO = BuiltIn(
    name="or",
    title="odds ratio",
    value=lambda p1, p2: p1 * (1 - p2) / (p2 * (1 - p1)),
    constraint=lambda theta, p2: theta * p2 / (1 + (theta - 1) * p2),
    score=lambda theta, d, p, q: d[0] / (p[0] * q[0]) - d[1] / (p[1] * q[1]),
    range=(0.0, math.inf),
    null=1.0,
    closed_form=restricted.odds_ratio,
    of_odds=True,
)

_BUILT_IN: Mapping[tuple[str, str], BuiltIn] = {
    ("rd", "binomial"): _difference(1.0, restricted.binomial_difference),
    ("rd", "poisson"): _difference(math.inf, restricted.poisson_difference),
    ("rr", "binomial"): _ratio(restricted.binomial_ratio),
    ("rr", "poisson"): _ratio(restricted.poisson_ratio),
    ("or", "binomial"): _ODDS_RATIO,
    **{("rate", name): _single_rate(family) for name, family in FAMILIES.items()},
}


@dataclass(frozen=True)
class RateComparison:
    """A contrast in a family: all that a method needs to know of the model."""

    contrast: Contrast
    family: RateFamily

    is_paired: ClassVar[bool] = False

    def __reduce__(self) -> tuple[Any, ...]:
        # By name, so that results pickle and a copy shares the compiled kernels.
        contrast = self.contrast if self.kind == "custom" else self.kind
        return comparison_of, (contrast, self.family.name)

    @property
    def kind(self) -> str:
        """rd, rr, or, rate, or custom."""
        return self.contrast.name if isinstance(self.contrast, BuiltIn) else "custom"

    @property
    def title(self) -> str:
        """Such as "Binomial rate ratio"."""
        name = self.contrast.title if isinstance(self.contrast, BuiltIn) else self.contrast.name
        return f"{self.family.name.capitalize()} {name}"

    @property
    def arms(self) -> int:
        """1 for a single rate, else 2."""
        return 1 if self.kind == "rate" else 2

    @property
    def is_ratio(self) -> bool:
        """Whether normal approximations work on the log scale."""
        return self.arms == 2 and tuple(self.contrast.range) == (0, math.inf)

    def score_moments(self, theta: Array, x: Array, n: Array) -> list[Array]:
        """Traced: S, V, μ₃, the continuity step, and each arm's restricted p and q."""
        contrast, family = self.contrast, self.family
        rates = contrast._restricted(family, theta, x, n)
        residuals = [_residual(family.observed(x[i], n[i]), rate) for i, rate in enumerate(rates)]
        score, pull_back = jax.vjp(lambda d: contrast._score(theta, d, rates), residuals)
        (slopes,) = pull_back(jnp.ones_like(score))

        variance = third = step = jnp.zeros_like(score)
        for slope, rate, size in zip(slopes, rates, n, strict=True):
            unit_variance, unit_third = family.central_moments(rate)
            per_event = slope / size
            variance += per_event * (slope * unit_variance)
            third += per_event**2 * (slope * unit_third)
            step += jnp.abs(per_event)
        return [score, variance, third, step, *(part for rate in rates for part in rate)]

    def crude(self, x: Array, n: Array) -> list[Array]:
        """Traced: the observed contrast, and its variance (of the log, for a ratio)."""
        rates = [self.family.observed(*arm) for arm in zip(x, n, strict=True)]
        estimate, pull_back = jax.vjp(self.contrast._evaluate, rates)
        (slopes,) = pull_back(1 / estimate if self.is_ratio else jnp.ones_like(estimate))
        variance: Any = sum(
            (slope.p - slope.q) ** 2 * self.family.central_moments(rate)[0] / size
            for slope, rate, size in zip(slopes, rates, n, strict=True)
        )
        # Division by a zero of either sign gives an infinity of either sign.
        return [jnp.abs(estimate) if self.is_ratio else estimate, variance]


def _residual(observed: Rate, fitted: Rate) -> Array:
    near_one = fitted.q < 0.5
    return jnp.where(near_one, fitted.q - observed.q, observed.p - fitted.p)


def comparison_of(contrast: str | Contrast, family: str) -> RateComparison:
    """The comparison that a user's options name."""
    check_choice("family", family, FAMILIES)
    if isinstance(contrast, Contrast):
        _check_custom(contrast)
        return RateComparison(contrast, FAMILIES[family])
    check_choice("contrast", contrast, ("rd", "rr", "or", "rate"))
    if (contrast, family) not in _BUILT_IN:
        raise InputError(
            "contrast 'or' needs family 'binomial': Poisson rates have no odds ratio; use 'rr'"
        )
    return RateComparison(_BUILT_IN[contrast, family], FAMILIES[family])


def _check_custom(contrast: Contrast) -> None:
    """Catch the slips that would give a wrong interval and no other sign."""
    p1, p2 = jnp.array([0.2, 0.3, 0.2, 0.7]), jnp.array([0.1, 0.1, 0.3, 0.4])
    try:
        jax.eval_shape(lambda p1, p2: contrast.constraint(contrast.value(p1, p2), p2), p1, p2)
    except TypeError as error:
        raise InputError(
            f"value(p1, p2) and constraint(theta, p2) of {contrast.name} must work on JAX arrays"
            f" (use jax.numpy, not numpy or math): {str(error).splitlines()[0]}"
        ) from None
    theta = contrast.value(p1, p2)
    low, high = contrast.range
    if not theta[2] < theta[0] < theta[1]:
        raise InputError(f"the value of {contrast.name} must rise with p1 and fall with p2")
    if not jnp.all((low < theta) & (theta < high)):
        raise InputError(f"{contrast.name} takes values outside its range {contrast.range}")
    if not jnp.allclose(contrast.constraint(theta, p2), p1, rtol=1e-9, atol=0):
        raise InputError(
            f"the constraint of {contrast.name} must undo its value:"
            " constraint(value(p1, p2), p2) is not p1"
        )
