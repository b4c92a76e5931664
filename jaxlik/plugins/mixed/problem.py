"""A data frame and a formula as checked arrays, and as the engine's design."""

import functools
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

import jaxlik as jl
from jaxlik.plugins.mixed import effects
from jaxlik.plugins.mixed.fixed import FixedEffects, root_mean_square
from jaxlik.plugins.mixed.formula import MixedFormula
from jaxlik.plugins.mixed.identification import check_identified
from jaxlik.plugins.mixed.rows import Groups, complete_rows
from jaxlik.toolkit import issue

if TYPE_CHECKING:
    import pandas as pd

# Residuals this small, against the outcome itself, are its rounding error.
_EXACT_FIT = 1e-13


class Problem:
    """The `rows` that are used, with their `fixed` and `random` effects and `repeated` measures."""

    def __init__(self, frame: object, formula: MixedFormula) -> None:
        self.formula, self.rows = formula, complete_rows(frame, formula.variables)
        self.random = [
            each for term in formula.random for each in effects.random_effects(term, self.rows)
        ]
        self.repeated = (
            effects.repeated_measures(formula.repeated, self.rows) if formula.repeated else None
        )
        self.fixed = FixedEffects(formula.fixed, self.rows.complete, self.rows.labels)
        for name in {"sigma2", "rho"}.intersection(self.fixed.columns):
            raise jl.InputError(f"two parameters would be named {name!r}; rename the covariate")
        check_identified(self.fixed, self.random, self.repeated)
        self.notes = [
            *self.rows.notes,
            *self.fixed.notes(),
            *effects.order_of_visits(self.repeated),
        ]

    @property
    def groupings(self) -> dict[str, Groups]:
        """By name; the subjects of repeated measures too."""
        found = [each.groups for each in self.random]
        found += [self.repeated.subjects] if self.repeated else []
        return {groups.name: groups for groups in found}

    @functools.cached_property
    def y(self) -> np.ndarray:
        """The outcome, once it is known to leave some residual variation."""
        formula, rows = self.formula.fixed, self.rows
        if not formula.outcomes:
            raise jl.InputError("the formula needs an outcome before ~")
        y, name = formula.outcome_values(rows.complete, rows.labels)[:, 0], formula.outcomes[0]
        rounding, basis = _EXACT_FIT * root_mean_square(y), self.fixed.basis
        if np.ptp(y) == 0:
            raise jl.InputError(f"the outcome {name} is {y[0]:g} in every row")
        if root_mean_square(y - basis @ (y @ basis / len(y))) <= rounding:
            raise jl.InputError(f"the fixed effects fit {name} exactly, so no variance is left")
        for groups in self.groupings.values():
            means = np.bincount(groups.codes, y) / np.bincount(groups.codes)
            if root_mean_square(y - means[groups.codes]) <= rounding:
                raise jl.InputError(
                    f"the outcome {name} does not vary within any {groups.name}, so there is no "
                    f"residual variance; analyse one row for each {groups.name}"
                )
        return y

    @functools.cached_property
    def design(self) -> jl.MixedDesign:
        """On the user's scale, and with the user's names."""
        random = [
            jl.RandomEffects(name, _labels(each.groups), each.design, names=each.columns)
            for name, each in zip(self._parameter_names(), self.random, strict=True)
        ]
        return jl.MixedDesign(
            self.fixed.design, names=self.fixed.columns, random=random, repeated=self.measures()
        )

    def measures(self, order: Sequence[int] | None = None) -> jl.RepeatedMeasures | None:
        """The repeated measures for the engine, with the visits in this `order` of their places."""
        if self.repeated is None:
            return None
        structure, subjects, visits = self.repeated
        levels = np.array(visits.levels)
        in_order = levels if order is None else levels[list(order)]
        return jl.RepeatedMeasures(structure, subjects.codes, _labels(visits), order=in_order)

    def _parameter_names(self) -> list[str]:
        """ "tau2" for a variance and "G" for a matrix; of several, each has its grouping's name."""
        names = ["tau2" if len(each.columns) == 1 else "G" for each in self.random]
        for endings in (
            [each.groups.name for each in self.random],
            [each.columns[0] for each in self.random],
        ):
            counts = Counter(names)
            pairs = zip(names, endings, strict=True)
            names = [f"{name}_{end}" if counts[name] > 1 else name for name, end in pairs]
        # The engine reads brackets as the mark of an element.
        return [name.replace("[", "(").replace("]", ")") for name in names]


def _labels(groups: Groups) -> np.ndarray:
    """Each row's level; or its number, if two levels read alike, as a:b with c and a with b:c."""
    is_distinct = len(set(groups.levels)) == len(groups.levels)
    return np.array(groups.levels)[groups.codes] if is_distinct else groups.codes


def design(frame: "pd.DataFrame", formula: str) -> jl.MixedDesign:
    """The engine's design for a formula, without a fit. It needs no outcome, so it can be a plan.

    Its `model` and `covariates` are what `jl.simulate` takes. The parameters are "beta", whose
    elements have the coefficients' names; "sigma2", with "rho" for cs and ar1, or "Sigma" for us;
    and for each random term a variance "tau2" or a matrix "G". Several of a kind are told apart by
    their groupings, as "tau2_school", and then by their effects.

    Args:
        frame: The rows, as for `analyse`.
        formula: As for `analyse`, but the side before ~ may be empty.

    Example:
        >>> plan = {"arm": list("aaaabbbb"), "clinic": [1, 1, 2, 2, 3, 3, 4, 4]}
        >>> design(plan, "~ arm + (1 | clinic)").model.names
        ('beta[Intercept]', 'beta[arm[T.b]]', 'sigma2', 'tau2')
    """
    problem = Problem(frame, MixedFormula(formula))
    issue(problem.notes)
    return problem.design
