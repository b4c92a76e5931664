"""The model for large clusters that share one random effect."""

from collections.abc import Mapping

from jaxlik.errors import InputError
from jaxlik.inference.data.intake import StartFunction
from jaxlik.inference.model import Model
from jaxlik.models.family import UnitFunction
from jaxlik.models.parameters import Parameter
from jaxlik.models.random_intercept import RandomIntercept


class RandomInterceptModel(Model):
    """Normal clusters with the covariance `diag(within) + between`.

    It gives the results of that `GaussianModel`, in a time that grows with a cluster's size and
    not with the cube of it.

    Args:
        params: The parameters, by name.
        mean: `mean(p, x)` is the mean of each outcome in a cluster.
        within: `within(p, x)` is each outcome's own variance, which must be above 0. Either this
            or the mean may be one scalar for the whole cluster.
        between: `between(p, x)` is the variance of the effect that the cluster's outcomes share.
        start: `start(y, x)` maps a whole data set to starting values by name.
        observed: The name of a covariate that is 0 where an outcome was not observed.

    Example:
        >>> import jaxlik as jl
        >>> RandomInterceptModel(
        ...     {"slope": jl.real(0.0), "sigma2": jl.positive(1.0), "tau2": jl.nonnegative(1.0)},
        ...     mean=lambda p, x: p["slope"] * x["time"],
        ...     within=lambda p, x: p["sigma2"],
        ...     between=lambda p, x: p["tau2"],
        ... )
        RandomInterceptModel(slope, sigma2, tau2)
    """

    def __init__(
        self,
        params: Mapping[str, Parameter],
        mean: UnitFunction,
        within: UnitFunction,
        between: UnitFunction,
        *,
        start: StartFunction | None = None,
        observed: str | None = None,
    ) -> None:
        for name, function in {"mean": mean, "within": within, "between": between}.items():
            if not callable(function):
                raise InputError(f"{name} must be a function of (p, x); got {function!r}")
        super().__init__(params, RandomIntercept.of(mean, within, between, observed), start)
