"""The result of a batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import methodcaller
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxlik.display import Result, Table
from jaxlik.inference.results.test import KenwardRoger
from jaxlik.inference.testing.flags import Flag
from jaxlik.models.parameters import OfFactors, ParameterSpace, as_lists, label_of, listed
from jaxlik.notes import Note, Noted

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class BatchFit(Result, Noted):
    """Arrays with one entry for each data set; from `model.fit_batch`.

    `params`, `se`, `on_boundary` and `unidentified` map each parameter's name to its array.
    `failed` is true where the free or the constrained fit failed; estimates are NaN where the free
    one did. An infinite estimate is no failure, though that fit has not `converged`. With an
    interest, `estimate` is its estimate, `statistics` maps each method to standard normal
    statistics (NaN where undefined), and `flags[method][flag]` says where a flag was raised. With
    intervals, `lower` and `upper` map each method to its limits.

    With `reml`, a test of coefficients has the method "kenward_roger" too, on the scale of the
    others. `kenward_roger` has its own t or F statistics and their degrees of freedom.
    With intervals, `lower` and `upper` map each method to its outermost limits, and `has_gap`
    says where its test rejects some values between them.
    """

    params: dict[str, np.ndarray]
    se: dict[str, np.ndarray]
    loglik: np.ndarray
    converged: np.ndarray
    failed: np.ndarray
    on_boundary: dict[str, np.ndarray]
    unidentified: dict[str, np.ndarray]
    estimate: np.ndarray | None
    statistics: dict[str, np.ndarray]
    flags: dict[str, dict[str, np.ndarray]]
    lower: dict[str, np.ndarray] = field(default_factory=dict)
    upper: dict[str, np.ndarray] = field(default_factory=dict)
    notes: Sequence[Note] = field(default_factory=list)
    kenward_roger: KenwardRoger | None = None
    has_gap: dict[str, np.ndarray] = field(default_factory=dict)

    def blocks(self) -> list[Table | str]:
        counts = [["failed", int(self.failed.sum())]]
        for state, marks in (
            ("on its bound", self.on_boundary),
            ("unidentified", self.unidentified),
        ):
            totals = {
                name: int(m.reshape(len(m), -1).any(axis=1).sum()) for name, m in marks.items()
            }
            counts += [[f"{name} {state}", total] for name, total in totals.items() if total]
        for method, values in self.statistics.items():
            counts.append([f"{method} undefined", int((np.isnan(values) & ~self.failed).sum())])
        for method, lower in self.lower.items():
            lacking = (np.isnan(lower) | np.isnan(self.upper[method])) & ~self.failed
            counts.append([f"{method} lacks a limit", int(lacking.sum())])
        gaps = {method: int(marks.sum()) for method, marks in self.has_gap.items()}
        counts += [[f"{method} has a gap", total] for method, total in gaps.items() if total]
        title = f"Fits of {len(self.loglik):,} data sets"
        return [Table(["", "data sets"], counts, title), *self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """Every array as a list."""
        arrays = {name: value for name, value in vars(self).items() if name != "notes"}
        if theirs := arrays.pop("kenward_roger"):
            arrays["kenward_roger"] = {n: vars(theirs)[n] for n in ("statistic", "df", "pvalue")}
        for name in ("params", "se", "on_boundary", "unidentified"):
            arrays[name] = listed(arrays[name])
        lists = jax.tree.map(np.ndarray.tolist, arrays)
        return lists | {"params": as_lists(self.params)} | self._remarks()

    def to_frame(self) -> "pd.DataFrame":
        """One row for each data set: estimates, standard errors, statistics and status."""
        import pandas as pd

        columns: list[tuple[str, Any]] = []
        for prefix, arrays in (("", self.params), ("se_", self.se)):
            for name, values in arrays.items():
                for place in np.ndindex(values.shape[1:]):
                    if list(place) == sorted(place):  # a matrix is symmetric
                        columns.append((prefix + label_of(arrays, name, place), values[:, *place]))
        marks = [mark.reshape(len(mark), -1) for mark in self.on_boundary.values()]
        columns += [
            *self.statistics.items(),
            *((f"lower_{method}", each) for method, each in self.lower.items()),
            *((f"upper_{method}", each) for method, each in self.upper.items()),
            *((f"has_gap_{method}", each.astype(int)) for method, each in self.has_gap.items()),
            ("loglik", self.loglik),
            ("on_boundary", np.hstack(marks).any(axis=1)),
            ("failed", self.failed),
        ]
        return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


class FittedRows(NamedTuple):
    """Each data set's fit, in a row of each array."""

    theta: np.ndarray
    se: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    unidentified: np.ndarray
    covariance: np.ndarray | None  # needed only for the standard errors of named factors
    levelled: np.ndarray  # off at infinity
    runaway: np.ndarray  # 1 or -1 where an estimate then runs off to the end of its range


class TestedRows(NamedTuple):
    """Each data set's test. The mappings are by method."""

    estimate: np.ndarray
    statistics: Mapping[str, np.ndarray]
    flags: Mapping[str, np.ndarray]
    failed: np.ndarray


def _notes_on_bias(tests: TestedRows) -> list[Note]:
    counts = {method: Flag.MANY_NUISANCE.among(each).sum() for method, each in tests.flags.items()}
    text = (
        "{}: in {:,} data sets this falls back on the uncorrected statistic, which is biased with "
        "so many nuisance parameters; see the flag `many_nuisance`."
    )
    return [Note("many_nuisance", (m,), text.format(m, n)) for m, n in counts.items() if n]


def batch_fit(
    space: ParameterSpace,
    fits: FittedRows,
    tests: TestedRows | None,
    limits: Mapping[str, np.ndarray],
    notes: Sequence[Note],
) -> BatchFit:
    """The rows by name, with NaN for a fit that failed."""
    fitted = fits.converged | fits.levelled
    failed = ~fitted | (tests.failed if tests else False)
    if failed.any():
        text = f"{failed.sum():,} of {len(failed):,} data sets could not be fitted; see `failed`."
        notes = [*notes, Note("failed", (), text)]

    if fits.levelled.any():
        text = (
            f"In {fits.levelled.sum():,} of {len(failed):,} data sets an estimate is infinite. "
            "They are not `converged`, but have their tests and limits."
        )
        notes = [*notes, Note("infinite_estimate", (), text)]
    notes = [*notes, *(_notes_on_bias(tests) if tests else ())]

    def by_name(table: np.ndarray, of_factors: OfFactors | None = None) -> dict[str, np.ndarray]:
        columns = {name: np.asarray(table[:, place]) for name, place in space.places.items()}
        return space.with_factors(space.with_elements(columns), of_factors)

    def where_fitted(table: np.ndarray) -> np.ndarray:
        return np.where(fitted, table.T, np.nan).T

    theta, ends = where_fitted(fits.theta), (space.upper, space.lower)
    return BatchFit(
        params=by_name(np.select([fits.runaway > 0, fits.runaway < 0], ends, theta)),
        se=by_name(where_fitted(fits.se), methodcaller("errors", theta, fits.covariance)),
        loglik=where_fitted(fits.loglik),
        converged=fits.converged,
        failed=failed,
        on_boundary=by_name(
            space.on_bound(fits.theta) & fitted[:, None], methodcaller("on_bound", theta)
        ),
        unidentified=by_name(fits.unidentified, methodcaller("unidentified", fits.unidentified)),
        estimate=where_fitted(tests.estimate) if tests else None,
        statistics=dict(tests.statistics) if tests else {},
        flags={
            method: {str(flag.name).lower(): np.asarray(flag.among(raised)) for flag in Flag}
            for method, raised in (tests.flags.items() if tests else ())
        },
        lower={method: pairs[:, 0] for method, pairs in limits.items()},
        upper={method: pairs[:, 1] for method, pairs in limits.items()},
        notes=list(notes),
        has_gap={method: rows[:, 2] == 1 for method, rows in limits.items()},
    )
