"""How a family's expectations are taken, and what follows from that."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Expectations:
    """K in closed form. Other ways of taking it change these fields."""

    cheap: bool = True  # enough for Fisher scoring, and for scattered climbs at every value
    draws: int = 0  # outcomes drawn for each unit, which give a Monte Carlo error

    def streams(self, shape: tuple[int, ...]) -> np.ndarray | None:
        """The number of each unit's random stream, if any is needed."""
        return np.broadcast_to(np.arange(shape[-1]), shape) if self.draws else None


CLOSED_FORM = Expectations()


def by_draws(draws: int) -> Expectations:
    return Expectations(cheap=False, draws=draws)
