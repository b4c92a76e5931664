"""Rows that share a study: the warning, and the three-level model."""

import numpy as np
import pytest

import jaxlik as jl
from jaxlik.plots import meta_forest_plot
from jaxlik.plugins import meta


def assert_matches(result, peer):
    estimates = [*peer["beta"], *peer["variances"]]
    assert list(result["estimates"].values()) == pytest.approx(estimates, rel=1e-4)
    assert list(result["se"].values())[:-2] == pytest.approx(peer["se"], rel=1e-5)
    assert result["loglik"] == pytest.approx(peer["loglik"], abs=1e-7)
    assert result["heterogeneity"]["Q"] == pytest.approx(peer["Q"])
    for name, reml in zip(("tau2", "omega2"), peer["reml"], strict=True):
        assert result["heterogeneity"][f"{name}_reml"] == pytest.approx(reml, rel=1e-4)
        limits = list(result["intervals"][name]["r"].values())
        assert limits == pytest.approx(peer[f"{name}_limits"], abs=1e-5)


def test_the_command_matches_metafor(cli, write, measures):
    peer = measures["assink"]
    rows = np.random.default_rng(0).permutation(100)  # a cluster's rows need not be neighbours
    path = write({name: np.array(column)[rows] for name, column in peer["data"].items()})
    result = cli("meta", path, "--cluster", "cluster", "--json").json
    assert_matches(result, peer)
    assert (result["clusters"], result["warnings"], "dl" in result["tests"]) == (17, [], False)


@pytest.mark.slow
def test_a_regression_on_an_uncentred_year_matches_metafor(measures):
    data = measures["schools"]["data"]
    studies = meta.from_effects(data["yi"], data["vi"], covariates=data, cluster=data["cluster"])
    assert_matches(meta.analyse(studies, "~ year").to_dict(), measures["schools"])


def test_equal_clusters_have_the_closed_form_on_a_bound():
    """With no spread within clusters, their means are a normal sample of variance tau2 + v / 20."""
    means = np.random.default_rng(1).normal(size=17)
    studies = meta.from_effects(
        np.repeat(means, 20), np.full(340, 0.2), cluster=np.repeat(np.arange(17), 20)
    )
    result = meta.analyse(studies, null=0.5)
    assert result.on_boundary == ["omega2"]
    assert result.estimates["tau2"] == pytest.approx(np.var(means) - 0.01)
    t = (means.mean() - 0.5) / means.std()
    r = np.sign(t) * np.sqrt(17 * np.log1p(t**2))
    u = np.sqrt(17) * t / (1 + t**2)
    assert result.tests["rstar_boundary"].statistic == pytest.approx(r + np.log(u / r) / r)
    assert result.fit.loglik == pytest.approx(result.loglik)
    ax = meta_forest_plot(result)
    assert ax.figure.get_figheight() < 11
    assert "340 rows are too many to label" in ax.texts[-1].get_text()


def test_repeated_labels_draw_a_warning(bcg):
    result = meta.analyse(meta.from_effects(bcg.y, bcg.v, labels="AAABBCDEFGHIJ"))
    assert result.notes[0].code == "repeated_labels"
    assert "'A' on 3 rows" in result.warnings[0]
    assert "--cluster" in result.warnings[0]
    assert "in 13 rows" in str(result)


@pytest.mark.parametrize(
    ("cluster", "formula", "message"),
    [
        ("abcdef", "~ 1", "every cluster has one row"),
        ("aaaaaa", "~ 1", "too few clusters: 2 are needed"),
        ("aaabbb", "~ half", "too few clusters: 3 are needed"),
        ("aabcde", "~ x", "too few rows within clusters"),
        (["a", None, "a", "b", "b", "b"], "~ 1", "study 2: the cluster is None"),
        ("aab", "~ 1", "one value for each of the 6 rows"),
    ],
)
def test_clusters_that_cannot_be_fitted(cluster, formula, message):
    about = {"covariates": {"x": np.arange(6), "half": np.arange(6) // 3}, "cluster": list(cluster)}
    with pytest.raises(jl.InputError, match=message):
        meta.regression(meta.from_effects(np.arange(6) % 4, np.ones(6), **about), formula)
