"""`torch.compile` and `torch.export`."""

import gc
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchspock as ts
from tests.autograd.test_gradient_failed import SECOND, X0, failing  # noqa: F401
from tests.model_cases import cart, conic_avar, tensor
from tests.solver_cases import DOOMED, IGNORE, STARTS, assert_near, assert_same_solution, leaf, learnable, loss_of
from tests.test_devices import FEATURES
from tests.test_torch import X0S, Policy, assert_all_near, make_layer, output_and_gradients
from torchspock.autograd import operators, padding

FIXTURE = Path(__file__).parent / "fixtures" / "operator_call_1.pt"


@pytest.fixture(autouse=True)
def no_earlier_graphs():
    torch.compiler.reset()


def whole(function, **options):
    return torch.compile(function, **{"fullgraph": True, "backend": "aot_eager", **options})


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_compiled_policy_equals_the_plain_one(backend):
    policy = Policy()
    assert_all_near(output_and_gradients(policy, whole(policy, backend=backend)), output_and_gradients(policy), 1e-5)


def test_one_graph_serves_every_batch_size_and_every_value():
    policy = Policy()
    compiled = whole(policy, dynamic=True)
    compiled(tensor(STARTS).float())
    policy.layer.u_max.fill_(torch.inf)  # which leaves fewer rows
    with torch.compiler.set_stance("fail_on_recompile"):
        for states in (X0S.float(), X0S.float().repeat(3, 1)):
            found, expected = (torch.autograd.grad(run(states).sum(), policy.layer.Q) for run in (compiled, policy))
            assert_all_near(found, expected, 1e-5)


@pytest.mark.parametrize("feature", FEATURES)
def test_every_feature_compiles_whole(feature):
    problem, leaves = learnable(FEATURES[feature])
    x0 = leaf(np.pad(STARTS[:2], [(0, 0), (0, problem.num_states - 2)]))

    def solve(x0):
        return ts.solve(problem, x0)

    found, expected = whole(solve)(x0), solve(x0)
    assert_same_solution(found, expected)
    assert (found._iterate[-1] == expected._iterate[-1]).all(), "the padded iterate has room"
    assert_all_near(*(torch.autograd.grad(loss_of(one), [x0, *leaves.values()]) for one in (found, expected)), 1e-6)


def test_terms_and_a_pinned_input_may_be_given_to_a_compiled_call():
    layer = make_layer()

    def value(x0, number):
        terms = {"constraints": [ts.RateLimit(-1, number, 0.0)], "penalties": [ts.L1(u_weight=number)]}
        p = ts.per_event(torch.stack([number, 1 - number]))
        return layer(x0, u0=x0[:, :1] / 9, risk=conic_avar(number), probabilities=p, x_max=[9, 9], **terms).value.sum()

    number = leaf(0.6)
    assert_all_near(*(torch.autograd.grad(run(X0S, number), number) for run in (whole(value), value)), 1e-6)


def test_layers_that_differ_only_in_their_trees_do_not_share_a_graph():
    for p in (0.3, 0.6):
        layer = make_layer(c=ts.per_event([[0, 0.5], [0, 0]]), risk=ts.Expectation())
        layer = ts.RAOCPLayer(layer.problem.replace(tree=ts.ScenarioTree.iid([p, 1 - p], 3)))
        assert_same_solution(whole(layer)(X0S), layer(X0S))


def test_an_iterate_that_outgrows_its_padding_is_found_again(monkeypatch):
    monkeypatch.setattr(operators, "padded_lengths", lambda structure: padding.Lengths(2, 2))
    policy = Policy()
    assert_all_near(output_and_gradients(policy, whole(policy)), output_and_gradients(policy), 1e-5)


def test_one_start_and_a_batch_of_scalar_weights_compile():
    layer, weights = make_layer(), leaf([[[1.0]], [[2.0]]])
    for x0, Q in ((X0S[0], weights[0, 0, 0]), (X0S[:2], weights)):
        assert_all_near(*(torch.autograd.grad(run(x0, Q=Q).u0.sum(), Q) for run in (whole(layer), layer)), 1e-6)


def test_warm_starts_cross_between_compiled_and_plain_calls():
    layer = make_layer()
    compiled = whole(layer)
    assert compiled(X0S, warm_start=layer(X0S).detach()).iterations.max() == 0
    assert layer(X0S, warm_start=compiled(X0S)).iterations.max() == 0


def test_a_compiled_closed_loop_keeps_its_plan():
    controller = ts.RecedingHorizon(make_layer())
    compiled = whole(controller)
    assert compiled(X0S).iterations.min() > 0
    controller.reset([True, False, False])
    assert (compiled(X0S).iterations > 0).tolist() == [True, False, False]


def test_failures_raise_or_warn_as_the_settings_say():
    starts = tensor([STARTS[0], DOOMED])
    with pytest.raises(ts.SolveError, match="INFEASIBLE for sample 1") as caught:
        whole(ts.RAOCPLayer(cart()))(starts)
    assert caught.value.solution.solved.tolist() == [True, False]
    with pytest.warns(ts.SolveWarning, match="INFEASIBLE for sample 1"):
        assert whole(ts.RAOCPLayer(cart(), ts.Settings(on_failure="warn")))(starts).solved.tolist() == [True, False]
    with pytest.raises(ValueError, match="R must be positive semidefinite"):
        whole(ts.RAOCPLayer(cart()))(starts, R=tensor([[-1.0]]))


def test_solved_is_a_tensor_within_a_compiled_function():
    layer = ts.RAOCPLayer(cart(), IGNORE)
    assert whole(lambda x0: layer(x0).solved)(tensor([STARTS[0], DOOMED])).tolist() == [True, False]


def test_what_a_graph_cannot_hold_breaks_it_and_runs_as_ever():
    layer, history = make_layer(), []
    assert_same_solution(torch.compile(layer, backend="eager")(X0S, callback=history.append), layer(X0S))
    assert history

    def step(x0):
        return torch.autograd.grad(layer(2 * x0).u0.square().sum(), x0)[0]

    assert_near(torch.compile(step, backend="eager")(leaf(X0S / 2)), step(leaf(X0S / 2)), 1e-9)


@pytest.mark.skipif(torch.__version__ < "2.8", reason="torch 2.7 fails on any graph break inside a transform")
def test_a_compiled_transform_breaks_the_graph_and_runs_as_ever():
    layer = make_layer()
    slopes = torch.func.vmap(torch.func.grad(lambda x0: layer(x0).value))
    assert_near(torch.compile(slopes, backend="eager")(X0S), slopes(X0S), 1e-9)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "torchspock":
            self.calls[func] = args
        return func(*args, **(kwargs or {}))


def exported(policy, strict=False):
    sizes = ({0: torch.export.Dim("batch")},)
    return torch.export.export(policy, (X0S.float(),), dynamic_shapes=sizes, strict=strict)


@pytest.mark.parametrize("has_failure", [False, True])
def test_both_operators_pass_opcheck(has_failure, request):
    if has_failure:
        request.getfixturevalue("failing")
    policy = Policy()
    policy.layer.settings = IGNORE
    module = exported(policy).module()
    with Recorder() as recorder:
        module(X0S.float()).sum().backward()
    assert len(recorder.calls) == 2
    for operator, arguments in recorder.calls.items():
        is_forward = operator is torch.ops.torchspock.solve.default
        fresh = torch.utils._pytree.tree_map_only(torch.Tensor, lambda part: part.detach().clone(), arguments)
        fresh[0][-1].requires_grad_(is_forward)
        assert set(torch.library.opcheck(operator, fresh).values()) == {"SUCCESS"}


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
def test_both_operators_stay_out_of_cuda_graphs():
    for operator in (torch.ops.torchspock.solve, torch.ops.torchspock.solve_backward):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags


def in_a_graph(module, way):
    return torch.export.export(module, (X0,)).module() if way == "export" else whole(module, backend=way)


every_graph = pytest.mark.parametrize("way", ["aot_eager", "inductor", "export"])


@every_graph
@pytest.mark.usefixtures("failing")
def test_a_failed_gradient_marks_its_own_solve_and_allows_a_second_backward(way):
    run = in_a_graph(ts.RAOCPLayer(cart(), IGNORE), way)
    x0 = leaf(X0)
    solution = run(x0)
    other = run(x0)
    first, second = (torch.autograd.grad(solution.u0.sum(), x0, retain_graph=True)[0] for _ in range(2))
    assert solution.gradient_failed.tolist() == SECOND and not other.gradient_failed.any()
    assert torch.equal(first, second) and first[0].any() and not first[1].any()


@every_graph
@pytest.mark.usefixtures("failing")
def test_a_failed_gradient_is_marked_before_it_raises(way):
    solution = in_a_graph(ts.RAOCPLayer(cart()), way)(leaf(X0))
    with pytest.raises(ts.SolveError, match="gradient of sample 1") as caught:
        solution.u0.sum().backward()
    assert solution.gradient_failed.tolist() == caught.value.solution.gradient_failed.tolist() == SECOND


@pytest.mark.usefixtures("failing")
def test_the_backward_operator_changes_no_argument_of_a_real_call():
    with Recorder() as recorder:
        solution = in_a_graph(ts.RAOCPLayer(cart(), IGNORE), "export")(leaf(X0))
        solution.u0.sum().backward()
    summary = recorder.calls[torch.ops.torchspock.solve_backward.default][4]
    assert solution.gradient_failed.any() and not summary[-1].any()


@pytest.mark.usefixtures("failing")
def test_a_mark_never_lands_in_memory_that_the_compiler_reused():
    layer = ts.RAOCPLayer(cart(), IGNORE)

    def act(x0):
        solution = layer(x0)
        return solution.u0, solution.gradient_failed | ~solution.solved

    actions, is_bad = whole(act, backend="inductor")(leaf(X0))
    actions.sum().backward()
    assert is_bad.dtype == torch.bool and not is_bad.any()


def test_the_marks_go_with_their_solve():
    gc.collect()
    before = len(operators._MARKS)
    solution = whole(ts.RAOCPLayer(cart()))(leaf(X0))
    assert len(operators._MARKS) == before + 1
    del solution
    gc.collect()
    assert len(operators._MARKS) == before


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_policy_takes_any_batch_and_learns(strict):
    policy = Policy()
    module = exported(policy, strict).module()
    output, weights = module(tensor(STARTS).float()), dict(module.named_parameters())
    found = torch.autograd.grad(
        output.square().sum(), [weights[name] for name in ("network.weight", "network.bias", "layer.Q")]
    )
    assert_all_near([output, *found], output_and_gradients(policy), 1e-5)
    assert module(torch.zeros(0, 2)).shape == (0, 1)


def test_an_exported_gradient_refuses_a_second_derivative():
    states = leaf(X0S, torch.float32)
    (slope,) = torch.autograd.grad(exported(Policy()).module()(states).sum(), states, create_graph=True)
    with pytest.raises(RuntimeError, match="solve_backward"):
        slope.sum().backward()


class Whole(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = ts.RecedingHorizon(make_layer(risk=conic_avar(0.5), constraints=[ts.Ball(9, np.eye(2))]))

    def forward(self, states):
        return self.layer(states)


def test_an_exported_policy_loads_in_a_fresh_process(tmp_path):
    policies = {"policy": Policy(), "whole": Whole()}
    for name, policy in policies.items():
        torch.export.save(exported(policy), tmp_path / f"{name}.pt2")
    code = f"""
import torch, torchspock
states = torch.tensor({STARTS})
torch.save([torch.export.load(name + ".pt2").module()(states) for name in {list(policies)}], "out.pt")
"""
    environment = {"PYTHONPATH": str(Path(ts.__file__).parents[1])}
    finished = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr
    actions, solution = torch.load(tmp_path / "out.pt")
    assert_near(actions, policies["policy"](torch.tensor(STARTS)), 1e-6)
    assert_same_solution(solution, policies["whole"](torch.tensor(STARTS)))


def test_what_the_first_format_of_the_operator_held_still_solves_and_differentiates():
    """The fixture has the operator's arguments for `Whole`, and the value that it gave."""
    arguments, value = torch.load(FIXTURE)
    x0 = arguments[0][12] = leaf(arguments[0][12].detach())
    found = torch.ops.torchspock.solve(*arguments)[0]
    assert_near(found, value, 1e-6)
    expected = Whole()(x0).value
    assert_all_near(*(torch.autograd.grad(one.sum(), x0) for one in (found, expected)), 1e-5)
