"""From a formula's text to the columns of a design. formulaic parses it and codes the factors."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlik import InputError
from jaxlik.toolkit.formulas.expressions import Columns, Expression, categorical

_QUOTED = re.compile(r"""(`[^`]+`|'[^']*'|"[^"]*")""")
# Names of columns that Python would not parse inside a call, as in log(yield).
_RESERVED = re.compile(r"(?<![\w.])(yield|class|return|pass|break|global|from|try|with)(?![\w.])")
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
    """A parsed and checked formula.

    Args:
        text: As in "log(y) ~ dose * C(site)". The side before ~ may be empty.
        row: What an error calls a row of the data.

    Attributes:
        outcomes: What stands before ~.
        outcome_variables: The columns that those read.
        variables: The columns that the terms read.
        factors: Those of them that the formula itself makes factors.
        terms: For each term, what is multiplied in it. The intercept is the term "1", of nothing.

    Example:
        >>> formula = ModelFormula("log(y) ~ dose * C(site)")
        >>> formula.outcomes, formula.variables, formula.terms["dose:C(site)"]
        (('log(y)',), ('dose', 'site'), ('dose', 'C(site)'))
    """

    def __init__(self, text: str, *, row: str = "row") -> None:
        from formulaic.errors import FormulaicError

        if not isinstance(text, str) or not 0 < len(text.strip()) <= _LONGEST:
            raise InputError(
                f"the formula must be text such as 'y ~ x', of at most {_LONGEST} characters"
            )
        self.text, self._row = text.strip(), row
        self._quoted: list[str] = []
        try:
            left, self._terms = _parse("".join(map(self._plain, _QUOTED.split(self.text))))
            self._outcomes = list(map(self._outcome, left))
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
        self.outcomes = tuple(map(_name, self._outcomes))
        self.outcome_variables = tuple(
            dict.fromkeys(name for part in self._outcomes for name in part.variables)
        )
        crossed = [
            tuple(_name(self._expressions[each.expr]) for each in term.factors if str(term) != "1")
            for term in self._terms
        ]
        self.terms = {":".join(names) or "1": names for names in crossed}

    def outcome_values(self, covariates: Mapping[str, Any], labels: Sequence[str]) -> np.ndarray:
        """The `outcomes` as numbers, with a row for each label and a column for each outcome."""
        columns = self._columns(self.outcome_variables, covariates, labels)
        for name in (name for name, values in columns.items() if hasattr(values, "categories")):
            raise InputError(f"the outcome must be numbers, but {name} holds text")
        found = [self._evaluate(part, columns, labels) for part in self._outcomes]
        for name, values in zip(self.outcomes, found, strict=True):
            if hasattr(values, "cat") or np.ndim(values) != 1:
                raise InputError(f"the outcome must be one column of numbers; got {name}")
        return np.transpose(found)

    def design(
        self,
        covariates: Mapping[str, Any],
        labels: Sequence[str],
        at: Mapping[str, Any] | None = None,
    ) -> tuple[np.ndarray, tuple[str, ...], dict[str, tuple[int, ...]]]:
        """The design, with a row for each label; its columns' names; and each term's columns.

        With `at`, which has values of all the `variables`, the rows are those of `at` instead, in
        the coding that the `covariates` settle.
        """
        import pandas as pd
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        columns, first = self._columns(self.variables, covariates, labels), 0
        if at:
            first, added = len(labels), len(next(iter(at.values())))
            columns.update({name: _extended(columns[name], at[name]) for name in self.variables})
            labels = [*labels, *["to predict at"] * added]
        # formulaic gets finished values to look up, under names that cannot be mistaken.
        keys = {source: f"<{index}>" for index, source in enumerate(self._expressions)}
        parts = {keys[source]: part for source, part in self._expressions.items()}
        values = {key: self._evaluate(part, columns, labels) for key, part in parts.items()}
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
            return _name(parts[match[1]]) if match[1] in parts else match[0]

        def restored(name: str) -> str:
            return re.sub(r"(?:^|(?<=:))(<\d+>)", named, name)

        names = tuple(map(restored, matrix.columns))
        places = {
            restored(":".join(factor.expr for factor in term.factors)): tuple(columns)
            for term, columns in matrix.model_spec.term_indices.items()
        }
        design = matrix.to_numpy(dtype=float)
        for name, column in zip(names, design.T, strict=True):
            self._finite(name, column, labels)
        return design[first:], names, places

    def factor_terms(
        self, covariates: Mapping[str, Any], labels: Sequence[str]
    ) -> dict[str, FactorTerm]:
        """The terms that are factors, under the names that `design` gives them."""
        columns = self._columns(self.variables, covariates, labels)
        terms = [[each.expr for each in term.factors] for term in self._terms if str(term) != "1"]
        found = {}
        for source, *crossed in terms:
            part = self._expressions[source]
            values = self._evaluate(part, columns, labels)
            if crossed or not hasattr(values, "cat"):
                continue
            others = (self._expressions[e] for term in terms if term != [source] for e in term)
            interacts = any({*other.variables} & {*part.variables} for other in others)
            levels = tuple(values.cat.categories)
            found[_name(part)] = FactorTerm(levels, tuple(values), interacts)
        return found

    def _plain(self, piece: str) -> str:
        """Quoted names give way to plain ones, and R's power sign to Python's."""
        if not _QUOTED.fullmatch(piece):
            if _STAND_IN.search(piece):
                raise InputError(f"put the names in {piece!r} between backticks")
            return _RESERVED.sub(lambda match: self._stand_in(match[0]), piece.replace("^", "**"))
        return self._stand_in(piece) if piece.startswith("`") else piece

    def _stand_in(self, name: str) -> str:
        if name not in self._quoted:
            self._quoted.append(name)
        return f"_quoted{self._quoted.index(name)}_"

    def _restore(self, text: str) -> str:
        return _STAND_IN.sub(lambda match: self._quoted[int(match[1])], text)

    def _outcome(self, term: Any) -> Expression:
        if len(term.factors) != 1 or term.factors[0].eval_method.value == "literal":
            raise InputError(
                f"only columns can stand before ~, or arithmetic on them inside I(...); got "
                f"{self._restore(str(term))}"
            )
        return self._expression(term.factors[0])

    def _expression(self, factor: Any) -> Expression:
        kind = factor.eval_method.value
        if kind == "literal":
            raise InputError(f"the number {factor.expr} in a formula belongs inside I(...)")
        return Expression(factor.expr, self._restore, is_name=kind == "lookup")

    def _columns(
        self, names: Sequence[str], covariates: Mapping[str, Any], labels: Sequence[str]
    ) -> Columns:
        values = {name: self._column(name, covariates, labels) for name in names}
        return Columns(values, len(labels))

    def _column(self, name: str, covariates: Mapping[str, Any], labels: Sequence[str]) -> Any:
        """A covariate as floats, or as a factor."""
        import pandas as pd

        if name not in covariates:
            names = ", ".join(map(str, covariates))
            known = f"the covariates are {names}" if names else "none were given"
            raise InputError(f"the formula's {name!r} is no covariate: {known}")
        column = pd.Series(covariates[name]).infer_objects()
        if len(column) != len(labels):
            raise InputError(f"{name} has {len(column)} values for {len(labels)} rows")
        for row in np.flatnonzero(column.isna()).tolist():
            raise InputError(
                f"{self._row} {labels[row]}: {name} is missing; fill it in or remove the "
                f"{self._row}"
            )
        if column.dtype.kind in "biuf":
            return self._finite(name, column.to_numpy(dtype=float), labels)
        if column.dtype == "category" or all(isinstance(value, str) for value in column):
            return categorical(column)
        raise InputError(f"the covariate {name!r} must hold either real numbers or text")

    def _evaluate(self, part: Expression, columns: Columns, labels: Sequence[str]) -> Any:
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
        return self._finite(part.text, values, labels) if np.ndim(values) == 1 else values

    def _finite(self, name: str, values: Any, labels: Sequence[str]) -> np.ndarray:
        numbers = np.array(values, dtype=float)
        for row in np.flatnonzero(~np.isfinite(numbers)).tolist():
            raise InputError(
                f"{self._row} {labels[row]}: {name} is {numbers[row]}; it is missing or infinite, "
                "and must be finite"
            )
        return numbers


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


def _name(part: Expression) -> str:
    return part.text.replace("`", "")


def _extended(column: Any, values: Any) -> Any:
    import pandas as pd

    if hasattr(column, "categories"):
        return pd.Categorical([*column, *values], categories=column.categories)
    return np.concatenate([column, np.asarray(values, dtype=float)])
