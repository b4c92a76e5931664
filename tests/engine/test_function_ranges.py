"""The ends of a function's range: as limits, as null values and as estimates."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import SAMPLE, VARIANCES, normal, random_effects
from scipy import optimize, stats

import jaxlik as jl
from jaxlik.inference.testing.methods import METHOD_NAMES
from jaxlik.likelihood.constraints.ranges import Survey
from jaxlik.models.parameters import ParameterSpace

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

INF = math.inf
SPACE = ParameterSpace(
    {
        "b": jl.real([1.0, 1.0]),
        "a": jl.nonnegative([1.0] * 6),
        "s": jl.positive(1.0),
        "w": jl.bounded(0.5, 0, 1),
        "G": jl.covariance(np.eye(3)),
    }
)


def outline(function, estimate=SPACE.start):
    survey = Survey(lambda theta: function(SPACE.unpack(theta)), SPACE)
    return survey.outline(estimate[None], np.full((1, SPACE.size), 0.3))


RANGES = {
    "a share": (lambda p: p["a"][0] / (p["a"][0] + p["s"]), (0, 1)),
    "a percentage": (lambda p: 100 * p["a"].sum() / (p["a"].sum() + p["s"]), (0, 100)),
    "a matrix's share": (lambda p: p["G"][0, 0] / (p["G"][0, 0] + p["s"]), (0, 1)),
    "a ratio of variances": (lambda p: p["a"][1] / p["s"], (0, INF)),
    "a total variance": (lambda p: p["a"][1] + p["s"], (0, INF)),
    "a correlation": (lambda p: p["G"][0, 2] / jnp.sqrt(p["G"][0, 0] * p["G"][2, 2]), (-1, 1)),
    "a difference's variance": (lambda p: p["G"][0, 0] + p["G"][1, 1] - 2 * p["G"][0, 1], (0, INF)),
    "a standard deviation": (lambda p: jnp.sqrt(p["G"][1, 1]), (0, INF)),
    "a probability": (lambda p: jax.nn.sigmoid(p["b"][0] + 3 * p["b"][1]), (0, 1)),
    "an odds": (lambda p: p["w"] / (1 - p["w"]), (0, INF)),
    "an irrational end": (lambda p: jnp.exp(p["w"]), (1, math.e)),
    "an angle": (lambda p: jnp.arctan2(*p["b"]), (-math.pi, math.pi)),
    "a logarithm": (lambda p: jnp.log(p["s"]), (-INF, INF)),
    "a ratio": (lambda p: p["b"][0] / p["b"][1], (-INF, INF)),
    "a regression slope": (lambda p: p["G"][0, 1] / p["G"][0, 0], (-INF, INF)),
    "tiny units": (lambda p: 1e-20 * (p["b"][0] - p["b"][1]), (-INF, INF)),
    "a large origin": (lambda p: 1e9 + p["b"][0], (-INF, INF)),
}


@pytest.mark.parametrize("name", RANGES)
def test_the_range_is_found(name):
    function, expected = RANGES[name]
    assert outline(function).range == pytest.approx(expected, rel=1e-15, abs=0)


def test_what_happens_only_near_the_estimate_counts():
    def with_a_bump(p):
        return jnp.tanh(p["b"][0]) + 5 * jnp.exp(-((p["b"][0] - 1e7) ** 2))

    assert outline(with_a_bump).range == (-1, 1)
    near_it = outline(with_a_bump, SPACE.pack({"b": [1e7 + 1, 0]}, SPACE.start, np))
    assert (near_it.range, near_it.sole) == ((-1, INF), None)


def test_only_a_monotone_function_of_one_parameter_has_a_stand_in():
    assert outline(lambda p: 1 / p["s"]).sole == (SPACE.index("s"), -1)
    assert outline(lambda p: jnp.exp(p["b"][1])).sole == (1, 1)
    others = (lambda p: p["b"][0] ** 2, lambda p: 1 / p["b"][0], lambda p: p["s"] + 1e-9 * p["w"])
    assert [outline(function).sole for function in others] == [None] * 3


GROUPS, SIZE = 6, 4
one_way = jl.RandomInterceptModel(
    {"mu": jl.real(0.0), "a": jl.nonnegative(1.0), "s2": jl.positive(1.0)},
    mean=lambda p, x: jnp.full(SIZE, p["mu"]),
    within=lambda p, x: p["s2"],
    between=lambda p, x: p["a"],
)


def share(p):
    return p["a"] / (p["a"] + p["s2"])


def with_f_ratio(ratio):
    within = np.random.default_rng(1).normal(size=(GROUPS, SIZE))
    within -= within.mean(axis=1, keepdims=True)
    between = np.linspace(-1, 1, GROUPS)
    between *= np.sqrt(ratio * within.var(axis=1, ddof=1).mean() / (SIZE * between.var(ddof=1)))
    return within + between[:, None]


def exact_limits(ratio):
    """From the F distribution of the mean squares' ratio, divided by 1 + SIZE a / s2."""
    inflation = ratio / stats.f.ppf([0.975, 0.025], GROUPS - 1, GROUPS * (SIZE - 1))
    return np.maximum((inflation - 1) / (inflation - 1 + SIZE), 0)


@pytest.mark.parametrize("ratio", [1.25, 2.5, 8.0, 400.0])
def test_an_intraclass_correlation_has_nearly_its_exact_limits(ratio):
    fit = one_way.fit(with_f_ratio(ratio))
    interval, exact = fit.interval(share), exact_limits(ratio)
    assert interval == pytest.approx(exact, abs=0.01)
    assert interval.flags == (("lower_on_bound",) if exact[0] == 0 else ())
    assert (interval.lower == 0) == (exact[0] == 0)
    of_variance = one_way.fit(with_f_ratio(ratio))
    of_variance.interval("a")
    spent = [
        each._curve(interest)[0].profile.search.evaluations
        for each, interest in ((fit, share), (of_variance, "a"))
    ]
    assert spent[0] < 5 * spent[1]


def test_a_share_that_is_estimated_at_zero():
    y = with_f_ratio(0.6)
    fit = one_way.fit(y)

    def deviance(value):
        inflation = 1 + SIZE * value / (1 - value)
        squares = np.sum(y.var(axis=1)) + GROUPS * y.mean(axis=1).var() / inflation
        return GROUPS * np.log(inflation) + y.size * np.log(squares)

    upper = optimize.brentq(lambda v: deviance(v) - deviance(0) - stats.chi2.ppf(0.95, 1), 0, 0.99)
    assert fit.interval(share, method="r") == pytest.approx((0, upper), abs=1e-8)
    assert fit.interval(share).lower == 0
    assert "interest_on_bound" in fit.test(share, 0.3).rstar_boundary.flags


@pytest.mark.parametrize("ratio", [0.6, 1.2001, 3.0])
@pytest.mark.parametrize(
    ("function", "null", "sign"),
    [(share, 0.0, 1), (lambda p: 1 - share(p), 1.0, -1)],
    ids=["share", "rest"],
)
def test_a_test_at_the_end_is_that_of_the_variance(ratio, function, null, sign):
    fit = one_way.fit(with_f_ratio(ratio))
    test, of_variance = fit.test(function, null), fit.test("a", 0.0)
    for method in METHOD_NAMES[1:]:
        found, expected = test.statistics[method], of_variance.statistics[method]
        assert found.statistic == pytest.approx(sign * expected.statistic, nan_ok=True)
        assert found.flags == expected.flags
    assert "null_on_bound" in [note.code for note in test.notes]


def test_a_batch_agrees_at_the_end():
    y = np.stack([with_f_ratio(ratio) for ratio in (0.6, 2.5, 8.0)])
    batch = one_way.fit_batch(y, interest=share, null=0.0, intervals="rstar_guarded")
    for row, fit in enumerate(map(one_way.fit, y)):
        expected = fit.test("a", 0.0).rstar_guarded.statistic
        assert batch.statistics["rstar_guarded"][row] == pytest.approx(expected, abs=1e-8)
        limits = batch.lower["rstar_guarded"][row], batch.upper["rstar_guarded"][row]
        assert limits == pytest.approx(fit.interval(share), abs=1e-8)


@pytest.mark.parametrize("spread", [1.0, 0.5, 0.1], ids=["clear of 0", "near 0", "at 0"])
@pytest.mark.parametrize("method", METHOD_NAMES[1:])
def test_a_standard_deviation_has_the_roots_of_the_variance_s_limits(spread, method):
    fit = random_effects.fit(spread * SAMPLE, {"v": VARIANCES})
    expected = np.sqrt(fit.interval("tau2", method=method))
    found = fit.interval(lambda p: jnp.sqrt(p["tau2"]), method=method)
    assert found == pytest.approx(expected, rel=1e-7, nan_ok=True)


def test_a_batch_tests_a_standard_deviation_at_zero():
    y, v = np.stack([spread * SAMPLE for spread in (1.0, 0.5, 0.1)]), {"v": VARIANCES}
    found, expected = (
        random_effects.fit_batch(y, shared=v, interest=interest, null=0.0)
        for interest in (lambda p: jnp.sqrt(p["tau2"]), "tau2")
    )
    assert not found.failed.any()
    assert found.statistics["rstar_guarded"] == pytest.approx(expected.statistics["rstar_guarded"])


def test_a_stand_in_leaves_the_function_its_own_wald_statistic():
    fit = normal.fit(SAMPLE)
    precision, error = 1 / SAMPLE.var(), np.sqrt(2 / len(SAMPLE)) / SAMPLE.var()
    test = fit.test(lambda p: 1 / p["var"], 0.25)
    assert test.wald.statistic == pytest.approx((precision - 0.25) / error)
    assert test.rstar.statistic == pytest.approx(-fit.test("var", 4.0).rstar.statistic)
    assert test.constrained["var"] == pytest.approx(4.0, rel=1e-14)
