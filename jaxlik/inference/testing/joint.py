"""A test of several constraints at once, by Wald's statistic, w and Skovgaard's w*."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.interpreter import Interpreted
from jaxlik.errors import InputError
from jaxlik.inference import preconditioning, stages
from jaxlik.inference.data import arrays as checked
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.results.estimates import elements_of
from jaxlik.inference.routes import Job, affords_every_start
from jaxlik.inference.stages import FreeFit
from jaxlik.inference.testing.evidence import (
    HIGHER,
    InterestEstimate,
    Limit,
    circumstances,
    with_moving_support,
)
from jaxlik.inference.testing.flags import Flag, Flagged
from jaxlik.inference.testing.guard import Circumstances, are_many, is_curved, is_large
from jaxlik.inference.testing.methods import METHODS, Evidence
from jaxlik.likelihood.constraints.faces import along_face
from jaxlik.likelihood.constraints.interest import Constraint, Coordinate, Interest, within
from jaxlik.likelihood.covariances import Draws
from jaxlik.likelihood.objective import Expansion
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.preconditioner import Preconditioner
from jaxlik.likelihood.redundancy import NuisanceDerivatives, find_change
from jaxlik.likelihood.rstar import FitSummary, for_pivots
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.likelihood.wstar import JointSums, gamma

JointInterest = InterestLike | Sequence[InterestLike]

# Below this w, log(gamma) / w is 0/0 to working precision, and w stands for w*. A rounding
# error e in w costs the root of w* about e / w^1.5, which may raise the limit.
_VANISHING_W = 1e-6

_REMEMBERED_INTERESTS = 16


class JointEvidence(NamedTuple):
    estimates: np.ndarray
    statistics: dict[str, Flagged]  # each on the chi-squared scale
    constrained: np.ndarray  # NaN if that fit failed
    mc_se: float = 0.0  # of w*


class JointHypothesis:
    """The k values that are held, and the null that they are held at."""

    def __init__(self, engine: Engine, interests: JointInterest, null: Any) -> None:
        self.engine, self._given = engine, (interests, null)
        space = engine.space
        functions, self.names = spelled_out(engine, interests)
        self.null = checked_null(null, len(self.names))
        self._hold(_as_one(engine, functions, self.names))
        self.on_bound: list[str] = []
        self._indices = None
        self._selected, self._value = np.zeros(space.size, bool), self.null
        if not any(map(callable, functions)):
            self._indices = np.array([space.index(name) for name in self.names])
            self._selected[self._indices] = True
            self._value = space.start.copy()
            self._value[self._indices] = self.null
            space.check_inside(self._value, "the null value")
            at_edge = space.bounds.on_edge(self._value)
            self.on_bound = [space.labels[i] for i in self._indices if at_edge[i]]

    def __reduce__(self) -> tuple[Any, ...]:
        return JointHypothesis, (self.engine, *self._given)

    def linearise(self, summary: FitSummary) -> tuple[np.ndarray, np.ndarray]:
        """The k values at the estimate, and their derivatives."""
        theta = np.asarray(summary.theta)
        if self._indices is not None:
            return theta[self._indices], np.eye(len(theta))[self._indices]
        values, slopes = self._comparer.linearise(theta, self._selected, summary.preconditioner)
        return np.reshape(values, -1), np.reshape(slopes, (-1, len(theta)))

    def check_independent(self, summary: FitSummary) -> None:
        values, slopes = self.linearise(summary)
        slopes = slopes * summary.scale
        if not (np.isfinite(values).all() and np.isfinite(slopes).all() and slopes.any(1).all()):
            raise InputError(
                "each interest must be finite at the estimate, with a finite derivative that is "
                f"not zero; they are {values.tolist()}"
            )
        rank = np.linalg.matrix_rank(slopes / np.abs(slopes).max(1, keepdims=True), 1e-10)
        if rank < len(values):
            raise InputError(
                f"the {len(values)} constraints amount to only {rank}: leave out those that "
                "follow from the others"
            )

    @np.errstate(all="ignore")
    def test(
        self, job: Job, fitted: FreeFit, padded: Padded, thorough: bool = True, adjust: bool = True
    ) -> JointEvidence:
        """Every statistic for one data set. Unless it is to `adjust` w, w* is undefined."""
        if fitted.preconditioned:
            held = preconditioning.holding(
                self.engine, job, padded, fitted, self._interest, self._selected
            )
            evidence = self._along(held).test(job, held.fitted, held.padded, thorough, adjust)
            return evidence._replace(
                estimates=self.linearise(fitted.summary)[0],
                constrained=np.asarray(stages.in_theta(held.fitted.summary, evidence.constrained)),
            )
        summary, bounds = fitted.summary, self.engine.space.bounds
        hat, nowhere = np.asarray(summary.theta), np.full(len(summary.theta), np.nan)
        estimates, slopes = self.linearise(summary)
        free = _taken_together(stages.estimate_interest(bounds, fitted, estimates, slopes))
        flags = _when(Flag.FIT_FAILED, not free.converged)
        flags |= _when(Flag.UNIDENTIFIED, free.unidentified)
        if flags:  # where the interests are not identified, the degrees of freedom are not k
            undefined = _flagged(np.nan, flags)
            return JointEvidence(estimates, _statistics(undefined, undefined, undefined), nowhere)
        flags = _when(Flag.ESTIMATE_ON_BOUND, free.on_bound)
        has_errors = summary.redundancy if np.isfinite(free.se).all() else None
        covariance = np.asarray((has_errors or summary).covariance)
        squared, step = _wald(estimates - self.null, slopes, covariance)
        why_not = Flag.INFINITE_ESTIMATE if free.runs_off else Flag.SINGULAR_INFORMATION
        wald = _flagged(np.sqrt(squared), flags | _when(why_not, np.isnan(squared)))

        thorough = thorough and affords_every_start(self.engine.objective, job.template)
        start = hat - np.where(bounds.has_bound | ~np.isfinite(step), 0.0, step)
        problem = Problem(
            np.asarray(fitted.start) if free.levelled else start,
            stages.constraint_at(bounds, summary, self._selected, self._value),
            Starts.usual(bounds, np.asarray(True), thorough),
        )
        maximum = self.engine.maximiser(job, self._interest).maximise(problem, padded)
        tilde, drop = np.asarray(maximum.theta), float(summary.loglik - maximum.loglik)
        is_higher = drop < -HIGHER - 1e-14 * abs(float(summary.loglik)) - 4 * summary.rounding_error
        if not maximum.is_reached or is_higher:
            undefined = _flagged(np.nan, flags | _why_it_failed(maximum))
            return JointEvidence(estimates, _statistics(wald, undefined, undefined), nowhere)

        newly_on_bound = stages.newly_on_bound(bounds, summary, tilde, None)
        flags |= _when(Flag.CONSTRAINED_ON_BOUND, newly_on_bound.any())
        root = _flagged(np.sqrt(2 * max(drop, 0.0)), flags)
        if not adjust:
            unadjusted = _statistics(wald, root, _flagged(np.nan, flags))
            return JointEvidence(estimates, unadjusted | {"wstar": _flagged(np.nan, flags)}, tilde)
        nuisance = self.engine.objective.nuisance_parameters + 1 - len(estimates)
        free = free._replace(many_nuisance=are_many(nuisance, padded.outcomes))
        constraint = for_pivots(summary, problem.constraint)

        def statistics(draws: Draws | None) -> dict[str, Flagged]:
            sums = self._sums(summary._replace(draws=draws), tilde, maximum.at, constraint, padded)
            precision = np.diagonal(maximum.at.information)
            at = NuisanceDerivatives(sums.score, sums.observed_tilde, sums.pivot, precision)
            change = summary.redundancy and find_change(summary.redundancy, bounds, tilde, at)
            adjustment, curved = _adjustment(root, sums, summary)
            if self.engine.expectations.support_moves:
                adjustment = with_moving_support(adjustment)
            adjustment = Limit.of(free, maximum, change).boundary(adjustment, root)
            nuisance_on_bound = stages.newly_on_bound(bounds, summary, tilde, change) & ~sums.pivot
            meets_a_bound = nuisance_on_bound.any() | stages.revives(bounds, summary, tilde)
            given = circumstances(free, meets_a_bound, np.asarray(curved), change)
            return _statistics(wald, root, adjustment, given)

        groups = self.engine.covariances.jackknife(summary.draws)
        repeats = [statistics(draws)["wstar"].value for draws in groups]
        mc_se = float(np.sqrt((len(repeats) - 1) * np.var(repeats))) if repeats else 0.0
        return JointEvidence(estimates, statistics(summary.draws), tilde, mc_se)

    def _along(self, held: preconditioning.Holding) -> "JointHypothesis":
        """The same hypothesis, on the points of a preconditioner."""
        other = object.__new__(JointHypothesis)
        vars(other).update(vars(self))
        if self._indices is not None and held.selected.any():
            other._value = cast(Preconditioner, held.padded.preconditioner).point(self._value)
            other.null = other._value[self._indices]
        elif self._indices is not None:
            other._hold(held.interest)
            other._indices, other._selected = None, held.selected
            other.null = other._value = self._value[self._selected]
        return other

    def _hold(self, interest: Interest) -> None:
        self._interest, self._comparer = interest, self.engine.comparer(interest)
        self._reduce = _reduced_coordinates(interest)

    def _sums(
        self, fit: FitSummary, tilde: np.ndarray, at: Expansion, held: Constraint, data: Padded
    ) -> JointSums:
        covariances = self.engine.covariances
        S, q = covariances.skovgaard(fit.theta, tilde, data, fit.draws)
        at_hat = covariances.information(fit.theta, data, fit.draws, is_hat=True)
        at_tilde = covariances.information(tilde, data, fit.draws, is_hat=False)
        basis, observed, pivot = map(np.asarray, self._reduce(tilde, held, fit.left_out, at))
        observed_hat = fit.observed
        if fit.tangents is not None:  # as for r*, along the boundary of a singular matrix
            face = along_face(fit.theta, self.engine.space.bounds, fit.left_out)
            score = self.engine.model.expand(fit.theta, data)[0].score
            observed_hat, at_hat = face.information(fit.observed, score), face.information(at_hat)
            S, q = fit.tangents.T @ S, fit.tangents.T @ q
        of_tilde = (observed, basis.T @ at_tilde @ basis, at.score @ basis)
        return JointSums(*map(np.asarray, (observed_hat, at_hat, *of_tilde, S @ basis, q, pivot)))


@functools.lru_cache(_REMEMBERED_INTERESTS)
def _reduced_coordinates(interest: Interest) -> Interpreted[tuple[Array, Array, Array]]:
    """Directions along the constraints and across them, the information along them, the pivots."""

    def at(
        theta: Array, constraint: Constraint, avoid: Array, expansion: Expansion
    ) -> tuple[Array, Array, Array]:
        reduction, identity = interest.reduction(theta, constraint, avoid), jnp.eye(len(theta))
        across = identity if reduction.change is None else reduction.change.jacobian
        basis = jnp.where(reduction.pivot, across, reduction.columns(identity))
        information = reduction.information(expansion.information, expansion.score)
        return basis, information, jnp.asarray(reduction.pivot)

    return Interpreted(at)


def held_together(engine: Engine, interests: JointInterest) -> Interest:
    """The `interests` as one, which the kernels can hold at a vector of values."""
    return _as_one(engine, *spelled_out(engine, interests))


def _as_one(engine: Engine, listed: Sequence[InterestLike], names: Sequence[str]) -> Interest:
    space = engine.space
    if not any(map(callable, listed)):
        selected = np.isin(np.arange(space.size), [space.index(name) for name in names])
        return within(space, Coordinate(), selected)

    def stacked(p: Any) -> Array:
        values = (f(p) if callable(f) else space.pack(p)[space.index(f)] for f in listed)
        return jnp.concatenate([jnp.ravel(jnp.asarray(value, float)) for value in values])

    return engine.interest(stacked, vector=True)[0]


def is_joint(interest: object) -> bool:
    """Whether a call that takes one interest was given a list of them."""
    return isinstance(interest, list | tuple)


def _taken_together(each: InterestEstimate) -> InterestEstimate:
    """From a row for each interest: whatever holds for one of them holds for the hypothesis."""
    runs_off = np.asarray(each.runs_off.any())
    return each._replace(
        unidentified=np.asarray(each.unidentified.any()),
        bound_matters=np.asarray(each.bound_matters.any()),
        bounded_interest=np.asarray(each.bounded_interest.any()),
        asymptote=each.asymptote and each.asymptote._replace(runs_off=runs_off),
    )


def _why_it_failed(maximum: Maximum) -> Flag:
    if maximum.is_reached:
        return Flag.HIGHER_MAXIMUM
    return Flag.UNATTAINABLE if maximum.status == Status.INVALID else Flag.CONSTRAINED_FIT_FAILED


def _wald(gaps: np.ndarray, slopes: np.ndarray, covariance: np.ndarray) -> tuple[float, np.ndarray]:
    """The statistic, and the step from the constrained fit to the free one that it implies."""
    involved = slopes.any(axis=0)
    shared = covariance[:, involved] @ slopes[:, involved].T
    spread = slopes[:, involved] @ shared[involved]
    if not np.linalg.slogdet(spread).sign > 0:
        return np.nan, np.zeros(len(covariance))
    multipliers = np.linalg.solve(spread, gaps)
    return float(gaps @ multipliers), shared @ multipliers


def _statistics(
    wald: Flagged, root: Flagged, adjustment: Flagged, given: Circumstances | None = None
) -> dict[str, Flagged]:
    """Each method that has a joint form, with the `root` of w for r, squared.

    So one constraint gives the square of the scalar test. A square would hide an adjustment that
    has passed 0, which therefore stops there.
    """
    evidence, squares = Evidence(wald, root, adjustment, adjustment, given or Circumstances()), {}
    for method in METHODS:
        if method.joint_name:
            value, flags = method.compute(evidence)
            squares[method.joint_name] = _flagged(np.maximum(value, 0.0) ** 2, flags)
    return squares


def _adjustment(root: Flagged, sums: JointSums, fit: FitSummary) -> tuple[Flagged, bool]:
    """What Skovgaard's w* adds to the `root` of w, and whether the likelihood is curved."""
    w, (everything, keep), flags = float(root.value**2), np.asarray(fit.kept), int(root.flags)
    if w < max(_VANISHING_W, (100 * fit.rounding_error) ** (2 / 3)):
        return _flagged(0.0, Flag.BRIDGED), False
    if np.any(sums.pivot & ~keep):  # an interest cannot be left out, so nothing is
        keep = everything
    found = gamma(sums, w, keep, np.asarray(fit.scale))
    flags |= _when(Flag.EXPECTED_INFORMATION, found.substituted)
    flags |= _when(Flag.LARGE_ADJUSTMENT, is_large(found.log / root.value, root.value))
    flags |= _when(Flag.NO_EXPECTATIONS, np.isnan(sums.S).all())
    return _flagged(-found.log / root.value, flags), bool(is_curved(found.log_ratios).any())


def _when(flag: Flag, happened: Any) -> int:
    return int(flag) if happened else 0


def _flagged(value: Any, flags: Any) -> Flagged:
    return Flagged(np.asarray(value, float), np.asarray(flags, int))


def spelled_out(engine: Engine, interests: JointInterest) -> tuple[list[InterestLike], list[str]]:
    """The interests with each vector's name spelled out, and a name for each of their values."""
    listed = (
        list(interests)
        if np.iterable(interests) and not isinstance(interests, str)
        else [interests]
    )
    elements: list[Any] = []
    for each in listed:
        elements += elements_of(engine.space, each) if isinstance(each, str) else [each]
    names: list[str] = []
    for each in elements:
        if each in names:
            raise InputError(f"{each!r} is given twice")
        interest, selected, name = engine.interest(each, vector=True)
        size = (
            jax.eval_shape(interest.value, engine.space.start, selected).size
            if callable(each)
            else 1
        )
        names += [name] if size == 1 else [f"{name}[{index}]" for index in range(size)]
    if not names:
        raise InputError("a joint test needs at least one interest")
    return elements, names


def checked_null(null: Any, count: int) -> np.ndarray:
    values = checked.numbers("null", null)
    if values.shape not in ((), (count,)) or not np.isfinite(values).all():
        raise InputError(
            f"null must be a finite number, or one for each of {count} interests; got {null!r}"
        )
    return np.array(np.broadcast_to(values, count))
