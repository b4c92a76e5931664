"""Theta by name, and the table of estimates that every kind of fit shows."""

import copy
import itertools
from collections.abc import Mapping
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.display import Result, Table
from jaxlik.models.named_factors import Labels
from jaxlik.models.parameters import OfFactors, ParameterSpace
from jaxlik.notes import Noted
from jaxlik.numerics.shapes import Vector

if TYPE_CHECKING:
    import pandas as pd


def by_name(space: ParameterSpace, vector: Vector) -> dict[str, Any]:
    values = space.unpack(np.array(vector))
    return space.with_elements(
        {name: float(value) if value.ndim == 0 else value for name, value in values.items()}
    )


def elements_of(space: ParameterSpace, name: str) -> list[str]:
    """The labels of all a parameter's elements, or of the one element that `name` is."""
    indices = (
        np.arange(space.size)[space.places[name]] if name in space.places else space.index(name)
    )
    return [space.labels[index] for index in np.unique(indices)]


class Estimates(Result, Noted):
    """What a maximum likelihood fit and a REML fit share."""

    def __init__(
        self,
        space: ParameterSpace,
        theta: Vector,
        covariance: np.ndarray,
        loglik: float,
        converged: bool,
        runaway: Any = 0.0,
    ) -> None:
        """`runaway` is 1 or -1 where an estimate runs off to the end of its range."""
        self._space, self._theta = space, np.asarray(theta)
        self._shown = np.where(runaway > 0, space.upper, np.where(runaway < 0, space.lower, theta))
        self.converged, self.loglik = converged, loglik
        self.params: dict[str, Any] = space.with_factors(by_name(space, self._shown))
        self.covariance: np.ndarray = np.where(converged or np.any(runaway), covariance, np.nan)
        errors = by_name(space, self._errors())
        self._factor_errors = methodcaller("errors", self._theta, self.covariance)
        self.se: dict[str, Any] = space.with_factors(errors, self._factor_errors)
        on_bound = space.on_bound(self._theta)
        self.on_boundary: list[str] = self._marked(on_bound, methodcaller("on_bound", self._theta))

    def to_dict(self) -> dict[str, Any]:
        """The fit as plain values, with a vector's elements under names such as "beta[0]"."""
        space = self._space
        factors = space.factors_by_label(lambda each: each.of(self.params[each.matrix]))
        return {
            "estimates": {row[0]: row[1] for row in self._rows()} | factors,
            "se": {row[0]: row[2] for row in self._rows()}
            | space.factors_by_label(self._factor_errors),
            "loglik": self.loglik,
            "converged": self.converged,
            "on_boundary": copy.copy(self.on_boundary),
            **self._remarks(),
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row for each parameter."""
        import pandas as pd

        columns = ["parameter", "estimate", "se", "note"]
        return pd.DataFrame(self._rows(), columns=columns).set_index("parameter")

    def _table(self, what: str, height: str) -> list[Table | str]:
        health = "converged" if self.converged else "NOT CONVERGED"
        title = f"{what}: {health}, {height} {self.loglik:.4f}"
        return [Table(["parameter", "estimate", "s.e.", ""], self._rows(), title), *self.warnings]

    def _marks(self) -> Mapping[str, str]:
        marks = dict.fromkeys(self._labels(np.abs(self._shown - self._theta) > 0), "runs off")
        return marks | dict.fromkeys(self.on_boundary, "on its bound")

    def _rows(self) -> list[list[Any]]:
        marks, columns = self._marks(), (self._space.labels, self._shown, self._errors())
        return [
            [label, float(estimate), float(error), marks.get(label, "")]
            for label, estimate, error in zip(*columns, strict=True)
        ]

    def _errors(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.diag(self.covariance))

    def _marked(self, marks: Any, of_factors: OfFactors) -> list[str]:
        """The labels with a mark. `in` finds their other spellings, and marked named factors."""
        space, labels = self._space, self._labels(marks)
        others = [label for label, mark in space.factors_by_label(of_factors).items() if mark]
        others += [label for label in space.elements if space.shown(label) in labels]
        return Labels(labels, others) if others else labels

    def _labels(self, marks: Any) -> list[str]:
        return list(itertools.compress(self._space.labels, marks))


def interior(space: ParameterSpace, theta: Vector) -> np.ndarray:
    """The parameters that are not on a bound. A singular matrix is on one as a whole."""
    inside = ~np.asarray(space.on_bound(theta))
    for block in space.bounds.matrices:
        inside[..., block.span] = inside[..., block.span].all(axis=-1, keepdims=True)
    return inside
