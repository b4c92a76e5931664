"""The formula checker. Right formulas are textbook forms, or Guolo's with her slips repaired."""

import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlik as jl
from jaxlik.display import strict_json
from jaxlik.plugins import control_rate
from jaxlik.plugins.audit import guolo_formulas as paper
from jaxlik.plugins.audit.guolo import HOES, at_thetas

UNITS = 10
NAMES = ("a", "b", "tau2")
REGRESSION = jl.GaussianModel(
    {"a": jl.real(0.0), "b": jl.real(0.0), "tau2": jl.nonnegative(1.0)},
    mean=lambda p, x: p["a"] + p["b"] * x["x"],
    cov=lambda p, x: p["tau2"] + x["v"],
)
DATA = {
    "plain": {},
    "uncentred year": {"x_mean": 2000, "x_sd": 10},
    "time stamps": {"x_mean": 1.7e9, "x_sd": 1e3},
    "tiny outcomes": {"sd": 1e-9, "x_sd": 1e6},
    "huge outcomes": {"sd": 1e9, "x_sd": 1e-6},
    "offset outcomes": {"mean": 1e9},
    "estimate on the bound": {"spread": 0.1},
    "not identified": {"x_mean": 3, "x_sd": 0},
}


class Regression:
    """Random-effects meta-regression. Its starting values ignore the data's scale."""

    def __init__(self, mean=0, sd=1, x_mean=0, x_sd=1, spread=1.5):
        rng = np.random.default_rng(3)
        x = x_mean + x_sd * rng.normal(size=UNITS)
        self.X, self.v = np.c_[np.ones(UNITS), x], sd**2 * rng.uniform(0.2, 1, UNITS)
        self.y = mean + sd * spread * rng.normal(size=UNITS)
        self.lik = REGRESSION.likelihood(self.y, {"x": x, "v": self.v})

    def blocks(self, w, column, row, corner):
        top = np.c_[self.X.T @ (w[:, None] * self.X), self.X.T @ column]
        return np.vstack([top, np.r_[self.X.T @ row, corner]])

    def score(self, theta):
        w, r = 1 / (theta[2] + self.v), self.y - self.X @ theta[:2]
        return np.r_[self.X.T @ (w * r), np.sum((w * r) ** 2 - w) / 2]

    def observed_information(self, theta):
        w, r = 1 / (theta[2] + self.v), self.y - self.X @ theta[:2]
        return self.blocks(w, w**2 * r, w**2 * r, np.sum(w**3 * r**2 - w**2 / 2))

    def expected_information(self, theta):
        return self.S(theta, theta)

    def S(self, hat, tilde):
        w = 1 / (tilde[2] + self.v)
        return self.blocks(w, w**2 * (self.X @ (hat - tilde)[:2]), 0 * w, np.sum(w**2) / 2)

    def q(self, hat, tilde):
        w = 1 / (tilde[2] + self.v)
        shift = self.X @ (hat - tilde)[:2]
        return np.r_[self.X.T @ (w * shift), np.sum(w - 1 / (hat[2] + self.v)) / 2]

    @property
    def formulas(self):
        names = ["score", "observed_information", "expected_information", "S", "q"]
        return {name: getattr(self, name) for name in names}


@functools.cache
def regression(data="plain"):
    return Regression(**DATA[data])


def found(report):
    return {entry.name: entry.slip for entry in report.findings}


@pytest.mark.parametrize("data", DATA)
@pytest.mark.slow
def test_right_formulas_pass_on_100_seeds(data):
    case = regression(data)
    for seed in range(100):
        jl.check(case.lik, **case.formulas, points=2, seed=seed).assert_ok()


@pytest.mark.slow
def test_right_formulas_pass_in_control_rate_regression():
    studies = control_rate.from_counts(*HOES, family="poisson")
    lik = control_rate.model().likelihood(studies.y, {"gamma": studies.gamma})
    formulas = {
        "score": functools.partial(paper.score, y=studies.y),
        "expected_information": paper.corrected_information,
        "S": paper.corrected_S,
        "q": paper.q,
    }
    given = {name: at_thetas(formula, studies.gamma) for name, formula in formulas.items()}
    for seed in range(100):
        jl.check(lik, **given, points=2, seed=seed).assert_ok()


def in_entry(formula, index, replacement):
    """`formula`, with `replacement(formula, *thetas)[index]` in that one entry."""

    def mutant(*thetas):
        value = formula(*thetas)
        value[index] = replacement(formula, *thetas)[index]
        return value

    return mutant


SLIPS = {
    "sign": lambda f, *t: -f(*t),
    "half": lambda f, *t: f(*t) / 2,
    "n - 1": lambda f, *t: f(*t) * (UNITS - 1) / UNITS,
    "a rounded constant": lambda f, *t: f(*t) * 1.0001,
    "dropped": lambda f, *t: 0 * f(*t),
    "sd for variance": lambda f, *t: f(*(theta * [1, 1, theta[2] ** -0.5] for theta in t)),
    "transposed": lambda f, *t: f(*t).T,
    "swapped": lambda f, *t: f(*t[::-1]),
    "hat twice": lambda f, *t: f(t[0], t[0]),
}
MUTATIONS = [
    ("score", (0,), "sign", "sign"),
    ("score", (1,), "half", "factor"),
    ("score", (2,), "n - 1", "factor"),
    ("score", (2,), "sd for variance", None),
    ("observed_information", (0, 2), "dropped", "zero"),
    ("observed_information", (2, 2), "a rounded constant", "factor"),
    ("observed_information", (2, 1), "sign", "sign"),
    ("expected_information", (1, 1), "a rounded constant", "factor"),
    ("expected_information", (2, 2), "half", "factor"),
    ("expected_information", (0, 1), "dropped", "zero"),
    ("S", (0, 2), "sign", "sign"),
    ("S", (2, 0), "transposed", "transpose"),
    ("S", (0, 0), "swapped", "swap"),
    ("S", (2, 2), "hat twice", None),
    ("S", (1, 2), "half", "factor"),
    ("S", (1, 1), "sd for variance", None),
    ("q", (0,), "swapped", "swap"),
    ("q", (1,), "n - 1", "factor"),
    ("q", (2,), "sign", "sign"),
    ("q", (2,), "dropped", "zero"),
]


@pytest.mark.parametrize("data", list(DATA)[:-1])
@pytest.mark.parametrize(("quantity", "index", "slip", "code"), MUTATIONS)
def test_a_slip_is_caught_at_its_entry_alone(data, quantity, index, slip, code):
    case = regression(data)
    mutant = in_entry(case.formulas[quantity], index, SLIPS[slip])
    seed = MUTATIONS.index((quantity, index, slip, code))
    (finding,) = jl.check(case.lik, **{quantity: mutant}, points=6, seed=seed).findings
    assert finding.name == f"{quantity}[{', '.join(NAMES[i] for i in index)}]"
    assert code is None or finding.slip == code


def test_every_entry_of_every_formula_is_watched():
    """33 further slips, on scales 1e54 apart: a small term added to each entry in turn."""
    case = regression("tiny outcomes")
    for quantity, formula in case.formulas.items():
        shape = (3,) if quantity in ("score", "q") else (3, 3)
        for index in np.ndindex(shape):

            def extra(f, *thetas, shape=shape):
                size = np.sqrt(np.diag(case.expected_information(thetas[0])))
                return f(*thetas) + 1e-5 * (size if len(shape) == 1 else np.outer(size, size))

            report = jl.check(case.lik, **{quantity: in_entry(formula, index, extra)}, points=2)
            assert [f.parameters for f in report.findings] == [tuple(NAMES[i] for i in index)]


def test_slips_in_a_whole_formula_are_named():
    case = regression()

    def slips(**formula):
        return set(found(jl.check(case.lik, **formula)).values())

    assert slips(S=lambda h, t: case.S(h, t).T) == {"transpose"}
    assert slips(S=lambda h, t: case.S(t, h)) == {"swap"}
    assert slips(S=lambda h, t: case.S(t, h).T) == {"swap and transpose"}
    assert slips(S=lambda h, t: case.S(h, h)) == {"hat only"}
    assert slips(S=lambda h, t: case.S(t, t)) == {"tilde only"}
    assert slips(q=lambda h, t: case.q(t, h)) == {"swap"}
    assert slips(observed_information=lambda t: -case.observed_information(t)) == {"sign"}
    assert slips(observed_information=case.expected_information) == {"expected"}
    assert slips(expected_information=case.observed_information) == {"observed"}
    assert slips(score=lambda t: case.score(t)[[1, 0, 2]]) == {"misplaced"}
    assert slips(score=lambda t: case.score(t) + 1) == {"offset"}
    assert slips(S=lambda h, t: case.S(h, t) + np.tri(3, k=-2) * h[0]) == {"not zero"}
    assert "the constant 2." in repr(jl.check(case.lik, q=lambda h, t: 2 * case.q(h, t)))


def test_a_finding_holds_both_values_and_its_point():
    case = regression()
    mutant = in_entry(case.S, (0, 2), SLIPS["half"])
    report = jl.check(case.lik, S=mutant)
    (finding,) = report.findings
    hat, tilde = (np.array([*finding.point[r].values()]) for r in ("theta_hat", "theta_tilde"))
    assert finding.derived == pytest.approx(case.S(hat, tilde)[0, 2])
    assert (finding.value, finding.error) == pytest.approx(finding.derived * np.array([0.5, -0.5]))
    assert not report
    with pytest.raises(AssertionError, match=r"S\[a, tau2\]"):
        report.assert_ok()
    assert "<td>S[a, tau2]</td>" in report._repr_html_()
    assert report.to_frame()["ok"].tolist().count(False) == 1
    plain = json.loads(json.dumps(strict_json(report.to_dict()), allow_nan=False))
    assert [each["name"] for each in plain["findings"]] == ["S[a, tau2]"]
    assert repr(report) == repr(jl.check(case.lik, S=mutant))


@pytest.mark.parametrize("data", ["plain", "tiny outcomes", "estimate on the bound"])
def test_points_are_inside_apart_and_off_the_maximum(data):
    case, seen = regression(data), []
    jl.check(case.lik, S=lambda h, t: seen.append((h, t)) or case.S(h, t))
    hats, tildes = np.array(seen).transpose(1, 0, 2)
    assert len(hats) == 20
    assert (hats[:, 2] > 0).all()
    assert (hats != tildes).all()
    distances = [
        case.score(t) @ np.linalg.solve(case.expected_information(t), case.score(t)) for t in hats
    ]
    assert 1 < np.median(distances) < 100


def test_cancellation_is_excused_and_reported_but_hides_no_slip():
    case = Regression(mean=1e5)

    def expanded(theta, case=case):
        w, f, y = 1 / (theta[2] + case.v), case.X @ theta[:2], case.y
        squares = np.sum((w * y) ** 2) - 2 * np.sum(w**2 * y * f) + np.sum((w * f) ** 2)
        return np.r_[case.X.T @ (w * y) - case.X.T @ (w * f), (squares - w.sum()) / 2]

    for seed in range(10):
        report = jl.check(case.lik, score=expanded, points=5, seed=seed)
        report.assert_ok()
        assert "Rounding error in score" in report.notes[0]
    assert list(found(jl.check(case.lik, score=lambda t: expanded(t) * [1, 1, 1.01]))) == [
        "score[tau2]"
    ]
    hopeless = regression("offset outcomes")
    report = jl.check(hopeless.lik, score=lambda t: expanded(t, hopeless))
    assert found(report) == {"score[tau2]": "unstable"}


def test_an_approximation_needs_a_wider_tolerance():
    case = regression()

    def approximate(theta):
        return case.score(theta) * (1 + 1e-6)

    assert not jl.check(case.lik, score=approximate).ok
    assert jl.check(case.lik, score=approximate, rtol=1e-5).ok


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda t: 1 / 0, {"score": "raises"}),
        (lambda hat, tilde: hat, {"score": "raises"}),
        (lambda t: regression().score(t)[:, None], {"score": "shape"}),
        (lambda t: 0.0, {"score": "shape"}),
        (lambda t: None, {"score": "not numbers"}),
        (lambda t: [1.0, [2.0], 3.0], {"score": "not numbers"}),
        (lambda t: regression().score(t) + 1j, {"score": "not numbers"}),
        (lambda t: regression().score(t) * [1, np.nan, 1], {"score[b]": "not finite"}),
        (lambda t: regression().score(t) * [np.inf, 1, 1], {"score[a]": "not finite"}),
        (
            lambda t: np.ma.array(regression().score(t), mask=[0, 0, 1]),
            {"score[tau2]": "not finite"},
        ),
    ],
)
def test_a_formula_without_a_value_is_a_finding(formula, expected):
    report = jl.check(regression().lik, score=formula)
    assert found(report) == expected
    assert "FAILED" in repr(report)


def test_a_formula_that_fails_at_one_point_fails():
    case, calls = regression(), iter(range(100))
    report = jl.check(case.lik, score=lambda t: case.score(t) * {7: np.nan}.get(next(calls), 1))
    assert [finding.failures for finding in report.findings] == [1, 1, 1]
    calls = iter(range(100))
    report = jl.check(case.lik, score=lambda t: case.score(t) if next(calls) != 7 else {}["key"])
    assert [(f.slip, f.failures) for f in report.findings] == [("raises", 1)]
    assert "KeyError" in repr(report)


def test_a_formula_may_overwrite_its_argument_and_reuse_its_output():
    case, buffer = regression(), np.empty(3)

    def careless(hat, tilde):
        buffer[:] = case.q(hat, tilde)
        hat[:], tilde[:] = 0, 0
        return buffer

    points = np.array([[0.1, 0.2, 0.3], [1.0, -1.0, 2.0]])
    report = jl.check(case.lik, S=case.S, q=careless, score=case.score, points=points)
    report.assert_ok()
    assert "changes its argument" in report.notes[0]
    assert points[1, 2] == 2


def test_own_points_may_be_mappings_and_lie_on_a_bound():
    case, seen = regression(), []
    points = [{"a": 1, "b": 2, "tau2": 0}, jnp.array([3.0, 4.0, 5.0])]
    report = jl.check(case.lik, S=lambda *t: seen.append(t) or case.S(*t), points=points)
    assert report.ok
    assert np.array(seen).tolist() == [[[1, 2, 0], [3, 4, 5]], [[3, 4, 5], [1, 2, 0]]]
    for single in (points[0], [1, 2, 0]):
        report = jl.check(case.lik, score=lambda t: 3 * case.score(t), points=single)
        assert report.findings[0].point == {"theta": {"a": 1, "b": 2, "tau2": 0}}
        assert report.findings[0].slip == ""  # one point cannot show a constant factor


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"S": None}, "no formula to check"),
        ({"S": np.eye(3)}, "S must be a function"),
        ({"points": 0}, "points must be a whole number, 2 or more"),
        ({"points": 2.5}, "points must be"),
        ({"points": []}, "points is empty"),
        ({"points": [[0, 0, 1], [0, 0, -1]]}, r"points\[1\].*tau2 = -1"),
        ({"points": [[0, 0]]}, r"points\[0\].*3 values"),
        ({"points": [[0, 0, 1]]}, "two different points"),
        ({"rtol": np.inf}, "rtol"),
        ({"rtol": 1}, "rtol"),
        ({"seed": -1}, "seed"),
        ({"draws": 1000}, "these are exact"),
    ],
)
def test_bad_input(options, message):
    case = regression()
    with pytest.raises(jl.InputError, match=message):
        jl.check(case.lik, **{"S": case.S} | options)


def test_a_model_is_not_a_likelihood():
    with pytest.raises(jl.InputError, match=r"model\.likelihood"):
        jl.check(REGRESSION, score=regression().score)


@pytest.mark.slow
def test_self_check_passes_a_built_in_family_on_any_scale():
    for data in DATA:
        jl.self_check(regression(data).lik, draws=1000).assert_ok()
