"""A folder never gives counts that the present code would not, and old folders still resume."""

import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import VARIANCES, normal, random_effects

import jaxlik as jl
from jaxlik.plugins import control_rate, rates
from jaxlik.simulation.runner.chunks import digest
from jaxlik.toolkit import read_counts

# Written by version 0.1.0: "calibrated" at the commit dcb79db, and the others here at 97f796e.
# Never regenerate them: they stand for the folders that users hold.
FORMAT_1 = Path(__file__).parent / "format-1"
TRUTH = {"mu": 1.0, "var": 2.0}


pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(holds|mixes) chunks from", "ignore:.*begun without"
)


@pytest.fixture(autouse=True)
def tuned(use):
    """These studies are run so often that the quick kernels would not pay."""
    use("tuned")


def sign(y, _covariates, null):
    return np.sign(y - null).sum(axis=1) / np.sqrt(y.shape[1])


def two_sizes(**options):
    given = {"grid": {"units": [8, 300]}, "comparators": {"sign": sign}, "reps": 2100, "seed": 3}
    return jl.simulate(normal, "mu", TRUTH, **given | options)


STUDIES = {
    "normal": two_sizes,
    "control-rate": lambda out: control_rate.simulate(
        control_rate.design(scenario=[1, 4], studies=10, tau=0.3), reps=8500, seed=3, out=out
    ),
    "rates": lambda out: rates.simulate(
        strata=3, i2=25, allocation=1.0, pattern=1, reps=2600, seed=3, out=out
    ),
}


@pytest.mark.parametrize("lost", ["none", "*-000001.json"])
@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_a_folder_of_the_first_release_resumes_to_its_counts(tmp_path, name, lost):
    out = shutil.copytree(FORMAT_1 / name, tmp_path / name)
    for file in (out / "chunks").glob(lost):
        file.unlink()
    assert read_counts(out).complete == (lost == "none")
    STUDIES[name](out=out)
    assert read_counts(out).counts == read_counts(FORMAT_1 / name).counts


@pytest.mark.slow
def test_a_folder_of_the_first_release_is_checked_and_extended(tmp_path):
    out = shutil.copytree(FORMAT_1 / "normal", tmp_path / "study")
    with pytest.raises(jl.InputError, match="other counts"):
        two_sizes(out=out, comparators={"sign": lambda *given: sign(*given) + 1})
    cell = two_sizes(out=out, reps=2200).cells[0]
    assert list(cell["coverage"]) == ["sign", "wald", "r", "rstar", "rstar_boundary"]
    assert read_counts(out).finished == [2200, 2200]


def test_a_folder_of_the_second_release_resumes_to_its_counts_with_a_warning(tmp_path):
    out = shutil.copytree(FORMAT_1 / "calibrated", tmp_path / "study")
    min((out / "chunks").iterdir()).unlink()
    design = {"grid": {"tau2": [0.0, 0.3]}, "covariates": {"v": VARIANCES}, "reps": 60, "seed": 3}
    asked = {"null": 0.5, "intervals": "r", "calibrate": 39}
    continued = rf"chunks from jaxlik 0\.1\.0 .* continues them with jaxlik {jl.__version__}"
    with pytest.warns(jl.JaxlikWarning, match=continued):
        jl.simulate(random_effects, "mu", {"mu": 0.0}, **design, **asked, out=out)
    with pytest.warns(jl.JaxlikWarning, match="mixes chunks from"):
        assert read_counts(out).counts == read_counts(FORMAT_1 / "calibrated").counts


def test_a_cell_counts_the_same_alone_and_beside_a_larger_one():
    alone = two_sizes(grid={"units": [8]})
    assert alone.cells == two_sizes().cells[:1]


def shifted(shifts):
    """A generator whose only change is in an array that it closes over."""

    def generate(key, p, settings):
        shift = jnp.asarray(shifts[settings["arm"]])
        return p["mu"] + shift + jax.random.normal(key, (8,)), {}

    return generate


def two_arms(out, shifts=(0.0, 0.0), model=normal):
    generate = shifted(np.outer(shifts, np.ones(8)))
    return jl.simulate(
        model, "mu", TRUTH, grid={"arm": [0, 1]}, generate=generate, reps=200, out=out
    )


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    return out, two_arms(out)


@pytest.mark.parametrize("shifts", [(1.0, 0.0), (0.0, 1.0), (1e-9, 0.0)])
def test_an_edited_generator_is_refused_whichever_cell_it_touches(finished, shifts):
    with pytest.raises(jl.InputError, match=f'changed for the cell {{"arm": {np.argmax(shifts)}}}'):
        two_arms(finished[0], shifts)


def test_an_edited_model_is_refused(finished):
    def model(factor):
        params = {"mu": jl.real(0.0), "var": jl.positive(1.0)}
        return jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: factor(p["var"]))

    with pytest.raises(jl.InputError, match="has changed"):
        two_arms(finished[0], model=model(lambda var: 2 * var))
    again = two_arms(finished[0], model=model(lambda var: var))
    assert (again.cells, again.seconds["compile"]) == (finished[1].cells, 0)


def from_another_jax(folder, out, miscount=0):
    shutil.copytree(folder, out)
    for file in (out / "chunks").iterdir():
        record = json.loads(file.read_text())
        del record["checksum"]
        record["software"]["jax"], record["fingerprint"] = "0.0.1", "another trace"
        record["counts"]["r/lower"] += miscount
        file.write_text(json.dumps(record | {"checksum": digest(record)}))
    return out


def test_another_release_of_jax_locks_no_one_out_and_hides_no_edit(finished, tmp_path):
    out = from_another_jax(finished[0], tmp_path / "study")
    assert two_arms(out).cells == finished[1].cells
    with pytest.raises(jl.InputError, match="other counts"):
        two_arms(out, (1.0, 0.0))


def test_another_release_may_differ_on_a_borderline_replicate(finished, tmp_path):
    with pytest.warns(jl.JaxlikWarning, match="differ by up to 1"):
        two_arms(from_another_jax(finished[0], tmp_path / "close", miscount=1))
    with pytest.raises(jl.InputError, match="other counts"):
        two_arms(from_another_jax(finished[0], tmp_path / "far", miscount=2))
