"""A stored study never mixes the counts of two rules, and loses none."""

import errno
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlik as jl
from jaxlik.simulation.runner import folder as folders
from jaxlik.simulation.runner.chunks import digest
from jaxlik.toolkit import read_counts

# Each was written by the commit in its name. Never regenerate them.
FORMAT_1 = Path(__file__).parent / "format-1"

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")]


def normal_pairs(factor):
    params = {"mu": jl.real(np.zeros(20)), "var": jl.positive(1.0)}
    return jl.GaussianModel(params, lambda p, x: p["mu"][x["g"]], lambda p, x: factor(p["var"]))


STRATA = normal_pairs(lambda var: var * jnp.eye(2))
PAIRS = jl.BinomialModel(
    {"a": jl.real(np.zeros(3)), "b": jl.real(0.0)},
    lambda p, x: jax.nn.sigmoid(p["a"][x["g"]] + p["b"] * jnp.arange(2)),
    lambda p, x: 3,
)


def strata(out, reps=100, model=STRATA, **options):
    design = {"grid": {"var": [1.0, 2.0]}, "covariates": {"g": np.arange(20)}, "null": 0.5}
    truth = {"mu": np.zeros(20)}
    return jl.simulate(model, "var", truth, **design, reps=reps, seed=3, out=out, **options)


def pairs(out, reps):
    truth, design = {"a": np.full(3, -1.0), "b": 0.5}, {"g": np.arange(3)}
    return jl.simulate(PAIRS, "b", truth, covariates=design, reps=reps, seed=3, out=out)


def files(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*.json")}


def codes(study):
    return [note.code for note in study.notes]


@pytest.fixture(params=["strata-dcb79db", "strata-cf2ed32"])
def old(request, tmp_path):
    return shutil.copytree(FORMAT_1 / request.param, tmp_path / "study")


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    out = tmp_path_factory.mktemp("fresh")
    return out, strata(out, reps=120)


def test_a_finished_folder_opens_with_its_own_counts_and_says_so(old):
    before, stored, study = files(old), read_counts(old), strata(old)
    assert (stored.rule, study.rule, codes(study)) == (1, 1, ["earlier_rule"])
    assert "rule 1" in repr(stored)
    for cell, counts in zip(study.cells, stored.counts, strict=True):
        assert cell["error_upper"]["rstar_guarded"] == counts["rstar_guarded/upper"] / 100
    assert study.cells[0]["power"]["rstar_guarded"] < study.cells[0]["power"]["rstar"] / 2
    assert files(old) == before


def test_an_extended_folder_is_counted_again_and_loses_nothing(old, fresh):
    before, stored = files(old), read_counts(old)
    with pytest.warns(jl.JaxlikWarning, match="every replicate is counted again"):
        study = strata(old, reps=120)
    assert (study.cells, study.rule, codes(study)) == (fresh[1].cells, 2, ["counted_again"])
    assert study.cells[0]["power"]["rstar_guarded"] == study.cells[0]["power"]["rstar"]
    assert {name: text for name, text in files(old).items() if "rule-2" not in name.parts} == before
    assert read_counts(old, rule=1).counts == stored.counts
    assert read_counts(old, rule=1).complete
    assert read_counts(old).counts == read_counts(fresh[0]).counts
    assert strata(old, reps=120).cells == study.cells


def test_a_resumed_folder_is_counted_again_even_after_an_interruption(old, monkeypatch):
    min((old / "chunks").iterdir()).unlink()
    save = folders.Folder.save

    def save_and_stop(*given):
        save(*given)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(folders.Folder, "save", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            strata(old)
    partial = read_counts(old)
    assert (partial.rule, partial.other_rules, sorted(partial.finished)) == (2, [1], [0, 100])
    assert strata(old).cells == strata(None).cells


def test_a_folder_that_cannot_be_written_to_is_read_but_not_extended(old, monkeypatch):
    def refuse(*_given, **_options):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(folders, "_write", refuse)
    with pytest.raises(jl.InputError, match=r"counted again under rule 2.*Permission denied"):
        strata(old, reps=120)
    assert strata(old).rule == read_counts(old).rule == 1


def test_another_model_is_refused_before_anything_is_written(old):
    edited = normal_pairs(lambda var: var**2 * jnp.eye(2))
    for reps in (100, 120):
        with pytest.raises(jl.InputError, match="other counts"):
            strata(old, reps, edited)
    assert not (old / "rule-2").exists()


def test_a_new_folder_has_a_setting_that_earlier_releases_refuse(fresh, tmp_path):
    assert (read_counts(fresh[0]).settings["rule"], codes(fresh[1])) == (2, [])
    with pytest.raises(jl.InputError, match="no counts under rule 1; it holds those of rule 2"):
        read_counts(fresh[0], rule=1)
    manifest = json.loads((fresh[0] / "study.json").read_text())
    del manifest["checksum"]
    manifest["study"]["settings"]["rule"] = 3
    (tmp_path / "study.json").write_text(json.dumps(manifest | {"checksum": digest(manifest)}))
    with pytest.raises(jl.InputError, match=r"under rule 3.*upgrade jaxlik"):
        strata(tmp_path, reps=120)


@pytest.mark.parametrize("name", ["pairs-97f796e", "pairs-cf2ed32"])
def test_failures_of_two_rules_are_not_mixed_either(tmp_path, name):
    out = shutil.copytree(FORMAT_1 / name, tmp_path / "study")
    stored = pairs(out, 100)
    assert (stored.cells[0]["failed"], "earlier_rule" in codes(stored)) == (34, True)
    extended, new = pairs(out, 110).cells[0], pairs(None, 110).cells[0]
    assert (extended["failed"], extended["coverage"]["r"]) == (new["failed"], new["coverage"]["r"])


def test_dask_counts_again_as_threads_do(tmp_path, fresh):
    distributed = pytest.importorskip("distributed")
    out = shutil.copytree(FORMAT_1 / "strata-cf2ed32", tmp_path / "study")
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**options) as client:
        study = strata(out, reps=120, client=client)
    assert (study.cells, study.rule) == (fresh[1].cells, 2)


def test_the_command_says_which_rule_it_shows(cli, tmp_path):
    out = shutil.copytree(FORMAT_1 / "control-rate-cf2ed32", tmp_path / "study")
    command = ["simulate", "control-rate", "--studies", 5, "--tau", 0.3, "--seed", 3, "--out", out]
    assert cli(*command, "--reps", 200, "--json").json["rule"] == 1
    assert "counted again under rule 2" in " ".join(cli(*command, "--reps", 210).out.split())
