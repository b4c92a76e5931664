"""`jaxlik control-rate`, as a user runs it."""

import os
import subprocess
import sys

import numpy as np
import pytest
from control_rate_oracle import CASES

HOES = CASES["hoes"]
ROWS = list(zip(*HOES["data"].values(), strict=True))


def write(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def test_hoes_shows_the_paper_and_then_the_caution(cli):
    outcome = cli("control-rate", "example:hoes", "--null", 1)
    text = " ".join(outcome.out.split())
    parts = ["0.687", "-2.345", "-1.261", "tau2 is estimated at 0", "unreliable", "gives -1.979"]
    positions = [text.index(part) for part in parts]
    assert outcome.code == 0
    assert positions == sorted(positions)
    assert "warning: tau2 is estimated at 0" in outcome.err


def test_json(cli):
    result = cli("control-rate", "example:bcg", "--json", "--alternative", "less").json
    case = CASES["bcg"]
    assert list(result["estimates"].values()) == pytest.approx(case["mle"])
    assert list(result["tests"]) == ["wls", "wald", "r", "rstar", "rstar_boundary", "rstar_guarded"]
    assert (result["converged"], result["on_boundary"], result["warnings"]) == (True, [], [])
    rstar = result["tests"]["rstar"]
    assert rstar["pvalue"] == pytest.approx(0.004979, abs=1e-6)
    assert [rstar["lower"], rstar["upper"]] == pytest.approx(case["intervals"]["rstar"])


def test_the_authors_six_columns(cli, tmp_path):
    rows = [
        (np.log(x1 / n1), np.log((x2 or 0.5) / n2), 1 / x1, 0, 0, 1 / (x2 or 0.5))
        for x1, n1, x2, n2 in ROWS
    ]
    file = write(tmp_path / "six.csv", "eta.obs,xi.obs,var.eta,cov.etaxi,cov.etaxi,var.xi", rows)
    result = cli("control-rate", file, "--json").json
    assert result["tests"]["rstar"]["statistic"] == pytest.approx(HOES["rstar"])
    assert cli("control-rate", file, "--family", "poisson").code == 2


def test_undefined_and_infinite_values_are_strict_json(cli, tmp_path):
    file = write(tmp_path / "flat.csv", "x1,n1,x2,n2", [(20, 1000, 30, 1000)] * 5)
    result = cli("control-rate", file, "--family", "poisson", "--json").json
    assert result["estimates"]["beta1"] is None
    assert result["tests"]["wls"]["statistic"] is None
    assert (result["tests"]["r"]["lower"], result["tests"]["r"]["upper"]) == ("-inf", "inf")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, [], "--family"),
        (ROWS[:2], ["--family", "poisson"], "too few studies"),
        ([*ROWS, (-1, 5, 1, 5)], ["--family", "poisson"], "-1"),
        (ROWS, ["--family", "poisson", "--level", "95"], "0.95"),
        (ROWS, ["--family", "poisson", "--null", "nan"], "finite"),
        (ROWS, ["--family", "poisson", "--covariate", "age"], "age"),
        (ROWS, ["--family", "poisson", "--bootstrap", "0"], "bootstrap"),
        (ROWS, ["--family", "poisson", "--plot", "figure.txt"], ".png"),
        (ROWS, ["--famly", "poisson"], "--famly"),
    ],
)
def test_bad_input_exits_2_with_one_line(cli, tmp_path, rows, options, message):
    outcome = cli("control-rate", write(tmp_path / "data.csv", "x1,n1,x2,n2", rows), *options)
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert message in outcome.err


def test_rows_can_be_chosen_and_incomplete_ones_dropped(cli, tmp_path):
    rows = [*((*row, "a") for row in ROWS), (9, 90, 1, 80, "b"), (3, 50, "", 40, "a")]
    file = write(tmp_path / "data.csv", "x1,n1,x2,n2,group", rows)
    options = ["control-rate", file, "--family", "poisson", "--where", "group=a", "--json"]
    assert cli(*options).code == 2
    outcome = cli(*options, "--drop-missing")
    assert outcome.json["tests"]["rstar"]["statistic"] == pytest.approx(HOES["rstar"])


def test_the_plot(cli, tmp_path):
    assert cli("control-rate", "example:hoes", "--plot", tmp_path / "hoes.svg").code == 0
    drawing = (tmp_path / "hoes.svg").read_text()
    assert "MLE, slope 0.687" in drawing
    assert "rstar_boundary (0.353, 0.996)" in drawing


def test_an_unusable_cache_folder_is_no_error(tmp_path):
    (tmp_path / "file").write_text("")
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "file" / "cache")}
    command = [sys.executable, "-m", "jaxlik", "control-rate", "example:hoes"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "-1.979" in done.stdout
    assert "cache" not in done.stderr
