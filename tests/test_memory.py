"""Batches that are solved in chunks, and problems that are refused."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import torchspock as ts
from tests.model_cases import INF, NAN, cart
from tests.solver_cases import DOOMED, IGNORE, STARTS, assert_near, gradients, leaf, learnable, loss_of
from torchspock.solver import memory
from torchspock.solver import solver as preparation

BATCH = [*STARTS, DOOMED, [NAN, 0]]
PROBLEMS = {
    "shared": cart(),
    "own data": cart(R=np.arange(1.0, 8).reshape(7, 1, 1), u_max=[[1], [1], [1], [2], [2], [INF], [1]]),
    "shifted in part": cart(u_min=[[-1]] * 3 + [[0.999]] + [[-1]] * 3, x_min=None, x_max=None),
}


def in_chunks_of(size, monkeypatch):
    monkeypatch.setattr(preparation, "samples_in_a_chunk", lambda form, offsets, each: min(size, form.batch_size))


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("wanted", ["x0", "all"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_chunks_give_the_results_of_the_whole(name, wanted, size, monkeypatch):
    def both_passes():
        problem, leaves = learnable(PROBLEMS[name]) if wanted == "all" else (PROBLEMS[name], {})
        leaves["x0"] = leaf(BATCH)
        solution = ts.solve(problem, leaves["x0"], settings=IGNORE)
        return solution, gradients(loss_of(solution), leaves)

    expected, wanted_gradients = both_passes()
    in_chunks_of(size, monkeypatch)
    solution, found = both_passes()
    assert torch.equal(solution.status, expected.status) and not solution.gradient_failed.any()
    assert_near(solution.u0, expected.u0, 1e-5)
    assert_near(solution.value, expected.value, 1e-6)
    for key, gradient in found.items():
        torch.testing.assert_close(gradient, wanted_gradients[key], rtol=1e-3, atol=1e-4)


def test_chunks_take_warm_starts_and_report_as_one_batch(monkeypatch):
    in_chunks_of(2, monkeypatch)
    history = []
    solution = ts.solve(cart(), STARTS, callback=history.append)
    assert torch.equal(sum(progress.step != ts.Step.FINISHED for progress in history), solution.iterations)
    assert (history[-1].residual <= 1e-6).all()
    assert ts.solve(cart(), STARTS, warm_start=solution).iterations.max() == 0
    with pytest.raises(ts.SolveError, match="INFEASIBLE for sample 5"):
        ts.solve(cart(), BATCH[:6])


def test_a_sample_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda device: 16e9)
    tree, eye = ts.ScenarioTree.iid([0.5, 0.5], 20), torch.eye(600)
    with pytest.raises(torch.OutOfMemoryError, match=r"one sample .* about [\d,]+\.\d+ GB .* 2,097,151 nodes"):
        ts.solve(ts.Problem(tree, A=eye, B=eye, Q=eye, R=eye), eye[0])


def test_a_batch_whose_results_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda device: 1e8)
    with pytest.raises(torch.OutOfMemoryError, match="the results for a batch of 100,000"):
        ts.solve(cart(), torch.zeros(100_000, 2))


UNDER_A_LIMIT = """
import resource, torch, torchspock as ts
from pathlib import Path
from torchspock.solver.free_memory import read_sizes

torch.set_num_threads(1)
eye = torch.eye(24, dtype=torch.float64)
problem = ts.Problem(ts.ScenarioTree.from_branching([30, 1]), A=eye, B=eye, Q=eye, R=eye, Q_N=eye)
x0 = torch.ones(220, 24, dtype=torch.float64, requires_grad=True)
ts.solve(problem, x0[:2]).u0.sum().backward()
limit = read_sizes(Path("/proc/self/status"))["VmSize"] + (200 << 20)  # the whole batch would take twice that
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
solution = ts.solve(problem, x0)
solution.u0.sum().backward()
assert torch.allclose(solution.u0, torch.tensor(-0.6).double()) and torch.allclose(x0.grad[2:], solution.u0[2:])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_batch_is_solved_under_a_real_limit():
    finished = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
