"""Where many plans are optimal, the plan is their centre, and its derivatives are those of the centre."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.func import hessian, jacfwd, jacrev

import torchspock as ts
from benchmarks import stress
from tests.model_cases import tensor
from tests.solver_cases import assert_near, leaf

pytestmark = pytest.mark.filterwarnings("ignore:The gradient of the plan in the linear costs")

TARIFF = tensor([25, 25, 25, 70, 70, 15, 15, 95])
RISKS = [
    ts.Expectation(),
    ts.WorstCase(),
    ts.AVaR(0.45),
    ts.MeanAVaR(0.25, 0.5),
    ts.TotalVariation(0.15),
    ts.ChiSquared(0.2),
    ts.EVaR(0.7),
    ts.PathAVaR(0.35, 0.8),
]
every_risk = pytest.mark.parametrize("risk", RISKS, ids=lambda risk: type(risk).__name__)


def battery(prices=TARIFF, capacity=2.3, efficiency=1.0):
    tree = ts.ScenarioTree.from_branching([1] * len(prices))
    B = efficiency * tensor([[1]])
    return ts.Problem(tree, A=[[1]], B=B, r=ts.per_stage(prices[:, None]), x_min=0, x_max=capacity, u_min=-1, u_max=1)


def suppliers(risk, demand=11.0, most=19.0, prices=(2.0, 2.0), **changes):
    """Two suppliers at one price, which is also the same at every stage."""
    return ts.Problem(
        ts.ScenarioTree.iid([0.3, 0.5, 0.2], 3, stop=2),
        A=[[1]],
        B=[[1, 1]],
        c=ts.per_event(-demand * tensor([[0.6], [1.0], [1.5]])),
        r=prices,
        u_min=0,
        u_max=most * tensor([1, 1.3]),
        penalties=[ts.SoftBox(x_min=0, linear=7.0)],
        risk=risk,
    ).replace(**changes)


def differences(function, point, step=1e-3):
    moves = step * torch.eye(len(point), dtype=torch.float64)
    return torch.stack([(function(point + move) - function(point - move)) / (2 * step) for move in moves], -1)


def test_the_plan_is_the_analytic_centre_of_the_optimal_face():
    # The cheap hours fill the battery just enough for the dear ones, in which it sells all that it can.
    u = cp.Variable(8)
    x = 0.4 + cp.cumsum(u)
    free = [0, 1, 2, 5, 6]
    slacks = cp.hstack([1 - u[free], 1 + u[free], x[[0, 1, 2, 3, 5, 6]], 2.3 - x[[0, 1, 2, 3, 5, 6]]])
    cp.Problem(cp.Maximize(cp.sum(cp.log(slacks))), [u[[3, 4, 7]] == -1, x[[4, 7]] == 0]).solve(cp.CLARABEL)
    assert_near(ts.solve(battery(), tensor([0.4])).u[:, 0], u.value, 1e-4)


@every_risk
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_warm_or_cold_alone_or_in_a_batch_the_plan_is_the_same(risk, dtype):
    settings, x0 = ts.Settings(compute_dtype=dtype), tensor([4.0])
    cold = ts.solve(suppliers(risk), x0, settings=settings)
    other = ts.solve(suppliers(risk, prices=(1.5, 2.0)), 2 * x0, settings=settings)
    assert (other.u0 - cold.u0).abs().max() > 1
    assert_near(ts.solve(suppliers(risk), x0, warm_start=other, settings=settings).u, cold.u, 1e-3)
    assert_near(ts.solve(suppliers(risk), tensor([[1], [4], [30]]), settings=settings).u[1], cold.u, 1e-3)


@every_risk
@pytest.mark.parametrize("backend", ["riccati", "condensed"])
def test_both_modes_match_differences_in_the_start_the_demand_and_the_bounds(risk, backend):
    def outputs(numbers):
        solution = ts.solve(suppliers(risk, *numbers[1:]), numbers[:1], settings=ts.Settings(backend=backend))
        return torch.stack([*solution.u0, solution.u[:, 0].mean()])

    point = tensor([4.0, 11.0, 19.0])
    expected = differences(outputs, point)
    assert_near(jacrev(outputs)(point), expected, 1e-2)
    assert_near(jacfwd(outputs)(point), expected, 1e-2)


@pytest.mark.parametrize("settings", [{"compute_dtype": torch.float32}, {"tol": 1e-3}, {"tol": 1e-9}], ids=str)
def test_the_gradient_is_the_centres_at_other_settings_too(settings):
    def first(numbers, **options):
        return ts.solve(battery(capacity=numbers[1]), numbers[:1], settings=ts.Settings(**options)).u0

    point = tensor([0.4, 2.3])
    assert_near(jacrev(lambda numbers: first(numbers, **settings))(point), differences(first, point), 1e-2)


@pytest.mark.parametrize("mode", [jacrev, jacfwd])
def test_a_matrix_that_keeps_the_tie_gets_the_centres_derivative(mode):
    def plan(efficiency):
        return ts.solve(battery(efficiency=efficiency), tensor([0.4])).u[:, 0]

    assert_near(mode(plan)(tensor([0.9])), differences(plan, tensor([0.9])), 1e-2)


@pytest.mark.parametrize("mode", [jacrev, jacfwd])
def test_a_curved_cost_beside_a_tie_gets_its_derivative(mode):
    def first(numbers):
        problem = suppliers(ts.MeanAVaR(0.25, 0.5), Q=numbers[0].view(1, 1), x_ref=numbers[1:], prices=(2.0, 2.0))
        return ts.solve(problem, tensor([4.0])).u0

    point = tensor([0.3, 9.0])
    assert_near(mode(first)(point), differences(first, point), 1e-2)


@pytest.mark.parametrize("bounds", [{"u_min": 0}, {}, {"u_min": 0, "u_max": 1e20}], ids=str)
def test_a_face_without_end_has_a_centre_too(bounds):
    """It buys and sells at one price."""
    problem = ts.Problem(ts.ScenarioTree.from_branching([1, 1]), A=[[1]], B=[[1, -1]], r=[1, -1], Q=1, Q_N=1, **bounds)
    x0 = tensor([1.5])
    cold = ts.solve(problem, x0)
    warm = ts.solve(problem, x0, warm_start=ts.solve(problem.replace(R=1), -x0))
    assert cold.u.abs().max() < 30
    assert_near(warm.u, cold.u, 1e-3)
    assert_near(
        jacrev(lambda x0: ts.solve(problem, x0).u0)(x0), differences(lambda x0: ts.solve(problem, x0).u0, x0), 1e-2
    )


def test_an_impossible_branch_of_a_linear_programme_has_a_gradient():
    def plan(x0):
        return ts.solve(suppliers(ts.Expectation(), probabilities=ts.per_event([0.4, 0.6, 0.0])), x0).x[:, 0]

    assert_near(jacrev(plan)(tensor([4.0])), differences(plan, tensor([4.0])), 1e-2)


@every_risk
def test_prices_that_break_the_tie_get_nothing(risk):
    prices = leaf([2.0, 2.0])
    solution = ts.solve(suppliers(risk, prices=prices), tensor([4.0]))
    (found,) = torch.autograd.grad(solution.u0[0], prices)
    assert found.abs().max() < 10 if isinstance(risk, ts.ChiSquared | ts.EVaR) else not found.any()


def test_the_value_keeps_its_gradient_in_prices_that_tie():
    prices = leaf(TARIFF)
    solution = ts.solve(battery(prices), tensor([0.4]))
    assert_near(torch.autograd.grad(solution.value + solution.u0[0], prices)[0], solution.u[:, 0], 1e-6)


def test_no_other_datum_that_breaks_a_tie_gets_a_huge_gradient():
    B, R = leaf([[1, 1]]), leaf([[0, 0], [0, 0]])
    solution = ts.solve(suppliers(ts.AVaR(0.45), B=B, R=R), tensor([4.0]))
    assert all(part.abs().max() < 100 for part in torch.autograd.grad(solution.u0[0], [B, R]))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_linear_programmes_gradient_in_its_prices_is_exactly_zero_and_warns_once(dtype):
    layer = ts.RAOCPLayer(battery(), ts.Settings(compute_dtype=dtype))
    prices = leaf(np.random.default_rng(0).uniform(10, 90, (5, 8, 1)))
    with pytest.warns(UserWarning, match="exactly zero.*value.*R.*smoothing") as caught:
        for _ in range(3):
            layer(tensor([0.4]), r=ts.per_stage(prices)).u.square().sum().backward()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not prices.grad.any()


@pytest.mark.parametrize("cure", ["value", "R", "smoothing"])
def test_each_cure_gives_a_gradient_and_no_warning(cure):
    prices = leaf(np.random.default_rng(0).uniform(10, 90, 8))
    problem = battery(prices).replace(R=20.0 * (cure == "R"))
    solution = ts.solve(problem, tensor([0.4]), settings=ts.Settings(smoothing=0.1 * (cure == "smoothing")))
    with warnings.catch_warnings(action="error"):
        (solution.u.square().sum() + solution.value * (cure == "value")).backward()
    assert prices.grad.abs().max() > 1e-3


def test_siblings_that_tie_do_move_a_linear_programme_with_its_prices():
    def first(prices):
        r = ts.per_event(torch.stack([prices, tensor([-1, 3])]))
        budget = ts.Polyhedron(G_u=[[1, 1]], lower=1, upper=1)
        tree = ts.ScenarioTree.from_branching([2])
        problem = ts.Problem(tree, A=[[0]], B=[[0, 0]], r=r, u_min=0, constraints=[budget], risk=ts.WorstCase())
        return ts.solve(problem, tensor([0.0])).u0[0]

    # The two outcomes are equal at u0 = (3 - b) / (4 + a - b), for the prices (a, b).
    assert_near(jacrev(first)(tensor([2, -1])), [-4 / 49, -3 / 49], 1e-5)


def test_the_second_derivative_of_a_tied_entry_is_flagged_and_that_of_the_value_is_not():
    assert hessian(lambda x0: ts.solve(battery(), x0).value)(tensor([0.4])).abs() < 1e-4
    with pytest.raises(ts.SolveError):
        hessian(lambda x0: ts.solve(battery(), x0).u0[0])(tensor([0.4]))


@pytest.mark.parametrize("risk", [ts.WorstCase(), ts.AVaR(0.2)], ids=lambda risk: type(risk).__name__)
def test_a_price_that_keeps_the_tie_gets_the_centres_derivative(risk):
    def first(prices):
        tree = ts.ScenarioTree.iid([0.6, 0.4], 3, stop=1)
        data = {"c": ts.per_event([[-1], [-2.2]]), "r": ts.per_stage(prices[:, None]), "risk": risk}
        return ts.solve(ts.Problem(tree, A=[[1]], B=[[1]], u_min=0, u_max=5, x_min=0, **data), tensor([0.3])).u0[0]

    prices, step = tensor([1, 1, 1.8]), tensor([0, 0, 1e-3])
    expected = (first(prices + step) - first(prices - step)) / 2e-3
    assert expected > 1e-3
    assert_near(jacrev(first)(prices), [0, 0, expected], 1e-2)


def cheap_then_dear(p, **changes):
    prices = ts.per_stage(np.repeat([[0.1, 0.1], [0.3, 0.3]], 3, 0))
    data = {"c": ts.per_event([[-0.51], [-0.77]]), "u_min": 0, "u_max": [1, 0.6], "x_min": 0, "x_max": 2.9}
    return ts.Problem(ts.ScenarioTree.iid([1 - p, p], 6, stop=2), A=[[1]], B=[[0.9, 0.9]], r=prices, **data, **changes)


@pytest.mark.parametrize("p", [2e-3, 1e-3, 5e-4, 1e-4])
def test_a_rare_branch_that_nearly_decides_a_tie_leaves_the_gradient_right(p):
    def first(x0):
        return ts.solve(cheap_then_dear(p), x0[:, None]).u0[:, 0]

    starts = tensor([0.4, 0.44, 0.5])
    assert_near(jacrev(first)(starts), differences(first, starts), 1e-2)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("R", [1e-7, 1e-8, 1e-9, 1e-10])
def test_a_faint_curvature_that_decides_a_tie_gets_the_exact_solutions_gradient(R, dtype):
    def slope(R, **settings):
        return jacrev(lambda x0: ts.solve(cheap_then_dear(0.3, R=R), x0, settings=ts.Settings(**settings)).u0)

    # Any small curvature picks the optimal plan of least norm.
    assert_near(slope(R, compute_dtype=dtype)(tensor([0.44])), slope(1e-4)(tensor([0.44])), 2e-2)


@pytest.mark.parametrize("backend", ["auto", "riccati"])
def test_float32_centres_a_tie_that_only_a_negligible_weight_would_break(backend):
    data = {"A": [[1]], "B": [[1]], "r": [1], "R": [[1e-14]], "u_min": 0, "u_max": 1}
    problem = ts.Problem(ts.ScenarioTree.from_branching([1, 1]), **data, x_min=ts.per_stage([[0], [0], [1]]))
    charge = torch.tensor([0.2], dtype=torch.float64, requires_grad=True)
    single, double = (
        ts.solve(problem, charge, settings=ts.Settings(compute_dtype=dtype, backend=backend)).u0
        for dtype in (torch.float32, torch.float64)
    )
    assert single.item() == pytest.approx(double.item(), rel=0.05)
    assert torch.autograd.grad(single, charge)[0].item() == pytest.approx(
        torch.autograd.grad(double, charge)[0].item(), rel=0.1
    )


def test_the_trace_of_a_free_cone_is_not_taken_for_curvature(tmp_path):
    *_, tied = stress.replay("ties", 1014, 4, "float64 riccati batch", f"--out {tmp_path}")
    assert tied.derivative == pytest.approx(tied.difference, rel=0.05)
