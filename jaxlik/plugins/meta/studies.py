"""The studies as the model sees them: effects with a known covariance, and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxlik import InputError
from jaxlik.toolkit import check_choice, check_number
from jaxlik.toolkit.columns import as_array, check_same_rows, checked_arms, refuse, study_labels

_MEASURES = {
    ("binomial", "rr"): "log risk ratio",
    ("binomial", "or"): "log odds ratio",
    ("binomial", "rd"): "risk difference",
    ("poisson", "rr"): "log rate ratio",
    ("poisson", "rd"): "rate difference",
}
_LISTED = 12


@dataclass(frozen=True, eq=False)
class Studies:
    """Input to `analyse`; from `from_effects` or `from_counts`.

    `y` has shape (n, d) for d `outcomes`, with NaN where one is missing, and `cov` has shape
    (n, d, d). For counts, `measure` names the effect and `corrected` lists the studies whose cells
    were raised.
    """

    y: np.ndarray
    cov: np.ndarray
    labels: tuple[str, ...]
    outcomes: tuple[str, ...]
    covariates: Mapping[str, Any]
    measure: str | None = None
    corrected: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def observed(self) -> np.ndarray:
        """Whether each study reports each outcome."""
        return ~np.isnan(self.y)

    @property
    def v(self) -> np.ndarray:
        """The variance of each element of `y`; NaN where that is missing."""
        return np.where(self.observed, np.diagonal(self.cov, axis1=1, axis2=2), np.nan)


def from_effects(
    y: Any,
    v: Any = None,
    *,
    se: Any = None,
    correlation: Any = None,
    covariates: Any = None,
    labels: Any = None,
    outcomes: Sequence[str] | None = None,
) -> Studies:
    """Studies from effects `y`, with variances `v` or standard errors `se`.

    For several outcomes `y` has shape (n, d), with NaN where one is missing. `v` then holds the
    within-study covariance matrices, (n, d, d); or `v` or `se` is (n, d), and `correlation` is one
    number or one for each study. `covariates` is a data frame or a mapping of columns.
    """
    if (v is None) == (se is None):
        raise InputError("give either the variances v or the standard errors se")
    check_same_rows(covariates, y=y, v=v, se=se, correlation=correlation, labels=labels)
    effects = as_array("y", y)
    if effects.ndim not in (1, 2) or effects.size == 0:
        raise InputError(f"y must have shape (n,) or (n, d) for n studies; got {effects.shape}")
    shape, effects = effects.shape, effects.reshape(len(effects), -1)
    count, size = effects.shape
    labels, observed = study_labels(labels, count), ~np.isnan(effects)
    refuse(np.isinf(effects), labels, "y", effects, "an effect must be finite")
    refuse(~observed.any(axis=1), labels, "y", effects, "remove a study that has no effect")

    name, spread = ("v", as_array("v", v)) if se is None else ("se", as_array("se", se))
    has_matrices = name == "v" and spread.shape == (count, size, size)
    if not has_matrices and spread.shape != shape:
        matrices = f", or {(count, size, size)} for covariances" if size > 1 and se is None else ""
        raise InputError(f"{name} must have y's shape, {shape}{matrices}; got {spread.shape}")
    if correlation is not None and (has_matrices or size == 1):
        raise InputError("a correlation is for several outcomes whose covariances are not given")
    own = np.diagonal(spread, axis1=1, axis2=2) if has_matrices else spread.reshape(count, size)
    with np.errstate(over="ignore"):
        variances = own if se is None else own**2
    usable = (own > 0) & (variances > 0) & np.isfinite(variances)
    refuse(observed & ~usable, labels, name, own, "it must be finite and above 0")
    variances = np.where(observed, variances, np.nan)
    cov = spread if has_matrices else _from_correlation(variances, correlation, labels)
    return Studies(
        effects,
        _checked_covariance(cov, variances, labels),
        labels,
        _outcome_names(outcomes, y, size),
        _covariate_columns(covariates, count),
    )


def from_counts(
    x1: Any,
    n1: Any,
    x2: Any,
    n2: Any,
    *,
    contrast: str = "rr",
    family: str = "binomial",
    correction: float = 0.5,
    covariates: Any = None,
    labels: Any = None,
) -> Studies:
    """Studies from events `x` in `n` trials ("binomial") or an exposure `n` ("poisson").

    The effect of arm 1 against arm 2 is the log of the ratio "rr" or "or", or the difference "rd".
    `correction` is added to every cell of a study that has a zero cell (ratios) or no variance.
    """
    check_choice("family", family, ("binomial", "poisson"))
    check_choice(f"a {family} contrast", contrast, [c for f, c in _MEASURES if f == family])
    if (correction := check_number("correction", correction)) < 0:
        raise InputError(f"correction must be 0 or more; got {correction:g}")
    check_same_rows(covariates, x1=x1, n1=n1, x2=x2, n2=n2, labels=labels)
    binomial, labels = family == "binomial", study_labels(labels, as_array("x1", x1).size)
    arms = checked_arms({"x1": x1, "n1": n1, "x2": x2, "n2": n2}, family, labels)
    events, sizes = (each.T for each in arms)

    no_events, only_events = events == 0, (events == sizes) & binomial
    empty = no_events | only_events
    raised = empty.all(axis=1) if contrast == "rd" else empty.any(axis=1)
    added = correction * raised[:, None]
    y, v = _contrasts(events + added, sizes + 2 * added * binomial, contrast, binomial)
    fault = "its effect needs a correction above 0"
    refuse(~(np.isfinite(y) & np.isfinite(v) & (v > 0)), labels, "(x1, x2)", events, fault)

    names, notes = np.array(labels), []
    corrected = tuple(names[added[:, 0] > 0].tolist())
    if corrected:
        cells = "all four cells" if binomial else "both counts"
        notes.append(
            f"Zero cells: {correction:g} was added to {cells} of {name_studies(corrected)}."
        )
    silent = (no_events.all(axis=1) | only_events.all(axis=1) & (contrast == "or")).nonzero()
    if contrast != "rd" and len(silent[0]):
        notes.append(
            f"The counts of {name_studies(names[silent].tolist())} say nothing on a ratio: the "
            "effect that was kept for the analysis comes from the correction alone."
        )
    studies = from_effects(y, v, covariates=covariates, labels=labels)
    measure = _MEASURES[family, contrast]
    return replace(studies, measure=measure, corrected=corrected, warnings=tuple(notes))


def name_studies(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - _LISTED} more" if len(labels) > _LISTED else ""
    return f"{'study' if len(labels) == 1 else 'studies'} {', '.join(labels[:_LISTED])}{more}"


@np.errstate(divide="ignore", invalid="ignore")
def _contrasts(x: np.ndarray, n: np.ndarray, contrast: str, binomial: bool) -> tuple[Any, Any]:
    rate, complement = x / n, (n - x) / n if binomial else 1.0
    if contrast == "rd":
        scaled, variances = rate, rate * complement / n
    elif contrast == "rr":
        scaled, variances = np.log(rate), complement / x
    else:
        scaled, variances = np.log(rate / complement), 1 / (x * complement)
    return scaled[:, 0] - scaled[:, 1], variances.sum(axis=1)


def _from_correlation(variances: np.ndarray, correlation: Any, labels: tuple[str, ...]) -> Any:
    count, size = variances.shape
    if correlation is None and size > 1:
        raise InputError(
            "several outcomes need their within-study covariances or a correlation; "
            "give a correlation of 0 if their errors are independent"
        )
    rho = as_array("correlation", 0.0 if correlation is None else correlation)
    if rho.shape not in ((), (count,)):
        raise InputError(f"correlation must be one number or one a study; got shape {rho.shape}")
    rho, se = np.broadcast_to(rho, count), np.sqrt(variances)
    needed = np.isfinite(se).sum(axis=1) > 1
    refuse(needed & ~(abs(rho) < 1), labels, "the correlation", rho, "it must lie within (-1, 1)")
    products = rho[:, None, None] * se[:, :, None] * se[:, None, :]
    return np.where(np.eye(size, dtype=bool), variances[:, None], products)


def _checked_covariance(cov: np.ndarray, variances: np.ndarray, labels: tuple[str, ...]) -> Any:
    """The matrices, with zeros in the row and column of a missing outcome."""
    scale = np.sqrt(variances[:, :, None]) * np.sqrt(variances[:, None, :])
    present, name = ~np.isnan(scale), "the within-study covariance"
    cov = np.where(present, cov, 0.0)
    refuse(~np.isfinite(cov), labels, name, cov, "reported outcomes need a finite covariance")
    correlation = np.where(present, cov / scale, np.eye(cov.shape[-1]))
    refuse(abs(correlation - correlation.mT) > 1e-8, labels, name, cov, "it is not symmetric")
    refuse(np.linalg.eigvalsh(correlation) < 1e-12, labels, name, cov, "not positive definite")
    return (cov + cov.mT) / 2


def _outcome_names(outcomes: Any, y: Any, size: int) -> tuple[str, ...]:
    if outcomes is None:
        outcomes = getattr(y, "columns", [getattr(y, "name", None)])
        if not all(isinstance(name, str) for name in outcomes):
            outcomes = ["y"] if size == 1 else [f"y{index + 1}" for index in range(size)]
    names = (outcomes,) if isinstance(outcomes, str) else tuple(map(str, outcomes))
    if len(names) != size or len(set(names)) != size:
        raise InputError(f"y needs {size} different names of outcomes; got {', '.join(names)}")
    return names


def _covariate_columns(covariates: Any, count: int) -> dict[str, Any]:
    """Columns by name. Their values are checked when a formula uses them."""
    if covariates is None:
        return {}
    if not hasattr(covariates, "items") or getattr(covariates, "ndim", 2) != 2:
        raise InputError("covariates must be a mapping of names to columns, or a data frame")
    columns: dict[str, Any] = {}
    for name, column in covariates.items():
        if str(name) in columns:
            raise InputError(f"two covariates are named {str(name)!r}")
        if np.shape(column) != (count,):
            raise InputError(
                f"the covariate {name!r} must have one value for each of the {count} studies; "
                f"its shape is {np.shape(column)}"
            )
        columns[str(name)] = column.copy() if hasattr(column, "copy") else list(column)
    return columns
