"""The studies as the model sees them: two estimates each, with their covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxlik import InputError
from jaxlik.toolkit import check_choice, check_number
from jaxlik.toolkit.columns import (
    as_array,
    check_same_rows,
    checked_arms,
    finite_array,
    refuse,
    study_labels,
)

FAMILIES = ("poisson", "binomial")
OUTCOMES = ("treated", "ratio")

# Takes (treated, control) to (treated - control, control).
_TO_RATIO = np.array([[1.0, -1.0], [0.0, 1.0]])


@dataclass(frozen=True)
class ArmCounts:
    """Events and sizes, each of shape (n, 2): the treated arm, then the control arm."""

    events: Any
    sizes: Any
    family: str


@dataclass(frozen=True)
class Studies:
    """Input to `analyse`; from `from_counts` or `from_estimates`.

    `y` has the columns (eta, xi) and `gamma` is their covariance, of shape (n, 2, 2). `corrected`
    lists the labels of the studies whose zero counts were replaced.
    """

    y: np.ndarray
    gamma: np.ndarray
    labels: tuple[str, ...]
    outcome: str = "treated"
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    counts: ArmCounts | None = None
    correction: float = 0.0
    corrected: tuple[str, ...] = ()


def from_counts(
    x1: Any,
    n1: Any,
    x2: Any,
    n2: Any,
    *,
    family: str,
    outcome: str = "treated",
    correction: float = 0.5,
    covariates: Any = None,
    labels: Any = None,
) -> Studies:
    """Studies from events `x` and exposures or trials `n`; arm 1 is treated, arm 2 is control.

    Args:
        x1: The treated arm's events.
        n1: Its exposures or trials.
        x2: The control arm's events.
        n2: Its exposures or trials.
        family: "poisson" gives log rates, and "binomial" log odds.
        outcome: "treated", or "ratio" to regress the arms' log ratio on the control arm.
        correction: It replaces a Poisson count of zero. A binomial study with a zero cell gets it
            added to all four.
        covariates: Study-level columns by name, or a data frame.
        labels: The studies' names, for messages.

    Example:
        >>> from_counts([3, 0], [50, 40], [7, 4], [50, 40], family="binomial").corrected
        ('2',)
    """
    check_choice("family", family, FAMILIES)
    check_choice("outcome", outcome, OUTCOMES)
    if check_number("correction", correction) < 0:
        raise InputError(f"correction must be 0 or more; got {correction:g}")
    check_same_rows(covariates, x1=x1, n1=n1, x2=x2, n2=n2, labels=labels)
    labels = study_labels(labels, as_array("x1", x1).size)
    events, sizes = checked_arms({"x1": x1, "n1": n1, "x2": x2, "n2": n2}, family, labels)
    counts = ArmCounts(events.T, sizes.T, family)
    empty = (counts.events == 0) | ((counts.events == counts.sizes) & (family == "binomial"))
    for arm in range(2) if correction == 0 else ():
        fault = "a zero cell has no logarithm, so it needs a correction above 0"
        refuse(empty[:, arm], labels, f"x{arm + 1}", counts.events[:, arm], fault)
    y, gamma = log_scale(counts, correction, outcome)
    corrected = tuple(np.array(labels)[empty.any(axis=1)].tolist())
    x = _covariates(covariates, labels)
    return Studies(y, gamma, labels, outcome, x, counts, float(correction), corrected)


def from_estimates(
    eta: Any,
    xi: Any,
    gamma: Any,
    *,
    outcome: str = "treated",
    covariates: Any = None,
    labels: Any = None,
) -> Studies:
    """Studies from the treated arm's estimate `eta`, the control arm's `xi`, and their covariance.

    Args:
        eta: The treated arm's estimates.
        xi: The control arm's estimates.
        gamma: Their covariance matrices, of shape (n, 2, 2), or (n, 4) by row.
        outcome: "ratio" regresses eta - xi on xi. Leave it out if `eta` is already a contrast.
        covariates: Study-level columns by name, or a data frame.
        labels: The studies' names, for messages.

    Example:
        >>> from_estimates([-3.0], [-2.5], [[0.2, 0, 0, 0.1]], outcome="ratio").y
        array([[-0.5, -2.5]])
    """
    check_choice("outcome", outcome, OUTCOMES)
    check_same_rows(covariates, eta=eta, xi=xi, gamma=gamma, labels=labels)
    matrices = as_array("gamma", gamma)
    if matrices.shape[1:] not in ((2, 2), (4,)):
        raise InputError(f"gamma must have shape (n, 2, 2) or (n, 4); got {matrices.shape}")
    labels = study_labels(labels, as_array("eta", eta).size)
    y = np.stack([finite_array("eta", eta, labels), finite_array("xi", xi, labels)], axis=1)
    names = ("gamma[0, 0]", "gamma[0, 1]", "gamma[1, 0]", "gamma[1, 1]")
    shown = matrices.reshape(-1, 4)
    a, b, c, d = (finite_array(*entry, labels) for entry in zip(names, shown.T, strict=True))
    refuse((a <= 0) | (d <= 0), labels, "gamma", shown, "it is not positive definite")
    refuse(abs(b - c) > 1e-6 * np.sqrt(a * d), labels, "gamma", shown, "it is not symmetric")
    refuse(b * c >= a * d, labels, "gamma", shown, "it is not positive definite")
    matrices = matrices.reshape(-1, 2, 2)
    y, matrices = _as_outcome(y, (matrices + matrices.mT) / 2, outcome)
    return Studies(y, matrices, labels, outcome, _covariates(covariates, labels))


def log_scale(counts: ArmCounts, correction: float, outcome: str) -> tuple[Any, Any]:
    """Estimates and covariances from counts, which may be traced and have leading axes."""
    events, sizes = counts.events, counts.sizes
    xp = events.__array_namespace__()
    if counts.family == "poisson":
        events = xp.where(events == 0, correction, events)
        y, variances = xp.log(events / sizes), 1 / events
    else:
        added = correction * xp.any((events == 0) | (events == sizes), axis=-1, keepdims=True)
        events, others = events + added, sizes - events + added
        y, variances = xp.log(events / others), 1 / events + 1 / others
    return _as_outcome(y, variances[..., None] * np.eye(2), outcome)


def _as_outcome(y: Any, gamma: Any, outcome: str) -> tuple[Any, Any]:
    if outcome == "treated":
        return y, gamma

    def contrast(values: Any) -> Any:
        return (values[..., None, :] * _TO_RATIO).sum(axis=-1)

    return contrast(y), contrast(contrast(gamma).mT)


def _covariates(covariates: Any, labels: tuple[str, ...]) -> dict[str, np.ndarray]:
    if covariates is None:
        return {}
    if not hasattr(covariates, "items"):
        raise InputError("covariates must be a mapping of names to columns, or a data frame")
    return {str(name): finite_array(name, column, labels) for name, column in covariates.items()}
