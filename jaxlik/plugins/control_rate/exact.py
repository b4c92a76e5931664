"""The model for the counts themselves, with no normal approximation and no zero correction.

The latent (eta, xi) are as in the normal model. Given them, each arm's events are Poisson with
that log rate, or binomial with that log odds.
"""

import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

import jaxlik as jl
from jaxlik.plugins.control_rate import normal
from jaxlik.plugins.control_rate.exact_arms import BinomialArm, PoissonArm
from jaxlik.plugins.control_rate.exact_integral import Latent, log_probability
from jaxlik.plugins.control_rate.studies import FAMILIES, OUTCOMES, ArmCounts, log_scale
from jaxlik.toolkit import check_choice, check_count

Values = Mapping[str, Array]


def exact_model(
    family: str,
    covariates: Sequence[str] = (),
    *,
    outcome: str = "treated",
    draws: int = 1000,
    seed: int = 0,
) -> jl.CustomModel:
    """The model for y = events with the covariate "sizes", both (n, 2): treated, then control.

    Args:
        family: "poisson", whose sizes are exposures, or "binomial", whose sizes are trials.
        covariates: Further columns in the regression of eta.
        outcome: With "ratio" that regression is of eta - xi, so beta1 is smaller by 1.
        draws: The outcomes drawn for each study, as in `CustomModel`.
        seed: The seed of those draws.

    Example:
        >>> exact_model("poisson").names
        ('beta0', 'beta1', 'mu', 'tau2', 'sigma2')
    """
    check_choice("family", family, FAMILIES)
    check_choice("outcome", outcome, OUTCOMES)
    check_count("draws", draws, minimum=20)
    check_count("seed", seed, minimum=0)
    if isinstance(covariates, str):
        raise jl.InputError(f"covariates must be a list of names, such as [{covariates!r}]")
    if "sizes" in covariates:
        raise jl.InputError("a covariate cannot be named 'sizes': the model uses that name")
    return _model(family, tuple(covariates), outcome, draws, seed)


@functools.cache
def _model(
    family: str, covariates: tuple[str, ...], outcome: str, draws: int, seed: int
) -> jl.CustomModel:
    arm = PoissonArm if family == "poisson" else BinomialArm

    def latent(p: Values, x: Values) -> Latent:
        intercept = p["beta0"] + sum(p[name] * x[name] for name in covariates)
        slope = p["beta1"] + float(outcome == "ratio")
        return Latent(intercept, slope, p["mu"], p["tau2"], p["sigma2"])

    def logpdf(p: Values, x: Values, y: Array) -> Array:
        sizes = x["sizes"]
        if y.shape != (2,) or sizes.shape != (2,):
            raise jl.InputError(
                "y and the covariate 'sizes' must have two columns, treated and control; "
                f"one study's have shapes {y.shape} and {sizes.shape}"
            )
        return log_probability(latent(p, x), arm(y[0], sizes[0]), arm(y[1], sizes[1]))

    def sample(key: Array, p: Values, x: Values) -> Array:
        line, (for_risks, for_counts) = latent(p, x), jax.random.split(key)
        noise = jax.random.normal(for_risks, (2,))
        xi = line.mu + jnp.sqrt(line.sigma2) * noise[1]
        eta = line.intercept + line.slope * xi + jnp.sqrt(line.tau2) * noise[0]
        return arm.sample(for_counts, x["sizes"], jnp.stack([eta, xi]))

    def start(y: Array, x: Values) -> dict[str, Array]:
        return normal.moment_estimates(*log_scale(ArmCounts(y, x["sizes"], family), 0.5, outcome))

    params = normal.parameters(covariates)
    return jl.CustomModel(
        params, logpdf, sample, draws=draws, seed=seed, check_support=False, start=start
    )
