"""What is kept between calls never goes stale, and is never shared."""

import copy
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchspock as ts
from tests.model_cases import NAN, cart
from tests.solver_cases import IGNORE, STARTS, leaf, learnable
from torchspock.solver import solver as preparation
from torchspock.solver.solver import SETUPS
from torchspock.solver.system import System


def results(layer, x0=STARTS, **data):
    x0 = leaf(x0)
    solution = layer(x0, **data)
    return solution.u, solution.value, solution.status, *torch.autograd.grad(solution.u0.sum(), x0)


def assert_as_if_first(layer, x0=STARTS, **data):
    """Bit for bit. It leaves its own set-up behind."""
    found = results(layer, x0, **data)
    SETUPS.clear()
    torch.testing.assert_close(found, results(layer, x0, **data), rtol=0, atol=0)
    return found[1]


@pytest.fixture
def layer():
    made = ts.RAOCPLayer(cart(Q=torch.nn.Parameter(torch.eye(2, dtype=torch.float64))), IGNORE)
    results(made)
    return made


def test_other_starts_and_the_backward_pass_lower_nothing(layer, monkeypatch):
    monkeypatch.setattr(preparation, "lower", None)
    assert (results(layer, STARTS[::-1])[2] == ts.Status.SOLVED).all()


def step_of_adam(layer):
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.1)
    layer(STARTS).value.sum().backward()
    optimiser.step()


def write_through_numpy(layer):
    layer.B.numpy()[1] = 0.2


EDITS = {
    "in place": lambda layer: layer.A.mul_(0.9),
    "a bound": lambda layer: layer.u_max.fill_(torch.inf),
    "a level": lambda layer: layer.risk.level.fill_(0.9),
    "data": lambda layer: layer.Q.data.mul_(2),
    "assigned data": lambda layer: setattr(layer.Q, "data", 3 * layer.Q.data),
    "numpy": write_through_numpy,
    "optimiser": step_of_adam,
    "state_dict": lambda layer: layer.load_state_dict({**layer.state_dict(), "R": torch.full((1, 1), 5.0)}),
    "to": lambda layer: layer.to(torch.bfloat16),
    "settings": lambda layer: setattr(layer, "settings", ts.Settings(compute_dtype=torch.float32)),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_seen(layer, edit):
    before, twin = results(layer)[1], copy.deepcopy(layer)
    EDITS[edit](layer)
    assert not torch.equal(assert_as_if_first(layer), before)
    assert torch.equal(results(twin)[1], before)


def test_an_edit_does_not_reach_what_a_twin_has_built(layer):
    before, twin = results(layer)[1], copy.deepcopy(layer)
    layer.A.mul_(0.5)
    assert torch.equal(results(twin)[1], before)


def test_an_edit_to_a_bad_value_is_refused(layer):
    layer.Q.data.neg_()
    with pytest.raises(ValueError, match="Q must be positive semidefinite"):
        layer(STARTS)


@pytest.mark.parametrize(
    "first, second",
    [
        ({"risk": ts.AVaR(0.5)}, {"risk": ts.EVaR(0.5)}),
        ({"r": ts.per_event([[0], [1]])}, {"r": ts.per_event([[1], [0]])}),
        ({"constraints": [ts.Ball(5, torch.eye(2))]}, {"constraints": [ts.Ball(5, torch.eye(2), terminal=True)]}),
        ({}, {"tree": ts.ScenarioTree.iid([0.2, 0.8], 3)}),
        ({"u0": [0.5]}, {"u0": [-0.5]}),
    ],
)
def test_the_same_numbers_with_another_meaning_are_another_problem(layer, first, second):
    assert not torch.equal(assert_as_if_first(layer, **first), assert_as_if_first(layer, **second))


def test_each_start_is_checked_and_shifted_anew(layer):
    far = ts.RAOCPLayer(cart(x_min=None, x_max=None, x_ref=[1e6, 0]))
    for x0 in ([[1e6, 0.0]], [[0.0, 0.0]], [[1e6 + 1, 0.0]]):
        assert_as_if_first(far, x0)
    pinned = {"u0": [1.0], "constraints": [ts.Polyhedron([[1, 0]], [[1]], upper=3)]}
    assert [layer(x0, **pinned).status for x0 in ([0, 0], [2.5, -3], [0, 0])] == [0, ts.Status.INFEASIBLE, 0]
    assert layer([[NAN, 0], *STARTS[1:]]).status.tolist() == [ts.Status.INVALID_DATA, 0, 0, 0, 0]
    assert_as_if_first(layer)


def test_graphs_that_overlap_keep_their_own_gradients(layer):
    starts = [leaf(STARTS) * factor for factor in (0.3, -0.5)]
    expected = [results(layer, x0.detach())[3] for x0 in starts]
    loss = sum(layer(x0).u0.sum() for x0 in starts)
    torch.testing.assert_close(list(torch.autograd.grad(loss, starts)), expected, rtol=0, atol=0)


def test_a_solve_within_a_callback_disturbs_nothing(layer):
    nested = results(layer, callback=lambda progress: layer(STARTS[::-1]))
    torch.testing.assert_close(nested, results(layer, callback=lambda progress: None), rtol=0, atol=0)


def test_two_threads_get_what_one_does(layer):
    starts = [torch.tensor(STARTS) * k / 12 for k in range(1, 13)]
    expected = [results(layer, x0) for x0 in starts]
    with ThreadPoolExecutor(2) as pool:
        torch.testing.assert_close(list(pool.map(lambda x0: results(layer, x0), starts)), expected, rtol=0, atol=0)


def test_a_call_in_inference_mode_does_not_spoil_training():
    problem, leaves = learnable(cart())
    with torch.inference_mode():
        ts.solve(problem, STARTS)
    ts.solve(problem, STARTS).u0.sum().backward()
    assert leaves["A"].grad.abs().sum() > 0


@pytest.mark.parametrize("size", [2, 70])
def test_few_setups_are_kept_and_the_others_are_freed_at_once(size, monkeypatch):
    buffers, build, eye = [], System.__init__, torch.eye(size)

    def noting(self, *arguments, **options):
        build(self, *arguments, **options)
        buffers.append([weakref.ref(part) for part in (self, self.workspace.values, self.backend.rhs)])

    monkeypatch.setattr(System, "__init__", noting)
    gc.disable()
    try:
        for weight in range(1, 7):
            problem = ts.Problem(cart().tree, A=eye, B=eye[:, :1], Q=weight * eye, u_min=-1, risk=ts.AVaR(0.5))
            results(ts.RAOCPLayer(problem), torch.ones(size))
        assert 0 < sum(any(part() is not None for part in parts) for parts in buffers) <= 4
    finally:
        gc.enable()
