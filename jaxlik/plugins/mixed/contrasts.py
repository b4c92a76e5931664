"""Contrasts that a user writes, such as "arm[T.c] - arm[T.b]". No code is evaluated."""

import ast
import re
from collections.abc import Mapping

import numpy as np

from jaxlik import InputError
from jaxlik.plugins.mixed.fixed import FixedEffects
from jaxlik.plugins.mixed.means import Cell, Linear, ReferenceGrid
from jaxlik.plugins.mixed.rows import listed
from jaxlik.toolkit import check_number

Contrast = str | Mapping[str, float]

_MEAN = r"mean\((?P<cell>(?:[^()]|\([^()]*\))*)\)"
_NAMED = re.compile(r"([^=()\[\]]+)=(?!=)(.*)", re.S)
_LONGEST = 2000


def named(text: str) -> tuple[str, str]:
    """The two sides of "name = contrast". A contrast without a name is called by its text."""
    if not isinstance(text, str):
        raise InputError(f"a contrast must be text, such as 'b - a'; got {text!r}")
    match = _NAMED.fullmatch(text)
    if match and re.fullmatch(r"[\s\d.+-]+", match[2]):
        raise InputError(
            f"= gives a contrast its name, and each is tested against 0; for {text!r} write "
            f"'{match[1].strip()} - ({match[2].strip()})'"
        )
    return (match[1].strip(), match[2].strip()) if match else (text.strip(), text.strip())


def linear_function(contrast: Contrast, fixed: FixedEffects, grid: ReferenceGrid) -> Linear:
    """From a sum of multiples of coefficients and of means, or from weights by coefficient."""
    units = dict(zip(fixed.written, np.eye(len(fixed.written) + 1), strict=False))
    if isinstance(contrast, Mapping):
        for name in contrast.keys() - units.keys():
            raise InputError(f"{name!r} is no coefficient; they are {listed(fixed.columns, 40)}")
        total = np.zeros(len(units) + 1)
        for name, weight in contrast.items():
            total += check_number(f"the weight of {name}", weight) * units[name]
    else:
        total = _parsed(contrast, units, grid)
    if not total[:-1].any() or not np.isfinite(total).all():
        raise InputError(f"the contrast {contrast!r} has no finite weight on any coefficient")
    return Linear(total[:-1], float(total[-1]))


def _parsed(text: str, units: Mapping[str, np.ndarray], grid: ReferenceGrid) -> np.ndarray:
    """The weights, with the constant last."""
    names = "|".join(map(re.escape, sorted(units, key=len, reverse=True)))
    parts: list[np.ndarray] = []

    def stand_in(match: re.Match[str]) -> str:
        if match["name"]:
            parts.append(units[match["name"]])
        else:
            parts.append(np.append(grid.rows([_cell(match["cell"], grid)])[0], 0.0))
        return f" _{len(parts) - 1} "

    def value(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Name(name) if name in (f"_{k}" for k in range(len(parts))):
                return parts[int(name[1:])]
            case ast.Constant(int() | float() as number):
                return np.append(np.zeros(len(units)), float(number))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -value(operand) if isinstance(sign, ast.USub) else value(operand)
            case ast.BinOp(left, operator, right):
                return _combined(value(left), operator, value(right))
        raise ValueError

    try:
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise ValueError
        plain = re.sub(rf"(?<![\w.])(?:{_MEAN}|(?P<name>{names})(?![\w.]))", stand_in, text)
        return value(ast.parse(plain.strip(), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError):
        raise InputError(
            f"cannot read the contrast {text!r}: it must be a sum of multiples of coefficients, or "
            f"of means such as mean(a=1, b=2). The coefficients are {listed([*units], 40)}"
        ) from None


def _combined(left: np.ndarray, operator: ast.operator, right: np.ndarray) -> np.ndarray:
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if not left[:-1].any():
            return left[-1] * right
        case ast.Mult() if not right[:-1].any():
            return left * right[-1]
        case ast.Div() if right[-1] and not right[:-1].any():
            return left / right[-1]
    raise ValueError


def _cell(text: str, grid: ReferenceGrid) -> Cell:
    pairs = [each.partition("=") for each in re.split(r",(?=[^,=]+=)", text) if each.strip()]
    given = {name.strip().strip("`"): value.strip().strip("'\"") for name, _, value in pairs}
    return {name: grid.value(name, value) for name, value in given.items()}
