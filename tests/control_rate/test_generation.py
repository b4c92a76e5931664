"""The counts that calibration draws, against the closed forms of their moments."""

import jax
import numpy as np
import pytest

from jaxlik.plugins import control_rate
from jaxlik.plugins.control_rate.generation import count_generator, exposures_of
from jaxlik.plugins.control_rate.simulation import generate

P = {"beta0": -0.5, "beta1": 0.8, "mu": -3.0, "tau2": 0.2, "sigma2": 0.3, "dose": 0.25}
SIZES, DOSE = np.array([[2000.0, 3000.0], [5000.0, 4000.0], [9000.0, 2500.0]]), np.arange(3.0)


def test_replicates_are_counts_with_the_lognormal_means():
    counts = [3, 0, 5], SIZES[:, 0], [4, 2, 7], SIZES[:, 1]
    studies = control_rate.from_counts(*counts, family="poisson", covariates={"dose": DOSE})
    keys = jax.random.split(jax.random.key(0), 20_000)
    y, x = jax.jit(jax.vmap(lambda key: count_generator(studies)(key, P, {})))(keys)
    events = np.exp(y) * SIZES
    np.testing.assert_allclose(events, np.round(events), atol=1e-6)
    np.testing.assert_allclose(np.diagonal(x["gamma"], axis1=2, axis2=3), 1 / events)
    treated = np.exp(-0.5 + 0.25 * DOSE - 0.8 * 3 + (0.2 + 0.8**2 * 0.3) / 2)
    np.testing.assert_allclose(events[..., 0].mean(axis=0), SIZES[:, 0] * treated, rtol=0.02)
    np.testing.assert_allclose(events[..., 1].mean(axis=0), SIZES[:, 1] * np.exp(-2.85), rtol=0.02)


@pytest.mark.parametrize("outcome", ["treated", "ratio"])
def test_a_nested_replicate_keeps_the_exposures(outcome):
    counts = [3, 0, 5], SIZES[:, 0], [4, 2, 0], SIZES[:, 1]
    studies = control_rate.from_counts(*counts, family="poisson", outcome=outcome)
    observed = jax.numpy.asarray(studies.y), {"gamma": jax.numpy.asarray(studies.gamma)}
    y, x = generate(jax.random.key(1), P, {"studies": 3, "outcome": outcome, "observed": observed})
    assert not np.allclose(y, studies.y)
    np.testing.assert_allclose(exposures_of(y, x["gamma"], outcome), SIZES)
