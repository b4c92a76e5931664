import dataclasses
import math

import pytest

from jaxlik.inference import chunk


@pytest.fixture
def use(monkeypatch):
    """Chooses the kernels: "quick", "tuned", or those of an "accelerator" with a little memory."""

    def choose(kind):
        monkeypatch.setattr(chunk, "_WORTH_TUNING", math.inf if kind == "quick" else 0.0)
        memory = 10**8 if kind == "accelerator" else 0
        monkeypatch.setattr("jaxlik.numerics.machine.LAUNCH_MEMORY_ON_A_CPU", memory)

    narrow = dataclasses.replace(chunk.ON_ACCELERATOR, lanes=256, block=1024)
    monkeypatch.setattr(chunk, "ON_ACCELERATOR", narrow)
    return choose
