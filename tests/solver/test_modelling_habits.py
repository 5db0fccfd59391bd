"""Ordinary models whose parts differ widely in size. The right answers are closed forms."""

import numpy as np
import pytest
import torch

import torchspock as ts
from tests.model_cases import INF, tensor
from tests.solver_cases import IGNORE, leaf

EYE = np.eye(2)


def chain(horizon, **data):
    return ts.Problem(ts.ScenarioTree.from_branching([1] * horizon), **{"A": [[1]], "B": [[1]], **data})


@pytest.mark.parametrize(("growth", "horizon"), [(2, 50), (3, 30), (1.5, 80)])
def test_an_unstable_state_that_no_cost_sees_is_left_alone(growth, horizon):
    solution = ts.solve(chain(horizon, A=[[growth]], R=[[1]], u_min=-5, u_max=5), tensor([1.0]))
    assert solution.u.abs().max() < 1e-6 and abs(solution.value) < 1e-10


@pytest.mark.parametrize(("growth", "horizon"), [(1.5, 60), (2, 35)])
def test_a_stock_that_outgrows_its_sales_is_sold_at_the_limit(growth, horizon):
    problem = chain(horizon, A=[[growth]], B=[[-1]], r=[-1], u_min=0, u_max=1, x_min=0)
    assert ts.solve(problem, tensor([20.0])).value.item() == pytest.approx(-horizon, rel=1e-6)


@pytest.mark.parametrize(
    ("offset", "dtype", "tolerance"),
    [(1e7, torch.float64, 1e-6), (1e9, torch.float64, 1e-6), (1e5, torch.float32, 1e-2)],
)
@pytest.mark.parametrize("limit", [1, INF])
def test_a_bound_at_a_large_offset_is_met_exactly(offset, dtype, tolerance, limit):
    problem = chain(3, R=[[1]], x_min=tensor(offset + 0.5), u_min=-limit, u_max=limit)
    solution = ts.solve(problem, tensor([offset]), settings=ts.Settings(compute_dtype=dtype))
    assert (solution.u0.item(), solution.value.item()) == pytest.approx((0.5, 0.25), abs=tolerance)
    assert solution.iterations <= 30


@pytest.mark.parametrize("large", [1e5, 1e7, 1e9])
def test_a_small_subsystem_is_solved_beside_a_large_one(large):
    problem = chain(1, A=EYE, B=EYE, Q_N=EYE, R=EYE, u_min=[-INF, -0.6], u_max=[INF, 1])
    assert ts.solve(problem, tensor([large, 1.0])).u0.tolist() == pytest.approx([-large / 2, -0.5], rel=1e-4)


@pytest.mark.parametrize("price", [1e9, 1e12])
def test_a_large_constant_cost_changes_no_gradient(price):
    reference = leaf([0.5])
    problem = chain(3, A=EYE, B=[[1], [0]], R=[[1]], q=[0, price], u_ref=reference, u_min=-1, u_max=1)
    ts.solve(problem, tensor([0.0, 1.0])).u0.sum().backward()
    assert reference.grad.item() == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_unbounded_input_shows_beside_a_large_cost(dtype):
    problem = chain(2, A=EYE, B=EYE, Q=np.diag([1e9, 0]), R=np.diag([1, 0]), r=[0, -1], u_min=[-INF, 0])
    settings = ts.Settings(compute_dtype=dtype, on_failure="ignore")
    assert ts.solve(problem, tensor([1.0, 0.0]), settings=settings).status == ts.Status.UNBOUNDED


@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("most", [0, 0.4])
def test_a_closed_loop_that_drains_a_store_stays_at_its_bound(most, is_warm):
    problem = chain(3, r=[1], q=[0.1], x_min=0, u_min=-0.4, u_max=most)
    states, solution = tensor([[1.0], [0.0], [1e-30], [-1e-12], [-1e-9]]), None
    for _ in range(12):
        solution = ts.solve(problem, states, warm_start=solution if is_warm else None, settings=IGNORE)
        assert solution.solved.all()
        states = solution.x[:, 1]
    assert states.abs().max() < 1e-8
