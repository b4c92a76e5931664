import dataclasses
import math

import pytest

from jaxlik.inference import routes
from jaxlik.inference.batch import sizing


@pytest.fixture
def use(monkeypatch):
    """Chooses the kernels: "quick", "tuned", or those of an "accelerator" with a little memory."""

    def choose(kind):
        monkeypatch.setattr(routes, "_WORTH_VECTORISING", math.inf if kind == "quick" else 0.0)
        memory = 10**8 if kind == "accelerator" else 0
        monkeypatch.setattr("jaxlik.numerics.machine.LAUNCH_MEMORY_ON_A_CPU", memory)

    narrow = dataclasses.replace(sizing.ON_ACCELERATOR, lanes=256, block=1024)
    monkeypatch.setattr(sizing, "ON_ACCELERATOR", narrow)
    return choose
