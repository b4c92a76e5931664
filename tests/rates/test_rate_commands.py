"""The commands and their figures."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from jaxlik import InputError
from jaxlik.plots import forest_plot, stratified_study_plot, surface_plot
from jaxlik.plugins import rates


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def trials(tmp_path):
    path = tmp_path / "trials.csv"
    path.write_text(
        "study,x1,n1,x2,n2,w\nA $1,3,41,0,19,1\nB,7,60,3,58,2\nC,0,9,0,9,1\nD,12,90,5,45,4\n"
    )
    return path


def test_one_table(cli):
    found = cli("rates", "--counts", "5/56", "0/29", "--contrast", "rr", "--json").json
    assert (round(found["lower"], 3), found["upper"], found["crude"]) == (0.770, "inf", "inf")
    assert "--or-bias" in cli("rates", "--contrast", "or", "--counts", "12/16", "1/16").out
    one_arm = cli("rates", "--counts=3/12.5", "--family", "poisson", "--json").json
    assert (one_arm["contrast"], one_arm["crude"], one_arm["pvalue"]) == ("rate", 0.24, None)


def test_options_reach_the_method(cli):
    counts = "rates", "--json", "--counts", "56/70", "48/80"
    found = cli(
        *counts, "--null", "-0.1", "--alternative", "greater", "--cc", 0.5, "--level", 0.9
    ).json
    expected = rates.interval(56, 70, 48, 80, null=-0.1, alternative="greater", cc=0.5, level=0.9)
    assert (found["pvalue"], found["lower"]) == (expected.pvalue, expected.lower)
    found = cli(*counts, "--method", "mover-b", "--prior", "1,2", "--prior", "3,4").json
    assert found["prior"] == [[1, 2], [3, 4]]


def test_rows_of_a_file(cli, trials):
    outcome = cli("rates", trials, "--contrast", "rr", "--json")
    assert outcome.json["estimate"][2] is None
    assert outcome.err.count("In 1 of 4 tables (C)") == 1
    assert cli("rates", "example:hoes", "--json").json["family"] == "poisson"


def test_strata_of_a_file(cli, trials, tmp_path):
    found = cli("rates", trials, "--stratified", "--weights", "w", "--json").json
    assert [row["weight"] for row in found["strata"]] == [0.125, 0.25, 0.125, 0.5]
    figure = tmp_path / "forest.svg"
    outcome = cli(
        "rates", trials, "--stratified", "--contrast", "or", "--method", "tdas", "--plot", figure
    )
    assert "dropped" in outcome.out
    assert "new stratum" in outcome.out
    assert "C (dropped)" in figure.read_text(encoding="utf-8")


def test_coverage(cli):
    sizes = "coverage", "--n1", 20, "--n2", 10, "--grid", 30, "--json"
    expected = rates.coverage(20, 10, contrast="rr", grid=30, max_rate=0.5).percent_proximate
    assert cli(*sizes, "--contrast", "rr", "--max-rate", 0.5).json["percent_proximate"] == expected
    assert [s["method"] for s in cli(*sizes, "--method", "mn,an").json["surfaces"]] == ["mn", "an"]


def test_simulate(cli):
    found = cli(
        "simulate", "rates", "--strata", 3, "--allocation", "1:3", "--i2", 0, "--reps", 50, "--json"
    ).json
    assert [(cell["pattern"], cell["allocation"]) for cell in found["cells"]] == [
        (1, 1 / 3),
        (2, 1 / 3),
    ]
    assert {"reps", "failed", "on_boundary", "coverage", "mc_se", "undefined"} <= set(
        found["cells"][0]
    )
    assert set(found["seconds"]) == {"compile", "run"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rates", "give either a DATA file or one table"),
        ("rates example:bcg --counts 1/2 1/3", "give either"),
        ("rates --counts 3/16 -1/4", "x2 = -1: a count cannot be negative"),
        ("rates --counts 17/16 1/4", "x1 = 17 is more than n1 = 16"),
        ("rates --counts 3 16", "--counts takes two numbers"),
        ("rates --counts 1/2 1/3 1/4", "one or two arms"),
        ("rates --counts 1/2 1/3 --level 95", "write 0.95"),
        ("rates --counts 1/2 1/3 --sheet 1", "--sheet is for a DATA file"),
        ("rates example:hoes --contrast or", "no odds ratio"),
        ("rates example:bcg --weights mh", "--weights needs --stratified"),
        ("rates example:bcg --stratified --weights size", "or a column of"),
        ("rates example:bcg --stratified --prior 1,1", "no stratified form"),
        ("coverage --n1 9 --n2 9 --side left", "--side needs --plot"),
        ("simulate rates --allocation 0:1", "--allocation takes positive numbers"),
    ],
)
def test_bad_input_is_one_line(cli, line, message):
    outcome = cli(*line.split())
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
    assert len(outcome.err.splitlines()) == 1


def test_forest_plot_marks_infinite_limits():
    ax = forest_plot(["a", "b"], [2, np.inf], [1, 0.5], [4, np.inf], log_scale=True)
    arrows = [line for line in ax.lines if line.get_marker() in "<>"]
    assert [line.get_xdata()[0] for line in arrows] == [ax.get_xlim()[1]]
    with pytest.raises(InputError, match="for each row"):
        forest_plot(["a"], [1, 2], [0, 1], [2, 3])


def test_surface_plot_has_p1_across():
    surface = rates.coverage(20, 10, grid=30)
    exact, average = surface_plot(surface, side="left")[:, 0]
    assert_allclose(exact.images[0].get_array(), surface.left.T)
    assert_allclose(average.images[0].get_extent(), [1 / 30, 29 / 30] * 2)
    curve = rates.coverage(20, contrast="rate", grid=30)
    assert_allclose(surface_plot(curve)[0, 0].lines[0].get_ydata(), curve.right)


def test_study_plot_draws_the_rates():
    study = rates.simulate(strata=[5, 2], allocation=1, pattern=1, i2=0, methods="dl", reps=200)
    drawn = stratified_study_plot(study)[0, 0].lines[-1].get_ydata()
    assert list(drawn) == [cell["right"]["dl"] for cell in study.cells[::-1]]


def test_paired_counts_from_the_line_and_from_files(cli, tmp_path):
    expected = rates.paired(1, 1, 7, 12, contrast="rr")
    files = {
        "neither,second,first,both\n12,7,1,1\n": [],
        "ai,bi,ci,di\n1,1,7,12\n": ["--paired"],
        "YY,YN,NY,NN\n1,1,7,12\n": ["--columns", "both=YY,first=YN,second=NY,neither=NN"],
    }
    sources = [["--paired", "--counts", 1, 1, 7, 12]]
    for index, (text, options) in enumerate(files.items()):
        (tmp_path / f"{index}.csv").write_text(text)
        sources.append([tmp_path / f"{index}.csv", *options])
    for source in sources:
        found = cli("rates", *source, "--contrast", "rr", "--json").json
        assert found["paired"] is True
        assert_allclose(
            np.ravel([found["lower"], found["upper"]]), [expected.lower, expected.upper]
        )


def test_rows_are_chosen_and_dropped(cli, tmp_path):
    file = tmp_path / "trials.csv"
    rows = ["A,1,3,20,1,20", "B,1,0,0,4,12", "C,1,NA,30,2,30", "D,2,9,20,1,20", "E,1,5,40,4,41"]
    file.write_text("\n".join(["study,phase,x1,n1,x2,n2", *rows]))
    outcome = cli("rates", file, "--stratified", "--where", "phase=1", "--drop-missing", "--json")
    statuses = {each["label"]: each["status"] for each in outcome.json["strata"]}
    assert statuses == {"A": "kept", "B": "dropped", "E": "kept"}
    assert outcome.json["lower"] == rates.stratified([3, 5], [20, 40], [1, 4], [20, 41]).lower
    assert "--drop-missing" in cli("rates", file, "--stratified").err


def test_the_options_that_match_other_packages(cli):
    mee = cli(
        "rates", "--counts", "7/34", "1/34", "--method", "mn", "--no-variance-factor", "--json"
    )
    assert_allclose([mee.json["lower"], mee.json["upper"]], [0.028, 0.344], atol=5e-4)
    bcg = "rates example:bcg --stratified --contrast rr --method tdas --tang --json"
    tang = cli(*bcg.split()).json
    assert_allclose([tang["lower"], tang["upper"]], [0.333, 0.733], atol=5e-4)
    assert tang["statistic"] == tang["z"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--counts 1 1 7 12", "add --paired"),
        ("--paired --counts 1/9 2/9", "as in 1 1 7 12"),
        ("--paired --counts 1 1 7 12 --stratified", "--stratified is not for paired data"),
        ("--paired --counts 1 1 7 12 --family poisson", "--family is not for paired data"),
        ("--counts 1/9 2/9 --tang", "--tang needs --stratified"),
        ("--counts 1/9 2/9 --where a=1", "--where is for a DATA file"),
    ],
)
def test_options_that_do_not_go_together(cli, line, message):
    outcome = cli("rates", *line.split())
    assert outcome.code == 2
    assert message in outcome.err
