"""A distant mode, which the quick search misses with no sign of trouble, is found all the same."""

import functools

import numpy as np
import pytest
from common_models import VARIANCES, random_effects

import jaxlik as jl

parabola = jl.GaussianModel(
    {"a": jl.real(1.0)}, lambda p, x: [p["a"] ** 2, 0.2 * p["a"]], lambda p, x: np.eye(2)
)
KERNELS = ["quick", pytest.param("tuned", marks=pytest.mark.slow)]


@pytest.mark.parametrize("kernels", KERNELS)
def test_a_batch_switches_and_says_so(use, kernels):
    use(kernels)
    y = np.random.default_rng(0).normal([9.0, 0.0], 1.0, (200, 1, 2))
    # The score is a cubic, with a maximum near each of +3 and -3.
    roots = np.array([np.roots([2, 0, 0.04 - 2 * u, -0.2 * v]).real for u, v in y[:, 0]])
    distances = (y[:, :, 0] - roots**2) ** 2 + (y[:, :, 1] - 0.2 * roots) ** 2
    best = roots[np.arange(len(y)), distances.argmin(axis=1)]
    assert 50 < np.sum(best < 0) < 150
    with pytest.warns(jl.JaxlikWarning, match=f"in {np.sum(best < 0)} of 200 data sets of a pilot"):
        batch = parabola.fit_batch(y)
    assert [note.code for note in batch.notes] == ["thorough"]
    np.testing.assert_allclose(batch.params["a"], best, rtol=1e-10)
    np.testing.assert_allclose(parabola.fit_batch(y, thorough=True).params["a"], best, rtol=1e-10)
    assert [parabola.fit(each).params["a"] for each in y] == pytest.approx(best, rel=1e-10)


@pytest.mark.parametrize("kernels", KERNELS)
def test_a_study_switches_the_cells_that_need_it(use, kernels, tmp_path):
    use(kernels)
    reps = 100 if kernels == "quick" else 20_000
    options = {"grid": {"a": [60.0, 3.0], "units": [1]}, "reps": reps}
    expected = jl.simulate(parabola, "a", {}, thorough=True, **options).cells
    for place in ({"workers": 1}, {"workers": 4, "out": tmp_path}, {"out": tmp_path}):
        with pytest.warns(jl.JaxlikWarning, match="pilot of cell 2 of 2"):
            assert jl.simulate(parabola, "a", {}, **options | place).cells == expected


@pytest.mark.parametrize(
    ("resample", "interest"),
    [
        (jl.bootstrap, "a"),
        (jl.bootstrap, ["a"]),
        (functools.partial(jl.calibrate, level=None), "a"),
    ],
    ids=["bootstrap", "joint", "calibrate"],
)
def test_every_kind_of_resampling_switches_and_says_so(resample, interest):
    fit = parabola.fit([[9.0, 0.3]])
    with pytest.warns(jl.JaxlikWarning, match="of 64 trial replicates"):
        found = resample(fit, interest, 2.8, reps=150)
    assert found.pvalue == resample(fit, interest, 2.8, reps=150, thorough=True).pvalue


def test_a_model_with_one_mode_is_left_alone():
    y = np.random.default_rng(1).normal(size=(100, 8))
    assert random_effects.fit_batch(y, shared={"v": VARIANCES}, interest="mu").notes == []
