"""A term with no rows or entries acts as if it were absent."""

import numpy as np
import pytest
import torch

import torchspock as ts
from tests.model_cases import cart, tensor

NO_STATES, NO_INPUTS, NO_ROWS = np.zeros((0, 2)), np.zeros((0, 1)), np.zeros(0)
X0 = [[1.0, 0.0], [-0.5, 0.3]]
CONSTRAINTS = [
    ts.Polyhedron(NO_STATES, upper=NO_ROWS),
    ts.Polyhedron(NO_STATES, NO_INPUTS, lower=-1, upper=1),
    ts.Polyhedron(G_u=NO_INPUTS, lower=NO_ROWS, upper=NO_ROWS),
    ts.Polyhedron([], lower=[], terminal=True),
    ts.Polyhedron([], [], upper=[[1], [2]]),
    ts.Polyhedron(ts.per_stage([[], [], [], []]), upper=ts.per_event([[], []])),
    ts.Polyhedron(np.zeros((2, 0, 2)), upper=np.zeros((2, 0))),
    ts.Polyhedron(np.eye(2)),
    ts.Ball(1, NO_STATES, center=NO_ROWS),
    ts.Ball(0, G_u=NO_INPUTS),
    ts.ConicConstraint([], NO_STATES, NO_INPUTS, NO_ROWS),
    ts.ConicConstraint([], [], terminal=True),
    ts.RateLimit(None, None, 0),
]
EMPTY = [{"constraints": [term]} for term in CONSTRAINTS] + [{"penalties": [ts.L1()]}, {"penalties": [ts.SoftBox()]}]


def gradients(problem, u0=None):
    """The solution, and the gradient of every tensor and of the start."""
    tensors = {name: value.clone().requires_grad_() for name, value in problem.named_tensors().items()}
    x0 = tensor(X0).requires_grad_()
    solution = ts.solve(problem.with_tensors(tensors), x0, u0=u0)
    found = torch.autograd.grad(solution.value.sum() + solution.u.sum(), [x0, *tensors.values()])
    return solution, dict(zip(["x0", *tensors], found, strict=True))


@pytest.mark.parametrize("u0", [None, [0.5]])
@pytest.mark.parametrize("terms", EMPTY)
def test_the_solution_and_its_gradients_are_unchanged(terms, u0):
    (expected, wanted), (solution, found) = gradients(cart(), u0), gradients(cart(**terms), u0)
    torch.testing.assert_close(solution.u, expected.u, atol=1e-5, rtol=0)
    torch.testing.assert_close(ts.evaluate(cart(**terms), X0, expected.u), ts.evaluate(cart(), X0, expected.u))
    for name, gradient in found.items():
        torch.testing.assert_close(gradient, wanted.get(name, torch.zeros_like(gradient)), atol=1e-4, rtol=1e-4)


def test_a_layer_keeps_the_names_of_the_terms_after_an_empty_one():
    empty = ts.Polyhedron(torch.nn.Parameter(torch.zeros(0, 2)), upper=torch.nn.Parameter(torch.tensor(1.0)))
    limit = ts.Polyhedron(G_u=[[1]], lower=-0.01)
    layer = ts.RAOCPLayer(cart(constraints=[empty, limit]))
    layer.load_state_dict(layer.state_dict())
    assert "constraints.1.lower" in layer.state_dict()
    solution = layer(X0)
    assert torch.equal(solution.u, ts.solve(cart(constraints=[limit]), X0).u)
    solution.u0.sum().backward()
    assert all(not parameter.grad.any() for parameter in layer.parameters())


def test_an_empty_term_passes_through_torch_func():
    def value(x0, G):
        return ts.solve(cart(constraints=[ts.Polyhedron(G, upper=1)]), x0).value

    on_start, on_rows = torch.vmap(torch.func.grad(value, (0, 1)))(tensor(X0), torch.zeros(2, 0, 2))
    assert on_rows.shape == (2, 0, 2) and on_start.any()


def test_a_conic_risk_with_no_rows_is_the_worst_case():
    risk = ts.ConicRisk(lambda p: (p.new_zeros(0, len(p)), None, p.new_zeros(0), []))
    found, expected = (ts.solve(cart(risk=chosen), X0).value for chosen in (risk, ts.WorstCase()))
    torch.testing.assert_close(found, expected, atol=0, rtol=1e-5)


@pytest.mark.parametrize(
    ("term", "name"),
    [
        (ts.Polyhedron(NO_STATES, upper=[1, 2]), "upper"),
        (ts.Polyhedron(np.zeros((0, 3))), "G_x"),
        (ts.Polyhedron(np.eye(2), []), "G_u"),
        (ts.Polyhedron(np.eye(2), upper=[]), "upper"),
        (ts.ConicConstraint([], np.eye(2)), "G_x"),
        (ts.ConicConstraint([ts.Zero(1)], []), "G_x"),
    ],
)
def test_empty_data_must_still_fit_the_rest(term, name):
    with pytest.raises(ValueError, match=f"constraints.0.{name} must have shape"):
        cart(constraints=[term])
