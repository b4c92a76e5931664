"""Names the usual slips, by finding what a wrong entry does equal at every point."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxlik.check.derived import OF_TWO_POINTS

Index = tuple[int, ...]

# The derived values of a quantity at some points, and their tolerances.
Reference = Callable[[str, np.ndarray], tuple[np.ndarray, np.ndarray]]

# At fewer points, any wrong value would look like a constant multiple of the right one.
_POINTS_FOR_A_CONSTANT = 3


class Slip(NamedTuple):
    code: str
    explanation: str


_ZERO = Slip("zero", "zero where the derived value is not, so a term is missing")
_NOT_ZERO = Slip("not zero", "should be zero")
_SIGN = Slip("sign", "the sign is wrong")
_TRANSPOSE = Slip("transpose", "transposed; rows belong to theta_hat and columns to theta_tilde")
_SWAP = Slip("swap", "theta_hat and theta_tilde are swapped")
_SWAP_TRANSPOSE = Slip(
    "swap and transpose", "the covariance is taken under theta_tilde, in place of theta_hat"
)
_OTHER_INFORMATION = {"observed_information": "expected", "expected_information": "observed"}


def diagnose(
    quantity: str,
    labels: Sequence[str],
    points: np.ndarray,
    value: np.ndarray,
    tolerance: np.ndarray,
    wrong: Sequence[Index],
    reference: Reference,
) -> dict[Index, Slip]:
    """The slip behind each of the `wrong` entries that has a recognisable one."""
    derived = reference(quantity, points)[0]
    matches = []
    for slip, (values, allowance) in _alternatives(quantity, points, reference):
        with np.errstate(invalid="ignore"):
            close = np.abs(value - values) <= np.maximum(allowance, tolerance)
        agrees = (close & np.isfinite(values)).all(axis=0)
        matches.append((slip, agrees))
    # One slip that accounts for the whole formula is likelier than a different one in each entry.
    matches.sort(key=lambda match: not match[1].all())

    slips = {}
    for index in wrong:
        given, right, allowed = (
            np.moveaxis(array, 0, -1)[index] for array in (value, derived, tolerance)
        )
        found = next((slip for slip, agrees in matches if agrees[index]), None)
        if found is None and np.all(np.abs(right) <= allowed):
            found = _NOT_ZERO
        if found is None and len(points) >= _POINTS_FOR_A_CONSTANT:
            found = (
                _misplaced(quantity, labels, given, derived, tolerance)
                or _factor(given, right, allowed)
                or _offset(given, right, allowed)
            )
        if found is not None:
            slips[index] = found
    return slips


def _alternatives(
    quantity: str, points: np.ndarray, reference: Reference
) -> Iterator[tuple[Slip, tuple[np.ndarray, np.ndarray]]]:
    derived, tolerance = reference(quantity, points)
    yield _ZERO, (np.zeros(derived.shape), tolerance)
    yield _SIGN, (-derived, tolerance)
    if quantity == "S":
        yield _TRANSPOSE, (derived.mT, tolerance.mT)
    if quantity in OF_TWO_POINTS:
        swapped, allowance = reference(quantity, points[:, ::-1])
        yield _SWAP, (swapped, allowance)
    if quantity == "S":
        yield _SWAP_TRANSPOSE, (swapped.mT, allowance.mT)
        for end, (used, unused) in enumerate([("hat", "tilde"), ("tilde", "hat")]):
            slip = Slip(f"{used} only", f"theta_{used} stands where theta_{unused} should")
            yield slip, reference("expected_information", points[:, end : end + 1])
    if quantity in _OTHER_INFORMATION:
        other = _OTHER_INFORMATION[quantity]
        slip = Slip(other, f"this is the {other} information")
        yield slip, reference(f"{other}_information", points)


def _misplaced(
    quantity: str,
    labels: Sequence[str],
    given: np.ndarray,
    derived: np.ndarray,
    tolerance: np.ndarray,
) -> Slip | None:
    equal = (np.abs(derived.T - given) <= tolerance.T).T.all(axis=0)
    if np.ptp(given) == 0 or not equal.any():
        return None
    other = ", ".join(labels[position] for position in np.argwhere(equal)[0])
    return Slip("misplaced", f"this is {quantity}[{other}]; check the order of the parameters")


def _factor(given: np.ndarray, right: np.ndarray, allowed: np.ndarray) -> Slip | None:
    weighted = right / allowed
    factor = float(weighted @ (given / allowed) / (weighted @ weighted))
    if not np.isfinite(factor):
        return None
    # Monte Carlo error leaves few digits, and some fraction or other would fit those.
    digits = int(np.clip(np.log10(weighted @ weighted) / 2 + 1, 2, 8))
    simple = Fraction(factor).limit_denominator(12 if digits > 4 else 2)
    for number, text in [(float(simple), str(simple)), (factor, f"{factor:.{digits}g}")]:
        if np.all(np.abs(given - number * right) <= allowed * max(1.0, abs(number))):
            return Slip("factor", f"the derived value times the constant {text}")
    return None


def _offset(given: np.ndarray, right: np.ndarray, allowed: np.ndarray) -> Slip | None:
    offset = float((given - right)[np.argmin(allowed)])
    if np.all(np.abs(given - right - offset) <= 2 * allowed):
        return Slip("offset", f"the derived value plus the constant {offset:.6g}")
    return None
