"""The studies as the model sees them: effects with a known covariance, and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxlik import InputError, Note
from jaxlik.toolkit.columns import as_array, check_same_rows, refuse, study_labels

_LISTED = 12


@dataclass(frozen=True, eq=False)
class Studies:
    """Input to `analyse`; from `from_effects` or one of its kin.

    Attributes:
        y: The effects, of shape (n, d) for d `outcomes`, with NaN where one is missing.
        cov: Their covariances within each study, of shape (n, d, d).
        measure: The name of the effect, if it is known.
        corrected: The studies whose counts were raised.
        clusters: Each row's cluster, or None if the rows are independent.
        summaries: The columns from which the effects were computed, such as "x1" and "n1".
    """

    y: np.ndarray
    cov: np.ndarray
    labels: tuple[str, ...]
    outcomes: tuple[str, ...]
    covariates: Mapping[str, Any]
    measure: str | None = None
    corrected: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    clusters: tuple[str, ...] | None = None
    summaries: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the `notes`."""
        return tuple(note.text for note in self.notes)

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
    cluster: Any = None,
    measure: str | None = None,
) -> Studies:
    """Studies from their effects, with variances or standard errors.

    Args:
        y: The effects, of shape (n,); or (n, d) for several outcomes, with NaN where one is
            missing. A ratio must be given as its log.
        v: Their variances, of the same shape; or the covariance matrices, (n, d, d).
        se: Their standard errors, instead.
        correlation: The outcomes' correlation within a study, if there are no matrices: one
            number, or one for each study.
        covariates: A data frame or a mapping of columns, for a formula.
        labels: The studies' names.
        outcomes: The outcomes' names.
        cluster: For each row, the study or other group that it shares with other rows. The
            analysis then fits the three-level model.
        measure: What the effects are. One that starts with "log ", as "log hazard ratio" does, is
            also shown on its own scale.

    Example:
        >>> from_effects([0.1, 0.4], se=[0.2, 0.5]).v.ravel()
        array([0.04, 0.25])
    """
    if (v is None) == (se is None):
        raise InputError("give either the variances v or the standard errors se")
    if not isinstance(measure, str | None):
        raise InputError(f"measure must be a name such as 'log hazard ratio'; got {measure!r}")
    check_same_rows(
        covariates, y=y, v=v, se=se, correlation=correlation, labels=labels, cluster=cluster
    )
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
        measure,
        clusters=None if cluster is None else _cluster_names(cluster, labels),
    )


def name_studies(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - _LISTED} more" if len(labels) > _LISTED else ""
    return f"{'study' if len(labels) == 1 else 'studies'} {', '.join(labels[:_LISTED])}{more}"


def _cluster_names(cluster: Any, labels: tuple[str, ...]) -> tuple[str, ...]:
    import pandas as pd

    if np.shape(cluster) != (len(labels),):
        raise InputError(
            f"cluster must have one value for each of the {len(labels)} rows; "
            f"its shape is {np.shape(cluster)}"
        )
    values = np.asarray(cluster, dtype=object)
    refuse(pd.isna(values), labels, "the cluster", values, "every row needs one")
    return tuple(map(str, values))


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
