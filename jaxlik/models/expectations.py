"""How a family's expectations are taken, and what follows from that."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Expectations:
    """K in closed form. Other ways of taking it change these fields."""

    cheap: bool = True  # the log-density is, so scattered starts can be made at every value
    scoring: bool = True  # K is cheap enough for every step of Fisher scoring
    draws: int = 0  # outcomes drawn for each unit, which give a Monte Carlo error
    centred: bool = False  # K is measured from the truth, so K(a, a) needs no computing
    available: bool = True  # if not, the observed information stands in, and there is no r*
    support_moves: bool = False  # with the parameters, which is why K is not available
    forgoes_draws: bool = False  # for that reason. Chunks keep their size, and so their streams

    def searches_thoroughly(self, asked: bool = False) -> bool:
        """Of many data sets. Beside the draws of a Monte Carlo family, more starts cost little."""
        return bool(asked or self.draws)

    def streams(self, shape: tuple[int, ...]) -> np.ndarray | None:
        """The number of each unit's random stream, if any is needed."""
        return np.broadcast_to(np.arange(shape[-1]), shape) if self.draws else None


CLOSED_FORM = Expectations()
BY_QUADRATURE = Expectations(scoring=False, centred=True)
UNAVAILABLE = Expectations(scoring=False, available=False)


def by_draws(draws: int) -> Expectations:
    return Expectations(cheap=False, scoring=False, draws=draws)


def on_moving_support(otherwise: Expectations) -> Expectations:
    """K is infinite wherever the truth gives outcomes that the other point rules out."""
    return replace(UNAVAILABLE, support_moves=True, forgoes_draws=bool(otherwise.draws))
