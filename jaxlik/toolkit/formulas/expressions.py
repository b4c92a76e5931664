"""The expressions that a formula may hold, such as log(dose) or C(site).

formulaic would hand these to Python's `eval`. Here each is built from the tables below instead,
so a formula can do nothing but arithmetic on its columns.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxlik import InputError


class Columns(dict[str, Any]):
    """Values by name. The first `count` rows are the data, and any others are places to predict at.

    A centre, a scale or a basis is taken from the data alone.
    """

    def __init__(self, values: Mapping[str, Any], count: int) -> None:
        super().__init__(values)
        self.count = count


Evaluate = Callable[[Columns], Any]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": lambda x: x,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_STANDARDISERS: dict[str, Callable[[Any, Any], Any]] = {
    "center": lambda x, data: x - np.mean(data),
    "scale": lambda x, data: (x - np.mean(data)) / np.std(data, ddof=1),
}
_FACTORS = ("C", "factor")
_BASES = {"poly": ("degree",), "bs": ("df", "degree")}
_LARGEST_BASIS = 50


class Expression:
    """One factor of a formula. Making it checks all of it, and evaluates nothing.

    `variables` are the columns that it reads, and `factors` those that it takes as categories.
    """

    def __init__(self, text: str, restore: Callable[[str], str], is_name: bool = False) -> None:
        self._restore, self.text = restore, restore(text)
        self.variables: list[str] = []
        self.factors: list[str] = []
        node = ast.Name(text) if is_name else ast.parse(text, mode="eval").body
        self.evaluate = self._whole(node)

    def _whole(self, node: ast.expr) -> Evaluate:
        function = _dotted(node.func) if isinstance(node, ast.Call) else None
        if isinstance(node, ast.Call) and function in _FACTORS:
            return self._factor(node)
        if isinstance(node, ast.Call) and function in _BASES:
            return self._basis(function, node)
        return self._value(node)

    def _value(self, node: ast.expr) -> Evaluate:
        if (dotted := _dotted(node)) is not None:
            name = self._restore(dotted).strip("`")
            self.variables.append(name)
            return lambda columns: columns[name]
        match node:
            case ast.Constant(int() | float() as number):
                return lambda columns: np.float64(number)
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str() as level)]):
                return self._indicator(left, level, isinstance(op, ast.Eq))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._apply(_OPERATORS.get(type(op)), node, left, right)
            case ast.UnaryOp(op, operand):
                return self._apply(_OPERATORS.get(type(op)), node, operand)
            case ast.Call(function, [argument], []):
                name = (_dotted(function) or "").removeprefix("np.")
                if name in _STANDARDISERS:
                    return self._standardised(_STANDARDISERS[name], argument)
                return self._apply(_FUNCTIONS.get(name), node, argument)
        raise self._refusal(node)

    def _standardised(self, function: Callable[[Any, Any], Any], node: ast.expr) -> Evaluate:
        part = self._numbers(node)
        return lambda columns: function(x := part(columns), np.atleast_1d(x)[: columns.count])

    def _apply(self, function: Any, node: ast.expr, *operands: ast.expr) -> Evaluate:
        if function is None:
            raise self._refusal(node)
        parts = [self._numbers(operand) for operand in operands]
        # A comparison must not hide a NaN by turning it into False.
        return lambda columns: np.where(
            np.isnan(values := np.broadcast_arrays(*(part(columns) for part in parts))).any(axis=0),
            np.nan,
            function(*values),
        )

    def _numbers(self, node: ast.expr) -> Evaluate:
        part, text = self._value(node), self._restore(ast.unparse(node))

        def numbers(columns: Columns) -> Any:
            if hasattr(values := part(columns), "categories"):
                raise InputError(f"{self.text} needs numbers, but {text} is a factor")
            return values

        return numbers

    def _indicator(self, node: ast.expr, level: str, equal: bool) -> Evaluate:
        part = self._categories(node)

        def indicator(columns: Columns) -> Any:
            values = part(columns)
            return 1.0 * ((values == self._level(level, values)) == equal)

        return indicator

    def _factor(self, node: ast.Call) -> Evaluate:
        match node.args, node.keywords:
            case [argument], []:
                return self._categories(argument)
            case [argument], [ast.keyword("ref", ast.Constant(str() | int() | float() as level))]:
                part = self._categories(argument)
            case _:
                raise InputError(f"write a factor as C(x) or C(x, ref='level'); got {self.text}")

        def relevelled(columns: Columns) -> Any:
            values = part(columns)
            first = self._level(level, values)
            return values.reorder_categories([first, *values.categories.drop(first)])

        self.text = self._restore(f"{_dotted(node.func)}({ast.unparse(argument)})")
        return relevelled

    def _categories(self, node: ast.expr) -> Evaluate:
        part = self._value(node)
        if _dotted(node) is not None:
            self.factors.append(self.variables[-1])
        return lambda columns: categorical(self._finite(part(columns)))

    def _basis(self, function: str, node: ast.Call) -> Evaluate:
        names, sizes = _BASES[function], {}
        given = [
            *zip(names, node.args[1:], strict=False),
            *((k.arg, k.value) for k in node.keywords),
        ]
        for name, value in given:
            match value:
                case ast.Constant(int() as size) if name in names and 0 < size <= _LARGEST_BASIS:
                    sizes[name] = size
        if not node.args or not sizes or len(sizes) != len(node.args) + len(node.keywords) - 1:
            raise InputError(
                f"{function} takes a column, then {' and '.join(names)} from 1 to "
                f"{_LARGEST_BASIS}; got {self.text}"
            )
        part = self._numbers(node.args[0])

        def basis(columns: Columns) -> Any:
            from formulaic.transforms import TRANSFORMS

            values = self._finite(part(columns))
            data = values[: columns.count]
            if len(np.unique(data)) <= max(sizes.values()):
                raise InputError(f"{self.text} needs more different values than the data have")
            learnt: dict[str, Any] = {}
            of_data = TRANSFORMS[function](data, **sizes, _state=learnt)
            if len(values) == len(data):
                return of_data
            return TRANSFORMS[function](values, **sizes, _state=learnt)

        return basis

    def _finite(self, values: Any) -> Any:
        if not hasattr(values, "categories") and not np.isfinite(values).all():
            raise InputError(f"what {self.text} is made from is not finite in every row")
        return values

    def _level(self, level: Any, values: Any) -> str:
        if (name := _level_name(level)) not in values.categories:
            levels = ", ".join(values.categories)
            raise InputError(f"{self.text}: there is no level {name!r}; the levels are {levels}")
        return name

    def _refusal(self, node: ast.expr) -> InputError:
        return InputError(
            f"a formula cannot hold {self._restore(ast.unparse(node))}; it may hold columns, "
            f"numbers, arithmetic, comparisons, {', '.join((*_FUNCTIONS, *_STANDARDISERS))}, and "
            f"as whole terms {', '.join((*_FACTORS, *_BASES))}"
        )


def categorical(values: Any) -> Any:
    """A factor with text for levels, and only those in use. A given order of levels is kept."""
    import pandas as pd

    factor = pd.Categorical(values).remove_unused_categories().as_unordered()
    return factor.rename_categories([_level_name(level) for level in factor.categories])


def _level_name(level: Any) -> str:
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def _dotted(node: ast.expr) -> str | None:
    """A name such as pub.year, which is one column's name and never an attribute."""
    if isinstance(node, ast.Attribute) and (first := _dotted(node.value)):
        return f"{first}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None
