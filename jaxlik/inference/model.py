"""The models that users write."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxlik.errors import InputError, check_choice, check_count
from jaxlik.inference import procedure
from jaxlik.inference.batch import BatchFit, fit_batch
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.fit import Fit
from jaxlik.inference.intake import StartFunction
from jaxlik.inference.likelihood import Likelihood
from jaxlik.inference.sampler_check import check_sampler
from jaxlik.likelihood.objective import Objective
from jaxlik.models.counts import Binomial, Poisson
from jaxlik.models.custom import Custom
from jaxlik.models.family import Family, UnitFunction
from jaxlik.models.gaussian import Gaussian
from jaxlik.models.parameters import Parameter, ParameterSpace
from jaxlik.models.support import SUPPORTS
from jaxlik.notes import issue


class Model:
    """What all models share. Make one with `GaussianModel` or one of its kin.

    A model's functions describe one unit: `p` maps names to parameters, and `x` maps names to
    that unit's covariates. They are compiled at first use, so they must read nothing that changes.
    `start(y, x)`, if given, maps a whole data set to starting values by name.
    """

    def __init__(
        self, params: Mapping[str, Parameter], family: Family, start: StartFunction | None
    ) -> None:
        if start is not None:
            _check_functions("(y, x)", start=start)
        if not isinstance(family.mask, str | None):
            raise InputError(
                "a model's `observed` is the name of a covariate; give the mask itself to `fit`"
            )
        self._engine = Engine(Objective(family, ParameterSpace(params)), start)

    @property
    def names(self) -> tuple[str, ...]:
        """The elements of theta, in order; those of a vector read "beta[0]", "beta[1]"."""
        return self._engine.space.labels

    def fit(
        self, y: Any, covariates: Any = None, observed: Any = None, *, start: Any = None
    ) -> Fit:
        """Maximise the likelihood of `y`, of shape (n,) or (n, d).

        `covariates` is a mapping or a data frame with one row for each unit. `start` overrides
        starting values by name.
        """
        engine = self._engine
        data = engine.intake.data(y, covariates, observed=observed)
        engine.intake.check_size(data)
        engine.intake.check_indices(data)
        theta = np.asarray(engine.kernels().start(data))
        if start is not None:
            theta = np.asarray(engine.space.pack(start, theta, xp=np))
            engine.space.check_inside(theta, "the starting value")
        engine.intake.check(theta, data, "at the starting values")
        fitted = procedure.fit(engine.kernels(), data, theta)
        cautions = []
        if fitted.converged:
            cautions = engine.intake.check(fitted.summary.theta, data, "at the estimate")
            if engine.objective.family.has_own_sampler:
                cautions += check_sampler(engine, data, fitted.summary)
        fit = Fit(engine, data, fitted, cautions)
        issue(fit.notes)
        return fit

    def fit_batch(
        self,
        y: Any,
        covariates: Any = None,
        *,
        shared: Any = None,
        interest: InterestLike | None = None,
        null: Any = 0.0,
        thorough: bool = False,
    ) -> BatchFit:
        """Fit many data sets of one shape at once, and test `interest` = `null` in each.

        `y` and each of the `covariates` have the data sets on their first axis. `shared` holds
        covariates that all data sets have in common. `null` is one value, or one for each.
        `thorough` searches for other maxima as widely as `fit` does, at several times the cost.
        """
        return fit_batch(self._engine, y, covariates, shared, interest, null, thorough)

    def likelihood(self, y: Any, covariates: Any = None, observed: Any = None) -> Likelihood:
        """The log-likelihood of these data and all that derives from it, without fitting."""
        engine = self._engine
        data = engine.intake.data(y, covariates, observed=observed)
        engine.intake.check_indices(data)
        engine.intake.check(
            np.asarray(engine.kernels().start(data)), data, "at the starting values"
        )
        return Likelihood(engine, jax.device_put(data))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.names)})"


class GaussianModel(Model):
    """Normal units: `mean(p, x)` is a scalar or d-vector, `cov(p, x)` a scalar or d x d matrix."""

    def __init__(
        self,
        params: Mapping[str, Parameter],
        mean: UnitFunction,
        cov: UnitFunction,
        *,
        start: StartFunction | None = None,
        observed: str | None = None,
    ) -> None:
        _check_functions("(p, x)", mean=mean, cov=cov)
        super().__init__(params, Gaussian(mean, cov, observed), start)


class BinomialModel(Model):
    """Counts of events in `trials(p, x)` trials, each with probability `prob(p, x)`.

    A unit may hold several independent counts; `prob` is then a vector.
    """

    def __init__(
        self,
        params: Mapping[str, Parameter],
        prob: UnitFunction,
        trials: UnitFunction,
        *,
        start: StartFunction | None = None,
        observed: str | None = None,
    ) -> None:
        _check_functions("(p, x)", prob=prob, trials=trials)
        super().__init__(params, Binomial(prob, trials, observed), start)


class PoissonModel(Model):
    """Poisson counts with expectation `mean(p, x)`: a scalar, or a vector of independent counts."""

    def __init__(
        self,
        params: Mapping[str, Parameter],
        mean: UnitFunction,
        *,
        start: StartFunction | None = None,
        observed: str | None = None,
    ) -> None:
        _check_functions("(p, x)", mean=mean)
        super().__init__(params, Poisson(mean, observed), start)


class CustomModel(Model):
    """Any distribution, from one unit's `logpdf(p, x, y)` and `sample(key, p, x)`.

    S, q and the expected information come from `draws` outcomes for each unit, drawn with `seed`,
    and r* reports its Monte Carlo error. They are exact instead if you give
    `expected_logpdf(truth, p, x)`: `logpdf` at `p`, averaged over outcomes drawn at `truth`.
    """

    def __init__(
        self,
        params: Mapping[str, Parameter],
        logpdf: Callable[[Any, Any, Any], Any],
        sample: Callable[[Any, Any, Any], Any] | None = None,
        *,
        expected_logpdf: Callable[[Any, Any, Any], Any] | None = None,
        support: str | None = None,
        draws: int = 4000,
        seed: int = 0,
        start: StartFunction | None = None,
        observed: str | None = None,
    ) -> None:
        _check_functions("(p, x, y)", logpdf=logpdf)
        if sample is not None:
            _check_functions("(key, p, x)", sample=sample)
        if expected_logpdf is not None:
            _check_functions("(truth, p, x)", expected_logpdf=expected_logpdf)
        check_count("draws", draws, minimum=20)
        check_count("seed", seed, minimum=0)
        if support is not None:
            check_choice("support", support, SUPPORTS)
        outcomes = None if support is None else SUPPORTS[support]
        family = Custom(logpdf, sample, expected_logpdf, outcomes, draws, seed, observed)
        super().__init__(params, family, start)


def _check_functions(arguments: str, **functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise InputError(f"{name} must be a function of {arguments}; got {function!r}")
