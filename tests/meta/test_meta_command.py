import numpy as np
import pytest

from jaxlik.plots import meta_forest_plot
from jaxlik.plugins import meta
from jaxlik.tables import read_table


def test_counts_give_the_published_regression(cli, metafor):
    outcome = cli("meta", "example:bcg", "--formula", "y ~ ablat")
    assert "meta-regression of the log risk ratio in 13 studies" in outcome.out
    assert f"{metafor['bcg']['ablat']['beta'][1]:.4g}" in outcome.out
    assert "-2.447" in outcome.out
    assert "Read 13 rows" in outcome.err


def test_standard_errors_and_a_numeric_factor(cli, write, bcg, metafor):
    arm = np.where(bcg.covariates["random"] == "yes", 10, 2)
    path = write({"TE": bcg.y[:, 0], "seTE": np.sqrt(bcg.v[:, 0]), "arm": arm})
    result = cli("meta", path, "--formula", "~ C(arm)", "--json").json
    assert result["estimates"]["C(arm)[T.10]"] == pytest.approx(metafor["bcg"]["random"]["beta"][1])


def test_count_options_choose_the_counts_and_report_zero_cells(cli, write, bcg):
    counts = read_table("example:bcg").counts()
    x1 = np.where(np.arange(13) == 2, 0, counts.x1)
    effects = {"yi": bcg.y[:, 0], "vi": bcg.v[:, 0]}
    path = write({"x1": x1, "n1": counts.n1, "x2": counts.x2, "n2": counts.n2} | effects)
    assert cli("meta", path, "--json").json["measure"] is None
    outcome = cli("meta", path, "--family", "poisson", "--json")
    assert (outcome.json["measure"], outcome.json["corrected"]) == ("log rate ratio", ["3"])
    assert "warning: Zero cells: 0.5 was added to both counts of study 3." in outcome.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--contrast", "or", "--variance", "v"], "--contrast is for counts"),
        (["--contrast", "or"], "x1"),
        (["--correlation", "0.5"], "--correlation is for several outcomes"),
        (["--formula", "y + z ~ 1"], "either --variance or --se"),
        (["--formula", "y + z ~ 1", "--se", "v,v"], "either --covariance or --correlation"),
        (["--formula", "y + z ~ 1", "--se", "v", "--correlation", "0"], "must name 2 columns"),
        (["--formula", "y + z ~ 1", "--se", "v,v", "--correlation", "2"], "correlation is 2.0"),
        (["--formula", "y ~ gap"], "row 3"),
        (["--formula", "y ~ z + v"], "too few studies"),
        (["--plot", "forest.xyz"], "forest.xyz"),
    ],
)
def test_bad_input_gives_one_line(options, message, cli, write):
    path = write({"y": [1, 2, 4], "z": [2, 1, 5], "v": [1, 2, 3], "gap": [1, np.nan, 2]})
    outcome = cli("meta", path, *options)
    assert (outcome.code, outcome.out, len(outcome.err.splitlines())) == (2, "", 1)
    assert message in outcome.err


def test_forest_plot_shows_pooled_or_fitted_effects(metafor):
    counts, peer = read_table("example:bcg").counts(), metafor["bcg"]
    ablat = np.array(peer["data"]["ablat"])
    studies = meta.from_counts(counts.x1, counts.n1, counts.x2, counts.n2, covariates={"x": ablat})
    pooled = meta_forest_plot(meta.analyse(studies))
    assert pooled.get_xscale() == "log"
    fitted = meta_forest_plot(meta.analyse(studies, "~ x")).lines[-1].get_xdata()
    assert fitted == pytest.approx(np.exp(np.polyval(peer["ablat"]["beta"][::-1], ablat)))
