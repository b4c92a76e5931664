"""The audit's verdicts, and the figures of docs/published-results.md."""

from statistics import NormalDist

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxlik.plugins import audit, control_rate
from jaxlik.plugins.audit import exact, laud, laud_formulas
from jaxlik.plugins.audit import guolo_formulas as paper
from jaxlik.plugins.audit.guolo import HOES, at_thetas
from jaxlik.tables import read_table

SPREAD = ("beta1", "tau2", "sigma2")
DIFFERENCES = {
    "expected_information": {f"expected_information[{j}, {k}]" for j in SPREAD for k in SPREAD},
    "covariance identity 1": set(),
    "S[beta, beta]": {"S[beta0, beta1]", "S[beta1, beta0]"},
    "S in the R program": {"S[mu, tau2]", "S[mu, sigma2]"},
    "S[upsilon, upsilon]": {"S[upsilon, upsilon]"},
    "binomial OR: constraint (2.1)": set(),
    "poisson RD: range of the estimate": set(),
    "binomial single rate: limits (A.4)": set(),
    "poisson single rate: limits (A.4)": set(),
}

# Where the author's optimiser stops on the Hoes data.
HAT = np.array([-1.607134311, 0.6891654899, -4.873741769, 3.068543590e-8, 0.4062062624])
TILDE = np.array([-0.11949936383, 1, -4.85861816620, 0.02573896279, 0.32732632682])


def test_the_command_gives_every_verdict(cli):
    result = cli("audit", "--json", "--seed", 7).json
    by_verdict = {
        word: [each for each in result["formulas"] if each["verdict"] == word]
        for word in ("agrees", "differs", "unclear")
    }
    assert result["counts"] == {"agrees": 43, "differs": 9, "unclear": 2}
    assert {each["formula"]: set(each["entries"]) for each in by_verdict["differs"]} == DIFFERENCES
    for each in by_verdict["differs"] + by_verdict["unclear"]:
        assert each["correction"]
        assert each["correction_agrees"] is True
    assert all(each["printed"] is None for each in by_verdict["unclear"])


def test_the_text_shows_each_corrected_form():
    result = audit.run()
    text = " ".join(repr(result).split())
    assert text.count("DIFFERS") == text.count("The corrected form agrees") == len(DIFFERENCES)
    assert all(each.correction in text for each in result.verdicts)
    assert len(result.to_frame()) == len(result.verdicts)


def test_a_bad_seed_is_refused(cli):
    assert cli("audit", "--seed", -1).code == 2


def test_a_slip_in_any_of_lauds_formulas_would_show(monkeypatch):
    def slipped(formula):
        return formula and (lambda *at: formula(*at) * 1.0001)

    for key, (S, *rest) in laud_formulas.DEFINITIONS.items():
        mutant = laud_formulas.Definition(S, *map(slipped, rest))
        monkeypatch.setitem(laud_formulas.DEFINITIONS, key, mutant)
    monkeypatch.setattr(laud_formulas, "Z", slipped(laud_formulas.Z))
    monkeypatch.setattr(laud_formulas, "or_second_S", slipped(laud_formulas.or_second_S))
    verdicts = list(laud.verdicts(0))
    assert [each.formula for each in verdicts if each.verdict == "agrees"] == []
    assert verdicts[-1].correction_agrees is False


def test_the_audit_uses_the_hoes_data():
    counts = read_table("example:hoes").counts()
    assert_array_equal(HOES, [counts.x1, counts.n1, counts.x2, counts.n2])


@pytest.mark.parametrize(
    ("contrast", "skewed", "printed", "limit", "at_printed"),
    [
        ("or", True, 1025.364, 1025.3404, -1.959989),
        ("rr", False, 69.950, 69.9494, -1.959975),
        ("or", False, 349.002, 349.0012, -1.959967),
    ],
)
def test_the_three_limits_of_table_2(contrast, skewed, printed, limit, at_printed):
    z, definition = NormalDist().inv_cdf(0.975), laud_formulas.DEFINITIONS[contrast, "binomial"]

    def statistic(theta):
        rates = exact.restricted_rates(contrast, "binomial", theta, exact.TwoArms(12, 16, 1, 16))
        at = laud_formulas.At(theta, *rates, 16, 16)
        skew = skewed * (z**2 - 1) * definition.mu3(at) / (6 * definition.V(at))
        return (definition.S(12 / 16, 1 / 16, at) - skew) / definition.V(at) ** 0.5

    assert round(exact.falling_root(lambda theta: statistic(theta) + z, 50, 2000), 4) == limit
    assert round(statistic(printed), 6) == at_printed


def test_what_each_slip_does_to_rstar_on_the_hoes_data():
    studies = control_rate.from_counts(*HOES, family="poisson")
    lik = control_rate.model().likelihood(studies.y, {"gamma": studies.gamma})
    S, q = lik.skovgaard(HAT, TILDE)
    nuisance = np.ix_([0, 2, 3, 4], [0, 2, 3, 4])
    r = -np.sqrt(2 * (lik.loglik(HAT) - lik.loglik(TILDE)))
    det = np.linalg.det
    root = np.sqrt(
        det(lik.observed_information(HAT)) / det(lik.observed_information(TILDE)[nuisance])
    )

    def rstar(S, information):
        u = np.linalg.solve(S, q)[1] * det(S) * root / det(information)
        return r + np.log(u / r) / r

    def printed(formula, *thetas):
        return at_thetas(formula, studies.gamma)(*thetas)

    information, program = lik.expected_information(HAT), printed(paper.program_S, HAT, TILDE)
    assert_allclose([r, rstar(S, information)], [-2.3447177, -1.2709290], atol=1e-6)
    assert_allclose(program[2, 3:], [-82.25, 557.89], atol=0.005)
    assert_allclose(S[2, 3:], [-18.380, -0.6007], atol=0.0005)
    assert rstar(program, information) == pytest.approx(-1.2709290, abs=1e-6)
    as_printed = printed(paper.S, HAT, TILDE)
    assert_allclose([as_printed[0, 1], as_printed[1, 0]], [3740.52, 157.97], atol=0.005)
    assert_allclose([S[0, 1], S[1, 0]], [-767.61, -769.89], atol=0.005)
    assert rstar(as_printed, information) == pytest.approx(-1.616, abs=0.0005)
    assert_allclose(np.diag(printed(paper.information, HAT))[3:], -np.diag(information)[3:])
