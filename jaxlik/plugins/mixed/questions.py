"""The marginal means, pairs and contrasts that a user asks for, and their answers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxlik as jl
from jaxlik.plugins.mixed.contrasts import Contrast, linear_function, named
from jaxlik.plugins.mixed.fitting import Fits
from jaxlik.plugins.mixed.means import Linear, ReferenceGrid, Value, held_in_words
from jaxlik.plugins.mixed.methods import RECOMMENDED, LinearInterest
from jaxlik.plugins.mixed.problem import Problem
from jaxlik.plugins.mixed.workload import TEST_LEFT_OUT
from jaxlik.toolkit.comparison import MethodTable

Texts = str | Sequence[str]
# For each label its "estimate", "se" and the "tests" by method; there are none if not "estimable".
Answers = dict[str, dict[str, Any]]

_MOST_ROWS = 300


class Questions(NamedTuple):
    """Linear functions by label. `held` says in words where the other variables were held."""

    means: dict[str, dict[str, Linear]]
    pairs: dict[str, dict[str, Linear]]
    contrasts: dict[str, Linear]
    held: dict[str, str]

    @property
    def size(self) -> int:
        return sum(map(len, [*self.means.values(), *self.pairs.values(), self.contrasts]))


def read_questions(
    problem: Problem,
    means: Texts,
    pairs: Texts,
    contrasts: Texts | Mapping[str, Contrast],
    at: Mapping[str, Value | Sequence[Value]] | None,
) -> Questions:
    """All of them checked, before any fit is waited for."""
    if not isinstance(at, Mapping | None):
        raise jl.InputError(f"at must map variables to values, as in {{'age': 40}}; got {at!r}")
    means, pairs = _texts("means", means), _texts("pairs", pairs)
    if isinstance(contrasts, Mapping):
        written = list(contrasts.items())
    else:
        written = [named(text) for text in _texts("contrasts", contrasts)]
    if not (means or pairs or written):
        if at:
            raise jl.InputError("at is for means, pairs and contrasts, and none was asked for")
        return Questions({}, {}, {}, {})
    names = [str(name) for name, _ in written]
    for name in (name for name in names if names.count(name) > 1):
        raise jl.InputError(f"two contrasts are named {name!r}")
    grid = ReferenceGrid(problem.fixed, problem.rows, at or {})
    asked = Questions(
        {text: grid.means(text) for text in means},
        {text: grid.pairs(text) for text in pairs},
        {str(name): linear_function(each, problem.fixed, grid) for name, each in written},
        {text: held_in_words(grid.held(text)) for text in (*means, *pairs)},
    )
    for text, functions in (*asked.means.items(), *asked.pairs.items()):
        if len(functions) > _MOST_ROWS:
            raise jl.InputError(
                f"{text!r} asks for {len(functions)} estimates, and {_MOST_ROWS} is the most; "
                "choose some levels with at"
            )
    return asked


def answers(
    fits: Fits, functions: Mapping[str, Linear], level: float, *, tested: bool, limits: bool
) -> Answers:
    found: Answers = {}
    for label, (row, constant) in functions.items():
        weights = fits.problem.fixed.weights_of(row)
        if weights is None or not weights.any():
            estimate = math.nan if weights is None else constant
            found[label] = {"estimate": estimate, "se": math.nan, "tests": MethodTable()}
        else:
            interest = LinearInterest(fits, weights, constant)
            tests = interest.by_reml(level, test=tested, limits=limits)
            for method in () if tested else tests:  # a mean has no natural null
                flags = [flag for flag in tests[method]["flags"] if flag != TEST_LEFT_OUT]
                tests[method].update(statistic=math.nan, pvalue=math.nan, flags=flags)
            found[label] = {"estimate": interest.estimate, "se": interest.se, "tests": tests}
        found[label]["estimable"] = weights is not None
    return found


def with_holm(found: Answers) -> Answers:
    """Adds Holm's (1979) adjustment of the recommended p-values, as one family."""
    tested = [each for each in found.values() if each["tests"]]
    pvalues = np.array([each["tests"][RECOMMENDED].pvalue for each in tested])
    order = np.argsort(pvalues)
    adjusted = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    for place, pvalue in zip(order, np.minimum(adjusted, 1.0), strict=True):
        tested[place]["pvalue_holm"] = float(pvalue)
    return found


def labelled_rows(*answered: Answers) -> Iterator[tuple[str, MethodTable]]:
    for found in answered:
        yield from ((label, each["tests"]) for label, each in found.items() if each["tests"])


def _texts(what: str, given: Texts) -> list[str]:
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, Sequence) or not all(isinstance(each, str) for each in texts):
        raise jl.InputError(f"{what} must be text, or a list of texts; got {given!r}")
    return [text.strip() for text in texts]
