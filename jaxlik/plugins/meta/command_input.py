"""From the `meta` command's table and options to its studies."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from jaxlik import InputError
from jaxlik.plugins.meta import measures
from jaxlik.plugins.meta.formula import ModelFormula
from jaxlik.plugins.meta.studies import Studies, from_effects
from jaxlik.toolkit import DataTable, check_choice, warn

_FAMILY_OF = {"plo": "binomial", "irln": "poisson"}
_CONTRASTS = ("rr", "or", "rd")
_OF_MEANS = ("md", "smd", "rom")
_MEASURES = (*_OF_MEANS, "zcor", *_FAMILY_OF, *_CONTRASTS)


class StudyReader:
    """The options that say how to read studies, checked against each other. None is not given."""

    def __init__(
        self,
        formula: ModelFormula,
        measure: str | None,
        cluster: str | None,
        of_counts: Mapping[str, Any],
        of_effects: Mapping[str, Any],
    ) -> None:
        self._formula, self._cluster, self._outcomes = formula, cluster, formula.outcomes or ("y",)
        self._of_counts = {flag: value for flag, value in of_counts.items() if value is not None}
        self._of_effects = {flag: value for flag, value in of_effects.items() if value is not None}
        self._measure = measure = None if measure is None else measure.lower()
        computing = [*self._of_counts]
        if measure is not None:
            check_choice("--measure", measure, _MEASURES)
            allowed = {"correction"} if measure in _FAMILY_OF else set()
            if measure in _CONTRASTS:
                allowed, self._of_counts["contrast"] = {"family", "correction"}, measure
            for flag in (flag for flag in computing if flag not in allowed):
                raise InputError(f"--{flag} does not go with --measure {measure}")
            computing.insert(0, "measure")
        named = [f"--{flag.replace('_', '-')}" for flag in self._of_effects]
        named += [f"{self._outcomes[0]} in the formula"] * (self._outcomes != ("y",))
        if computing and named:
            what = "counts" if measure is None else "raw data"
            raise InputError(f"--{computing[0]} is for {what}, but {named[0]} is for effects")
        self._names_effects = bool(named)

    def read(self, table: DataTable) -> Studies:
        measure, options = self._measure, self._of_counts
        if measure is None and not options and not self._names_effects:
            measure = _measure_of_review(table)
        if measure in _OF_MEANS:
            return measures.from_means(**vars(table.means()), measure=measure, **self._about(table))
        if measure == "zcor":
            return measures.from_correlations(**vars(table.correlations()), **self._about(table))
        if measure in _FAMILY_OF:
            options = options | {"family": _FAMILY_OF[measure]}
            counts = table.counts(family=options["family"], arms=1)
            return measures.from_one_arm(counts.x1, counts.n1, **options, **self._about(table))
        if options or (not self._names_effects and table.layout("effects", "counts") == "counts"):
            return self._two_arms(table)
        if len(self._outcomes) > 1:
            return self._several_outcomes(table)
        for flag in self._of_effects.keys() & {"covariance", "correlation"}:
            raise InputError(f'--{flag} is for several outcomes, as in --formula "y1 + y2 ~ 1"')
        given = dict(self._of_effects)
        with suppress(KeyError, ValueError):  # a level that is no number names a column
            given["limits_level"] = float(given["limits_level"])
        effects = table.effects(effect=self._outcomes[0], **given)
        about = self._about(table)
        return from_effects(
            effects.y, effects.v, outcomes=self._outcomes, measure=table.measure, **about
        )

    def _two_arms(self, table: DataTable) -> Studies:
        options = self._of_counts
        read = partial(table.counts, family=options.get("family"), default_family="binomial")
        counts = read()
        if options.get("contrast") != "rd" and table.drop_not_estimable():
            counts = read()
        in_review = measures.option_for(table.measure)
        if "contrast" not in options and in_review in ("or", "rd"):
            warn(
                f"{table.source}: the review shows the {str(table.measure).removeprefix('log ')}, "
                f"but this analysis is of the risk ratio. Choose with --contrast {in_review} or rr."
            )
        return measures.from_counts(**options | vars(counts), **self._about(table))

    def _about(self, table: DataTable) -> dict[str, Any]:
        formula, name = self._formula, self._cluster
        return {
            "covariates": table.frame(formula.variables, factors=formula.factors),
            "labels": table.labels,
            "cluster": None if name is None else table.frame([name], factors=[name])[name],
        }

    def _several_outcomes(self, table: DataTable) -> Studies:
        outcomes, options, size = self._outcomes, self._of_effects, len(self._outcomes)
        for first, second in (("variance", "se"), ("covariance", "correlation")):
            if (first in options) == (second in options):
                raise InputError(f"{size} outcomes need either --{first} or --{second}")
        if "limits_level" in options:
            raise InputError("--limits-level is for one outcome")
        flag = "se" if "se" in options else "variance"
        read = [
            table.effects(effect=outcome, missing=True, **{flag: column})
            for outcome, column in zip(outcomes, self._column_names(flag, size), strict=True)
        ]
        y, v = np.transpose([each.y for each in read]), np.transpose([each.v for each in read])
        absent = np.isnan(y)
        if absent.all(axis=1).any():  # the table says which row, or leaves it out
            table.numbers(outcomes[0], missing=~absent.all(axis=1))
        about: dict[str, Any] = {**self._about(table), "outcomes": outcomes}
        if "correlation" in options:
            try:
                correlation: Any = float(options["correlation"])
            except ValueError:
                correlation = table.numbers(options["correlation"], missing=(~absent).sum(1) < 2)
            return from_effects(y, v, correlation=correlation, **about)
        cov = v[:, None, :] * np.eye(size)
        names = self._column_names("covariance", math.comb(size, 2))
        for (i, j), name in zip(combinations(range(size), 2), names, strict=True):
            cov[:, i, j] = cov[:, j, i] = table.numbers(name, missing=absent[:, i] | absent[:, j])
        return from_effects(y, cov, **about)

    def _column_names(self, flag: str, count: int) -> list[str]:
        text = self._of_effects[flag]
        names = [name.strip() for name in text.split(",")] if count > 1 else [text]
        if len(names) != count:
            raise InputError(
                f"--{flag} must name {count} columns, with commas between; got {text!r}"
            )
        return names


def _measure_of_review(table: DataTable) -> str | None:
    """Means have no default measure, but a Cochrane export shows which one its review used."""
    measure = measures.option_for(table.measure)
    return measure if measure in _OF_MEANS and "sd.e" in table else None
