"""The process's default dtype changes nothing."""

import traceback
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchspock as ts
from tests.model_cases import NAN, cart, tensor
from tests.solver_cases import DOOMED, STARTS, leaf, learnable, loss_of
from tests.test_devices import FEATURES

LIBRARY = str(Path(ts.__file__).parent)
METHODS = {
    "newton": {},
    "anderson": {"directions": "anderson", "max_iterations": 12},
    "paper": {"directions": "anderson", "precondition": "diagonal", "max_iterations": 12},
}
either_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


class DefaultDtypeTrap(TorchDispatchMode):
    """Makes bfloat16 the default, which nothing asks for, and lists the library's lines that make such a tensor."""

    def __init__(self):
        super().__init__()
        self.lines = set()
        torch.set_default_dtype(torch.bfloat16)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if any(getattr(part, "dtype", None) == torch.bfloat16 for part in tree_leaves(result)):
            frames = [frame for frame in traceback.extract_stack() if frame.filename.startswith(LIBRARY)]
            if frames:
                self.lines.add(f"{frames[-1].filename}:{frames[-1].lineno}")
        return result


def both_passes(problem, starts, settings):
    problem, leaves = learnable(problem)
    x0 = leaf(np.pad(starts, [(0, 0), (0, problem.num_states - 2)]))
    first = ts.solve(problem, x0, settings=settings)
    solution = ts.solve(problem, 0.9 * x0, warm_start=first, settings=settings)
    return solution.status, solution.u, *torch.autograd.grad(loss_of(solution), [x0, *leaves.values()])


@either_dtype
@pytest.mark.parametrize("method", METHODS)
def test_float64_as_the_default_gives_the_same_bits(method, dtype):
    settings = ts.Settings(**METHODS[method], compute_dtype=dtype, on_failure="ignore")
    expected = both_passes(cart(), STARTS[:2], settings)
    ts.clear_cache()
    torch.set_default_dtype(torch.float64)
    torch.testing.assert_close(both_passes(cart(), STARTS[:2], settings), expected, rtol=0, atol=0)


@either_dtype
@pytest.mark.parametrize("feature", FEATURES)
def test_no_feature_makes_a_tensor_in_the_default_dtype(feature, dtype):
    with DefaultDtypeTrap() as trap:
        both_passes(FEATURES[feature], STARTS[:2], ts.Settings(compute_dtype=dtype, on_failure="ignore"))
    assert not trap.lines


@either_dtype
@pytest.mark.parametrize("method", METHODS)
def test_no_method_or_failure_makes_a_tensor_in_the_default_dtype(method, dtype):
    settings = ts.Settings(**METHODS[method], compute_dtype=dtype, on_failure="ignore")
    with DefaultDtypeTrap() as trap:
        both_passes(cart(), [STARTS[0], DOOMED, [NAN, 0]], settings)
    assert not trap.lines


@either_dtype
def test_no_other_entry_makes_a_tensor_in_the_default_dtype(dtype):
    settings = ts.Settings(compute_dtype=dtype)
    x0 = leaf(STARTS[0])
    with DefaultDtypeTrap() as trap:
        controller = ts.RecedingHorizon(ts.RAOCPLayer(cart(), settings))
        plans = [controller(x0).u for _ in range(2)]
        ts.evaluate(cart(risk=ts.EVaR(0.5)), x0, plans[1]).backward()
        torch.autograd.functional.hessian(lambda x0: ts.solve(cart(), x0, settings=settings).value, tensor(STARTS[0]))
        layer = ts.NonlinearLayer(lambda x, u, event: x.sin() + u, cart().tree, 2, settings, Q=1, R=1, u_min=-0.2)
        layer(x0).u0.sum().backward()
    assert not trap.lines
