"""Inputs from everyday modelling habits, with answers from closed forms or from independent solvers."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import logit, rel_entr

import torchspock as ts
from benchmarks.references import clean, reference
from benchmarks.references.hard_checks import check_batch
from benchmarks.workloads import markets
from benchmarks.workloads.hard_batches import HardBatch
from benchmarks.workloads.instance import Datum, Instance, data_of, term
from benchmarks.workloads.restating import Scales, rescaled
from benchmarks.workloads.stress_batches import stress_batch
from tests.solver_cases import leaf

LIMITS = (1e6, 1e9, 1e10, 1e11, 1e12, 1e20, torch.finfo(torch.float32).max)
CRUMB = 1e-9
RARE = (1e-7, 1e-8, 1e-9, 1e-12, 1e-15, 1e-30)
FEW_STEPS = ts.Settings(max_iterations=50, on_failure="ignore")
RISKS = {
    "Expectation": {},
    "WorstCase": {},
    "AVaR": {"level": 0.05},
    "MeanAVaR": {"level": 0.05, "weight": 0.5},
    "TotalVariation": {"radius": 0.1},
    "ChiSquared": {"radius": 0.5},
    "EVaR": {"level": 0.1},
}
every_risk = pytest.mark.parametrize("risk", [term(kind, **data) for kind, data in RISKS.items()], ids=list(RISKS))


def limits(dtype=torch.float64):
    """A batch of bounds, with a sample for each way to write "no limit"."""
    return torch.tensor(LIMITS, dtype=dtype)[:, None]


def chain(**data):
    return ts.Problem(ts.ScenarioTree.from_branching([1, 1, 1]), A=[[1]], B=[[1]], **data)


def assert_close(actual, expected, tolerance=1e-5):
    np.testing.assert_allclose(actual.detach(), expected, rtol=tolerance, atol=tolerance)


def assert_solution(solution, value, u0, tolerance=1e-5):
    assert solution.solved.all()
    assert_close(solution.value, value, tolerance)
    assert_close(solution.u0, u0, 10 * tolerance)


def assert_right_in_few_steps(batch, variables=1.0, cost=1.0):
    """Solves the clean `batch` in units that multiply its variables and its cost as given."""
    scales = Scales.uniform(batch, variables, cost)
    stated = batch if variables == cost == 1 else rescaled(batch, scales)
    solution = stated.solve(FEW_STEPS)
    references = [clean.solve(batch.sample(sample)) for sample in range(len(batch.x0))]
    results = check_batch(HardBatch(stated, batch, scales), solution, references)
    assert all(result.passed for result in results), "\n".join(map(str, results))
    return solution


@pytest.mark.parametrize("compute_dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_a_target_is_reached_in_equal_steps_under_a_far_limit(dtype, compute_dtype):
    target = ts.Polyhedron(G_x=[[1]], lower=1, upper=1, terminal=True)
    problem = chain(R=[[1]], u_min=-1, u_max=limits(dtype), constraints=[target])
    x0, tolerance = leaf([[0.0]] * len(LIMITS), dtype), 1e-5 if compute_dtype == torch.float64 else 2e-3
    solution = ts.solve(problem, x0, settings=ts.Settings(max_iterations=50, compute_dtype=compute_dtype))
    assert_solution(solution, 1 / 3, 1 / 3, tolerance)
    assert_close(torch.autograd.grad(solution.u0.sum(), x0)[0], -1 / 3, 10 * tolerance)


def test_an_inventory_buys_just_in_time_under_a_far_limit():
    problem = chain(c=[-1], r=[1], q=[0.1], u_min=0, x_min=0, u_max=limits())
    assert_solution(ts.solve(problem, [0.5], settings=FEW_STEPS), 2.55, 0.5)


def test_a_far_limit_does_not_hide_that_the_stock_runs_out():
    problem = chain(c=[-1], r=[1], u_min=0, u_max=0.5, x_min=0, x_max=limits())
    assert (ts.solve(problem, [0.5], settings=FEW_STEPS).status == ts.Status.INFEASIBLE).all()


def test_a_system_at_rest_stays_there_under_a_far_limit():
    problem = chain(Q=[[1]], R=[[1]], u_min=-1, u_max=limits())
    assert_solution(ts.solve(problem, [0.0], settings=FEW_STEPS), 0, 0)


def test_a_system_at_its_reference_stays_there_between_far_limits():
    problem = chain(Q=[[1]], R=[[1]], x_ref=[1], u_min=-limits(), u_max=limits())
    assert_solution(ts.solve(problem, [1.0], settings=FEW_STEPS), 0, 0)


def test_a_soft_box_may_have_a_far_side():
    problem = chain(Q=[[1]], R=[[1]], penalties=[ts.SoftBox(x_min=0.5, x_max=limits(), linear=3, quadratic=1)])
    assert_solution(ts.solve(problem, [1.0], settings=FEW_STEPS), 1.75, -0.5)


@pytest.mark.parametrize("p", RARE)
def test_the_gradient_in_a_rare_events_logit_is_right_or_flagged(p):
    # EVaR moves the mass m to the worse event, where KL(m, p) = -log(level), and then u0 = -(1 + 3 m) / 2.
    m = brentq(lambda m: rel_entr(m, p) + rel_entr(1 - m, 1 - p) + math.log(0.1), p, 1)
    expected = -1.5 * (m - p) / (logit(m) - logit(p))

    logits, tree = leaf([0.0, logit(p)]), ts.ScenarioTree.iid([0.5, 0.5], horizon=1)
    events = {"c": ts.per_event([[0], [3]]), "probabilities": ts.per_event(logits.softmax(0))}
    problem = ts.Problem(tree, A=[[1]], B=[[1]], R=[[1]], Q_N=[[1]], risk=ts.EVaR(0.1), **events)
    solution = ts.solve(problem, [1.0], settings=FEW_STEPS)
    (gradient,) = torch.autograd.grad(solution.u0.sum(), logits)
    assert solution.solved
    assert_close(solution.u0, -(1 + 3 * m) / 2, 1e-4)
    assert solution.gradient_failed or gradient[1].item() == pytest.approx(expected, rel=1e-3)


@every_risk
def test_a_rare_event_takes_few_steps(risk):
    p = np.array(RARE)[:, None]
    data = data_of(A=[[1]], B=[[1]], Q=[[1]], R=[[1]], Q_N=[[1]], c=Datum([[0], [3]], "event"))
    data["probabilities"] = Datum(np.hstack([1 - p, p]), "event", batched=True)
    assert_right_in_few_steps(Instance("", ts.ScenarioTree.iid([0.5, 0.5], horizon=2), data, np.ones_like(p), risk))


def long_only(returns, p, risk):
    """`returns` are `(samples, scenarios, assets)`, and become per cent."""
    samples, _, assets = returns.shape
    losses = Datum(-100 * returns, "event", batched=True)
    data = data_of(A=[[1]], B=np.zeros((1, assets)), r=losses, u_min=np.zeros(assets))
    budget = term("Polyhedron", G_u=np.ones((1, assets)), lower=[1], upper=[1])
    return Instance("", ts.ScenarioTree.iid(p / p.sum(), horizon=1), data, np.zeros((samples, 1)), risk, (budget,))


@every_risk
def test_a_portfolio_with_decaying_probabilities_takes_few_steps(risk):
    returns = np.random.default_rng(0).normal(5e-4, 0.01, (1, 1000, 10))
    solution = assert_right_in_few_steps(long_only(returns, 0.5 ** (np.arange(1000) / 60), risk), cost=0.01)
    if risk.kind == "AVaR":
        assert solution.value.item() == pytest.approx(0.0057611, rel=2e-5)


@every_risk
def test_a_portfolio_with_heavy_tails_takes_few_steps(risk):
    seeds = range(4 if risk.kind == "TotalVariation" else 1)
    returns = np.stack([5e-4 + 0.01 * np.random.default_rng(seed).standard_t(3, (2000, 10)) for seed in seeds])
    assert_right_in_few_steps(long_only(returns, np.ones(2000), risk), cost=0.01)


def test_a_crumb_in_the_start_does_no_harm():
    B = ts.per_stage([[[-2, 1], [1, -1]], [[0, 0], [1, -1]]])
    problem = ts.Problem(ts.ScenarioTree.from_branching([1, 1]), A=np.eye(2), B=B, q_N=[-1, 0], x_min=0, u_min=0)
    solution = ts.solve(problem, [100, CRUMB], settings=FEW_STEPS)
    assert solution.solved
    assert_close(solution.value, -100 - CRUMB)
    assert_close(solution.x[1] / 100, [1, 0])


@every_risk
def test_prices_over_five_decades_take_few_steps_and_a_tighter_solve_is_no_worse(risk):
    batch = markets.purchases(np.random.default_rng(0), 6, "Expectation").replace(risk=risk)
    solution = assert_right_in_few_steps(batch, variables=1e4, cost=1e5)
    tighter = rescaled(batch, Scales.uniform(batch, 1e4, 1e5)).solve(replace(FEW_STEPS, tol=1e-9))
    assert (tighter.residual <= solution.residual.clamp_min(1e-9)).all()  # a tie's centre is a point of its own


def test_a_loss_on_the_whole_plan_keeps_its_gradient():
    batch, samples, step = stress_batch(7, 250), [14, 26, 50, 62], 1e-3
    direction = np.random.default_rng(0).normal(size=batch.nx) * batch.x0.std(0)
    x0 = leaf(batch.x0)
    solution = ts.solve(batch.problem(), x0, settings=FEW_STEPS)

    def slopes(loss):
        return torch.autograd.grad(loss, x0, retain_graph=True)[0].numpy() @ direction

    whole = slopes(solution.value.sum() + solution.u0.sum() + solution.x.mean(1).sum() + solution.u.mean(1).sum())
    assert solution.solved[samples].all() and not solution.gradient_failed[samples].any()
    assert whole[samples].all()

    # The risk is the worst case, so another solver has the same plan only on the branches that carry weight.
    is_unique = solution.risk_weights > 1e-2
    found = slopes(solution.x[is_unique].sum())
    for sample in samples:
        moved = (batch.sample(sample).replace(x0=batch.x0[sample] + t * direction) for t in (step, -step))
        ahead, behind = (reference.solve(one).x[is_unique[sample]].sum() for one in moved)
        assert found[sample] == pytest.approx((ahead - behind) / (2 * step), rel=1e-3)
