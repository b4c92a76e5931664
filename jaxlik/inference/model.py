"""The models that users write."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np

from jaxlik.calls import user_call
from jaxlik.errors import InputError, check_choice, check_count
from jaxlik.inference import fitting, preconditioning
from jaxlik.inference.batch.call import fit_batch
from jaxlik.inference.data.intake import StartFunction
from jaxlik.inference.edge_maximum import settle_on_edge
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.fit import Fit
from jaxlik.inference.likelihood import Likelihood
from jaxlik.inference.results.batch import BatchFit
from jaxlik.inference.routes import Job, Route
from jaxlik.inference.sampler_check import check_sampler
from jaxlik.inference.testing.joint import JointInterest, held_together, is_joint
from jaxlik.likelihood.objective import Objective
from jaxlik.likelihood.optimise.state import Status
from jaxlik.models.counts import Binomial, Poisson
from jaxlik.models.custom import Custom
from jaxlik.models.family import Family, UnitFunction
from jaxlik.models.gaussian import Gaussian
from jaxlik.models.parameters import Parameter, ParameterSpace
from jaxlik.models.pinned import Pinned
from jaxlik.models.support import SUPPORTS
from jaxlik.notes import issue


class Model:
    """What all models share. Make one with `GaussianModel` or one of its kin.

    A model's functions describe one unit: `p` maps names to parameters, and `x` maps names to
    that unit's covariates. The model keeps the values that they read at its first use.
    `start(y, x)`, if given, maps a whole data set to starting values by name.
    """

    def __init__(
        self, params: Mapping[str, Parameter], family: Family, start: StartFunction | None
    ) -> None:
        if start is not None:
            _check_functions("(y, x)", start=start)
            # Starting values are no part of the likelihood, and may be drawn at random.
            start = Pinned("start", start, may_change=True)
        if not isinstance(family.mask, str | None):
            raise InputError(
                "a model's `observed` is the name of a covariate; give the mask itself to `fit`"
            )
        space = ParameterSpace(params)
        family.name_elements(space.elements)
        self._engine = Engine(Objective(family, space), start)

    @property
    def names(self) -> tuple[str, ...]:
        """The elements of theta, in order; those of a vector read "beta[0]", or "beta[age]"."""
        return self._engine.space.labels

    @user_call("Fitting")
    def fit(
        self, y: Any, covariates: Any = None, observed: Any = None, *, start: Any = None
    ) -> Fit:
        """Maximise the likelihood.

        Args:
            y: The outcomes of n units, of shape (n,) or (n, d), or a list of n vectors that may
                differ in length.
            covariates: A mapping or a data frame, with one row for each unit.
            observed: A mask like `y`. Where it is false, `y` and the covariates may be NaN.
            start: Starting values by name, in place of the model's.

        Example:
            >>> import jaxlik as jl
            >>> params = {"mu": jl.real(0.0), "var": jl.positive(1.0)}
            >>> model = jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: p["var"])
            >>> round(model.fit([1.0, 2.0, 6.0]).params["mu"], 6)
            3.0
        """
        engine = self._engine
        data = engine.intake.data(y, covariates, observed=observed)
        engine.intake.check_size(data)
        padded = engine.model.pad(data)
        engine.intake.check_indices(padded)
        theta = np.asarray(engine.start(data))
        if start is not None:
            theta = np.asarray(engine.space.pack(start, theta, xp=np))
            engine.space.check_inside(theta, "the starting value")
        engine, on_support = engine.for_support(theta, data)
        if on_support:
            data = data._replace(streams=None)
            padded = engine.model.pad(data)
        engine.intake.check(theta, padded, "at the starting values")
        fitted = fitting.fit(engine, Job(data), padded, theta)
        cautions = []
        if fitted.converged:
            cautions = engine.intake.check(fitted.summary.theta, padded, "at the estimate")
            if engine.objective.family.has_own_sampler:
                data_set, own = fitted.preconditioned or (padded, fitted)
                cautions += check_sampler(engine, data_set, own.summary)
            cautions += preconditioning.notes_on_digits(fitted)
        elif fitted.status == Status.INVALID.value:
            cautions = fitting.blame_a_unit(engine, padded, theta)
        edge = None
        if on_support:
            moving = self._engine.probe.moves_with(theta, data)
            fitted, edge, on_edge = settle_on_edge(engine, data, theta, moving, fitted)
            on_support = on_edge or on_support
        fit = Fit(engine, data, padded, fitted, [*on_support, *cautions], edge)
        issue(fit.notes)
        return fit

    @user_call("Fitting the batch")
    def fit_batch(
        self,
        y: Any,
        covariates: Any = None,
        observed: Any = None,
        *,
        shared: Any = None,
        interest: JointInterest | None = None,
        null: Any = 0.0,
        intervals: bool | str | Sequence[str] = False,
        level: float = 0.95,
        thorough: bool = False,
        reml: str | Sequence[str] | None = None,
    ) -> BatchFit:
        """Fit many data sets of one shape at once, and test `interest` = `null` in each.

        Args:
            y, covariates: As in `fit`, with the data sets on a first axis.
            observed: A mask like `y`, or like one data set.
            shared: Covariates that all data sets have in common.
            interest: As in `fit.test`. A list is tested jointly, as in `fit.joint_test`.
            null: One value, or one for each data set. In a joint test, one for each interest.
            intervals: Whether to give each method's two-sided limits for the interest; or the
                methods for which to. This costs about a hundred tests for each data set.
            level: Their confidence level.
            thorough: Search for other maxima as widely as `fit` does, at several times the cost.
                Otherwise that is done only if a pilot sample shows the need.
            reml: The names of the mean's parameters, for REML estimates in place of the others,
                and for tests and intervals on the restricted likelihood, as by `fit.reml`.

        Example:
            >>> import jaxlik as jl
            >>> params = {"mu": jl.real(0.0), "var": jl.positive(1.0)}
            >>> model = jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: p["var"])
            >>> model.fit_batch([[1.0, 2.0, 6.0], [0.0, 1.0, 2.0]]).params["mu"].round(6)
            array([3., 1.])
        """
        data = self._engine.intake.data(y, covariates, 1, observed, shared)
        batch = fit_batch(
            self._engine,
            data,
            interest,
            null,
            intervals=intervals,
            level=level,
            thorough=thorough,
            reml=reml,
        )
        issue(batch.notes)
        return batch

    @user_call()
    def route(
        self,
        y: Any,
        covariates: Any = None,
        observed: Any = None,
        *,
        interest: JointInterest | None = None,
        data_sets: int = 1,
        intervals: bool = False,
    ) -> Route:
        """How a job on data like these would run, and why. Earlier calls have no say in it.

        Args:
            y, covariates, observed: One data set, as in `fit`. Only the shapes matter.
            interest: As in `fit_batch`. Without one, the answer is for the fit itself.
            data_sets: How many there are in the whole batch, bootstrap or study.
            intervals: Whether each of them gets an interval.

        Example:
            >>> import jaxlik as jl
            >>> params = {"mu": jl.real(0.0), "var": jl.positive(1.0)}
            >>> model = jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: p["var"])
            >>> [model.route([1.0, 2.0, 6.0], data_sets=count).name for count in (1, 100_000)]
            ['loop', 'vectorised']
        """
        check_count("data_sets", data_sets)
        engine, held = self._engine, None
        data = engine.intake.data(y, covariates, observed=observed)
        if interest is not None and is_joint(interest):
            held = held_together(engine, interest)
        elif interest is not None:
            held = engine.interest(cast(InterestLike, interest))[0]
        return engine.route(Job(data, data_sets, bool(intervals), is_joint(interest)), held)

    @user_call()
    def likelihood(self, y: Any, covariates: Any = None, observed: Any = None) -> Likelihood:
        """The log-likelihood of these data and all that derives from it, without fitting.

        Args:
            y, covariates, observed: As in `fit`.

        Example:
            >>> import jaxlik as jl
            >>> params = {"mu": jl.real(0.0), "var": jl.positive(1.0)}
            >>> model = jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: p["var"])
            >>> model.likelihood([1.0, 2.0, 6.0]).score({"mu": 2.0, "var": 1.0}).tolist()
            [3.0, 7.0]
        """
        engine = self._engine
        data = engine.intake.data(y, covariates, observed=observed)
        padded = engine.model.pad(data)
        engine.intake.check_indices(padded)
        engine.intake.check(np.asarray(engine.start(data)), padded, "at the starting values")
        return Likelihood(engine, jax.device_put(data))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.names)})"


class GaussianModel(Model):
    """Normal units, from one unit's mean and covariance.

    Args:
        params: The parameters by name, each made by `real`, `positive` or one of their kin.
        mean: `mean(p, x)` is a vector like the unit's outcome, or one number for all of it.
        cov: `cov(p, x)` is a variance, or a d x d matrix for an outcome of length d.
        start: `start(y, x)` gives starting values by name from a whole data set.
        observed: The name of a covariate that serves as the mask `observed` of every call.

    Example:
        >>> import jaxlik as jl
        >>> jl.GaussianModel(
        ...     {"mu": jl.real(0.0), "tau2": jl.nonnegative(0.1)},
        ...     mean=lambda p, x: p["mu"],
        ...     cov=lambda p, x: p["tau2"] + x["v"],
        ... )
        GaussianModel(mu, tau2)
    """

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
    """Counts of events in a known number of trials. A unit may hold several independent counts.

    Args:
        params: The parameters by name, each made by `real`, `positive` or one of their kin.
        prob: `prob(p, x)` is the probability of an event: one number, or one for each count.
        trials: `trials(p, x)` is the number of trials, likewise. It must not depend on `p`.
        start: `start(y, x)` gives starting values by name from a whole data set.
        observed: The name of a covariate that serves as the mask `observed` of every call.

    Example:
        >>> import jaxlik as jl
        >>> risk = {"risk": jl.bounded(0.5, 0, 1)}
        >>> model = jl.BinomialModel(risk, lambda p, x: p["risk"], lambda p, x: x["n"])
        >>> model.likelihood([3, 1], {"n": [10, 6]}).score([0.5]).round(6).tolist()
        [-16.0]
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
    """Poisson counts. A unit may hold several independent counts.

    Args:
        params: The parameters by name, each made by `real`, `positive` or one of their kin.
        mean: `mean(p, x)` is the expected count: one number, or one for each count.
        start: `start(y, x)` gives starting values by name from a whole data set.
        observed: The name of a covariate that serves as the mask `observed` of every call.

    Example:
        >>> import jaxlik as jl
        >>> model = jl.PoissonModel({"rate": jl.positive()}, lambda p, x: p["rate"] * x["years"])
        >>> model.likelihood([3, 1], {"years": [10, 6]}).score([0.5]).round(6).tolist()
        [-8.0]
    """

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
    """Any distribution, from one unit's log-density.

    That alone gives estimates, standard errors and r. For r* the model needs expectations, which
    it takes from the first that it has of `expected_logpdf`, `support` and `sample`.

    Args:
        params: The parameters by name, each made by `real`, `positive` or one of their kin.
        logpdf: `logpdf(p, x, y)` is one number. Terms free of `p` may be left out, unless they
            depend on `y` and there is a `support`.
        sample: `sample(key, p, x)` draws one unit's outcome. Expectations over its draws have a
            Monte Carlo error, which r* reports.
        expected_logpdf: `expected_logpdf(truth, p, x)` is `logpdf` at `p`, averaged over outcomes
            drawn at `truth`.
        support: "real", "positive", "unit" (from 0 to 1) or "counts": the range of a scalar
            outcome. Expectations are then by quadrature, and draws by inversion.
        draws: How many outcomes `sample` draws for each unit.
        seed: Decides those draws.
        check_support: Whether to find out if the possible outcomes depend on `p`, so that there
            is no r*. False declares that they do not.
        start: `start(y, x)` gives starting values by name from a whole data set.
        observed: The name of a covariate that serves as the mask `observed` of every call.

    Example:
        >>> import jaxlik as jl
        >>> from jax.scipy.stats import logistic
        >>> jl.CustomModel(
        ...     {"centre": jl.real(0.0), "scale": jl.positive(1.0)},
        ...     lambda p, x, y: logistic.logpdf(y, p["centre"], p["scale"]),
        ...     support="real",
        ... )
        CustomModel(centre, scale)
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
        check_support: bool = True,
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
        family = Custom(
            logpdf, sample, expected_logpdf, outcomes, draws, seed, observed, bool(check_support)
        )
        super().__init__(params, family, start)


def _check_functions(arguments: str, **functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise InputError(f"{name} must be a function of {arguments}; got {function!r}")
