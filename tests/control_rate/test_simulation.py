"""Guolo's simulation design, and the bootstrap on the Hoes data."""

import numpy as np
import pytest

from jaxlik.plugins import control_rate

# Coverage of r, rstar and rstar_boundary, and the share on the bound, from an independent
# prototype with 20,000 data sets a row.
KNOWN = {
    (1, 1.2): (0.843, 0.940, 0.940, 0.00),
    (3, 0.3): (0.855, 0.888, 0.948, 0.44),
    (4, 0.3): (0.879, 0.851, 0.952, 0.62),
}


@pytest.mark.slow
def test_coverage_with_five_studies():
    cells = [control_rate.design(scenario=s, studies=5, tau=tau)[0] for s, tau in KNOWN]
    ratio = control_rate.design(studies=5, outcome="ratio")
    study = control_rate.simulate(cells + ratio, reps=24_000, seed=1)
    for cell, known in zip(study.cells, [*KNOWN.values(), KNOWN[1, 1.2]], strict=True):
        measured = [cell["coverage"][method] for method in ("r", "rstar", "rstar_boundary")]
        assert measured == pytest.approx(known[:3], abs=0.01)
        assert cell["on_boundary"] / cell["reps"] == pytest.approx(known[3], abs=0.015)
        assert cell["failed"] <= 2


# Both tails of r, rstar_guarded and calibrated by (scenario, tau, sigma), from the same prototype
# with 16,000 data sets a row.
TAILS = {
    5: {
        (1, 1.2, 1.0): (0.080, 0.075, 0.033, 0.026, 0.025, 0.022),
        (4, 1.2, 0.3): (0.090, 0.088, 0.022, 0.027, 0.024, 0.024),
        (3, 0.3, 1.0): (0.072, 0.082, 0.018, 0.032, 0.018, 0.025),
        (4, 0.3, 1.0): (0.047, 0.072, 0.014, 0.028, 0.014, 0.019),
    },
    20: {(4, 1.2, 1.5): (0.011, 0.072, 0.008, 0.054, 0.020, 0.024)},
}


@pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
@pytest.mark.parametrize("studies", [5, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_each_tail_with_calibration(studies):
    known, reps = TAILS[studies], 6000
    cells = [
        control_rate.design(scenario=s, studies=studies, tau=t, sigma=g)[0] for s, t, g in known
    ]
    study = control_rate.simulate(cells, reps=reps, calibrate=39, seed=1)
    for cell, expected in zip(study.cells, np.array([*known.values()]), strict=True):
        methods, tails = ("r", "rstar_guarded", "calibrated"), ("error_lower", "error_upper")
        measured = np.array([cell[tail][method] for method in methods for tail in tails])
        se = np.sqrt(expected * (1 - expected) * (1 / reps + 1 / 16_000))
        assert np.all(abs(measured - expected) < 3.5 * se), measured


@pytest.mark.slow
def test_the_command(cli, tmp_path):
    grid = [
        "--scenario",
        "1",
        "--studies",
        "5",
        "--tau",
        "0.5,2",
        "--reps",
        "2000",
        "--calibrate",
        39,
    ]
    result = cli("simulate", "control-rate", *grid, "--plot", tmp_path / "c.svg", "--json").json
    assert [(cell["tau"], cell["reps"]) for cell in result["cells"]] == [(0.5, 2000), (2, 2000)]
    coverage = result["cells"][1]["coverage"]
    assert coverage["wls"] < coverage["r"] < coverage["rstar"]
    assert coverage["calibrated"] == pytest.approx(0.95, abs=0.02)
    assert set(result["seconds"]) == {"compile", "run"}
    assert "Scenario 1" in (tmp_path / "c.svg").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--scenario", "5"], "1, 2, 3 or 4"),
        (["--studies", "2"], "studies must be"),
        (["--tau", "-1"], "tau must be"),
        (["--sigma", "0"], "sigma must be"),
        (["--calibrate", "9"], "39 or more"),
        (["--paper", "--tau", "1"], "--paper"),
    ],
)
def test_bad_options(cli, options, message):
    outcome = cli("simulate", "control-rate", *options)
    assert outcome.code == 2
    assert message in outcome.err


def test_the_papers_grid():
    cells = control_rate.paper_design()
    assert len({tuple(cell.values()) for cell in cells}) == len(cells) == 4 * 3 * (7 + 6) + 3 * 8


@pytest.mark.slow
def test_the_bootstrap_on_hoes(cli):
    result = cli("control-rate", "example:hoes", "--bootstrap", 40_000, "--json").json
    bootstrap = result["tests"]["bootstrap"]
    assert abs(bootstrap["pvalue"] - 2 * 0.0146) < 4 * bootstrap["mc_se"] < 0.006
    assert bootstrap["statistic"] == result["tests"]["r"]["statistic"]
    assert bootstrap["failed"] == 0
