"""Coverage studies and the bootstrap, on a model with exact answers."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import SAMPLE, normal
from scipy import stats

import jaxlik as jl
from jaxlik.plots import coverage_plot

TRUTH, GRID, Z = {"mu": 1.0, "var": 2.0}, {"units": [8]}, stats.norm.ppf(0.975)


def t_test(y, _covariates, null):
    return stats.norm.ppf(stats.t(7).cdf((y.mean(axis=1) - null) / stats.sem(y, axis=1)))


def test_error_rates_match_the_t_distribution():
    study = jl.simulate(normal, "mu", TRUTH, grid=GRID, comparators={"t": t_test}, reps=100_000)
    (cell,) = study.cells
    critical = {"t": stats.t(7).ppf(0.975), "wald": Z * (7 / 8) ** 0.5}
    critical["r"] = np.sqrt(7 * np.expm1(Z**2 / 8))
    assert (cell["reps"], cell["failed"], cell["on_boundary"]) == (100_000, 0, 0)
    for method, t in critical.items():
        tail = stats.t(7).sf(t)
        assert cell["mc_se"][method] == pytest.approx(
            (2 * tail * (1 - 2 * tail) / 1e5) ** 0.5, 0.05
        )
        assert abs(cell["coverage"][method] - (1 - 2 * tail)) < 4 * cell["mc_se"][method]
        for side in ("lower", "upper"):
            assert abs(cell[f"error_{side}"][method] - tail) < 4 * cell[f"mc_se_{side}"][method]
    assert cell["coverage"]["rstar"] == pytest.approx(0.95, abs=0.005)
    assert list(study.to_frame()["method"]) == [
        "t",
        "wald",
        "r",
        "rstar",
        "rstar_boundary",
        "rstar_guarded",
    ]


def test_a_grid_of_parameters_and_the_direction_of_errors():
    study = jl.simulate(
        normal, "var", TRUTH, grid=GRID | {"var": [0.5, 30]}, level=0.9, reps=20_000
    )
    # Wald's upper limit is the estimate times 1 + z sqrt(2 / n).
    too_low = stats.chi2(7).cdf(8 / (1 + stats.norm.ppf(0.95) / 2))
    for cell in study.cells:
        assert cell["error_upper"]["wald"] == pytest.approx(too_low, abs=0.013)
        assert cell["error_lower"]["wald"] < 0.001
    line = coverage_plot(study, "var").get_lines()[1]
    assert list(line.get_xdata()) == [0.5, 30]
    assert list(line.get_ydata()) == [cell["coverage"]["wald"] for cell in study.cells]


def sometimes_broken(key, p, settings):
    for_data, for_fault = jax.random.split(key)
    y = p["mu"] + jax.random.normal(for_data, (8,))
    return jnp.where(jax.random.uniform(for_fault) < settings["share"], jnp.nan, y), {}


def test_failed_and_undefined_replicates_are_counted():
    def undefined_above(y, _covariates, null):
        return np.where(y[:, 0] > null, np.nan, 0.0)

    options = {"generate": sometimes_broken, "comparators": {"half": undefined_above}}
    with pytest.warns(jl.JaxlikWarning, match="fits failed"):
        (cell,) = jl.simulate(normal, "mu", TRUTH, grid={"share": 0.2}, reps=5000, **options).cells
    assert cell["failed"] == pytest.approx(1000, abs=120)
    assert cell["undefined"]["half"] == pytest.approx(2000, abs=150)
    assert (cell["coverage"]["half"], cell["undefined"]["r"]) == (1.0, 0)


@pytest.mark.slow
def test_outcomes_that_are_not_observed(use):
    """With three of eight unseen, by design or by the generator, t has 4 degrees of freedom."""
    use("quick")
    seen = np.arange(8) < 5

    def dropout(key, p, settings):
        mask = jax.random.permutation(jax.random.fold_in(key, 1), seen)
        return jnp.where(mask, p["mu"] + jax.random.normal(key, (8,)), jnp.nan), {}, mask

    def unseen(y, _covariates, null):
        return np.where(np.isnan(y).sum(axis=1) == 3, 0.0, np.nan)

    coverage = 1 - 2 * stats.t(4).sf(Z * (4 / 5) ** 0.5)
    for source in ({"observed": seen}, {"generate": dropout}):
        (cell,) = jl.simulate(
            normal, "mu", TRUTH, comparators={"n": unseen}, reps=500, **source
        ).cells
        assert abs(cell["coverage"]["wald"] - coverage) < 4 * cell["mc_se"]["wald"]
        assert (cell["failed"], cell["undefined"]["n"]) == (0, 0)


def test_the_same_seed_gives_the_same_counts_and_a_folder_keeps_them(tmp_path):
    def run(**options):
        return jl.simulate(normal, "mu", **{"truth": TRUTH, "grid": GRID, "reps": 20_000} | options)

    first = run(workers=1, out=tmp_path / "study")
    assert run(workers=3).cells == first.cells == run(out=tmp_path / "study").cells
    assert run(seed=1).cells != first.cells
    for change in ({"level": 0.9}, {"truth": TRUTH | {"mu": 0.0}}):
        with pytest.raises(jl.InputError, match="settings"):
            run(out=tmp_path / "study", **change)


@pytest.mark.slow
def test_a_study_on_several_devices():
    script = f"""
import json, jax, jaxlik as jl
from common_models import normal
assert jax.device_count() == 2
print(json.dumps(jl.simulate(normal, "mu", {TRUTH}, grid={GRID}, reps=40_000).cells))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=environment, cwd=Path(__file__).parents[1]
    )
    assert json.loads(output) == jl.simulate(normal, "mu", TRUTH, grid=GRID, reps=40_000).cells


@pytest.mark.slow
def test_a_study_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"grid": GRID, "reps": 20_000}
    cluster = distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        remote = jl.simulate(normal, "mu", TRUTH, client=client, **options)
    assert remote.cells == jl.simulate(normal, "mu", TRUTH, **options).cells


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": None}, "number of units"),
        ({"grid": GRID | {"vra": [1]}}, "unknown setting 'vra'.*did you mean 'var'"),
        ({"grid": GRID | {"var": [-1]}}, "var = -1 is outside its range"),
        ({"grid": {"units": [1]}}, "too few units"),
        ({"grid": {"units": []}}, "grid must"),
        ({"grid": GRID | {"reps": [5]}}, "cannot be named 'reps'"),
        ({"truth": {"mu": 0.0}}, "no value was given for the parameter 'var'"),
        ({"generate": lambda key, p, settings: jnp.ones(8)}, "must return the pair"),
        ({"comparators": {"r": t_test}}, "cannot be named 'r'"),
        ({"comparators": {"mine": lambda y, x, null: 0.0}}, "'mine' returned shape"),
        ({"reps": 0}, "reps"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.simulate(normal, "mu", **{"truth": TRUTH, "grid": GRID, "reps": 10} | options)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_the_bootstrap_gives_the_t_test(alternative):
    result = jl.bootstrap(normal.fit(SAMPLE), "mu", 0.4, alternative, reps=50_000)
    exact = stats.ttest_1samp(SAMPLE, 0.4, alternative=alternative).pvalue
    assert abs(result.pvalue - exact) < 4 * result.mc_se < 0.007
    assert (result.reps, result.failed) == (50_000, 0)


def test_a_bootstrap_p_value_is_never_zero():
    assert jl.bootstrap(normal.fit(SAMPLE), "mu", -50.0, reps=99).pvalue == 2 / 100


@pytest.mark.slow
def test_a_function_of_interest_in_a_batch_matches_the_noncentral_t():
    y = np.random.default_rng(8).normal(1.0, 2.0, (200, 8))
    batch = normal.fit_batch(y, interest=lambda p: p["mu"] / p["var"] ** 0.5, null=0.5)
    exact = stats.nct(7, 0.5 * 8**0.5).cdf(y.mean(axis=1) / stats.sem(y, axis=1))
    np.testing.assert_allclose(stats.norm.cdf(batch.statistics["rstar"]), exact, atol=0.01)
