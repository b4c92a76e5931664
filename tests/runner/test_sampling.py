import math
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxlik.numerics import sampling
from jaxlik.toolkit import sample_binomial, sample_poisson

DRAWS = 400_000
KEY = jax.random.key(20)


def assert_fits(draws, law):
    """Chi-squared test on up to 200 bins of about equal probability, and on the last digit."""
    draws = np.asarray(draws)
    assert np.array_equal(draws, np.floor(draws))
    z = stats.norm.ppf(np.r_[1e-4, 1e-3, np.linspace(0.005, 0.995, 199), 1 - 1e-3, 1 - 1e-4])
    edges = np.unique(np.floor(law.mean() + law.std() * z))
    # SciPy's distribution functions lose their tails at huge means, where the normal law's
    # error is under 1e-3 of any bin.
    huge = law.var() > 1e8
    below = stats.norm.cdf(edges + 0.5 - law.mean(), 0, law.std()) if huge else law.cdf(edges)
    keep = np.minimum(below, 1 - below) * draws.size > 10
    expected = np.diff(np.r_[0, below[keep], 1]) * draws.size
    observed = np.bincount(np.searchsorted(edges[keep], draws), minlength=expected.size)
    assert stats.chisquare(observed, expected).pvalue > 1e-4
    if law.std() > 100:
        assert stats.chisquare(np.bincount((draws % 10).astype(int))).pvalue > 1e-4


@pytest.mark.parametrize(
    "mean", [0.01, 0.7, 4, 9.999, 10, 10.6, 14.3, 37.5, 1234.5, 1e6, 1e8, 1e12 + 0.4, 1e15]
)
def test_poisson_fits_its_distribution(mean):
    key = jax.random.fold_in(KEY, hash(mean) % 2**31)
    assert_fits(sample_poisson(key, np.full(DRAWS, float(mean))), stats.poisson(mean))


@pytest.mark.parametrize(
    ("trials", "prob"),
    [
        *[(1, 0.3), (7, 0.9), (19, 0.5), (20, 0.5), (25, 0.58), (100, 0.0999), (100, 0.1)],
        *[(5000, 0.37), (1e9, 1 - 2e-8), (1e15, 3e-15), (1e15, 2e-14), (2e15, 0.5), (9e15, 0.1)],
    ],
)
def test_binomial_fits_its_distribution(trials, prob):
    key = jax.random.fold_in(KEY, hash((trials, prob)) % 2**31)
    draws = sample_binomial(key, np.full(DRAWS, float(trials)), float(prob))
    assert_fits(draws, stats.binom(int(trials), prob))


def test_probabilities_match_high_precision_arithmetic():
    def exact(count, mean):
        with localcontext(prec=60):
            k, mean = Decimal(count), Decimal(mean)
            if count < 2000:
                return float((-mean).exp() * mean**k / math.factorial(count))
            stirling = (k + Decimal("0.5")) * k.ln() - k + 1 / (12 * k) - 1 / (360 * k**3)
            return float((k * mean.ln() - mean - stirling).exp()) / math.sqrt(2 * math.pi)

    pairs = [(count, mean) for mean in (10.0, 17.3) for count in range(70)]
    for mean in (300.5, 1e5, 1e10 + 0.25, 1e15):
        pairs += [(int(mean + z * mean**0.5), mean) for z in range(-8, 9)]
    count, mean = np.array(pairs).T
    computed = jax.jit(sampling._poisson_pmf)(count, mean, count - mean)
    np.testing.assert_allclose(computed, [exact(*pair) for pair in pairs], rtol=1e-12)


def test_the_hats_cover_the_probabilities():
    """Rejection is exact only if no proposal's acceptance probability exceeds 1."""
    u = np.linspace(-0.5, 0.5, 4001)[1:-1, None]
    mean = np.r_[np.linspace(10, 40, 121), np.geomspace(40, 1e6, 40)]
    transform = jax.jit(sampling._transform)

    a, b, scale = jax.jit(sampling._poisson_hat)(mean)
    count, _, hat = map(np.asarray, transform(u, a, b, mean, 0.43))
    assert 0.99 < np.max(stats.poisson.pmf(count, mean) / (np.asarray(scale) * hat)) <= 1

    for p in (0.5, 0.3, 0.001):
        n = np.ceil(mean / p)
        a, b, scale = jax.jit(sampling._binomial_hat)(n * p, p)
        count, _, hat = map(np.asarray, transform(u, a, b, n * p, 0.5))
        relative = stats.binom.pmf(count, n, p) / stats.binom.pmf(np.floor((n + 1) * p), n, p)
        assert 0.98 < np.max(relative / (np.asarray(scale) * hat)) <= 1


def test_the_generator_is_splitmix64():
    first = sampling._splitmix(np.uint64(0), np.arange(1, 4))
    assert first.tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


def test_mixed_means_are_drawn_independently():
    mean = 10 ** np.random.default_rng(1).uniform(-1, 8, DRAWS)
    z, other = ((sample_poisson(key, mean) - mean) / mean**0.5 for key in jax.random.split(KEY))
    z, other = np.asarray(z), np.asarray(other)
    assert abs(z.mean()) < 4 / DRAWS**0.5
    assert z.var() == pytest.approx(1, abs=0.015)
    for partner in (other, np.roll(z, 1), np.roll(z, 2), np.roll(z, 128)):
        assert abs(np.mean(z * partner)) < 4 / DRAWS**0.5


def test_limits_and_invalid_input():
    nan, inf = np.nan, np.inf
    mean = np.array([0, 1e-300, nan, inf, -inf, -1])
    np.testing.assert_array_equal(sample_poisson(KEY, mean), [0, 0, nan, nan, nan, nan])
    trials, prob, expected = np.array(
        [
            *[(0, 0.5, 0), (50, 0, 0), (50, 1, 50), (1e15, 1, 1e15), (nan, 0.5, nan)],
            *[(inf, 0.5, nan), (-1, 0.5, nan), (2.5, 0.5, nan), (50, nan, nan)],
            *[(50, 1.1, nan), (50, -0.1, nan), (50, inf, nan)],
        ]
    ).T
    np.testing.assert_array_equal(sample_binomial(KEY, trials, prob), expected)


def test_vmap_gives_the_draws_of_a_loop():
    keys = jax.random.split(KEY, (5, 7))
    mean = np.array([0.5, 3, 12, 200, 1e6, 1e12])
    over_keys = jax.vmap(sample_poisson, (0, None))
    batched = jax.jit(jax.vmap(over_keys, (0, None)))(keys, mean)
    assert batched.dtype == jnp.float64
    np.testing.assert_array_equal(batched, [[sample_poisson(k, mean) for k in row] for row in keys])


def test_shapes_broadcast_and_counts_have_no_gradient():
    trials = np.ones((3, 1), int)
    assert jax.eval_shape(sample_binomial, KEY, trials, np.ones(4)).shape == (3, 4)
    assert jax.eval_shape(sample_poisson, KEY, np.ones(0)).shape == (0,)
    value, slope = jax.jit(jax.value_and_grad(lambda m: m * sample_poisson(KEY, m)))(16.0)
    assert slope == value / 16 > 0


def test_samplers_lower_for_cuda_without_callbacks():
    def both(key, mean):
        return sample_binomial(key, sample_poisson(key, mean), 0.3)

    module = jax.export.export(jax.jit(both), platforms=["cuda"])(KEY, np.ones(500)).mlir_module()
    assert "stablehlo.while" in module
    assert "stablehlo.custom_call" not in module
