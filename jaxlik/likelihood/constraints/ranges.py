"""The range of a function of interest, where it is one of the usual summaries of a matrix."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxlik.models.parameters import ParameterSpace
from jaxlik.numerics.shapes import Number, Vector

_PROBES = 3


def recognised_range(
    function: Callable[[Vector], Number], space: ParameterSpace
) -> tuple[float, float]:
    """That of a correlation or a standard deviation; the whole line for any other function.

    A function is one of these if it agrees with it at a few arbitrary matrices.
    """
    rng = np.random.default_rng(0)
    for block in space.bounds.matrices:
        roots = rng.normal(size=(_PROBES, block.variables, block.variables))
        matrices = roots @ roots.mT
        # The other parameters move too, so that a function that reads them does not pass.
        thetas = space.start + rng.uniform(0, 0.1, (_PROBES, space.size))
        values = np.array([function(theta) for theta in block.put(thetas, matrices)])
        deviations = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2)).T
        if any(np.allclose(values, each, rtol=1e-12, atol=0) for each in deviations):
            return 0.0, math.inf
        for i, j in itertools.combinations(range(block.variables), 2):
            if np.allclose(values * deviations[i] * deviations[j], matrices[:, i, j], 1e-12, 0):
                return -1.0, 1.0
    return -math.inf, math.inf
