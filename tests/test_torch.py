"""The layer behaves like any other `nn.Module`."""

import copy
import gc
import io
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, jacrev, vmap

import torchspock as ts
from tests.model_cases import cart, conic_avar, tensor
from tests.solver_cases import (
    DOOMED,
    IGNORE,
    STARTS,
    assert_near,
    assert_same_solution,
    leaf,
    learnable,
    loss_of,
)

FIXTURE = Path(__file__).parent / "fixtures" / "state_dict_0_1.pt"


def parameter(values):
    return nn.Parameter(torch.as_tensor(values, dtype=torch.float64).clone())


def make_layer(**data):
    return ts.RAOCPLayer(cart(**{"Q": parameter(np.eye(2)), "risk": ts.AVaR(parameter(0.5)), **data}))


class Policy(nn.Module):
    """A float32 network that feeds a float64 layer."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.network, self.layer, self.squash = nn.Linear(2, 3), make_layer(), nn.Tanh()

    def forward(self, states):
        heads = self.network(states)
        solution = self.layer(states, x_ref=heads[..., :2], risk=ts.AVaR(heads[..., 2].sigmoid()))
        return self.squash(solution.u0)


def output_and_gradients(policy, call=None, dtype=torch.float32):
    output = (policy if call is None else call)(tensor(STARTS).to(dtype))
    return output, *torch.autograd.grad(output.square().sum(), [*policy.network.parameters(), policy.layer.Q])


def assert_all_near(actual, expected, tolerance):
    for one, other in zip(actual, expected, strict=True):
        assert one.shape == other.shape
        assert_near(one, other, tolerance)


def unseen_problem(probability):
    """A problem on a tree for which nothing has been cached."""
    return cart().replace(tree=ts.ScenarioTree.iid([probability, 1 - probability], 3))


@pytest.mark.parametrize("mode, probability", [(torch.no_grad, 0.611), (torch.inference_mode, 0.612)])
def test_a_call_without_gradients_does_not_spoil_later_training(mode, probability):
    with mode():
        problem = unseen_problem(probability)
    layer = ts.RAOCPLayer(problem.replace(Q=parameter(np.eye(2)), probabilities=ts.per_event(parameter([0.6, 0.4]))))
    with mode():
        first = layer(leaf(STARTS))
    assert not first.u0.requires_grad
    found = [torch.autograd.grad(loss_of(layer(STARTS, warm_start=warm)), layer.Q)[0] for warm in (first, None)]
    assert_near(*found, 1e-3)


def test_results_and_gradients_are_ordinary_tensors():
    for names in (["x0"], ["x0", "x_ref"]):
        data = {name: leaf(STARTS) for name in names}
        solution = ts.RAOCPLayer(cart())(**data)
        results = [*torch.utils._pytree.tree_leaves(solution), *torch.autograd.grad(loss_of(solution), data.values())]
        assert not any(result.is_inference() for result in results)


@pytest.mark.parametrize("compute_dtype", [torch.float64, torch.float32])
def test_autocast_does_not_reach_the_solver(compute_dtype):
    def both_passes():
        layer, x0 = make_layer(), leaf(STARTS, torch.float32)
        layer.settings = ts.Settings(compute_dtype=compute_dtype)
        solution = layer(x0)
        return solution.u, *torch.autograd.grad(loss_of(solution), [x0, layer.Q])

    with torch.autocast("cpu", torch.bfloat16):
        found = both_passes()
    torch.testing.assert_close(found, both_passes(), rtol=0, atol=0)


def test_a_network_under_autocast_may_feed_the_layer():
    policy = Policy()
    found = output_and_gradients(policy, torch.autocast("cpu", torch.bfloat16)(policy.forward))
    assert found[0].dtype == torch.float32
    policy.network.forward = torch.autocast("cpu", torch.bfloat16)(policy.network.forward)
    torch.testing.assert_close(found, output_and_gradients(policy), rtol=0, atol=0)


def test_a_float32_network_gets_results_accurate_to_float32():
    found = output_and_gradients(Policy())
    assert [part.dtype for part in found] == [torch.float32] * 3 + [torch.float64]
    assert_all_near(found, output_and_gradients(Policy().double(), dtype=torch.float64), 1e-5)


@pytest.mark.parametrize(
    "x0, dtype",
    [([1, 0], torch.float64), (np.array([1, 0], np.float32), torch.float64), (torch.tensor([1, 0]), torch.float64)]
    + [(torch.tensor([1, 0], dtype=dtype), dtype) for dtype in (torch.float32, torch.float16, torch.bfloat16)],
)
def test_results_have_the_dtype_of_a_floating_start(x0, dtype):
    solution = ts.solve(cart(), x0)
    assert {part.dtype for part in (solution.u0, solution.value, solution.x, solution.risk_weights)} == {dtype}
    assert solution.value == ts.solve(cart(), [1.0, 0.0]).value.to(dtype)


@pytest.mark.parametrize("dtype, probability", [(torch.float64, 0.613), (torch.bfloat16, 0.614)])
@pytest.mark.parametrize("directions", ["newton", "anderson"])
def test_the_default_dtype_changes_nothing(dtype, probability, directions):
    def both_passes():
        problem, leaves = learnable(unseen_problem(probability).replace(penalties=[ts.L1(u_weight=0.01)]))
        solution = ts.solve(problem, STARTS[:2], settings=ts.Settings(directions, tol=1e-3))
        return solution.u, *torch.autograd.grad(loss_of(solution), leaves.values())

    torch.set_default_dtype(dtype)
    found = both_passes()
    torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, both_passes(), rtol=0, atol=0)


@pytest.mark.parametrize("directions", ["newton", "anderson"])
@pytest.mark.parametrize("risk", [ts.AVaR(0.5), ts.ChiSquared(0.2), ts.EVaR(0.8)], ids=lambda risk: type(risk).__name__)
def test_float32_arithmetic_reaches_its_tolerance(directions, risk):
    x0, problem = leaf(STARTS), cart(risk=risk)
    exact = ts.solve(problem, x0)
    rough = ts.solve(problem, x0, settings=ts.Settings(directions, compute_dtype=torch.float32))
    assert rough.residual.max() <= 1e-3 and rough.value.dtype == torch.float64
    torch.testing.assert_close(rough.value, exact.value, rtol=1e-2, atol=0)
    assert_near(rough.u0, exact.u0, 2e-2)
    assert_near(*(torch.autograd.grad(loss_of(one), x0)[0] for one in (rough, exact)), 5e-2)


@pytest.mark.parametrize("shape", [(), (1,), (1, 1), (3, 1, 2), (0,), (2, 0, 3)])
def test_there_may_be_any_number_of_batch_axes(shape):
    torch.manual_seed(0)
    layer, x0 = make_layer(), leaf(torch.randn(*shape, 2))
    solution = layer(x0)
    own = {"u0": (1,), "x": (15, 2), "u": (7, 1), "risk_weights": (15,)}
    for name in (*own, "value", "status", "solved", "iterations", "operator_calls", "residual"):
        assert getattr(solution, name).shape == shape + own.get(name, ())
    found = torch.autograd.grad(loss_of(solution), [x0, layer.Q])
    flat = layer(x0.reshape(-1, 2))
    torch.testing.assert_close(found, torch.autograd.grad(loss_of(flat), [x0, layer.Q]))
    assert found[1].any() == (0 not in shape)
    assert_same_solution(layer(x0, warm_start=solution), solution)


def test_batch_axes_of_different_data_broadcast():
    layer, levels, x0 = make_layer(), tensor([[0.4], [0.9]]), tensor(STARTS)
    grid = layer(x0, risk=ts.AVaR(levels))
    for row, level in enumerate(levels):
        assert_same_solution(grid[row], layer(x0, risk=ts.AVaR(level[0])))


def test_a_solution_is_indexed_like_its_batch():
    solution = ts.solve(cart(), [STARTS[:2], [DOOMED, STARTS[2]]], settings=IGNORE)
    assert torch.equal(solution[..., 0].x, solution.x[:, 0])
    assert torch.equal(solution[solution.solved].u, solution.u[solution.solved])
    assert ts.solve(cart(), STARTS[2], warm_start=solution[1, 1]).iterations == 0
    with pytest.raises(IndexError):
        solution[0, 0, 0]


def plain_jacobians(function, *arguments):
    return torch.autograd.functional.jacobian(function, arguments)


def first_input(x0, Q):
    return ts.solve(cart(Q=Q, risk=ts.MeanAVaR(0.5, 0.5)), x0).u0[..., 0]


X0S = tensor(STARTS[:3])
QS = tensor([1.0, 2.0, 0.5])[:, None, None] * torch.eye(2)


@pytest.mark.parametrize("x0_dim, Q_dim", [(0, None), (None, 0), (0, 0), (1, 2)])
def test_vmap_and_its_gradients_equal_the_batched_call(x0_dim, Q_dim):
    def arranged(batch, dim):
        return batch[0] if dim is None else batch.movedim(0, dim)

    dims, arguments = (x0_dim, Q_dim), (arranged(X0S, x0_dim), arranged(QS, Q_dim))
    x0s, Qs = (leaf(batch[[0, 0, 0]] if dim is None else batch) for batch, dim in zip((X0S, QS), dims, strict=True))
    expected = first_input(x0s, Qs)
    each = torch.autograd.grad(expected.sum(), [x0s, Qs])
    summed = [part.sum(0) if dim is None else part.movedim(0, dim) for part, dim in zip(each, dims, strict=True)]

    mapped = vmap(first_input, dims)
    assert_near(mapped(*arguments), expected, 1e-5)
    assert_all_near(vmap(grad(first_input, (0, 1)), dims)(*arguments), each, 1e-4)
    assert_all_near(grad(lambda *given: mapped(*given).sum(), (0, 1))(*arguments), summed, 1e-4)
    leaves = [leaf(argument) for argument in arguments]
    assert_all_near(torch.autograd.grad(mapped(*leaves).sum(), leaves), summed, 1e-4)


@pytest.mark.parametrize("x0, Q", [(X0S[0], QS[0]), (X0S, QS[0]), (X0S[0], QS), (X0S[:2, None], QS)])
def test_jacrev_equals_repeated_backward_passes(x0, Q):
    assert_all_near(jacrev(first_input, (0, 1))(x0, Q), plain_jacobians(first_input, x0, Q), 1e-4)


def test_transforms_nest():
    def grid(x0s, Qs):
        return first_input(x0s[:, None], Qs)

    over_both = vmap(vmap(first_input, (None, 0)), (0, None))
    assert_near(over_both(X0S, QS), grid(X0S, QS), 1e-5)
    assert_near(vmap(first_input, (0, None))(X0S, QS), grid(X0S, QS), 1e-5)
    expected = plain_jacobians(grid, X0S, QS)
    assert_all_near(jacrev(over_both, (0, 1))(X0S, QS), expected, 1e-4)
    assert_near(vmap(jacrev(first_input, 1), (0, None))(X0S, QS), expected[1], 1e-4)


def test_vmap_takes_and_returns_whole_solutions():
    layer, x0 = ts.RAOCPLayer(cart(), IGNORE), tensor([*STARTS[:2], DOOMED])
    mapped, plain = vmap(layer)(x0), layer(x0)
    assert torch.equal(mapped.status, plain.status)
    assert_same_solution(mapped[:2], plain[:2])
    again = vmap(lambda start, earlier: layer(start, warm_start=earlier))(x0, mapped)
    assert again.iterations[:2].tolist() == [0, 0]


def test_a_first_call_under_a_transform_does_not_spoil_later_ones():
    def value(x0):
        return ts.solve(unseen_problem(0.615), x0).value

    found, x0 = vmap(grad(value))(X0S), leaf(X0S)
    assert_near(found, torch.autograd.grad(value(x0).sum(), x0)[0], 1e-5)


def test_functional_call_gives_gradients_for_each_sample():
    policy, states = Policy().double(), tensor(STARTS[:3])
    weights = {name: weight.detach() + 0.1 for name, weight in policy.named_parameters() if "risk" not in name}
    found = vmap(grad(lambda given, x0: functional_call(policy, given, x0).sum()), (None, 0))(weights, states)
    policy.load_state_dict(weights, strict=False)
    for index, state in enumerate(states):
        wanted = torch.autograd.grad(policy(state).sum(), [policy.get_parameter(name) for name in weights])
        assert_all_near([found[name][index] for name in weights], wanted, 1e-4)


def test_an_ensemble_of_layers_runs_under_vmap():
    layers = [make_layer(Q=parameter(Q), u_min=-limit) for Q, limit in zip(QS, (1, 0.01, 2), strict=True)]
    stacked = torch.func.stack_module_state(layers)
    found = vmap(lambda state: functional_call(layers[0], state, X0S).u0)(stacked)
    assert_near(found, torch.stack([layer(X0S).u0 for layer in layers]), 1e-5)


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_activation_checkpointing_changes_nothing(use_reentrant):
    x0, again = leaf(X0S), leaf(X0S)
    torch.utils.checkpoint.checkpoint(first_input, x0, QS, use_reentrant=use_reentrant).sum().backward()
    first_input(again, QS).sum().backward()
    assert_near(x0.grad, again.grad, 1e-9)


def through_torch_save(thing, **options):
    file = io.BytesIO()
    torch.save(thing, file)
    return torch.load(io.BytesIO(file.getvalue()), **options)


def test_trees_settings_and_solutions_pass_the_default_load():
    tree = ts.ScenarioTree.from_samples(np.random.default_rng(0).normal(size=(9, 2, 2)), [2, 2])
    settings, solution = ts.Settings.spock(compute_dtype=torch.float32), make_layer()(STARTS)
    loaded = through_torch_save([tree, settings, solution], map_location="cpu")
    assert loaded[:2] == [tree, settings] and torch.equal(loaded[2].x, solution.x)
    assert make_layer()(STARTS, warm_start=loaded[2]).iterations.max() == 0


def test_data_parallel_is_told_what_to_do():
    with pytest.raises(TypeError, match="DataParallel cannot gather a Solution"):
        nn.parallel.gather([make_layer()(X0S)] * 2, "cpu")


def test_the_graph_holds_the_solution_only_through_saved_tensors():
    def live_bytes():
        gc.collect()
        storages = [
            one.untyped_storage()
            for one in gc.get_objects()
            if type(one) is torch.Tensor and one.is_cpu and not torch._C._functorch.is_functorch_wrapped_tensor(one)
        ]
        return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())

    layer, starts = make_layer(), leaf(X0S.repeat(40, 1))
    wanted = torch.autograd.grad(layer(starts).u0.sum(), starts)
    with torch.autograd.graph.saved_tensors_hooks(lambda part: part.detach().numpy().copy(), torch.tensor):
        first, before = layer(starts).u0.sum(), live_bytes()
        losses = [layer(starts).u0.sum() for _ in range(5)]
        assert (live_bytes() - before) / 5 < 8 * 8 * len(starts)  # a few numbers for each sample
    torch.testing.assert_close(torch.autograd.grad(first + sum(losses), starts)[0], 6 * wanted[0])


def test_saved_tensors_may_change_where_that_is_allowed():
    layer, x0 = make_layer(), leaf(X0S)
    wanted = torch.autograd.grad(loss_of(layer(x0)), [x0, layer.Q])
    with torch.autograd.graph.allow_mutation_on_saved_tensors():
        loss = loss_of(layer(start := x0.clone()))
        start.mul_(2)
        torch.testing.assert_close(torch.autograd.grad(loss, [x0, layer.Q]), wanted)


@pytest.mark.parametrize("risk", [ts.AVaR(0.5), ts.ChiSquared(0.3), ts.TotalVariation(0.1), ts.EVaR(0.7)])
def test_deterministic_mode_changes_nothing(risk, monkeypatch):
    """It also fills fresh memory with NaN. On CUDA it refuses a `cumsum` of floats."""

    def results():
        ts.clear_cache()
        solution = (layer := make_layer(risk=risk))(X0S)
        return solution.u, ts.evaluate(layer.problem, X0S, solution.u), torch.autograd.grad(loss_of(solution), layer.Q)

    expected = results()
    monkeypatch.setattr(torch.Tensor, "cumsum", None)
    torch.use_deterministic_algorithms(True)
    try:
        torch.testing.assert_close(results(), expected, rtol=0, atol=0)
    finally:
        torch.use_deterministic_algorithms(False)


def through_state_dict(layer):
    other = make_layer(Q=parameter(3 * np.eye(2)), R=[[2]], risk=ts.AVaR(parameter(0.9)))
    other.load_state_dict(through_torch_save(layer.state_dict(), weights_only=True))
    return other


@pytest.mark.parametrize("is_used", [False, True])
@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda layer: pickle.loads(pickle.dumps(layer)),
        lambda layer: through_torch_save(layer, weights_only=False),
        through_state_dict,
    ],
)
def test_copies_are_equal_and_independent(duplicate, is_used):
    layer = make_layer()
    pending = layer(STARTS) if is_used else None
    twin = duplicate(layer)
    expected = layer(STARTS).u
    assert torch.equal(twin(STARTS).u, expected)
    loss_of(twin(STARTS, warm_start=pending)).backward()
    assert twin.Q.grad.any() and twin.risk.level.grad != 0 and layer.Q.grad is None
    for values in twin.state_dict().values():
        values.mul_(0.5)
    assert torch.equal(layer(STARTS).u, expected) and not torch.equal(twin(X0S).u, expected[:3])


def test_the_layer_follows_its_dtype():
    layer = make_layer(probabilities=ts.per_event([0.7, 0.3]))
    expected = layer(STARTS)
    assert {values.dtype for values in layer.to(torch.float32).state_dict().values()} == {torch.float32}
    assert layer.problem.A.dtype == torch.float32
    assert_same_solution(layer(STARTS), expected)
    assert_near(layer.bfloat16()(STARTS).value, expected.value, 1e-2)


def layer_with_every_kind_of_key(scale):
    eye, one, row = scale * torch.eye(2), scale * torch.ones(1), scale * torch.ones(1, 2)
    problem = cart(
        Q=parameter(eye),
        S=0.1 * row,
        q=ts.per_stage(0.1 * row.expand(3, 2)),
        r=0.1 * one,
        q_N=0.1 * row[0],
        x_ref=ts.per_node(0.1 * row.expand(15, 2)),
        u_ref=0.1 * one,
        probabilities=ts.per_event(parameter([0.6 * scale, 1 - 0.6 * scale])),
        risk=ts.MeanAVaR(parameter(0.5 * scale), 0.5 * scale),
        constraints=[
            ts.Polyhedron(row, one[None], lower=-4 * one, upper=parameter(4 * one)),
            ts.Ball(4 * scale, eye, center=0.1 * scale, terminal=True),
            ts.ConicConstraint([ts.Nonnegative(1)], G_u=one[None], h=one),
            ts.RateLimit(-one, one, previous=0.1 * one),
        ],
        penalties=[
            ts.L1(0.01 * scale, 0.01 * scale),
            ts.SoftBox(-scale, scale, -scale, scale, quadratic=scale, linear=scale),
            ts.RatePenalty(scale, previous=0.1 * one),
        ],
    )
    return ts.RAOCPLayer(problem)


def test_the_state_dict_of_the_first_release_still_loads():
    layer, saved = layer_with_every_kind_of_key(0.5), layer_with_every_kind_of_key(1.0)
    before = layer(STARTS[0])
    layer.load_state_dict(torch.load(FIXTURE, weights_only=True), strict=True)
    assert_same_solution(layer(STARTS[0]), saved(STARTS[0]))
    assert (before.value - saved(STARTS[0]).value).abs() > 0.1


def test_parameters_are_registered_and_other_tensors_are_private_buffers():
    Q, R = parameter(np.eye(2)), tensor([[1.0]])
    layer = make_layer(Q=Q, Q_N=Q, R=R)
    assert [name for name, _ in layer.named_parameters()] == ["Q", "risk.level"] and layer.Q is layer.Q_N is Q
    assert set(layer.state_dict()) == set(layer.problem.named_tensors())
    layer.R.zero_()
    assert R == 1


def test_a_computed_tensor_is_refused_as_a_buffer():
    with pytest.raises(ValueError, match=r"^Q is computed from other tensors.*layer\(x0, Q=...\)"):
        make_layer(Q=parameter(np.eye(2)).square())


def test_a_parametrisation_reaches_the_solver():
    class Gram(nn.Module):
        def forward(self, factor):
            return factor @ factor.T

    layer = make_layer(Q=parameter(2 * np.eye(2)))
    nn.utils.parametrize.register_parametrization(layer, "Q", Gram())
    solution = layer(STARTS)
    assert_same_solution(solution, make_layer()(STARTS, Q=4 * np.eye(2)))
    loss_of(solution).backward()
    assert layer.parametrizations.Q.original.grad.any()


def test_data_given_to_a_call_do_not_outlive_it():
    layer = make_layer()
    before = layer(STARTS)
    assert not torch.equal(layer(STARTS, x_ref=[1, 1], u_max=None, risk=ts.WorstCase()).u, before.u)
    assert torch.equal(layer(STARTS).u, before.u)


def test_the_order_of_forward_and_backward_calls_does_not_matter():
    layer, starts = make_layer(), [X0S, 0.5 * X0S, X0S[0]]
    wanted = [torch.autograd.grad(loss_of(layer(x0)), layer.Q) for x0 in starts]
    losses = [loss_of(layer(x0)) for x0 in starts]
    for index in (1, 0, 2, 0, 1):
        torch.testing.assert_close(torch.autograd.grad(losses[index], layer.Q, retain_graph=True), wanted[index])
    losses[0].backward()
    with pytest.raises(RuntimeError, match="second time"):
        losses[0].backward()


def test_threads_may_share_a_layer():
    layer, starts = make_layer(), [scale * X0S for scale in (1, 0.5, -1, 0.1)]

    def gradient(x0):
        return torch.autograd.grad(loss_of(layer(x0)), layer.Q)

    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(gradient, starts)), list(map(gradient, starts)))


@pytest.mark.parametrize("x0", [X0S, X0S[0], X0S[None]])
def test_outputs_may_be_changed_in_place(x0):
    def gradient(scaled):
        start = leaf(x0)
        solution = ts.solve(cart(), start)
        loss = sum(scaled(part).sum() for part in (solution.u0, solution.u, solution.x, solution.value))
        for part in (solution.status, solution.risk_weights, solution.iterations):
            scaled(part.add_(1))
        return torch.autograd.grad(loss, start)

    torch.testing.assert_close(gradient(lambda part: part.mul_(2)), gradient(lambda part: part * 2))


def test_inputs_are_never_written_and_may_not_change_before_backward():
    problem, leaves = learnable(cart())
    x0, earlier = leaf(X0S), ts.solve(cart(), 0.9 * X0S)
    given = [x0, *leaves.values(), *torch.utils._pytree.tree_leaves(earlier)]
    copies = [values.clone() for values in given]
    loss = loss_of(ts.solve(problem, x0, warm_start=earlier))
    loss.backward(retain_graph=True)
    assert all(map(torch.equal, given, copies))
    leaves["Q"].detach().mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_a_conic_risk_learns_the_parameter_that_it_closes_over():
    level, expected = parameter(0.8), make_layer()
    layer = make_layer(risk=conic_avar(level))
    optimiser = torch.optim.SGD([level], lr=0.01)
    for _ in range(2):
        optimiser.zero_grad()
        loss_of(layer(X0S)).backward()
        assert_near(level.grad, torch.autograd.grad(loss_of(expected(X0S, risk=ts.AVaR(level))), level)[0], 1e-3)
        optimiser.step()
    assert level > 0.801


def test_a_conic_risk_works_under_function_transforms():
    def slopes(risk):
        return vmap(grad(lambda level: loss_of(ts.solve(cart(risk=risk(level)), X0S))))(tensor([0.5, 0.8]))

    assert_near(slopes(conic_avar), slopes(ts.AVaR), 1e-3)


def test_the_layer_prints_nothing_and_draws_no_random_number(capfd):
    state = torch.get_rng_state()
    loss_of(make_layer()(STARTS)).backward()
    ts.solve(cart(), X0S, settings=ts.Settings("anderson", tol=1e-2))
    assert torch.equal(torch.get_rng_state(), state) and capfd.readouterr() == ("", "")
