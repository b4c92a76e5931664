"""The random effects and the repeated measures of a formula, as arrays with names."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxlik import InputError, Note
from jaxlik.plugins.mixed.fixed import orthogonalise
from jaxlik.plugins.mixed.formula import RandomTerm, RepeatedTerm
from jaxlik.plugins.mixed.rows import Groups, Rows, groups_of, listed


class Effects(NamedTuple):
    """Correlated random effects: one for each of the named `columns` of `design`, in each group."""

    groups: Groups
    design: np.ndarray
    columns: tuple[str, ...]

    @property
    def is_intercept(self) -> bool:
        return self.columns == ("Intercept",)

    def name(self, first: int, second: int) -> str:
        """That of a variance, or of the correlation of two effects."""
        if first == second:
            return f"var({self.columns[first]} | {self.groups.name})"
        return f"cor({self.columns[first]}, {self.columns[second]} | {self.groups.name})"


class Repeated(NamedTuple):
    """Residuals that are correlated between the visits of a subject."""

    structure: str
    subjects: Groups
    visits: Groups

    def as_effects(self) -> Effects:
        """The random effects that would give an unstructured covariance."""
        name, levels, codes = self.visits
        columns = tuple(f"{name}[{level}]" for level in levels)
        return Effects(self.subjects, np.eye(len(levels))[codes], columns)


def random_effects(term: RandomTerm, rows: Rows) -> Iterator[Effects]:
    """One set of effects; or with ||, a set for each column."""
    groups = _groups(rows, term.grouping)
    design, columns, _ = term.effects.design(rows.complete, rows.labels)
    if len(groups.levels) == len(design):
        raise InputError(
            f"each of the {len(design)} levels of {groups.name} has one row, so the variation "
            "between them cannot be told from the residual; remove its random term"
        )
    kept = orthogonalise(design).kept
    for name in (name for index, name in enumerate(columns) if index not in kept):
        raise InputError(
            f"the random effect {name} of {groups.name} is always 0 or collinear with those before "
            "it, so its variance cannot be estimated; remove it"
        )
    if term.correlated:
        yield Effects(groups, design, columns)
    else:
        yield from (Effects(groups, design[:, [k]], (name,)) for k, name in enumerate(columns))


def repeated_measures(term: RepeatedTerm, rows: Rows) -> Repeated:
    subjects, visits = _groups(rows, term.subject), groups_of(rows.complete, [term.visit])
    if term.structure == "ar1":  # a visit that everyone missed is still a step in time
        every = groups_of(rows.given[[term.visit]].dropna(), [term.visit]).levels
        places = np.array([every.index(level) for level in visits.levels])
        visits = Groups(visits.name, every, places[visits.codes])
    cells = subjects.codes * len(visits.levels) + visits.codes
    values, counts = np.unique(cells, return_counts=True)
    for cell in values[counts > 1][:1]:
        subject, visit = divmod(cell, len(visits.levels))
        labels = [rows.labels[row] for row in np.flatnonzero(cells == cell)]
        raise InputError(
            f"{subjects.name} {subjects.levels[subject]} has more than one row at {visits.name} = "
            f"{visits.levels[visit]}: rows {listed(labels, 4)}. A subject can have one row a "
            f"visit; if different subjects share a label, write group:{subjects.name}"
        )
    if len(subjects.levels) == len(cells):
        raise InputError(
            f"each of the {len(cells)} levels of {subjects.name} has one row, so there are no "
            "repeated measures"
        )
    repeated = Repeated(term.structure, subjects, visits)
    if term.structure == "us":
        _check_pairs(repeated)
    return repeated


def order_of_visits(repeated: Repeated | None) -> list[Note]:
    """A note if ar1 takes the visits in an order, or at distances, that may not be meant."""
    if repeated is None or repeated.structure != "ar1":
        return []
    name, levels, _ = repeated.visits
    try:
        steps = np.diff([float(level) for level in levels])
    except ValueError:
        is_numbered = all(any(map(str.isdigit, level)) for level in levels)
        if is_numbered or list(levels) != sorted(levels, key=str.casefold):
            return []
        text = (
            f"ar1 takes the levels of {name} in the order {listed(levels)}, by the alphabet. If "
            "that is not their order in time, number them."
        )
        return [Note("order_of_visits", (), text)]
    text = (
        f"ar1 takes the levels of {name} as equally far apart, but they are {listed(levels)}. Its "
        "rho is the correlation of one level with the next."
    )
    return [] if np.allclose(steps, steps[0], rtol=0.01) else [Note("unequal_steps", (), text)]


def _groups(rows: Rows, names: tuple[str, ...]) -> Groups:
    groups = groups_of(rows.complete, names)
    if len(groups.levels) == 1:
        raise InputError(
            f"the grouping {groups.name} has one level only, {groups.levels[0]!r}, so no variation "
            "between its levels can be estimated"
        )
    return groups


def _check_pairs(repeated: Repeated) -> None:
    subjects, visits = repeated.subjects, repeated.visits
    remedy = "cs or ar1 needs fewer parameters"
    if len(subjects.levels) <= len(visits.levels):
        raise InputError(
            f"an unstructured covariance of the {len(visits.levels)} levels of {visits.name} needs "
            f"more than that many subjects, and {subjects.name} has {len(subjects.levels)}; "
            f"{remedy}"
        )
    seen = np.zeros((len(subjects.levels), len(visits.levels)))
    seen[subjects.codes, visits.codes] = 1
    together = seen.T @ seen
    for first, second in combinations(range(len(visits.levels)), 2):
        if not together[first, second]:
            raise InputError(
                f"no {subjects.name} has both {visits.name} {visits.levels[first]} and "
                f"{visits.levels[second]}, so their correlation cannot be estimated; {remedy}"
            )
