"""One function chooses how a job runs, and earlier calls have no say."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import SAMPLE, normal

import jaxlik as jl
from jaxlik.inference import routes
from jaxlik.inference.engine import Engine
from jaxlik.likelihood.objective import Expansion, Objective
from jaxlik.models.cost import UnitCost
from jaxlik.models.gaussian import Gaussian

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")


def ratio(p):
    return p["mu"] / jnp.sqrt(p["var"])


@pytest.mark.parametrize(
    ("job", "name"),
    [
        ({}, "loop"),
        ({"interest": "mu", "data_sets": 1000}, "loop"),
        ({"interest": "mu", "data_sets": 1000, "intervals": True}, "vectorised"),
        ({"interest": ratio}, "stepwise"),
        ({"interest": ratio, "intervals": True}, "loop"),
        ({"interest": ratio, "data_sets": 1000}, "loop"),
        ({"interest": ratio, "data_sets": 10**5}, "vectorised"),
        ({"interest": ["mu", "var"], "data_sets": 10**5}, "loop"),
    ],
)
def test_the_route_follows_the_job(job, name):
    assert normal.route(SAMPLE, **job).name == name


@pytest.mark.parametrize(
    ("strata", "data_sets", "name"),
    [(20, 1500, "loop"), (20, 10**5, "vectorised"), (50, 10**5, "loop")],
)
def test_many_parameters_seldom_repay_vectorising(strata, data_sets, name):
    params = {"mu": jl.real(np.zeros(strata)), "var": jl.positive(1.0)}
    model = jl.GaussianModel(params, lambda p, x: p["mu"][x["g"]], lambda p, x: p["var"])
    stratum = np.arange(2 * strata) // 2
    assert model.route(np.ones(2 * strata), {"g": stratum}, data_sets=data_sets).name == name


@pytest.mark.slow
def test_repeating_a_call_never_compiles_more():
    events = []

    def listen(event, _seconds, **_):
        events.append(event)

    def work(seed):
        y = np.random.default_rng(seed).normal(1, 1, (1500, 8))
        normal.fit(y[0]).interval(ratio, method="r")
        normal.fit_batch(y, interest="mu")

    work(0)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for seed in range(1, 7):
            work(seed)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert [event for event in events if "backend_compile" in event] == []


def test_the_family_says_what_a_unit_costs():
    class Diagonal(Gaussian):
        def cost(self, outcomes):
            return UnitCost(operations=outcomes, numbers=outcomes, is_large=False)

    parts = (lambda p, x: p["mu"], lambda p, x: jnp.eye(12))
    models = [jl.Model({"mu": jl.real()}, family(*parts), None) for family in (Gaussian, Diagonal)]
    assert [model.route(np.ones((3, 12))).name for model in models] == ["stepwise", "loop"]


@dataclasses.dataclass(frozen=True, eq=False)
class Ridge(Objective):
    """Less the square of theta: a term that must be added once, and not for each block of units."""

    def expansion_from(self, sums, theta, expected):
        return Expansion(sums.loglik - theta @ theta, sums.score - 2 * theta, sums.information + 2)


@pytest.mark.slow
def test_every_route_serves_an_objective_that_is_no_sum(monkeypatch):
    monkeypatch.setenv("JAXLIK_CACHE", "off")
    model = jl.GaussianModel({"mu": jl.real()}, lambda p, x: p["mu"], lambda p, x: 1.0)
    model._engine = Engine(Ridge(model._engine.objective.family, model._engine.space), None)
    estimate, fit = SAMPLE.sum() / 10, model.fit(SAMPLE)
    assert fit.params["mu"] == pytest.approx(estimate)
    assert fit.test(lambda p: 2 * p["mu"]).r.statistic == pytest.approx(estimate * np.sqrt(10))
    monkeypatch.setattr(routes, "_WORTH_VECTORISING", 0.0)
    assert model.fit_batch([SAMPLE, -SAMPLE]).params["mu"] == pytest.approx([estimate, -estimate])
