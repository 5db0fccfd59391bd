"""A solver is set up once and then updated: nothing in it goes stale, and nothing leaks between calls."""

import copy
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchspock as ts
from benchmarks.workloads.features import EXTRAS, combination, feature_problem
from tests.model_cases import NAN, cart
from tests.solver_cases import DOOMED, IGNORE, STARTS, gradients, leaf, learnable, loss_of
from torchspock.solver import cache
from torchspock.solver import solver as preparation
from torchspock.solver.system import System


@pytest.fixture(autouse=True)
def one_solver_for_a_structure(monkeypatch):
    """The second call of a structure then already updates the first one's solver."""
    monkeypatch.setattr(cache, "_MOST_ALIKE", 1)


@pytest.fixture
def updates(monkeypatch):
    """Whether each update of a system has succeeded."""
    outcomes, update = [], System.update
    monkeypatch.setattr(System, "update", lambda *given: outcomes.append(update(*given)) or outcomes[-1])
    return outcomes


def results(layer, x0=STARTS, **data):
    x0 = leaf(x0)
    solution = layer(x0, **data)
    return solution.u, solution.value, solution.status, *torch.autograd.grad(solution.u0.sum(), x0)


def assert_as_if_first(layer, x0=STARTS, **data):
    """Bit for bit. It leaves its own set-up behind."""
    found = results(layer, x0, **data)
    ts.clear_cache()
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


def everything(problem, x0, **options):
    problem, leaves = learnable(problem)
    solution = ts.solve(problem, x0, **options)
    return solution.u, solution.value, solution.status, solution.iterations, gradients(loss_of(solution), leaves)


def nearby(problem):
    """Every datum but the probabilities is changed, and stays valid. An equality stays one."""
    factors = {"S": 0.6, "Q": 1.1, "R": 1.2, "A": 0.97, "probabilities": 1.0}
    moved = {name: factors.get(name, 0.95) * values for name, values in problem.named_tensors().items()}
    return problem.with_tensors(moved)


def assert_updated_as_if_set_up(first, second, x0, **options):
    everything(first, x0, **options)
    found = everything(second, x0, **options)
    ts.clear_cache()
    torch.testing.assert_close(found, everything(second, x0, **options), rtol=0, atol=0)
    return found


@pytest.mark.parametrize("backend", ["riccati", "condensed"])
@pytest.mark.parametrize("case", [*EXTRAS, *range(12)])
def test_an_update_of_every_number_gives_what_a_new_solver_does(case, backend, updates):
    instance = feature_problem(case) if isinstance(case, str) else combination(case, case % 2)
    problem = instance.problem()
    settings = ts.Settings(backend=backend, on_failure="ignore")
    assert_updated_as_if_set_up(problem, nearby(problem), instance.x0, u0=instance.u0, settings=settings)
    assert updates == [True]


@pytest.mark.parametrize("backend", ["riccati", "condensed"])
@pytest.mark.parametrize("risk", [ts.AVaR(0.5), ts.EVaR(0.5), ts.TotalVariation(0.2), ts.Expectation()], ids=repr)
@pytest.mark.parametrize("size, batch", [(2, 1), (2, 3), (17, 3)])
def test_new_dynamics_and_probabilities_for_each_sample_are_an_update(size, batch, risk, backend, updates):
    def drawn():
        tree = cart().tree
        A = torch.eye(size) + 0.01 * torch.randn(batch, size, size)
        weights = torch.softmax(torch.randn(batch, 2, dtype=torch.float64), 1)
        rows = ts.Polyhedron(torch.randn(2, size), torch.randn(2, 1), upper=[9.0, 9.0])
        data = {"A": A, "B": torch.randn(size, 1), "Q": torch.eye(size), "R": [[1.0]], "u_min": -1, "u_max": 1}
        return ts.Problem(tree, **data, probabilities=ts.per_event(weights), risk=risk, constraints=[rows])

    settings = ts.Settings(backend=backend)
    assert_updated_as_if_set_up(drawn(), drawn(), 0.1 * torch.ones(batch, size), settings=settings)
    assert updates == [True]


OTHER_STRUCTURES = {
    "a limit turns infinite": ({"u_max": [1.0]}, {"u_max": [torch.inf]}),
    "one sample's limit does": ({"u_max": [[1.0]] * 5}, {"u_max": [[1.0]] * 4 + [[torch.inf]]}),
    "a limit becomes an equality": ({"u_min": [-0.5], "u_max": [0.5]}, {"u_min": [0.5], "u_max": [0.5]}),
    "a probability becomes zero": (
        {"probabilities": ts.per_event([0.7, 0.3])},
        {"probabilities": ts.per_event([1.0, 0.0])},
    ),
    "a weight gains a cross term": ({"Q": [[1.0, 0.0], [0.0, 1.0]]}, {"Q": [[1.0, 0.5], [0.5, 1.0]]}),
    "a weight vanishes": ({"R": [[1.0]]}, {"R": [[0.0]]}),
    "the dynamics blow up": ({"A": [[1.0, 0.1], [0.0, 1.0]]}, {"A": [[30.0, 0.1], [0.0, 1.0]]}),
    "a level reaches its end": ({"risk": ts.AVaR(0.5)}, {"risk": ts.AVaR(1.0)}),
}


@pytest.mark.parametrize("backend", ["auto", "riccati"])
@pytest.mark.parametrize("change", OTHER_STRUCTURES)
def test_numbers_that_change_the_structure_give_what_a_new_solver_does(change, backend):
    one, other = (cart(x_min=None, x_max=None, **data) for data in OTHER_STRUCTURES[change])
    settings = ts.Settings(backend=backend)
    there = assert_updated_as_if_set_up(one, other, STARTS, settings=settings)
    back = assert_updated_as_if_set_up(other, one, STARTS, settings=settings)
    assert not torch.equal(there[1], back[1])


def test_two_forward_passes_with_other_data_come_before_one_backward(updates):
    weights = [leaf([[weight]]) for weight in (1.0, 3.0)]
    layer = ts.RAOCPLayer(cart())
    alone = []
    for R in weights:
        ts.clear_cache()
        alone += torch.autograd.grad(loss_of(layer(STARTS, R=R)), R)
    together = torch.autograd.grad(sum(loss_of(layer(STARTS, R=R)) for R in weights), weights)
    torch.testing.assert_close(list(together), alone, rtol=0, atol=0)
    assert updates and all(updates)


def interrupt(progress):
    raise KeyboardInterrupt


def test_a_failed_call_does_not_reach_the_next(layer):
    assert layer([DOOMED] * 5, R=[[2.0]]).status.tolist() == [ts.Status.INFEASIBLE] * 5
    assert_as_if_first(layer)
    assert layer(STARTS, R=[[[1.0]]] * 4 + [[[NAN]]]).status[-1] == ts.Status.INVALID_DATA
    assert_as_if_first(layer, R=[[[1.0]]] * 5)
    with pytest.raises(KeyboardInterrupt):
        layer(STARTS, R=[[2.0]], callback=interrupt)
    assert_as_if_first(layer)
    with pytest.raises(ValueError, match="R must be positive semidefinite"):
        layer(STARTS, R=[[-1.0]])
    assert_as_if_first(layer)


def test_two_threads_with_their_own_data_get_what_one_does(layer):
    def with_weight(weight):
        return results(layer, R=[[weight]])

    weights = [0.5 * k for k in range(1, 9)]
    expected = list(map(with_weight, weights))
    with ThreadPoolExecutor(2) as pool:
        torch.testing.assert_close(list(pool.map(with_weight, weights)), expected, rtol=0, atol=0)


def test_two_layers_of_one_structure_take_turns_without_updates(monkeypatch, updates):
    monkeypatch.setattr(cache, "_MOST_ALIKE", 2)
    layers = [ts.RAOCPLayer(cart(R=[[weight]])) for weight in (1.0, 2.0)]
    values = [results(each)[1] for each in layers * 2]
    assert not updates
    assert torch.equal(values[0], values[2]) and not torch.equal(values[0], values[1])


def test_clear_cache_frees_the_solver(layer):
    (entry,) = preparation.SOLVERS._entries
    kept = weakref.ref(entry.item)
    del entry
    ts.clear_cache()
    assert kept() is None


@pytest.mark.parametrize(
    "options", [{"directions": "anderson", "tol": 1e-3}, {"smoothing": 1e-2}, {"compute_dtype": torch.float32}], ids=str
)
def test_other_methods_are_updated_too_and_leave_no_more_work_for_each_update(options, updates):
    problem = cart(constraints=[ts.Polyhedron([[1, 1]], upper=9)], r=[0.1])
    settings = ts.Settings(**options)
    assert_updated_as_if_set_up(problem, nearby(problem), STARTS, settings=settings)
    assert updates == [True]
    (entry,) = preparation.SOLVERS._entries
    recipes = entry.item._system.derived._recipes
    count = len(recipes)
    everything(nearby(problem), STARTS, settings=settings)
    assert len(recipes) == count
