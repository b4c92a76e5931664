"""Bad input gets an error that names the cause."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common_models import SAMPLE, VARIANCES, random_effects

import jaxlik as jl


def changed(values, index, value):
    values = np.array(values)
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("y", "covariates", "message"),
    [
        (changed(SAMPLE, 2, np.nan), {"v": VARIANCES}, r"y\[2\] is NaN"),
        (SAMPLE, {"v": changed(VARIANCES, 5, np.inf)}, r"v\[5\] is infinite"),
        (SAMPLE, {"v": changed(VARIANCES, 3, -1)}, "not positive definite for unit 3"),
        (SAMPLE, {"v": VARIANCES[:5]}, r"'v' has shape \(5,\)"),
        (SAMPLE, {"v": list("abcdefgh")}, "'v' must be an array of real numbers"),
        (SAMPLE, {"w": VARIANCES}, "unknown covariate 'v'.*the covariates are w"),
        (SAMPLE, None, "no covariates were given"),
        (SAMPLE, VARIANCES, "must be a mapping"),
        (np.ma.masked_less(SAMPLE, 0), {"v": VARIANCES}, "masked"),
        (SAMPLE + 1j, {"v": VARIANCES}, "real numbers"),
        ([], {"v": []}, "y is empty"),
        ([1.0], {"v": [1.0]}, "too few units"),
        (np.ones((8, 2, 2)), {"v": VARIANCES}, "y must have shape"),
        (np.ones((8, 2)), {"v": VARIANCES}, r"mean\(p, x\) returned shape \(\).*length 2"),
        (pd.Series(SAMPLE)[::-1], pd.DataFrame({"v": VARIANCES}), "different orders"),
    ],
)
def test_bad_data(y, covariates, message):
    with pytest.raises(jl.InputError, match=message):
        random_effects.fit(y, covariates)


def test_columns_that_the_model_does_not_read_may_hold_anything():
    frame = pd.DataFrame({"v": VARIANCES, "label": list("abcdefgh"), "notes": np.nan})
    expected = random_effects.fit(SAMPLE, {"v": VARIANCES}).params
    assert random_effects.fit(pd.Series(SAMPLE), frame).params == expected


@pytest.mark.parametrize(
    ("mean", "cov", "message"),
    [
        (lambda p, x: jnp.ones(3) * p["a"], lambda p, x: jnp.eye(2), r"returned shape \(3,\)"),
        (lambda p, x: [p["a"]] * 2, lambda p, x: jnp.ones(2), "needs a 2 x 2 matrix"),
        (lambda p, x: [p["a"]] * 2, lambda p, x: [[1, 2], [2, 1]], "not positive definite"),
        (lambda p, x: [p["a"]] * 2, lambda p, x: [[1, 0.5], [0, 1]], "not symmetric"),
        (lambda p, x: [jnp.log(p["a"])] * 2, lambda p, x: jnp.eye(2), "not finite.*starting"),
        (lambda p, x: [p["b"]] * 2, lambda p, x: jnp.eye(2), "unknown parameter 'b'"),
        (lambda p, x: [np.exp(p["a"])] * 2, lambda p, x: jnp.eye(2), "jax.numpy"),
        (lambda p, x: [1, 1] if p["a"] > 0 else [0, 0], lambda p, x: jnp.eye(2), "jnp.where"),
        (lambda p, x: None, lambda p, x: jnp.eye(2), "mean"),
        (1.0, lambda p, x: jnp.eye(2), "mean must be a function"),
    ],
)
def test_bad_functions(mean, cov, message):
    with pytest.raises(jl.InputError, match=message):
        jl.GaussianModel({"a": jl.real(0.0)}, mean, cov).fit(np.ones((4, 2)))


def test_an_index_out_of_range_is_refused_not_clamped():
    model = jl.GaussianModel(
        {"means": jl.real([0.0, 0.0])}, lambda p, x: p["means"][x["group"]], lambda p, x: 1.0
    )
    score = model.likelihood([1.0, 2.0, 4.0], {"group": [0, 1, 1]}).score([0.0, 0.0])
    np.testing.assert_allclose(score, [1, 6])
    with pytest.raises(jl.InputError, match="no valid index"):
        model.fit([1.0, 2.0, 4.0], {"group": [1, 2, 2]})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jl.positive(0.0), "outside its bounds"),
        (lambda: jl.nonnegative(-1), "outside its bounds"),
        (lambda: jl.bounded(0.5, 1, 0), "must be below"),
        (lambda: jl.real(np.nan), "must be finite"),
        (lambda: jl.real(np.ones((2, 2))), "scalar or a vector"),
        (lambda: jl.GaussianModel({"a": 0.0}, len, len), "made by real"),
        (lambda: jl.GaussianModel({}, len, len), "at least one"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(jl.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda fit: fit.test("tau"), "unknown parameter 'tau'.*did you mean 'tau2'"),
        (lambda fit: fit.test("mu", np.nan), "null value must be a finite number"),
        (lambda fit: fit.test("tau2", -1), "tau2 = -1 is outside its range"),
        (lambda fit: fit.test("mu", alternative="two.sided"), "alternative must be one of"),
        (lambda fit: fit.test(0), "name or a function"),
        (lambda fit: fit.test(lambda p: [p["mu"], p["tau2"]]), "must be one number"),
        (lambda fit: fit.test(lambda p: 1.0), "derivative that is not zero"),
        (lambda fit: fit.interval("mu", 95), "write 0.95"),
        (lambda fit: fit.interval("mu", method="r*"), "method must be one of"),
        (lambda fit: fit.profile("mu", []), "empty"),
    ],
)
def test_bad_requests(use, message):
    with pytest.raises(jl.InputError, match=message):
        use(random_effects.fit(SAMPLE, {"v": VARIANCES}))
