"""Whether the design leaves anything from which to estimate each variance.

The covariance of the outcomes is a sum of known matrices V_i, each times a parameter. REML sees it
through the projection P that removes the fixed effects. So it identifies the parameters just if the
matrices P V_i P are linearly independent, which their inner products tr(P V_i P V_j) show.
"""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from jaxlik import InputError
from jaxlik.plugins.mixed.effects import Effects, Repeated
from jaxlik.plugins.mixed.fixed import FixedEffects, orthogonalise
from jaxlik.plugins.mixed.rows import Groups, listed

# The least eigenvalue of the inner products, each taken against its size without the projection.
_DEPENDENT = 1e-12


class _Source(NamedTuple):
    """Effects in an orthogonal `design`, with its sums against the fixed basis in each group."""

    effects: Effects
    design: np.ndarray
    sums: np.ndarray  # effect, group, fixed column
    names: list[str]

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.design.shape[1])


def check_identified(
    fixed: FixedEffects, random: Sequence[Effects], repeated: Repeated | None
) -> None:
    """Raise `InputError`, with the cause, unless every variance and correlation is identified."""
    count, width = fixed.basis.shape
    if count <= width:
        raise InputError(
            f"too few rows: {width} coefficient{'s' * (width > 1)} leave no degrees of freedom for "
            f"the variances in {count} rows"
        )
    sources = [_source(effects, fixed) for effects in random] + _residuals(fixed, repeated)
    for source in sources:
        _check_degrees_of_freedom(source, fixed)
    blocks = [[_inner_products(first, second) for second in sources] for first in sources]
    projected, whole = (np.block([[each[k] for each in row] for row in blocks]) for k in (0, 1))
    # The matrix of a covariance is 0 where two effects never meet in a group.
    sizes = np.sqrt(np.maximum(np.diag(whole), 1e-3 * count))
    values, vectors = np.linalg.eigh(projected / np.outer(sizes, sizes))
    if values[0] < _DEPENDENT:
        is_lost = np.abs(vectors[:, values < _DEPENDENT]).max(axis=1) > 1e-4
        owners = np.repeat(range(len(sources)), [len(source.names) for source in sources])
        names = [name for source in sources for name in source.names]
        lost = [names[k] for k in np.flatnonzero(is_lost)]
        cause = _cause([sources[k].effects for k in np.unique(owners[is_lost])], repeated)
        raise InputError(f"the data cannot separate {listed(lost, 6)}: {cause}")


def _source(effects: Effects, fixed: FixedEffects, names: list[str] | None = None) -> _Source:
    design, groups = orthogonalise(effects.design).basis, effects.groups
    basis = fixed.basis / np.sqrt(len(design))
    sums = np.array([_sums(groups.codes, column[:, None] * basis) for column in design.T])
    pairs = combinations_with_replacement(range(design.shape[1]), 2)
    return _Source(effects, design, sums, names or [effects.name(*pair) for pair in pairs])


def _residuals(fixed: FixedEffects, repeated: Repeated | None) -> list[_Source]:
    """The residuals as random effects. ar1 is not linear in rho, so only its variance is here."""
    if repeated is not None and repeated.structure == "us":
        return [_source(repeated.as_effects(), fixed)]
    count = len(fixed.basis)
    rows, ones = Groups("the rows", ("",) * count, np.arange(count)), np.ones((count, 1))
    sources = [_source(Effects(rows, ones, ("Intercept",)), fixed, ["sigma2"])]
    if repeated is not None and repeated.structure == "cs":
        sources.append(_source(Effects(repeated.subjects, ones, ("Intercept",)), fixed, ["rho"]))
    return sources


def _sums(codes: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.transpose([np.bincount(codes, column) for column in columns.T])


def _check_degrees_of_freedom(source: _Source, fixed: FixedEffects) -> None:
    groups, count = source.effects.groups, len(source.design)
    for index, sums in enumerate(source.sums):
        if np.sum(sums**2) > (1 - 1e-10) * count:
            name = source.names[0] if len(source.names) == 1 else source.effects.name(index, index)
            terms = fixed.terms_along(sums.T)
            raise InputError(
                f"no degrees of freedom are left for {name}: the fixed effects "
                f"({listed(terms) or 'Intercept'}) already fit that effect in each level of "
                f"{groups.name}. Take it as fixed or as random, not as both"
            )


def _inner_products(first: _Source, second: _Source) -> tuple[np.ndarray, np.ndarray]:
    """tr(P V_i P V_j) and tr(V_i V_j), from sums over the cells in which two groups meet."""
    levels = len(second.effects.groups.levels)
    codes = first.effects.groups.codes * levels + second.effects.groups.codes
    cells, of_rows = np.unique(codes, return_inverse=True)
    plain = np.array([_sums(of_rows, each[:, None] * second.design).T for each in first.design.T])
    fitted = np.einsum(
        "akp,bkp->abk", first.sums[:, cells // levels], second.sums[:, cells % levels]
    )
    squares = [np.einsum("agp,bgq->abpq", s.sums, s.sums, optimize=True) for s in (first, second)]

    def over_cells(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.einsum("bck,adk->abcd", left, right, optimize=True)

    def by_parameter(traces: np.ndarray) -> np.ndarray:
        """A covariance stands at two places of its matrix."""
        traces = traces + traces.transpose(1, 0, 2, 3)
        return (traces + traces.transpose(0, 1, 3, 2))[first.pairs][:, *second.pairs]

    whole = over_cells(plain, plain)
    projected = whole - over_cells(plain, fitted) - over_cells(fitted, plain)
    projected += np.einsum("bapq,cdpq->abcd", *squares, optimize=True)
    return by_parameter(projected), by_parameter(whole)


def _cause(involved: list[Effects], repeated: Repeated | None) -> str:
    for first, second in combinations(involved, 2):
        if first.groups.lies_within(second.groups) and second.groups.lies_within(first.groups):
            if first.groups.name != second.groups.name:
                return (
                    f"{first.groups.name} and {second.groups.name} divide the rows into the same "
                    "groups; keep one"
                )
            if repeated is not None and first.groups.name == repeated.subjects.name:
                return f"{repeated.structure}(...) already holds that random effect; remove it"
            if {*first.columns} & {*second.columns}:
                return f"two terms give {first.groups.name} the same random effect; keep one"
    for effects in involved:
        codes = effects.groups.codes
        firsts = effects.design[np.unique(codes, return_index=True)[1]]
        for name, column, first_rows in zip(
            effects.columns, effects.design.T, firsts.T, strict=True
        ):
            if name != "Intercept" and np.array_equal(column, first_rows[codes]):
                return f"{name} does not vary within any {effects.groups.name}, so it has no slope"
    return "the groups have too few rows for so many effects, fixed and random; remove one"
