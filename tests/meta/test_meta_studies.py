import numpy as np
import pandas as pd
import pytest

import jaxlik as jl
from jaxlik.plugins import meta

ARMS = ("x1", "n1", "x2", "n2")


@pytest.mark.parametrize(
    ("measure", "family", "contrast", "corrected"),
    [
        ("RR", "binomial", "rr", "234"),
        ("OR", "binomial", "or", "234"),
        ("IRR", "poisson", "rr", "23"),
    ],
)
def test_ratios_match_escalc(measure, family, contrast, corrected, metafor):
    peer = metafor["counts"]
    studies = meta.from_counts(*map(peer.get, ARMS), family=family, contrast=contrast)
    assert studies.y[:, 0] == pytest.approx(peer[measure]["y"])
    assert studies.v[:, 0] == pytest.approx(peer[measure]["v"])
    assert studies.corrected == tuple(corrected)
    assert f"studies {', '.join(corrected)}." in studies.warnings[0]
    assert "study 3 say nothing on a ratio" in studies.warnings[1]


@pytest.mark.parametrize(("measure", "family"), [("RD", "binomial"), ("IRD", "poisson")])
def test_a_difference_is_corrected_only_where_it_has_no_variance(measure, family, metafor):
    peer = metafor["counts"]
    studies = meta.from_counts(*map(peer.get, ARMS), family=family, contrast="rd")
    assert studies.corrected == ("3",)
    for key in "yv":
        expected = np.where(np.arange(5) == 2, peer[f"{measure}_raised"][key], peer[measure][key])
        assert getattr(studies, key)[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x1": [1, 11]}, "study 2: x1 is 11.0; that exceeds n1"),
        ({"x2": [-1, 1]}, "study 1: x2 is -1.0"),
        ({"n2": [10, 0]}, "study 2: n2 is 0.0"),
        ({"n1": [10]}, "one value for each of the 2 studies"),
        ({"x1": [1, np.nan]}, "must be finite"),
        ({"x1": [0, 1], "correction": 0}, "study 1: .* needs a correction"),
        ({"family": "poisson", "contrast": "or"}, "poisson contrast must be one of rr, rd"),
    ],
)
def test_bad_counts(change, message):
    with pytest.raises(jl.InputError, match=message):
        meta.from_counts(**{"x1": [1, 2], "n1": [10, 10], "x2": [3, 4], "n2": [10, 10]} | change)


PAIRS = {"y": np.ones((2, 2)), "v": np.ones((2, 2))}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"se": [1, 1]}, "either"),
        ({"v": None, "se": [1, -1]}, "study 2: se is -1.0"),
        ({"v": [0, 1], "labels": "AB"}, "study A: v is 0.0"),
        ({"y": [1, np.nan]}, "study 2: y is nan"),
        ({"y": pd.Series([1, None], dtype="Float64")}, "study 2: y is nan"),
        ({"y": [1, np.inf]}, "must be finite"),
        ({"v": [1, 1, 1]}, "y's shape"),
        ({"correlation": 0.5}, "several outcomes"),
        ({"covariates": {"x": [1, 2, 3]}}, "'x' must have one value"),
        ({"y": pd.Series([1, 2]), "v": pd.Series([1, 2], [1, 0])}, "different orders"),
        (PAIRS, "give a correlation of 0"),
        (PAIRS | {"correlation": [0.5, 1]}, "study 2: the correlation is 1.0"),
        (PAIRS | {"v": [np.eye(2), [[1, 2], [2, 1]]]}, "study 2: .* not positive definite"),
        (PAIRS | {"v": [np.eye(2), [[1, 0.2], [0.1, 1]]]}, "not symmetric"),
        (PAIRS | {"v": [np.eye(2), [[1, np.nan], [np.nan, 1]]]}, "finite covariance"),
    ],
)
def test_bad_effects(change, message):
    with pytest.raises(jl.InputError, match=message):
        meta.from_effects(**{"y": [1, 2], "v": [1, 1]} | change)


def test_a_correlation_and_standard_errors_make_the_covariance():
    y = pd.DataFrame({"a": [1, 2], "b": [3, np.nan]})
    studies = meta.from_effects(y, se=[[2, 3], [4, np.nan]], correlation=[0.5, np.nan])
    assert studies.outcomes == ("a", "b")
    assert studies.cov.tolist() == [[[4, 3], [3, 9]], [[16, 0], [0, 0]]]
