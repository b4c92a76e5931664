"""From a formula's text to the columns of a design. formulaic parses it and codes the factors."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlik import InputError
from jaxlik.plugins.meta.expressions import Expression, categorical
from jaxlik.toolkit.columns import finite_array

_QUOTED = re.compile(r"""(`[^`]+`|'[^']*'|"[^"]*")""")
_STAND_IN = re.compile(r"_quoted(\d+)_")

# Crossing terms multiplies their number, so a short formula could take hours to expand.
_LONGEST = 2000
_MOST_TERMS = 100_000


class FactorTerm(NamedTuple):
    """A factor that is a term of its own: its levels in order, and each row's level."""

    levels: tuple[str, ...]
    of_rows: tuple[str, ...]
    interacts: bool


class ModelFormula:
    """A parsed and checked formula: its `outcomes`, and the `variables` and `factors` it reads."""

    def __init__(self, text: str) -> None:
        from formulaic.errors import FormulaicError

        if not isinstance(text, str) or not 0 < len(text.strip()) <= _LONGEST:
            raise InputError(
                f"the formula must be text such as 'y ~ x', of at most {_LONGEST} characters"
            )
        self.text = text.strip()
        self._quoted: list[str] = []
        try:
            left, self._terms = _parse("".join(map(self._plain, _QUOTED.split(self.text))))
            self.outcomes = tuple(map(self._outcome, left))
            self._expressions = {
                factor.expr: self._expression(factor)
                for term in self._terms
                if str(term) != "1"
                for factor in term.factors
            }
        except InputError:
            raise
        except (FormulaicError, SyntaxError, ValueError, LookupError, RecursionError) as error:
            reason = self._restore(str(getattr(error, "msg", error)).split("\n")[0])
            raise InputError(f"the formula {self.text!r} cannot be read: {reason}") from None
        if not self._terms:
            raise InputError(f"the formula {self.text!r} has no terms, not even an intercept")
        parts = self._expressions.values()
        self.variables = tuple(dict.fromkeys(name for part in parts for name in part.variables))
        self.factors = tuple(dict.fromkeys(name for part in parts for name in part.factors))

    def design(
        self, covariates: Mapping[str, Any], labels: Sequence[str]
    ) -> tuple[np.ndarray, tuple[str, ...], dict[str, tuple[int, ...]]]:
        """The design, with a row for each label; its columns' names; and each term's columns."""
        import pandas as pd
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        columns = {name: _column(name, covariates, labels) for name in self.variables}
        # formulaic gets finished values to look up, under names that cannot be mistaken.
        keys = {source: f"<{index}>" for index, source in enumerate(self._expressions)}
        parts = {keys[source]: part for source, part in self._expressions.items()}
        values = {key: _evaluate(part, columns, labels) for key, part in parts.items()}
        terms = [
            term
            if str(term) == "1"
            else Term([Factor(keys[each.expr], eval_method="lookup") for each in term.factors])
            for term in self._terms
        ]
        with np.errstate(all="ignore"):
            matrix = SimpleFormula(terms).get_model_matrix(
                pd.DataFrame(index=range(len(labels))), context=values, na_action="raise"
            )

        def named(match: re.Match[str]) -> str:
            return parts[match[1]].text.replace("`", "") if match[1] in parts else match[0]

        def restored(name: str) -> str:
            return re.sub(r"(?:^|(?<=:))(<\d+>)", named, name)

        names = tuple(map(restored, matrix.columns))
        places = {
            restored(":".join(factor.expr for factor in term.factors)): tuple(columns)
            for term, columns in matrix.model_spec.term_indices.items()
        }
        design = matrix.to_numpy(dtype=float)
        for name, column in zip(names, design.T, strict=True):
            finite_array(name, column, labels)
        return design, names, places

    def factor_terms(
        self, covariates: Mapping[str, Any], labels: Sequence[str]
    ) -> dict[str, FactorTerm]:
        """The terms that are factors, under the names that `design` gives them."""
        columns = {name: _column(name, covariates, labels) for name in self.variables}
        terms = [[each.expr for each in term.factors] for term in self._terms if str(term) != "1"]
        found = {}
        for source, *crossed in terms:
            part = self._expressions[source]
            values = _evaluate(part, columns, labels)
            if crossed or not hasattr(values, "cat"):
                continue
            others = (self._expressions[e] for term in terms if term != [source] for e in term)
            interacts = any({*other.variables} & {*part.variables} for other in others)
            levels = tuple(values.cat.categories)
            found[part.text.replace("`", "")] = FactorTerm(levels, tuple(values), interacts)
        return found

    def _plain(self, piece: str) -> str:
        """Quoted names give way to plain ones, and R's power sign to Python's."""
        if not _QUOTED.fullmatch(piece):
            if _STAND_IN.search(piece):
                raise InputError(f"put the names in {piece!r} between backticks")
            return piece.replace("^", "**")
        if not piece.startswith("`"):
            return piece
        if piece not in self._quoted:
            self._quoted.append(piece)
        return f"_quoted{self._quoted.index(piece)}_"

    def _restore(self, text: str) -> str:
        return _STAND_IN.sub(lambda match: self._quoted[int(match[1])], text)

    def _outcome(self, term: Any) -> str:
        if [factor.eval_method.value for factor in term.factors] != ["lookup"]:
            raise InputError(
                f"only columns of effects can stand before ~, since their variances would not "
                f"follow a transformation; got {self._restore(str(term))}"
            )
        return self._restore(term.factors[0].expr).strip("`")

    def _expression(self, factor: Any) -> Expression:
        kind = factor.eval_method.value
        if kind == "literal":
            raise InputError(f"the number {factor.expr} in a formula belongs inside I(...)")
        return Expression(factor.expr, self._restore, is_name=kind == "lookup")


def _parse(text: str) -> tuple[list[Any], list[Any]]:
    """The terms on each side of ~. Parsing evaluates nothing."""
    import formulaic
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos.tokenize import tokenize

    _check_crossing(list(tokenize(text)))
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)
    parsed = formulaic.Formula(text, _parser=parser, _nested_parser=parser)
    return list(getattr(parsed, "lhs", [])), list(getattr(parsed, "rhs", parsed))


def _check_crossing(tokens: list[Any]) -> None:
    names = sum(token.kind.value in ("name", "python") for token in tokens)
    work, run = 1, 1
    for before, token, after in zip([None, *tokens], tokens, [*tokens[1:], None], strict=False):
        if token.token == ".":
            raise InputError("a formula must name its columns; '.' is not available")
        if token.kind.value != "operator" or before is None or after is None:
            continue
        if "**" in token.token:
            if before.token != ")" or not after.token.isdigit():
                raise InputError(
                    "in a formula ^ and ** cross terms, as in (a + b)^2; for a power write I(x^2)"
                )
            work *= max(names, 2) ** min(int(after.token), 20)
        run = 2 * run if "*" in token.token else run if token.token == ":" else 1
        if max(work, run) > _MOST_TERMS:
            raise InputError("the formula crosses too many terms")


def _column(name: str, covariates: Mapping[str, Any], labels: Sequence[str]) -> Any:
    """A covariate as floats, or as a factor."""
    import pandas as pd

    if name not in covariates:
        known = f"the covariates are {', '.join(covariates)}" if covariates else "none were given"
        raise InputError(f"the formula's {name!r} is no covariate: {known}")
    column = pd.Series(covariates[name]).infer_objects()
    for row in np.flatnonzero(column.isna()).tolist():
        raise InputError(f"study {labels[row]}: {name} is missing; fill it in or remove the study")
    if column.dtype.kind in "biuf":
        return finite_array(name, column.to_numpy(dtype=float), labels)
    if column.dtype == "category" or all(isinstance(value, str) for value in column):
        return categorical(column)
    raise InputError(f"the covariate {name!r} must hold either real numbers or text")


def _evaluate(part: Expression, columns: Mapping[str, Any], labels: Sequence[str]) -> Any:
    import pandas as pd

    if not part.variables:
        raise InputError(f"the term {part.text} uses no column")
    try:
        with np.errstate(all="ignore"):
            values = part.evaluate(columns)
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"{part.text} cannot be computed: {error}") from None
    if isinstance(values, pd.Categorical):
        if len(values.categories) < 2:
            raise InputError(f"the factor {part.text} has one level only, {values[0]!r}")
        return pd.Series(values)
    return finite_array(part.text, values, labels) if np.ndim(values) == 1 else values
