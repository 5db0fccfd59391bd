"""A row of which only rounding is left limits nothing, and a small row that is meant keeps its meaning."""

import pytest
import torch

import torchspock as ts
from tests.model_cases import INF, tensor
from tests.solver_cases import assert_near, leaf

ROUNDING = {torch.float64: 7e-18, torch.float32: 6e-8}
every_precision = pytest.mark.parametrize("given", ROUNDING, ids=str)
every_solve = pytest.mark.parametrize("computed", ROUNDING, ids=str)


def solved(*constraints, computed=torch.float64, branching=(2,), u0=None, directions="newton", **data):
    """Minimise `(u - 1)^2`, where the next state is `u`."""
    data = {"A": [[0.0]], "B": [[1.0]], "R": 1, "u_ref": [1.0], **data}
    problem = ts.Problem(ts.ScenarioTree.from_branching(branching), constraints=constraints, **data)
    settings = ts.Settings(directions, on_failure="ignore", compute_dtype=computed)
    return ts.solve(problem, [0.0], u0=u0, settings=settings)


def assert_inputs(solution, expected):
    assert solution.solved.all()
    assert_near(solution.u.flatten(), expected, 2e-3)


def column(*entries):
    return torch.stack(entries).unsqueeze(1)


# Each has rows with the coefficient `g` that miss by `h`, and one that keeps `u` within `2 * one`.
KINDS = {
    "upper": lambda g, h, one: ts.Polyhedron(G_u=column(g, one), upper=[-h, 2]),
    "lower": lambda g, h, one: ts.Polyhedron(G_u=column(-g, one), lower=[h, -2]),
    "equality": lambda g, h, one: ts.Polyhedron(G_u=column(g, one), lower=[-h, -INF], upper=[-h, 2]),
    "states": lambda g, h, one: ts.Polyhedron(G_x=column(g, one), upper=[-h, 2], terminal=True),
    "zero cone": lambda g, h, one: ts.ConicConstraint([ts.Zero(1), ts.Nonnegative(1)], G_u=column(g, -one), h=[h, 2]),
    "second-order cone": lambda g, h, one: ts.ConicConstraint(
        [ts.SecondOrder(2)] * 2, G_u=column(-g, g, 0 * one, one), h=[-h, h, 2, 0]
    ),
    "exponential cone": lambda g, h, one: ts.ConicConstraint(
        [ts.Exponential(), ts.Nonnegative(1)], G_u=column(g, g, -g, -one), h=[h, h, -h, 2]
    ),
    "mean": lambda g, h, one: ts.RiskConstraint(ts.Expectation(), column(g, one), [-h, 2]),
    "tail": lambda g, h, one: ts.RiskConstraint(ts.AVaR(0.7), column(g, one), [-h, 2]),
}


@every_solve
@every_precision
@pytest.mark.parametrize("kind", KINDS)
def test_rounding_limits_nothing_and_a_true_miss_is_infeasible(kind, given, computed):
    zero, small, miss, one = torch.tensor([0, ROUNDING[given], 1e-3, 1], dtype=given)
    for coefficient in (zero, zero + 7e-18):
        assert_inputs(solved(KINDS[kind](coefficient, small, one), computed=computed), [1])
    assert solved(KINDS[kind](zero, miss, one), computed=computed).status == ts.Status.INFEASIBLE


@pytest.mark.parametrize(
    "constraint",
    [
        ts.Polyhedron(G_u=[[0.0]], upper=-7e-18),
        ts.Ball(0, G_u=[[0.0]], center=7e-18),
        ts.Ball(1e-18, G_u=[[0.0]], center=7e-18),
    ],
)
@pytest.mark.parametrize("options", [{}, {"u0": [1.0]}, {"directions": "anderson"}], ids=str)
def test_a_constraint_may_be_nothing_but_rounding(constraint, options):
    assert_inputs(solved(constraint, **options), [1])


def test_a_penalty_may_have_an_empty_row():
    rows = {"G_v": [[1.0], [0.0]], "G_u": [[-1.0], [0.0]], "h": [0.0, -7e-18]}
    assert_inputs(solved(penalties=[ts.ConicPenalty([ts.Nonnegative(2)], linear=1.0, **rows)]), [0.5])


@every_solve
def test_each_sample_is_judged_alone(computed):
    G = tensor([[0, 1], [1e-17, 1], [1, 1], [1e-18, 1e-18], [0, 1], [0, 1e-18]]).unsqueeze(2)
    upper = tensor([[-7e-18, 2], [-7e-18, 2], [0.5, 2], [0.5e-18, 2e-18], [-1e-3, 1e12], [-1e-18, 2e-18]])
    solution = solved(ts.Polyhedron(G_u=G, upper=upper), computed=computed)
    assert_inputs(solution[:4], [1, 1, 0.5, 0.5])
    assert (solution.status[4:] == ts.Status.INFEASIBLE).all()


@pytest.mark.parametrize("over", [ts.per_stage, ts.per_node])
def test_each_node_is_judged_alone_and_an_empty_row_has_no_gradient(over):
    G = leaf([[[0.0]], [[1.0]], [[1e-17]], [[1.0]]])
    upper = leaf([[-7e-18], [0.5], [-7e-18], [2.0]])
    length = 3 if over is ts.per_stage else 4
    solution = solved(ts.Polyhedron(G_u=over(G[:length]), upper=over(upper[:length])), branching=(1, 1, 1))
    assert_inputs(solution, [1, 0.5, 1])
    solution.u.sum().backward()
    assert_near(upper.grad.flatten(), [0, 1, 0, 0], 1e-5)
    assert_near(G.grad.flatten(), [0, -0.5, 0, 0], 1e-5)


def test_tiny_units_keep_their_meaning():
    tiny = ts.Polyhedron(G_u=[[1e-18]], upper=0.5e-18)
    assert_inputs(solved(tiny, ts.Polyhedron(G_u=[[1.0]], lower=-2), u_max=2), [0.5])
    assert_inputs(solved(ts.Ball(0.5e-18, G_u=[[1e-18]])), [0.5])
    assert solved(tiny, ts.Polyhedron(G_u=[[0.0]], upper=-1e-18)).status == ts.Status.INFEASIBLE


def test_a_row_in_large_units_does_not_make_rounding_of_its_neighbour():
    assert_inputs(solved(ts.Polyhedron(G_u=torch.tensor([[1e8], [1.0]]), upper=torch.tensor([2e8, 0.5]))), [0.5])


def test_a_cone_keeps_a_tiny_constant_beside_rows_that_vary():
    cone = ts.ConicConstraint([ts.Exponential()], G_u=torch.tensor([[10.0], [0], [0]]), h=torch.tensor([0, 1, 1e-6]))
    assert_inputs(solved(cone), tensor([1e-6]).log() / 10)
