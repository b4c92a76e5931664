"""Each shape of data compiles anew, so these tests keep to a few: 13, 16 and 5 studies."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxlik as jl
from jaxlik.plugins import meta


@pytest.fixture(autouse=True)
def _quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.JaxlikWarning)
        yield


@pytest.fixture(scope="session")
def metafor():
    return json.loads((Path(__file__).parents[1] / "reference/meta_metafor.json").read_text())


@pytest.fixture(scope="session")
def bcg(metafor):
    data = {name: np.array(column) for name, column in metafor["bcg"]["data"].items()}
    data["random"] = np.where(data["alloc"] == "random", "yes", "no")
    return meta.from_effects(data.pop("y"), data.pop("v"), covariates=data)


@pytest.fixture
def write(tmp_path):
    from jaxlik.tables import write_csv

    def written(columns):
        write_csv(columns, tmp_path / "studies.csv")
        return tmp_path / "studies.csv"

    return written


@pytest.fixture(scope="session")
def measures():
    return json.loads((Path(__file__).parents[1] / "reference/meta_measures.json").read_text())
