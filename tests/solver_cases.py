"""What the tests of the public interface share."""

import numpy as np
import torch

import torchspock as ts
from benchmarks.references import reference
from benchmarks.workloads.instance import Datum, Instance, data_of, term
from tests.model_cases import tensor

DIRECTIONS = ("newton", "anderson", "none")
IGNORE = ts.Settings(on_failure="ignore")
OUTPUTS = ("u0", "value", "x", "u", "risk_weights", "residual")
# Starts for `cart`: two of them saturate the input, and the last is beyond saving.
STARTS = [[1.0, 0.0], [0.0, 1.0], [-2.0, 0.5], [4.0, 3.0], [-4.0, -3.0]]
DOOMED = [4.9, 4.9]


def leaf(values, dtype=torch.float64):
    return torch.as_tensor(values, dtype=dtype).clone().requires_grad_()


def assert_near(actual, expected, tolerance):
    """Agreement relative to the largest expected entry."""
    expected = torch.as_tensor(expected, dtype=torch.float64).detach()
    scale = max(expected.abs().max().item(), 1e-6)
    torch.testing.assert_close(actual.detach().double(), expected, rtol=0, atol=tolerance * scale)


def assert_finite(solution):
    for name in OUTPUTS:
        assert getattr(solution, name).isfinite().all(), name


def assert_same_solution(actual, expected, input_range=2.0):
    """Agreement to the accuracy that the default settings promise."""
    assert actual.solved.all() and expected.solved.all()
    torch.testing.assert_close(actual.value, expected.value, rtol=1e-5, atol=1e-10)
    torch.testing.assert_close(actual.u0, expected.u0, rtol=0, atol=1e-4 * input_range)


def assert_matches_clarabel(solution, problem, x0, input_range=2.0):
    """For one sample of a problem whose terms have only numbers."""

    def datum(given):
        tensor, axis = (given, "shared") if isinstance(given, torch.Tensor) else (given.values, given.axis)
        return Datum(tensor.detach().numpy(), axis)

    def record(one):
        return term(type(one).__name__, **{k: datum(v) for k in one.fields() if (v := getattr(one, k)) is not None})

    data = data_of(**{name: datum(getattr(problem, name)) for name in problem.named_tensors() if "." not in name})
    terms = (tuple(map(record, group)) for group in (problem.constraints, problem.penalties))
    answer = reference.solve(Instance("case", problem.tree, data, np.array(x0, float), record(problem.risk), *terms))
    assert answer.status == "solved" and solution.solved
    torch.testing.assert_close(solution.value, tensor(answer.value), rtol=1e-5, atol=1e-10)
    torch.testing.assert_close(solution.u0, tensor(answer.u0), rtol=0, atol=1e-4 * input_range)


def learnable(problem):
    """The problem with a fresh leaf for each tensor, and those leaves by name."""
    leaves = {name: leaf(values.detach()) for name, values in problem.named_tensors().items()}
    return problem.with_tensors(leaves), leaves


def loss_of(solution):
    """A loss that needs the adjoint solve."""
    return solution.value.sum() + 3 * solution.u0.sum()


def gradients(loss, leaves):
    return dict(zip(leaves, torch.autograd.grad(loss, list(leaves.values())), strict=True))
