import builtins

import numpy as np
import pandas as pd
import pytest

import jaxlik as jl
from jaxlik.plugins import meta
from jaxlik.toolkit import pooling

X = np.array([1.0, 2, 4, 8, 3, 5, 7, 6])
COLUMNS = {
    "x": X,
    "pub.year": X**2,
    "my dose": X + 1,
    "class": 2 * X,
    "log": -X,
    "g": list("abcabcab"),
    "dose": [10, 2, 10, 2, 2, 10, 2, 10],
    "flag": X > 4,
    "one": ["a"] * 8,
    "gap": [1, 2, np.nan, 4, 5, 6, 7, 8],
    "blank": [*"abab", None, *"aba"],
    "kept": pd.Categorical(list("hlhlhlhl"), categories=["unused", "l", "h"], ordered=True),
    "when": pd.date_range("2020-01-01", periods=8),
    "tau2": X,
    "Intercept": X,
}


def build(formula):
    return meta.regression(meta.from_effects(X, np.ones(8), covariates=COLUMNS), formula)


@pytest.mark.parametrize(
    ("term", "name", "values"),
    [
        ("I((x + 1)^2 - 1)", "I((x + 1) ** 2 - 1)", (X + 1) ** 2 - 1),
        ("np.log(pub.year)", "np.log(pub.year)", 2 * np.log(X)),
        ("`my dose`", "my dose", X + 1),
        ("sqrt(`my dose` + `class`)", "sqrt(my dose + class)", np.sqrt(3 * X + 1)),
        ("log(-log)", "log(-log)", np.log(X)),
        ("scale(x)", "scale(x)", (X - 4.5) / np.sqrt(6)),
        ("I(x > 4)", "I(x > 4)", X > 4),
        ("flag", "flag", X > 4),
        ("I(g == 'b')", "I(g == 'b')", [0, 1, 0, 0, 1, 0, 0, 1]),
        ("C(dose)", "C(dose)[T.10]", [1, 0, 1, 0, 0, 1, 0, 1]),
        ("C(dose, ref=10)", "C(dose)[T.2]", [0, 1, 0, 1, 1, 0, 1, 0]),
        ("kept", "kept[T.h]", [1, 0] * 4),
    ],
)
def test_terms(term, name, values):
    problem = build(f"y ~ {term}")
    assert problem.columns == ("Intercept", name)
    assert problem.design[:, 1] == pytest.approx(np.array(values, float))


def test_factors_and_bases():
    assert build("~ 0 + g").columns == ("g[a]", "g[b]", "g[c]")
    assert build("~ (x + flag)^2").columns == ("Intercept", "x", "flag", "x:flag")
    assert build("~ g:x").design[:, 2] == pytest.approx(X * [0, 1, 0, 0, 1, 0, 0, 1])
    for term in ("poly(x, 3)", "bs(x, df=3)"):
        design = build(f"~ {term}").design
        assert design.shape == (8, 4)
        assert design @ np.linalg.lstsq(design, X**3)[0] == pytest.approx(X**3)


def test_an_interaction_has_the_peers_coefficients(bcg, metafor):
    problem = meta.regression(bcg, "y ~ random * ablat")
    assert problem.columns == ("Intercept", "random[T.yes]", "ablat", "random[T.yes]:ablat")
    pooled = pooling.pool(problem.y, bcg.v[:, 0], problem.design, method="dl")
    assert pooled.estimate == pytest.approx(metafor["bcg"]["crossed"]["dl"]["estimate"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ x + flag + `my dose`", "my dose is collinear with Intercept, x; remove one$"),
        ("~ x + class", "class is collinear with x;"),
        ("~ I(x + 1e12)", "collinear with Intercept; remove one, or centre"),
        ("~ I(x > 99)", r"I\(x > 99\) is always 0"),
        ("~ one", "one level only"),
        ("~ gap", "study 3: gap is missing"),
        ("~ C(blank)", "study 5: blank is missing"),
        ("~ log(x - 1)", r"study 1: log\(x - 1\) is -inf"),
        ("~ I(sqrt(x - 2) > 1)", "study 1: .* is nan"),
        ("~ C(sqrt(x - 2))", "not finite"),
        ("~ I(x * 9**9**9)", "is inf"),
        ("~ log(g)", "g is a factor"),
        ("~ when", "real numbers or text"),
        ("~ z", "'z' is no covariate"),
        ("~ C(g, ref='z')", "the levels are a, b, c"),
        ("~ x^2", r"write I\(x\^2\)"),
        ("~ (x + g)^99999", "too many terms"),
        ("~ " + "*".join("abcdefghijklmnopqrstuvw"), "too many terms"),
        ("~ poly(x, 99999)", "from 1 to 50"),
        ("~ poly(dose, 2)", "more different values"),
        ("~ C(x)", "too few studies: 8 coefficients and tau2 need 9, and there are 8"),
        ("~ tau2", "would be named 'tau2'"),
        ("~ Intercept", "'Intercept'"),
        ("log(y) ~ x", "before ~"),
        ("~ 0", "no terms"),
        ("~ I(2)", "uses no column"),
        ("~ 2:x", "inside I"),
        ("y ~ .", "must name its columns"),
        ("y ~ x | g", "cannot be read"),
        ("y ~ (x", "cannot be read"),
        ("y ~ log(x +)", "cannot be read"),
        ("", "must be text"),
    ],
)
def test_faults_are_named(formula, message):
    with pytest.raises(jl.InputError, match=message):
        build(formula)


@pytest.mark.parametrize(
    "probe",
    [
        "probe()",
        "{probe()}",
        "I(x + probe())",
        "C(x, probe())",
        "C(x, ref=probe())",
        "poly(x, probe())",
        "poly(x, 2, **probe())",
        "log(x, out=probe())",
        "x[probe()]",
        "I([probe() for a in x])",
        "I((lambda: probe())())",
        "I(f'{probe()}')",
        "eval('probe()')",
        "Q('probe()')",
        "__import__('builtins').probe()",
        "np.vectorize(probe)(x)",
        "I(x.apply(probe))",
        "I(x.__class__)",
        "`probe()`",
        "I(`x) + probe() + (x`)",
        "I('`' + probe() + '`')",
    ],
)
def test_a_formula_runs_no_code(probe, cli, write, monkeypatch):
    calls = []
    monkeypatch.setattr(builtins, "probe", lambda *_: calls.append(probe) or 1, raising=False)
    path = write({"y": X, "v": X, "x": X})
    for formula in (f"y ~ {probe}", f"{probe} ~ x"):
        outcome = cli("meta", path, "--formula", formula)
        assert (outcome.code, outcome.out, calls) == (2, "", [])
        assert outcome.err.splitlines()[-1].startswith("error: ")


def test_formulaic_never_reaches_its_eval(monkeypatch):
    import formulaic
    from formulaic.materializers import base

    monkeypatch.setattr(base, "stateful_eval", lambda *_, **__: pytest.fail("evaluated"))
    with pytest.raises(pytest.fail.Exception):
        formulaic.model_matrix("log(x)", pd.DataFrame({"x": X}))
    assert len(build("~ log(x) + C(g) + poly(x, 2)").columns) == 6
