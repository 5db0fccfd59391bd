"""A large number that stands for no limit loosens no check, and overflows nowhere."""

import numpy as np
import pytest
import torch

import torchspock as ts
from tests.model_cases import INF, cart, lowered, tensor
from torchspock.model.standard_form import map_tensors

DTYPES = [torch.float64, torch.float32]
LARGEST32, LARGEST64 = (torch.finfo(dtype).max for dtype in DTYPES[::-1])
FAR = [1e4, 1e6, 1e9, 1e20, LARGEST32, LARGEST64]
X0 = [1.0, 0.0]


def unbounded(**data):
    return cart(**{"u_min": None, "u_max": None, "x_min": None, "x_max": None, **data})


def constrained(*constraints):
    return unbounded(constraints=constraints)


def conic(cone, G_u, h):
    return constrained(ts.ConicConstraint([cone], G_u=G_u, h=h))


# Each keeps the first input at least `low`, and has a limit `far` that does not bind.
FLOORS = {
    "box": lambda low, far: unbounded(u_min=low, u_max=far),
    "polyhedron": lambda low, far: constrained(ts.Polyhedron(G_u=[[-1]], lower=-far, upper=-low)),
    "rate": lambda low, far: constrained(ts.RateLimit(low, far, 0)),
    "second rate": lambda low, far: constrained(ts.RateLimit(-far, far, 0.5), ts.RateLimit(low, far, 0)),
    "ball": lambda low, far: unbounded(u_min=low, constraints=[ts.Ball(far, G_u=[[1]])]),
    "nonnegative": lambda low, far: conic(ts.Nonnegative(2), [[1], [-1]], [-low, far]),
    "second order": lambda low, far: constrained(
        ts.ConicConstraint([ts.SecondOrder(2)] * 2, G_u=[[1], [0], [0], [1]], h=[-low, 0, far, 0])
    ),
    "exponential": lambda low, far: conic(ts.Exponential(), [[0], [1], [0]], [-1, -low, far]),
    "exponential from below": lambda low, far: conic(ts.Exponential(), [[0], [0], [1]], [-far, 1, -low]),
    "soft box": lambda low, far: unbounded(u_min=low, penalties=[ts.SoftBox(-far, far, -far, far, 1, 1)]),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("low", [0.0, -0.25])
@pytest.mark.parametrize("name", FLOORS)
def test_a_far_limit_changes_no_verdict_on_a_pinned_input(name, low, dtype):
    pins = low + tensor([[-1], [-1e-2], [-1e-4], [-1e-9], [1e-9], [0.5]])
    for far in FAR:
        for x0 in (X0, [0, 0]):
            assert lowered(FLOORS[name](low, far), x0, pins, dtype).infeasible.tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", FLOORS)
def test_the_standard_form_holds_no_number_whose_square_overflows(name, dtype):
    def check(values):
        assert values.dtype == torch.bool or values.square().isfinite().all()
        return values

    for far in FAR:
        map_tensors(check, lowered(FLOORS[name](0.0, far), dtype=dtype).form)


@pytest.mark.parametrize(("dtype", "far"), [(torch.float64, LARGEST64), (torch.float32, 1e20), (torch.float32, 1e300)])
@pytest.mark.parametrize("name", FLOORS)
def test_a_limit_that_counts_as_infinite_is_absent_and_has_no_gradient(name, dtype, far):
    problem, settings = FLOORS[name](0.1, far), ts.Settings(compute_dtype=dtype)
    tensors = {key: value.clone().requires_grad_() for key, value in problem.named_tensors().items()}
    solution = ts.solve(problem.with_tensors(tensors), X0, settings=settings)
    expected = ts.solve(FLOORS[name](0.1, INF) if "rate" in name else unbounded(u_min=0.1), X0)
    torch.testing.assert_close(solution.value, expected.value, atol=0, rtol=10 * settings.tolerance)
    solution.value.backward()
    for value in tensors.values():
        assert value.grad.isfinite().all() and not value.grad[value.abs() == far].any()


@pytest.mark.parametrize("u0", [None, [-0.01]])
@pytest.mark.parametrize(
    ("cone", "G_u", "near", "far"),
    [
        (ts.Nonnegative(1), [[1]], [0.02], [1e300]),
        (ts.SecondOrder(2), [[0], [1]], [0.02, 0], [1e300, 0]),
        (ts.Exponential(), [[-1], [0], [0]], [0, 1, 1.02], [0, 1, 1e300]),
    ],
)
def test_a_cone_is_switched_off_for_each_sample_by_itself(cone, G_u, near, far, u0):
    together = ts.solve(conic(cone, G_u, [near, far]), X0, u0=u0).value
    alone = torch.stack([ts.solve(problem, X0, u0=u0).value for problem in (conic(cone, G_u, near), unbounded())])
    torch.testing.assert_close(together, alone, atol=0, rtol=1e-5)
    assert alone[0] > alone[1] + 1e-4


@pytest.mark.parametrize("far", FAR)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", FLOORS)
def test_evaluate_ignores_a_far_limit(name, dtype, far):
    x0, u = torch.tensor(X0, dtype=dtype), torch.ones(7, 1, dtype=dtype, requires_grad=True)
    found, expected = (ts.evaluate(problem, x0, u) for problem in (FLOORS[name](0.0, far), unbounded()))
    assert found == expected and torch.equal(*(torch.autograd.grad(value, u)[0] for value in (found, expected)))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("problem", "x0", "u0"),
    [
        (unbounded(u_min=0, u_max=1), [1e9, 0], -1e-3),
        (unbounded(u_min=0, u_max=1e-9), X0, -1e-10),
        (unbounded(u_max=1e-9), X0, 2e-9),
        (constrained(ts.Ball(1e-9, G_u=[[1]])), X0, 2e-9),
        (constrained(ts.Ball(1, G_u=[[1]])), X0, 1e30),
        (constrained(ts.Polyhedron([[1, 0]], [[-1e20]], upper=0)), X0, 0),
        (conic(ts.Exponential(), [[1], [0], [0]], [0, 1, 1e9]), X0, 21),
    ],
)
def test_no_other_number_hides_a_violation(problem, x0, u0, dtype):
    assert lowered(problem, x0, [u0], dtype).infeasible.all()


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("directions", ["newton", "anderson"])
def test_a_solved_input_can_be_pinned_again_at_a_bound_of_zero(directions, scale):
    tree, x0 = ts.ScenarioTree.iid([0.5, 0.5], 3), scale * tensor([[1], [3]])
    problem = ts.Problem(tree, A=[[1]], B=[[1]], Q=[[1]], r=[scale], c=[-scale / 10], u_min=0)
    u0 = ts.solve(problem, x0, settings=ts.Settings(directions)).u0
    for far in (None, *FAR):
        assert not lowered(problem.replace(u_max=far), x0, u0).infeasible.any()


def test_equal_bounds_do_not_overflow():
    (rows,) = lowered(unbounded(u_min=LARGEST32, u_max=LARGEST32), dtype=torch.float32).form.rows
    assert rows.offset.item() == -LARGEST32


def test_an_infinite_offset_of_a_cone_is_still_invalid():
    problem = constrained(ts.ConicConstraint([ts.Nonnegative(2)], np.eye(2), h=[[1, 1e300], [1, INF]]))
    assert lowered(problem, dtype=torch.float32).invalid.tolist() == [False, True]
