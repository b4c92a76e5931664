"""The self-check, simulated models, and likelihoods without a maximum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlik as jl

Y = np.array([3.1, 0.9, 5.6, 2.2, 7.9, 1.4, 4.3])
FAULTS = ["none", "shifted", "too wide", "wrong shape", "constant", "nan", "unnormalised", "frozen"]


def has(x, fault):
    return x["fault"] == FAULTS.index(fault)


def logpdf(p, x, y):
    mean = jnp.where(has(x, "frozen"), (p["mu"] + jax.lax.stop_gradient(p["mu"])) / 2, p["mu"])
    constant = jnp.where(has(x, "unnormalised"), 0.0, jnp.log(p["sd"]))
    return -0.5 * ((y - mean) / p["sd"]) ** 2 - constant


def sample(key, p, x):
    z = jax.random.normal(key)
    faults = {"shifted": z + 0.1, "too wide": 1.05 * z, "constant": 0.0, "wrong shape": jnp.sign(z)}
    faults["nan"] = jnp.where(z > 3, jnp.nan, z)
    return p["mu"] + p["sd"] * jnp.select([has(x, f) for f in faults], list(faults.values()), z)


# A covariate chooses the fault, so that all share one compiled model.
NORMAL = jl.CustomModel({"mu": jl.real(0.0), "sd": jl.positive(1.0)}, logpdf, sample, draws=1000)


def normal(fault="none"):
    return NORMAL.likelihood(Y, {"fault": np.full(len(Y), float(FAULTS.index(fault)))})


def S(hat, tilde):
    shift = hat[0] - tilde[0]
    return len(Y) * np.array([[tilde[1], 2 * shift], [0, 2 * hat[1]]]) / tilde[1] ** 3


def test_a_right_model_passes_with_z_scores_of_the_right_size():
    lik = normal()
    reports = [jl.self_check(lik, seed=seed, draws=1000) for seed in range(12)]
    assert all(reports)
    # Each entry shows the largest of three z-scores, whose mean square would be 2.1 if normal.
    z = [entry.z for report in reports for entry in report.entries if not np.isnan(entry.z)]
    assert 0.8 < np.mean(np.square(z)) < 2.5
    assert "simulated" in reports[0].notes[1]


@pytest.mark.parametrize(
    ("fault", "entry"),
    [
        ("shifted", "bartlett_1[mu]"),
        ("too wide", "bartlett_1[sd]"),
        ("wrong shape", "tilt"),
        ("constant", "bartlett_2[mu, mu]"),
        ("nan", "bartlett_1[mu]"),
        ("frozen", "score[mu]"),
    ],
)
def test_a_faulty_model_fails(fault, entry):
    report = jl.self_check(normal(fault), draws=4000)
    assert entry in [finding.name for finding in report.findings]


def test_a_density_without_its_normalising_constant_fails():
    assert not jl.self_check(normal("unnormalised"), draws=1000)


def test_formulas_are_compared_with_simulated_values_within_their_error():
    lik = normal()
    for seed in range(10):
        report = jl.check(
            lik, S=S, expected_information=lambda t: S(t, t), seed=seed, points=3, draws=2000
        )
        report.assert_ok()
    assert "Monte Carlo estimate" in report.notes[0]
    (finding,) = jl.check(lik, S=lambda h, t: S(h, t) * [[1, 1], [1, 1.2]]).findings
    assert (finding.name, finding.slip) == ("S[sd, sd]", "factor")
    assert finding.z > 5
    swapped = jl.check(lik, S=lambda h, t: S(t, h), draws=4000)
    assert {finding.slip for finding in swapped.findings} == {"swap"}


def test_the_score_of_a_simulated_model_is_still_exact():
    def score(theta):
        z = (Y - theta[0]) / theta[1]
        return np.array([z.sum(), np.sum(z**2 - 1)]) / theta[1]

    assert jl.check(normal(), score=score).notes == ()
    assert not jl.check(normal(), score=lambda theta: score(theta) * 1.00001)


def test_a_broken_sampler_gives_nothing_to_compare_with():
    with pytest.raises(jl.InputError, match="self_check"):
        jl.check(normal("nan"), S=S, points=2, draws=2000)


def test_without_a_sampler_the_expected_density_is_still_checked():
    model = jl.CustomModel(
        {"rate": jl.positive(1.0)},
        logpdf=lambda p, x, y: jnp.log(p["rate"]) - p["rate"] * y,
        expected_logpdf=lambda truth, p, x: jnp.log(p["rate"]) - x["c"] * p["rate"] / truth["rate"],
    )
    right, wrong = (model.likelihood(Y, {"c": np.full(len(Y), c)}) for c in (1.0, 1.01))
    report = jl.self_check(right)
    assert report.ok
    assert "no sampler" in report.notes[0]
    assert "bartlett_1[rate]" in [finding.name for finding in jl.self_check(wrong).findings]
    assert jl.check(right, expected_information=lambda theta: len(Y) / theta[0] ** 2)


POISSON = jl.PoissonModel(
    {"b": jl.real([0.0, 0.0])}, mean=lambda p, x: jnp.exp(p["b"][0] + p["b"][1] * x["x"])
)


@pytest.mark.parametrize(
    ("y", "x"),
    [
        ([2, 3, 6, 7, 8, 15], np.arange(1990, 1996)),
        ([1e8, 1.1e8, 1.2e8, 1.3e8, 1.4e8, 1.5e8], np.arange(6)),
        ([0, 0, 0, 3, 4, 2], [0, 0, 0, 1, 1, 1]),
        ([0, 0, 0, 0, 0, 0], np.arange(6)),
    ],
    ids=["uncentred year", "large counts", "a group without events", "no events"],
)
def test_poisson_regression(y, x):
    X = np.c_[np.ones(6), x]
    lik = POISSON.likelihood(y, {"x": X[:, 1]})

    def information(theta):
        return X.T @ (np.exp(X @ theta)[:, None] * X)

    def score(theta):
        return X.T @ (y - np.exp(X @ theta))

    right = {
        "score": score,
        "observed_information": information,
        "S": lambda hat, tilde: information(hat),
        "q": lambda hat, tilde: information(hat) @ (hat - tilde),
    }
    for seed in range(100):
        jl.check(lik, **right, points=2, seed=seed).assert_ok()
    wrong = jl.check(
        lik, S=lambda hat, tilde: information(tilde), score=lambda t: score(t) * [1, 2]
    )
    assert {f.name: f.slip for f in wrong.findings if "b[0]" not in f.name} == {
        "score[b[1]]": "factor",
        "S[b[1], b[1]]": "swap",
    }
    jl.self_check(lik, draws=1000).assert_ok()
