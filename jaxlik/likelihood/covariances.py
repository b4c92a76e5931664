"""S, q and the expected information of one data set, in the way that its family takes them."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.packing import Packed
from jaxlik.likelihood.compiled_model import CompiledModel, on_host
from jaxlik.likelihood.objective import Sums
from jaxlik.likelihood.unit_sums import Padded, PaddedRows
from jaxlik.numerics.machine import current_device, usable_cores
from jaxlik.numerics.shapes import Matrix, Truth, Vector

T = TypeVar("T")

_JACKKNIFE_GROUPS = 30

# A test, and the two ends of its bridge, each at the constrained fit's draws too.
_REMEMBERED_POINTS = 6


@dataclass(frozen=True, eq=False)
class Draws:
    """Outcomes drawn at the estimate, a (1, draws, ...) array for each unit, scored there."""

    outcomes: list[Array]
    loglik: np.ndarray  # (units, draws)
    score: np.ndarray  # (units, draws, parameters)
    kept: Any = field(default_factory=lambda: slice(None))
    elsewhere: dict[tuple[str, bytes], Any] = field(default_factory=dict)

    @np.errstate(all="ignore")
    def covariance(self, values: np.ndarray) -> np.ndarray:
        """Of the score with `values`, summed over the units."""
        score, values = (each[:, self.kept] for each in (self.score, values))
        score, values = (each - each.mean(axis=1, keepdims=True) for each in (score, values))
        return np.tensordot(score, values, ([0, 1], [0, 1])) / values.shape[1]


class Covariances(ABC):
    """A method whose name ends in `each` takes a row for each data set, and works on the `wanted`.

    Its results for the other rows mean nothing.
    """

    support_moves = False  # with the parameters, which is then why there are no S and q

    def prepare(self, theta: Vector, padded: Padded) -> None:  # noqa: B027
        """Start compiling."""

    def draw(self, hat: Vector, padded: Padded) -> Draws | None:
        """What is worked out once for an estimate, and passed to the other methods."""
        return None

    def at_estimate(self, hat: Vector, padded: Padded) -> tuple[Matrix, Draws | None]:
        """The expected information, and the draws that it comes from."""
        draws = self.draw(hat, padded)
        return self.information(hat, padded, draws, is_hat=True), draws

    def at_estimate_each(self, hat: Vector, rows: PaddedRows, wanted: Truth) -> tuple[Matrix, Any]:
        return _stacked(lambda row: self.at_estimate(hat[row], rows[row]), wanted)

    def information_each(
        self, tilde: Vector, rows: PaddedRows, draws: Any, wanted: Truth
    ) -> Matrix:
        def of(row: int) -> Matrix:
            return self.information(tilde[row], rows[row], _of_row(draws, row), is_hat=False)

        return _stacked(of, wanted)

    def skovgaard_each(
        self, hat: Vector, tilde: Vector, rows: PaddedRows, draws: Any, wanted: Truth
    ) -> tuple[Matrix, Vector]:
        def of(row: int) -> tuple[Matrix, Vector]:
            return self.skovgaard(hat[row], tilde[row], rows[row], _of_row(draws, row))

        return _stacked(of, wanted)

    @abstractmethod
    def information(self, theta: Vector, padded: Padded, draws: Any, is_hat: bool) -> Matrix: ...

    @abstractmethod
    def skovgaard(
        self, hat: Vector, tilde: Vector, padded: Padded, draws: Any
    ) -> tuple[Matrix, Vector]: ...

    def jackknife(self, draws: Any) -> list[Draws]:
        """The draws with each of several groups left out; none if there is no Monte Carlo error."""
        return []


class Differentiated(Covariances):
    """By differentiating K."""

    def __init__(self, model: CompiledModel) -> None:
        objective = self._objective = model.objective
        summed = functools.partial(
            model.summed,
            function=lambda thetas, data: objective.skovgaard_sums(thetas[0], thetas[1], data),
            source=lambda theta, data: objective.expected_loglik(2 * theta, theta, data),
        )
        self._skovgaard = summed("skovgaard", point=itemgetter(1))
        self._whole = summed("whole sums") if objective.first_pass else self._skovgaard

    def prepare(self, theta: Vector, padded: Padded) -> None:
        self._skovgaard.prepare(Packed.row((theta, theta)), padded)

    def information(self, theta: Vector, padded: Padded, draws: Any, is_hat: bool) -> Matrix:
        return self.skovgaard(theta, theta, padded, draws)[0]

    def skovgaard(
        self, hat: Vector, tilde: Vector, padded: Padded, draws: Any
    ) -> tuple[Matrix, Vector]:
        sums = self._skovgaard(Packed.row((hat, tilde)), padded).fetch()
        return self._objective.skovgaard_from(sums, hat, tilde)

    def sums(self, hat: Vector, tilde: Vector, padded: Padded) -> Sums:
        """All that S and q come from, with nothing spared by a first pass."""
        return self._whole(Packed.row((hat, tilde)), padded).fetch()

    def at_estimate_each(self, hat: Vector, rows: PaddedRows, wanted: Truth) -> tuple[Matrix, Any]:
        return self.skovgaard_each(hat, hat, rows, None, wanted)[0], None

    def skovgaard_each(
        self, hat: Vector, tilde: Vector, rows: PaddedRows, draws: Any, wanted: Truth
    ) -> tuple[Matrix, Vector]:
        chosen, place = _chosen(wanted)
        found = self._skovgaard.each(
            Packed.of((hat, tilde)).part(chosen), (rows[row] for row in chosen)
        )
        return self._objective.skovgaard_from(found.part(place).unpack(), hat, tilde)


class Drawn(Covariances):
    """By Monte Carlo. The log-density may be costly, so no draw is scored twice at one point."""

    def __init__(self, model: CompiledModel) -> None:
        objective = model.objective
        self._draws = objective.family.expectations.draws
        self._outcomes = Kernel(lambda theta, i, padded: objective.outcomes(theta, padded.unit(i)))
        self._scores = model.kernel(
            "scores",
            lambda theta, y, index, padded: objective.score_each(theta, y, padded.unit(index)),
            objective.loglik,
        )

    def prepare(self, theta: Vector, padded: Padded) -> None:
        first, unit = np.int64(0), padded.data.y.shape[1:]
        self._scores.prepare(theta, np.zeros((1, self._draws, *unit)), first, padded)
        self._outcomes.prepare(theta, first, padded)

    def draw(self, hat: Vector, padded: Padded) -> Draws:
        outcomes = [self._outcomes(hat, index, padded) for index in np.arange(int(padded.units))]
        return Draws(outcomes, *self.score(hat, outcomes, padded))

    def information(self, theta: Vector, padded: Padded, draws: Draws, is_hat: bool) -> Matrix:
        if not is_hat:
            own = _remembered(draws, "drawn", theta, functools.partial(self.draw, theta, padded))
            draws = replace(own, kept=draws.kept)
        return draws.covariance(draws.score)

    def skovgaard(
        self, hat: Vector, tilde: Vector, padded: Padded, draws: Draws
    ) -> tuple[Matrix, Vector]:
        scored = functools.partial(self.score, tilde, draws.outcomes, padded)
        loglik, score = _remembered(draws, "scored", tilde, scored)
        with np.errstate(all="ignore"):
            return draws.covariance(score), draws.covariance(draws.loglik - loglik)

    def jackknife(self, draws: Draws) -> list[Draws]:
        group = np.arange(draws.loglik.shape[1]) % _JACKKNIFE_GROUPS
        return [replace(draws, kept=group != left_out) for left_out in np.unique(group)]

    def score(
        self, theta: Vector, outcomes: list[Array], padded: Padded
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood and the score of each unit's outcomes."""
        device = current_device()

        def of_units(units: np.ndarray) -> list[Any]:
            with jax.default_device(device):
                return on_host([self._scores(theta, outcomes[i], i, padded) for i in units])

        # One unit's draws do not fill two cores.
        shares = np.array_split(np.arange(len(outcomes)), usable_cores())
        with ThreadPoolExecutor(len(shares)) as pool:
            loglik, score = zip(*itertools.chain(*pool.map(of_units, shares)), strict=True)
        return np.concatenate(loglik), np.concatenate(score)


class Unavailable(Covariances):
    """A log-density alone, or a moving support, gives only the observed information."""

    def __init__(self, model: CompiledModel) -> None:
        self._model = model
        self.support_moves = model.objective.family.expectations.support_moves

    def information(self, theta: Vector, padded: Padded, draws: Any, is_hat: bool) -> Matrix:
        return self._model.expand(theta, padded)[0].information

    def skovgaard(
        self, hat: Vector, tilde: Vector, padded: Padded, draws: Any
    ) -> tuple[Matrix, Vector]:
        return np.full((len(hat), len(hat)), np.nan), np.full(len(hat), np.nan)


def covariances_of(model: CompiledModel) -> Covariances:
    expectations = model.objective.family.expectations
    if not expectations.available:
        return Unavailable(model)
    return Drawn(model) if expectations.draws else Differentiated(model)


def _chosen(wanted: Truth) -> tuple[list[int], np.ndarray]:
    """The rows to compute, at least one, and where each row finds its result among theirs."""
    return np.flatnonzero(wanted).tolist() or [0], np.maximum(np.cumsum(wanted) - 1, 0)


def _stacked(of_row: Callable[[int], T], wanted: Truth) -> T:
    chosen, place = _chosen(wanted)
    return jax.tree.map(lambda *each: np.array(each)[place], *map(of_row, chosen))


def _of_row(draws: Any, row: int) -> Draws | None:
    return None if draws is None else draws[row]


def _remembered(draws: Draws, kind: str, theta: Vector, compute: Any) -> Any:
    key = (kind, np.asarray(theta).tobytes())
    if (found := draws.elsewhere.pop(key, None)) is None:
        found = compute()
    draws.elsewhere[key] = found
    for oldest in list(draws.elsewhere)[:-_REMEMBERED_POINTS]:
        draws.elsewhere.pop(oldest, None)
    return found
