"""Marginal means, and the differences between them, as linear functions of the coefficients."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from jaxlik import InputError
from jaxlik.plugins.mixed.fixed import FixedEffects
from jaxlik.plugins.mixed.formula import column_name
from jaxlik.plugins.mixed.rows import Rows, level_name, listed

Value = str | float
Cell = dict[str, Value]

_LARGEST_GRID = 200_000
_MOST_VALUES = 20


class Linear(NamedTuple):
    """`row` times the coefficients of the design as written, plus a `constant`."""

    row: np.ndarray
    constant: float = 0.0


class ReferenceGrid:
    """The values over which a marginal mean is averaged, with equal weights.

    They are a factor's levels, both values of a covariate that has two, the mean of any other
    covariate, or those that `at` gives.
    """

    def __init__(
        self, fixed: FixedEffects, rows: Rows, at: Mapping[str, Value | Sequence[Value]]
    ) -> None:
        self._fixed, self._rows, self._at = fixed, rows, at
        self._values = {name: self._usual_values(name) for name in fixed.formula.variables}
        for name, given in at.items():
            values = np.ravel(np.array(given, dtype=object)).tolist()
            if not values:
                raise InputError(f"at gives no value of {name}")
            self._values[name] = list(dict.fromkeys(self.value(name, each) for each in values))

    def means(self, text: str) -> dict[str, Linear]:
        """The mean at each combination of the variables in "a", "a:b" or "a | b"."""
        compared, within = self._variables(text)
        cells = [each | outer for outer in self._cells(within) for each in self._cells(compared)]
        rows = self.rows(cells)
        return {_label(cell): Linear(row) for cell, row in zip(cells, rows, strict=True)}

    def pairs(self, text: str) -> dict[str, Linear]:
        """The differences between the means of "a", later less earlier; for "a | b", at each b."""
        compared, within = self._variables(text)
        cells, differences = self._cells(compared), {}
        if len(cells) < 2:
            raise InputError(f"pairs of {text} need two values, and at gives one")
        names = [":".join(map(_shown, cell.values())) for cell in cells]
        for outer in self._cells(within):
            rows = self.rows([cell | outer for cell in cells])
            for first, second in combinations(range(len(cells)), 2):
                name = f"{names[second]} - {names[first]}" + f" | {_label(outer)}" * bool(outer)
                differences[name] = Linear(rows[second] - rows[first])
        return differences

    def rows(self, cells: Sequence[Cell]) -> np.ndarray:
        """For each cell, the design's row averaged over the variables that the cells leave free."""
        free = {name: values for name, values in self._values.items() if name not in cells[0]}
        if len(cells) * math.prod(map(len, free.values())) > _LARGEST_GRID:
            raise InputError(
                f"the marginal means would average over more than {_LARGEST_GRID:,} combinations "
                f"of {listed(list(free))}; hold some at one value with at"
            )
        grid = [(*cell.values(), *rest) for cell in cells for rest in product(*free.values())]
        at = dict(zip([*cells[0], *free], zip(*grid, strict=True), strict=True))
        design = self._fixed.formula.design(self._rows.complete, self._rows.labels, at)[0]
        return design.reshape(len(cells), -1, design.shape[1]).mean(axis=1)

    def held(self, text: str) -> dict[str, list[Value]]:
        """The values of the variables that `text` does not name."""
        compared, within = self._variables(text)
        return {name: each for name, each in self._values.items() if name not in compared + within}

    def value(self, name: str, given: Value) -> Value:
        """`given` as the design takes it, once it is known to be a value that `name` can have."""
        self._check_variable(name)
        if not self._is_factor(name):
            try:
                number = float({"true": 1, "false": 0}.get(str(given).lower(), given))
            except (TypeError, ValueError):
                number = math.nan
            if not math.isfinite(number):
                raise InputError(f"{name} holds numbers, so it cannot be {given!r}")
            return number
        levels = {level_name(level): level for level in self._usual_values(name)}
        if level_name(given) not in levels:
            raise InputError(f"{name} has no level {given!r}; its levels are {listed([*levels])}")
        return levels[level_name(given)]

    def _variables(self, text: str) -> tuple[list[str], list[str]]:
        compared, _, within = str(text).partition("|")
        sides = [
            [self._variable(each) for each in side.replace("*", ":").split(":")] if side else []
            for side in (compared.strip(), within.strip())
        ]
        if not sides[0] or len({*sides[0], *sides[1]}) < len(sides[0] + sides[1]):
            raise InputError(f"write marginal means as 'a', 'a:b' or 'a | b'; got {text!r}")
        return sides[0], sides[1]

    def _variable(self, text: str) -> str:
        self._check_variable(name := column_name(text) or text.strip())
        return name

    def _check_variable(self, name: str) -> None:
        if name not in self._values:
            known = f"they are {listed([*self._values], 40)}" if self._values else "there are none"
            raise InputError(f"{name!r} is no variable of the fixed effects; {known}")

    def _cells(self, names: Sequence[str]) -> list[Cell]:
        values = [self._named_values(name) for name in names]
        return [dict(zip(names, each, strict=True)) for each in product(*values)]

    def _named_values(self, name: str) -> list[Value]:
        """A covariate that is asked for takes the values that it has in the data."""
        if name in self._at or self._is_factor(name):
            return self._values[name]
        values = np.unique(self._numbers(name)).tolist()
        if len(values) > _MOST_VALUES:
            raise InputError(
                f"{name} has {len(values)} values; say at which to take the means, as in "
                f"--at {name}={_shown(values[0])},{_shown(values[-1])}"
            )
        return values

    def _usual_values(self, name: str) -> list[Value]:
        import pandas as pd

        if not self._is_number(name):
            factor = pd.Categorical(self._rows.complete[name]).remove_unused_categories()
            return [level_name(level) for level in factor.categories]
        values = np.unique(numbers := self._numbers(name)).tolist()
        return values if self._is_factor(name) or len(values) == 2 else [float(numbers.mean())]

    def _numbers(self, name: str) -> np.ndarray:
        return self._rows.complete[name].to_numpy(dtype=float)

    def _is_number(self, name: str) -> bool:
        return self._rows.complete[name].infer_objects().dtype.kind in "biuf"

    def _is_factor(self, name: str) -> bool:
        return name in self._fixed.formula.factors or not self._is_number(name)


def held_in_words(held: Mapping[str, Sequence[Value]]) -> str:
    """ "averaged over a and b, at x = 1.5"."""
    averaged = [name for name, values in held.items() if len(values) > 1]
    fixed = [f"{name} = {_shown(each[0], 6)}" for name, each in held.items() if len(each) == 1]
    parts = [f"averaged over {listed(averaged)}"] * bool(averaged)
    return ", ".join(parts + [f"at {listed(fixed)}"] * bool(fixed))


def _label(cell: Cell) -> str:
    return ", ".join(f"{name} = {_shown(value)}" for name, value in cell.items())


def _shown(value: Value, digits: int = 12) -> str:
    return value if isinstance(value, str) else f"{value:.{digits}g}"
