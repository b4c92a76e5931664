"""A formula in lme4's and mmrm's notation, split into its fixed, random and repeated terms."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from jaxlik import InputError
from jaxlik.toolkit.formulas import ModelFormula

STRUCTURES = {"us": "unstructured", "cs": "compound symmetry", "ar1": "first-order autoregressive"}

_QUOTED = re.compile(r"""`[^`]+`|'[^']*'|"[^"]*\"""")
_COLUMN = re.compile(r"`(?P<quoted>[^`]+)`|(?P<plain>[^\W\d][\w.]*)")
_AS_FACTOR = re.compile(r"(?:C|factor)\s*\((.*)\)")
_EXAMPLE = "'y ~ x + (1 | group)'"


@dataclass(frozen=True)
class RandomTerm:
    """(effects | grouping). The groups are the combinations of the `grouping`'s columns."""

    effects: ModelFormula
    grouping: tuple[str, ...]
    correlated: bool


@dataclass(frozen=True)
class RepeatedTerm:
    """structure(visit | subject)."""

    structure: str
    visit: str
    subject: tuple[str, ...]


class MixedFormula:
    """A parsed formula: the `fixed` part with the outcome, the `random` terms and `repeated`."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"the formula must be text such as {_EXAMPLE}")
        self.text = text.strip()
        self.random: list[RandomTerm] = []
        self.repeated: RepeatedTerm | None = None
        sides = _split(self.text, "~")
        if len(sides) != 2:
            raise InputError(f"the formula needs one ~, as in {_EXAMPLE}; got {self.text!r}")
        fixed = []
        for sign, term in _summands(sides[1]):
            if "|" not in _QUOTED.sub("", term):
                fixed.append(f"{sign} {term}")
            elif sign == "-":
                raise InputError(f"the random term {term} can be added, but not subtracted")
            else:
                self._add(term)
        if not self.random and self.repeated is None:
            raise InputError(
                f"the formula {self.text!r} has no random term, such as (1 | group), and no "
                "repeated measures, such as us(visit | patient)"
            )
        right = " ".join(fixed).removeprefix("+").strip() or "1"
        self.fixed = ModelFormula(f"{sides[0]} ~ {right}")
        if len(self.fixed.outcomes) > 1:
            raise InputError(f"a mixed model has one outcome; got {sides[0]}")
        for name in self.fixed.outcomes:
            if any(name in each.variables for each in self._parts) or name in self.labelling:
                raise InputError(f"the outcome {name} stands on both sides of ~")

    @property
    def labelling(self) -> tuple[str, ...]:
        """The columns that say which group or visit a row belongs to."""
        names = [name for term in self.random for name in term.grouping]
        if self.repeated:
            names += [*self.repeated.subject, self.repeated.visit]
        return tuple(dict.fromkeys(names))

    @property
    def variables(self) -> tuple[str, ...]:
        """Every column that the formula reads."""
        return tuple(dict.fromkeys([*self._computed, *self.labelling]))

    @property
    def factors(self) -> tuple[str, ...]:
        """The columns that are categories even if they hold numbers."""
        named = [name for part in self._parts for name in part.factors]
        return (*named, *(name for name in self.labelling if name not in self._computed))

    @property
    def _parts(self) -> list[ModelFormula]:
        return [self.fixed, *(term.effects for term in self.random)]

    @property
    def _computed(self) -> list[str]:
        covariates = [name for part in self._parts for name in part.variables]
        return [*self.fixed.outcome_variables, *covariates]

    def _add(self, term: str) -> None:
        match = re.fullmatch(r"(\w*)\s*\((.*)\)", term, re.S)
        sides = _split(match[2], "|") if match and _is_balanced(match[2]) else []
        correlated = len(sides) == 2
        if len(sides) == 3 and not sides[1]:
            del sides[1]
        if match is None or len(sides) != 2 or not all(sides):
            raise InputError(
                f"cannot read {term}: a random term stands in parentheses of its own and is added "
                f"to the others, as in {_EXAMPLE}"
            )
        if match[1]:
            self._add_repeated(term, match[1], sides[0], sides[1], correlated)
            return
        effects, grouping = ModelFormula(f"~ {sides[0]}"), tuple[str, ...]()
        for nested in _split(sides[1], "/"):
            grouping += _columns(nested, term)
            self.random.append(RandomTerm(effects, grouping, correlated))

    def _add_repeated(
        self, term: str, structure: str, visit: str, subject: str, correlated: bool
    ) -> None:
        if structure not in STRUCTURES:
            raise InputError(
                f"cannot read {term}: the structures of repeated measures are "
                f"{', '.join(STRUCTURES)}, and a random term has nothing before its parenthesis"
            )
        if self.repeated is not None:
            raise InputError(f"a formula can have one term of repeated measures; {term} is another")
        if len(_split(subject, "/")) > 1:
            raise InputError(
                f"cannot fit {term}: all subjects share one covariance. If their labels repeat "
                "between groups, write group:subject"
            )
        visits = _columns(visit, term)
        if len(visits) > 1 or not correlated:
            raise InputError(f"cannot read {term}: write it as {structure}(visit | subject)")
        self.repeated = RepeatedTerm(structure, visits[0], _columns(subject, term))


def column_name(text: str) -> str | None:
    """The column that is written as a, `a b` or C(a); or None."""
    as_factor = _AS_FACTOR.fullmatch(text.strip())
    match = _COLUMN.fullmatch((as_factor[1] if as_factor else text).strip())
    return match and (match["quoted"] or match["plain"])


def _columns(text: str, term: str) -> tuple[str, ...]:
    names = [column_name(each) for each in _split(text, ":")]
    if None in names:
        raise InputError(
            f"cannot read {text!r} in {term}: groups are a column, a:b for the combinations of "
            "two, or a/b for b within a. Crossed groups take a term each, as in (1 | a) + (1 | b)"
        )
    return tuple(map(str, names))


def _depths(text: str) -> Iterator[tuple[int, str, int]]:
    """Each character outside quotes, with its place and the brackets that are open after it."""
    depth = 0
    for place, character in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), text)):
        depth += (character in "([{") - (character in ")]}")
        yield place, character, depth


def _is_balanced(text: str) -> bool:
    depths = [0, *(depth for _, _, depth in _depths(text))]
    return min(depths) == depths[-1] == 0


def _marks(text: str, marks: str) -> list[int]:
    """Where any of the `marks` stands outside brackets and quotes."""
    if not _is_balanced(text):
        raise InputError(f"the parentheses of {text.strip()!r} do not match")
    return [place for place, each, depth in _depths(text) if each in marks and not depth]


def _split(text: str, mark: str) -> list[str]:
    places = _marks(text, mark)
    return [text[a + 1 : b].strip() for a, b in zip([-1, *places], [*places, None], strict=True)]


def _summands(text: str) -> list[tuple[str, str]]:
    """The terms between + and -, each with its sign."""
    text = text if text.startswith(("+", "-")) else f"+{text}"
    places = _marks(text, "+-")
    ends = [*places[1:], None]
    terms = [(text[a], text[a + 1 : b].strip()) for a, b in zip(places, ends, strict=True)]
    if not terms[-1][1]:
        raise InputError(f"the formula ends too soon; write it as {_EXAMPLE}")
    return terms
