"""How a family's expectations are taken, and what follows from that."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Expectations:
    """K in closed form. Other ways of taking it change these fields."""

    cheap: bool = True  # the log-density is, so scattered starts can be made at every value
    scoring: bool = True  # K is cheap enough for every step of Fisher scoring
    draws: int = 0  # outcomes drawn for each unit, which give a Monte Carlo error
    centred: bool = False  # K is measured from the truth, so K(a, a) needs no computing
    available: bool = True  # if not, the observed information stands in, and there is no r*

    def streams(self, shape: tuple[int, ...]) -> np.ndarray | None:
        """The number of each unit's random stream, if any is needed."""
        return np.broadcast_to(np.arange(shape[-1]), shape) if self.draws else None


CLOSED_FORM = Expectations()
BY_QUADRATURE = Expectations(scoring=False, centred=True)
UNAVAILABLE = Expectations(scoring=False, available=False)


def by_draws(draws: int) -> Expectations:
    return Expectations(cheap=False, scoring=False, draws=draws)
