"""Compares hand-derived formulas with the values that differentiation gives."""

import dataclasses
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from jaxlik.calls import user_call
from jaxlik.check import monte_carlo
from jaxlik.check.derived import OF_TWO_POINTS, Derived, Values, checked_likelihood
from jaxlik.check.hand_formula import HandFormula
from jaxlik.check.points import checked_points, in_pairs, scatter
from jaxlik.check.report import CheckEntry, CheckReport, entries_of, named_point
from jaxlik.check.slips import Index, Slip, diagnose
from jaxlik.errors import InputError, check_count, check_number
from jaxlik.inference.likelihood import Likelihood

Formula = Callable[..., Any]

_POINTS = 20
_SIMULATED_POINTS = 6

# An entry smaller than this share of its scale is held to the tolerance of one that size.
_SMALL_ENTRY = 1e-3

# Rounding error excuses this many times its measured size, and never more than this share of
# the entry's scale.
_ROUNDING_MARGIN = 10
_MOST_ROUNDING = 1e-3
_ROUNDING_WORTH_A_NOTE = 1e-7
_PROBE_STEPS = np.geomspace(1e-5, 1e-2, 8)
_SHORT_PROBE_STEPS = np.geomspace(1e-5, 1e-4, 4)  # over these a wrong term is all but straight

_NOT_FINITE = Slip("not finite", "NaN or infinite where the derived value is finite")
_UNSTABLE = Slip(
    "unstable",
    "jumps about between neighbouring points by as much as its error, as happens when large "
    "terms cancel; centre the data or rearrange the formula",
)


@user_call("Checking")
def check(
    lik: Likelihood,
    *,
    score: Formula | None = None,
    observed_information: Formula | None = None,
    expected_information: Formula | None = None,
    S: Formula | None = None,
    q: Formula | None = None,
    points: Any = None,
    seed: int = 0,
    rtol: float = 1e-8,
    draws: int | None = None,
) -> CheckReport:
    """Compare hand-derived formulas with the derived values, entry by entry.

    Args:
        lik: From `model.likelihood(y, covariates)`.
        score, observed_information, expected_information: Functions of `theta`, a NumPy vector
            in the order of `lik.names`. Give any of these, `S` and `q`, but at least one.
        S, q: Functions of `theta_hat` and `theta_tilde`, as in `lik.skovgaard`.
        points: How many seeded points to compare at (20 by default), or a list of your own.
            For S and q each point is `theta_hat` in turn, with the next as `theta_tilde`.
        seed: Decides the points, and any simulation.
        rtol: The relative error that an entry may have, beyond its measured rounding error.
        draws: Where S, q and the expected information must be simulated, as for a `CustomModel`
            that has only a sampler: the data sets to draw at each point.

    Example:
        >>> import jaxlik as jl
        >>> model = jl.PoissonModel({"mean": jl.positive()}, lambda p, x: p["mean"])
        >>> jl.check(model.likelihood([3, 1, 4]), score=lambda theta: 8 / theta - 3).ok
        True
    """
    lik = checked_likelihood(lik)
    formulas = _given(
        S=S,
        q=q,
        score=score,
        observed_information=observed_information,
        expected_information=expected_information,
    )
    check_count("seed", seed, minimum=0)
    if not 0 < check_number("rtol", rtol) < 1:
        raise InputError(f"rtol must be between 0 and 1; got {rtol:g}")
    if draws is not None:
        check_count("draws", draws, minimum=monte_carlo.FEWEST_DRAWS)
    rng = np.random.default_rng(seed)
    derived = Derived(lik, draws or monte_carlo.default_draws(lik), rng)
    simulated = [quantity for quantity in formulas if derived.is_simulated(quantity)]
    if draws is not None and not simulated:
        raise InputError("draws is for quantities that are simulated, and these are exact")

    thetas = {
        near: _thetas(lik, points, rng, near=near)
        for near in sorted({quantity in simulated for quantity in formulas})
    }
    size = len(lik.names)
    z_scores = sum(len(thetas[True]) * (size if each == "q" else size**2) for each in simulated)
    judge = _Judge(derived, rtol, monte_carlo.critical_z(max(z_scores, 1)), rng)
    # S and q go first, since their simulations also give the expected information.
    entries = {
        quantity: judge.compare(quantity, formula, thetas[quantity in simulated])
        for quantity, formula in formulas.items()
    }
    order = sorted(entries, key=lambda quantity: quantity in OF_TWO_POINTS)
    listed = tuple(entry for quantity in order for entry in entries[quantity])
    return CheckReport("Formula check", listed, tuple(judge.notes))


def _given(**formulas: Formula | None) -> dict[str, Formula]:
    given = {name: formula for name, formula in formulas.items() if formula is not None}
    if not given:
        raise InputError(
            "there is no formula to check: give score, observed_information, "
            "expected_information, S or q (self_check checks the model itself)"
        )
    for name, formula in given.items():
        if not callable(formula):
            arguments = "theta_hat, theta_tilde" if name in OF_TWO_POINTS else "theta"
            raise InputError(
                f"{name} must be a function of ({arguments}); got a {type(formula).__name__}"
            )
    return given


def _thetas(lik: Likelihood, points: Any, rng: np.random.Generator, *, near: bool) -> np.ndarray:
    if points is None:
        points = _SIMULATED_POINTS if near else _POINTS
    if not isinstance(points, Integral):
        return checked_points(lik, points)
    check_count("points", points, minimum=2)
    return scatter(lik, int(points), rng, near=near)


class _Judge:
    """Compares one formula after another, and gathers the notes."""

    def __init__(
        self, derived: Derived, rtol: float, critical: float, rng: np.random.Generator
    ) -> None:
        self._derived, self._rtol, self._critical, self._rng = derived, rtol, critical, rng
        self._labels = derived.lik.names
        self.notes: list[str] = []

    def compare(self, quantity: str, function: Formula, thetas: np.ndarray) -> list[CheckEntry]:
        points = self._arguments(quantity, thetas)
        right = self._derived.at(quantity, points)
        for at in points[~np.isfinite(right.value + right.se).reshape(len(points), -1).all(axis=1)]:
            hint = "; self_check tests the sampler" * self._derived.is_simulated(quantity)
            raise InputError(
                f"the model's own {quantity} is not finite at {named_point(self._labels, at)}, "
                f"so there is nothing to compare with{hint}"
            )
        formula = HandFormula(function, right.value.shape[1:])
        outcomes = [formula(at) for at in points]
        entries = self._faults(quantity, points, outcomes)
        usable = np.array([not isinstance(outcome, Slip) for outcome in outcomes])
        if usable.any():
            value = np.array([outcome for outcome in outcomes if not isinstance(outcome, Slip)])
            right = Values(*(array[usable] for array in right))
            alarm = np.any(np.abs(value - right.value) > self._tolerance(right))
            if alarm and self._derived.is_simulated(quantity):
                self._derived.redraw()
                right = self._derived.at(quantity, points[usable])
            entries += self._entries(quantity, formula, points[usable], value, right)
        if formula.mutates:
            self.notes.append(
                f"The formula for {quantity} changes its argument in place. It was given copies, "
                "so this check is unaffected, but its other callers may not be."
            )
        return entries

    def _arguments(self, quantity: str, thetas: np.ndarray) -> np.ndarray:
        if quantity not in OF_TWO_POINTS:
            return thetas[:, None]
        if np.all(thetas == thetas[0]):
            raise InputError(f"{quantity} needs two different points, theta_hat and theta_tilde")
        return in_pairs(thetas)

    def _faults(self, quantity: str, points: np.ndarray, outcomes: list[Any]) -> list[CheckEntry]:
        """One finding for each way in which the formula gave no value."""
        faults: dict[str, list[int]] = {}
        for number, outcome in enumerate(outcomes):
            if isinstance(outcome, Slip):
                faults.setdefault(outcome.code, []).append(number)
        return [
            CheckEntry(
                name=quantity,
                quantity=quantity,
                parameters=(),
                point=named_point(self._labels, points[numbers[0]]),
                failures=len(numbers),
                points=len(points),
                slip=code,
                explanation=outcomes[numbers[0]].explanation,
            )
            for code, numbers in faults.items()
        ]

    def _entries(
        self, quantity: str, formula: HandFormula, points: np.ndarray, value: Any, right: Values
    ) -> list[CheckEntry]:
        tolerance, unstable, se = self._tolerance(right), np.zeros(formula.shape, bool), None
        if self._derived.is_simulated(quantity):
            se = tolerance / self._critical
            self._note_simulation(quantity, tolerance, right)
        else:
            rounding, unstable = self._rounding(quantity, formula, points, value, right)
            tolerance = tolerance + rounding
        entries = entries_of(quantity, self._labels, points, value, right.value, tolerance, se)

        slips: dict[Index, Slip] = {}
        for index, entry in entries.items():
            if not np.isfinite(entry.value):
                slips[index] = _NOT_FINITE
            elif unstable[index] and not entry.ok:
                slips[index] = _UNSTABLE

        def unnamed() -> list[Index]:
            return [index for index, entry in entries.items() if not (entry.ok or index in slips)]

        @np.errstate(all="ignore")
        def name(allowed: np.ndarray) -> dict[Index, Slip]:
            return diagnose(
                quantity, self._labels, points, value, allowed, unnamed(), self._reference
            )

        if unnamed():
            slips |= name(tolerance)
        if unnamed() and se is None:
            # Where an entry is plainly wrong, its rounding error has not been measured yet.
            noise = [self._noise(quantity, formula, at, _SHORT_PROBE_STEPS) for at in points]
            most = _MOST_ROUNDING * (np.abs(right.value) + right.scale)
            slips |= name(tolerance + np.minimum(_ROUNDING_MARGIN * np.array(noise), most))
        for index, (code, explanation) in slips.items():
            entries[index] = dataclasses.replace(entries[index], slip=code, explanation=explanation)
        return list(entries.values())

    def _reference(self, quantity: str, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        right = self._derived.at(quantity, points)
        return right.value, self._tolerance(right)

    def _tolerance(self, right: Values) -> np.ndarray:
        size = np.abs(right.value) + _SMALL_ENTRY * right.scale
        return self._rtol * size + self._critical * right.se

    def _rounding(
        self, quantity: str, formula: HandFormula, points: np.ndarray, value: Any, right: Values
    ) -> tuple[np.ndarray, np.ndarray]:
        """The error that rounding excuses, and the entries whose rounding is past excusing."""
        error, size = np.abs(value - right.value), np.abs(right.value) + right.scale
        wrong = error > self._tolerance(right)
        excusable = wrong & (error <= _MOST_ROUNDING * size)
        probed = excusable.reshape(len(points), -1).any(axis=1)
        if wrong.any():
            probed[np.argwhere(wrong)[0, 0]] = True
        noise = np.zeros(error.shape)
        for number in np.flatnonzero(probed):
            noise[number] = _ROUNDING_MARGIN * self._noise(quantity, formula, points[number])
        explained = wrong & (error <= noise)
        lost = np.max(error / size, where=explained & excusable, initial=0.0)
        if lost > _ROUNDING_WORTH_A_NOTE:
            self.notes.append(
                f"Rounding error in {quantity} reaches {lost:.1g} of an entry's scale, so a slip "
                "of about that size would go unseen. Centring the data may reduce it."
            )
        unexplained = wrong & ~explained & probed.reshape(-1, *[1] * len(formula.shape))
        unstable = explained.any(axis=0) & ~unexplained.any(axis=0)
        return np.minimum(noise, _MOST_ROUNDING * size), unstable

    def _noise(
        self,
        quantity: str,
        formula: HandFormula,
        thetas: np.ndarray,
        sizes: np.ndarray = _PROBE_STEPS,
    ) -> np.ndarray:
        """Second differences of the discrepancy: a wrong term is smooth, and rounding is not."""

        def discrepancy(at: np.ndarray) -> np.ndarray:
            value = formula(at)
            if isinstance(value, Slip):
                return np.full(formula.shape, np.nan)
            return value - self._derived.from_engine(quantity, at)

        here, widths = discrepancy(thetas), np.array([self._derived.steps(t) for t in thetas])
        steps = [size * widths * self._rng.uniform(-1, 1, widths.shape) for size in sizes]
        with np.errstate(invalid="ignore"):
            curvatures = np.abs(
                [discrepancy(thetas + s) + discrepancy(thetas - s) - 2 * here for s in steps]
            )
        return np.max(curvatures, axis=0, where=np.isfinite(curvatures), initial=0.0)

    def _note_simulation(self, quantity: str, tolerance: np.ndarray, right: Values) -> None:
        resolution = np.max(np.min(tolerance / np.maximum(abs(right.value), right.scale), axis=0))
        self.notes.append(
            f"The derived {quantity} is a Monte Carlo estimate, so an entry fails only beyond "
            f"|z| = {self._critical:.1f}, and an error below about {100 * resolution:.2g}% of its "
            "scale may go unseen. It rests on the model's sampler, which self_check tests."
        )
