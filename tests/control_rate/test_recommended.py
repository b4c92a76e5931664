"""The recommended answer on trials where the plain correction is absurd, and its print-out."""

import numpy as np
import pytest
from control_rate_oracle import CASES

import jaxlik as jl
from jaxlik.plugins import control_rate

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

# Events and trials (x1, n1, x2, n2) from the R package metadat: blocks of five trials from
# dat.hahn2001 and dat.hartmannboyce2018, and dat.egger2001.
FLAT = [(4, 19, 5, 19), (0, 18, 0, 18), (34, 341, 50, 334), (7, 71, 16, 69), (6, 45, 5, 44)]
WILD = [
    (21, 107, 21, 105),
    (24, 205, 6, 222),
    (47, 481, 42, 515),
    (17, 146, 15, 147),
    (30, 50, 23, 50),
]
NICOTINE = [
    (129, 600, 112, 617),
    (61, 113, 28, 103),
    (6, 73, 3, 121),
    (51, 146, 40, 127),
    (8, 46, 2, 40),
]
MAGNESIUM = [
    (1, 40, 2, 36), (9, 135, 23, 135), (2, 200, 7, 200), (1, 48, 1, 46), (10, 150, 8, 148),
    (1, 59, 9, 56), (1, 25, 3, 23), (0, 22, 1, 21), (6, 76, 11, 75), (1, 27, 7, 27),
    (2, 89, 12, 80), (5, 23, 13, 33), (4, 130, 8, 122), (90, 1159, 118, 1157), (4, 107, 17, 108),
    (2216, 29011, 2103, 29039),
]  # fmt: skip


def binomial(rows, **options):
    return control_rate.from_counts(*np.transpose(rows), family="binomial", **options)


def command(cli, tmp_path, rows, *options):
    path = tmp_path / "trials.csv"
    path.write_text("ai,n1i,ci,n2i\n" + "\n".join(",".join(map(str, row)) for row in rows))
    return cli("control-rate", path, *options)


# The expected values are an independent prototype's.
@pytest.mark.parametrize(
    ("rows", "null", "absurd", "pvalue", "limits"),
    [
        (FLAT, 1, 1e-12, 0.99, (-np.inf, np.inf)),
        (WILD, 1, 5e-4, 0.78, (-0.187, 1.437)),
        (MAGNESIUM, 0, 3e-10, 0.125, (-0.144, 1.394)),
    ],
)
def test_the_guard_removes_the_false_alarm(rows, null, absurd, pvalue, limits):
    analysis = control_rate.analyse(binomial(rows), null=null)
    row = analysis.tests[analysis.recommended]
    assert analysis.tests["rstar_boundary"].pvalue < absurd
    assert row.pvalue == pytest.approx(pvalue, abs=0.006)
    assert (row.lower, row.upper) == pytest.approx(limits, abs=6e-4)
    assert {"rstar", "rstar_boundary", "wls"} <= set(analysis.to_dict()["cautions"])
    assert "guarded" in [note.code for note in analysis.notes]


@pytest.mark.parametrize(("rows", "pvalue"), [(FLAT, 0.48), (WILD, 0.79)])
@pytest.mark.slow
def test_a_bootstrap_of_r_agrees_that_there_is_no_evidence(rows, pvalue):
    studies = binomial(rows)
    fit = control_rate.model().fit(studies.y, {"gamma": studies.gamma})
    result = jl.bootstrap(fit, "beta1", 1, reps=8000)
    assert result.pvalue == pytest.approx(pvalue, abs=4 * result.mc_se)


@pytest.mark.parametrize(("rows", "null"), [(NICOTINE, 1.25), (WILD, 0.9246)])
def test_a_correction_under_two_cannot_make_the_evidence_in_a_curved_likelihood(rows, null):
    studies = binomial(rows)
    test = control_rate.model().fit(studies.y, {"gamma": studies.gamma}).test("beta1", null)
    assert "large_adjustment" not in test.rstar_boundary.flags
    assert test.rstar_boundary.pvalue < 0.05 < 0.3 < test.r.pvalue == test.rstar_guarded.pvalue
    assert "guarded" in test.rstar_guarded.flags


def test_the_guard_leaves_hoes_alone():
    analysis = control_rate.analyse(
        control_rate.from_counts(**CASES["hoes"]["data"], family="poisson")
    )
    row = analysis.tests["rstar_guarded"]
    assert (row.pvalue, row.lower, row.upper) == pytest.approx((0.048, 0.353, 0.996), abs=6e-4)
    assert set(analysis.to_dict()["cautions"]) == {"wls", "wald", "rstar"}


def test_the_print_out_leads_with_the_answer_and_has_few_notes(cli, tmp_path):
    outcome = command(cli, tmp_path, FLAT)
    first, methods, _, *notes = outcome.out.strip().split("\n\n")
    name, *numbers, method, _ = first.splitlines()[2].split()
    assert (name, method) == ("beta1", "rstar_guarded")
    assert [*map(float, numbers)] == pytest.approx([0.397, -np.inf, np.inf, 0.99], abs=0.005)
    marked = [line.split()[0] for line in methods.splitlines()[2:] if "!" in line]
    assert marked == ["wls", "wald", "rstar", "rstar_boundary"]
    assert len(set(notes)) == len(notes) == outcome.err.count("warning:") <= 4

    result = command(cli, tmp_path, FLAT, "--json").json
    assert result["recommended"] == "rstar_guarded"
    assert [" ".join(note.split()) for note in notes] == result["warnings"]
    shown = " ".join(command(cli, tmp_path, FLAT, "--details").out.split())
    assert "large_adjustment" in [note["code"] for note in result["details"]]
    assert all(note["text"] in shown for note in result["details"])


@pytest.mark.slow
def test_calibration_never_strengthens_an_irregular_test(cli, tmp_path):
    result = command(cli, tmp_path, FLAT, "--calibrate", 199, "--seed", 3, "--json").json
    row = result["tests"]["calibrated"]
    assert result["recommended"] == "calibrated"
    assert row["pvalue"] >= result["tests"]["rstar_guarded"]["pvalue"]
    assert (row["lower"], row["upper"], row["reps"], row["seed"]) == ("-inf", "inf", 199, 3)


@pytest.mark.slow
def test_the_log_ratio_is_calibrated_like_the_treated_arm():
    treated, ratio = (
        control_rate.analyse(binomial(WILD, outcome=outcome), calibrate=199).tests["calibrated"]
        for outcome in ("treated", "ratio")
    )
    assert ratio.resampled_pvalue == pytest.approx(treated.resampled_pvalue, abs=0.011)
    assert (ratio.lower + 1, ratio.upper + 1) == pytest.approx(
        (treated.lower, treated.upper), abs=0.02
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--calibrate", 20], "calibrate must be 39 or more"),
        (["--calibrate", 99, "--level", 0.99], "199 or more"),
        (["--calibrate", 0], "calibrate must be a whole number"),
        (["--seed", 1], "--seed is for"),
    ],
)
def test_bad_options(cli, options, message):
    outcome = cli("control-rate", "example:hoes", *options)
    assert (outcome.code, outcome.err.count("\n")) == (2, 1)
    assert message in outcome.err
