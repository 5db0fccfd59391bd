"""How each sample's solve ends, and what is done about failures."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchspock as ts
from tests.model_cases import INF, NAN, cart, tensor
from tests.solver_cases import (
    DIRECTIONS,
    DOOMED,
    IGNORE,
    STARTS,
    assert_finite,
    assert_near,
    assert_same_solution,
    gradients,
    leaf,
    learnable,
    loss_of,
)
from torchspock import Status
from torchspock.sensitivity.refinement import Refinement

pytestmark = pytest.mark.filterwarnings("error::torchspock.SolveWarning")
every_direction = pytest.mark.parametrize("directions", DIRECTIONS)

HEALTHY = {"x0": [1.0, 0.0], "R": [[1.0]], "r": [0.0], "u_min": [-1.0], "x_max": [5.0, 5.0], "Q_N": np.eye(2)}
FAULTS = {
    "infeasible": (Status.INFEASIBLE, {"x0": DOOMED}),
    "barely infeasible": (Status.INFEASIBLE, {"x0": [5.001, 0.0]}),
    "unbounded": (Status.UNBOUNDED, {"R": [[0.0]], "r": [1.0], "u_min": [-INF], "Q_N": np.zeros((2, 2))}),
    "overflow": (Status.NUMERICAL_ERROR, {"x0": [-1e200, 0.0]}),
    "nan": (Status.INVALID_DATA, {"x0": [NAN, 0.0]}),
    "infinite": (Status.INVALID_DATA, {"r": [INF]}),
    "indefinite": (Status.INVALID_DATA, {"R": [[-1.0]]}),
    "crossed bounds": (Status.INVALID_DATA, {"u_min": [2.0]}),
}


def run(samples, settings):
    """The solution, and every gradient, of a batch in which each sample changes some of the healthy data."""
    data = {name: tensor(np.array([{**HEALTHY, **own}[name] for own in samples])) for name in HEALTHY}
    x0 = leaf(data.pop("x0"))
    problem, leaves = learnable(cart(Q=None, x_min=None, **data))
    solution = ts.solve(problem, x0, settings=settings)
    return solution, gradients(loss_of(solution), {**leaves, "x0": x0})


def test_the_numbers_of_the_statuses_are_fixed():
    names = "SOLVED INFEASIBLE UNBOUNDED MAX_ITERATIONS TIME_LIMIT NUMERICAL_ERROR INVALID_DATA"
    assert [Status(number).name for number in range(len(Status))] == names.split()


@every_direction
def test_each_sample_has_its_own_status_and_changes_nothing_for_the_others(directions):
    settings = ts.Settings(directions, on_failure="ignore")
    healthy = [{}, {"x0": [0.0, 1.0]}]
    mixed, found = run([*healthy, *(own for _, own in FAULTS.values())], settings)
    statuses = dict(zip(FAULTS, map(Status, mixed.status[2:].tolist()), strict=True))
    assert statuses == {name: status for name, (status, _) in FAULTS.items()}
    assert mixed.solved.tolist() == [True] * 2 + [False] * len(FAULTS)
    assert (mixed.iterations < settings.iteration_limit).all()
    assert_finite(mixed)

    alone, wanted = run(healthy, settings)
    assert_same_solution(mixed[:2], alone)
    for name, gradient in found.items():
        if name in HEALTHY:
            assert not gradient[2:].any(), name
        torch.testing.assert_close(gradient[:2] if name in HEALTHY else gradient, wanted[name], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("smoothing", [0, 0.01])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_batch_may_hold_nothing_but_a_failure(fault, smoothing):
    status, own = FAULTS[fault]
    solution, found = run([own], replace(IGNORE, smoothing=smoothing))
    assert solution.status == status
    assert_finite(solution)
    assert_near(solution.risk_weights[0], solution.tree.probabilities, 1e-12)
    assert not any(gradient.any() for gradient in found.values())


@every_direction
@pytest.mark.parametrize(
    "limit, status", [({"max_iterations": 2}, Status.MAX_ITERATIONS), ({"time_limit": 1e-9}, Status.TIME_LIMIT)]
)
def test_a_limit_never_looks_like_success(directions, limit, status):
    settings = ts.Settings(directions, **limit)
    solution, found = run([{}, {"x0": [NAN, 0.0]}], replace(settings, on_failure="ignore"))
    assert solution.status.tolist() == [status, Status.INVALID_DATA]
    assert solution.residual[0] > settings.tolerance and solution.iterations[0] <= 2
    assert_finite(solution)
    assert not any(gradient.any() for gradient in found.values())
    with pytest.raises(ts.SolveError, match=f"{status.name} for the problem .*Settings.{next(iter(limit))}"):
        ts.solve(cart(), STARTS[0], settings=settings)


@every_direction
def test_the_iteration_limit_is_each_samples_own(directions):
    free = ts.solve(cart(), STARTS, settings=ts.Settings(directions, tol=1e-4))
    limit = int(free.iterations.min()) + 1
    assert limit < free.iterations.max()
    capped = ts.solve(cart(), STARTS, settings=ts.Settings(directions, 1e-4, limit, on_failure="ignore"))
    assert capped.solved[free.iterations < limit].all() and (capped.iterations <= limit).all()
    assert torch.equal(capped.solved, capped.residual <= 1e-4)
    assert (capped.status[~capped.solved] == Status.MAX_ITERATIONS).all()


@every_direction
def test_a_pinned_input_outside_its_bounds_is_infeasible(directions):
    u0 = leaf([[0.5], [1.0], [1.5], [NAN]])
    solution = ts.solve(cart(), STARTS[0], u0=u0, settings=ts.Settings(directions, on_failure="ignore"))
    assert solution.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.INFEASIBLE, Status.INVALID_DATA]
    assert_near(solution.u0[:2], u0[:2], 1e-9)
    solution.value.sum().backward()
    assert (u0.grad[:2] > 0).all() and not u0.grad[2:].any()


def test_a_result_too_large_for_its_dtype_is_a_numerical_error():
    x0 = leaf([[1, 0], [1000, 0]], torch.float16)
    solution = ts.solve(cart(x_min=None, x_max=None), x0, settings=IGNORE)
    assert solution.status.tolist() == [Status.SOLVED, Status.NUMERICAL_ERROR]
    assert_finite(solution)
    loss_of(solution).backward()
    assert x0.grad[0].all() and not x0.grad[1].any()


def test_the_default_policy_raises_with_the_whole_batch():
    x0 = leaf([[STARTS[0], DOOMED], [[NAN, 0], STARTS[1]]])
    with pytest.raises(ts.SolveError) as caught:
        ts.solve(cart(), x0)
    for part in (
        "2 of 4",
        "INFEASIBLE for sample (0, 1)",
        "SoftBox",
        "INVALID_DATA for sample (1, 0): x0",
        "on_failure",
    ):
        assert part in str(caught.value)
    assert caught.value.solution.solved.tolist() == [[True, False], [False, True]]
    caught.value.solution.value.sum().backward()
    assert x0.grad.any(-1).tolist() == [[True, False], [False, True]]


def test_a_long_list_of_failures_is_cut_short():
    with pytest.raises(ts.SolveError, match="samples 0, 1, 2, 3, 4, 5, 6, 7 and 92 more"):
        ts.solve(cart(), [[NAN, 0]] * 100)


def test_a_warning_comes_once_and_points_at_the_caller():
    with pytest.warns(ts.SolveWarning, match="INFEASIBLE for sample 1") as caught:
        solution = ts.RAOCPLayer(cart(), ts.Settings(on_failure="warn"))([STARTS[0], DOOMED])
    assert [warning.filename for warning in caught] == [__file__]
    assert solution.solved.tolist() == [True, False]


@pytest.mark.parametrize(
    "transform", [torch.vmap, torch.func.jacrev, lambda function: torch.vmap(torch.func.grad(function))]
)
def test_the_policy_holds_under_function_transforms(transform):
    with pytest.raises(ts.SolveError, match="INFEASIBLE for sample 1") as caught:
        transform(lambda x0: ts.solve(cart(), x0).value)(tensor([STARTS[0], DOOMED]))
    assert caught.value.solution.solved.tolist() == [True, False]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda error: pickle.loads(pickle.dumps(error))])
def test_a_solve_error_is_copied_without_its_graph(duplicate):
    with pytest.raises(ts.SolveError) as caught:
        ts.solve(cart(), leaf([STARTS[0], DOOMED]))
    twin = duplicate(caught.value)
    assert str(twin) == str(caught.value) and not twin.solution.value.requires_grad
    assert torch.equal(twin.solution.u, caught.value.solution.u)
    assert ts.solve(cart(), STARTS[0], warm_start=twin.solution[0]).iterations == 0


@pytest.fixture
def second_adjoint_fails(monkeypatch):
    solve = Refinement.solve

    def failing(*arguments):
        adjoint, is_accepted = solve(*arguments)
        # A later attempt has that sample alone.
        adjoint.primal[..., -1] = NAN
        return adjoint, is_accepted & (torch.arange(len(is_accepted)) != len(is_accepted) - 1)

    monkeypatch.setattr(Refinement, "solve", failing)


@pytest.mark.parametrize("policy", ["raise", "warn", "ignore"])
def test_a_failed_adjoint_solve_follows_the_policy(policy, request):
    _, wanted = run([{}], IGNORE)
    request.getfixturevalue("second_adjoint_fails")
    settings = ts.Settings(on_failure=policy)
    if policy == "raise":
        with pytest.raises(ts.SolveError, match="gradient of sample 1 .*smoothing") as caught:
            run([{}, {}], settings)
        assert caught.value.solution.solved.tolist() == [True, True]
        return
    if policy == "warn":
        with pytest.warns(ts.SolveWarning, match="gradient of sample 1"):
            _, found = run([{}, {}], settings)
    else:
        _, found = run([{}, {}], settings)
    assert not found["x0"][1].any()
    assert_near(found["x0"][0], wanted["x0"][0], 1e-3)
    assert_near(found["A"], wanted["A"], 1e-3)


def test_a_nan_from_upstream_stops_at_a_failed_sample():
    problem, leaves = learnable(cart())
    solution = ts.solve(problem, [STARTS[0], DOOMED], settings=IGNORE)
    found = gradients((solution.value.sqrt() + solution.u0.norm(dim=-1).log()).sum(), leaves)
    assert all(gradient.isfinite().all() for gradient in found.values()) and found["Q"].any()


BAD_SETTINGS = {
    "directions": ["Newton", None],
    "tol": [0, -1, NAN, INF, "1e-6", True],
    "max_iterations": [0, 2.5, True],
    "time_limit": [0, NAN, "1"],
    "smoothing": [-1, NAN, INF, None],
    "on_failure": ["error"],
    "compute_dtype": [torch.float16, "float32"],
    "memory": [0, 1.5],
    "precondition": [1],
}


@pytest.mark.parametrize("name, value", [(name, value) for name, values in BAD_SETTINGS.items() for value in values])
def test_a_bad_setting_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        ts.Settings(**{name: value})


@pytest.mark.parametrize(
    "name, value",
    [
        ("x0", [1, 0, 0]),
        ("x0", 1.0),
        ("x0", None),
        ("x0", ts.per_stage(np.zeros((4, 2)))),
        ("u0", [0, 0]),
        ("warm_start", torch.zeros(7, 1)),
        ("Q", np.eye(3)),
        ("x_ref", ts.per_stage(np.zeros((3, 2)))),
        ("risk", 0.5),
        ("x_reference", [0, 0]),
    ],
)
def test_a_bad_argument_of_a_call_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        ts.RAOCPLayer(cart())(**{"x0": STARTS, name: value})


@pytest.mark.parametrize(
    "build", [ts.RAOCPLayer, lambda problem, settings: ts.solve(problem, [1, 0], settings=settings)]
)
def test_a_problem_and_its_settings_must_be_what_they_claim(build):
    with pytest.raises(ValueError, match="^problem must be a Problem"):
        build(cart().tree, None)
    with pytest.raises(ValueError, match="^settings must be a Settings"):
        build(cart(), {"tol": 1e-3})


def test_batch_axes_that_disagree_are_refused_by_name():
    with pytest.raises(ValueError, match=r"x_ref has \(3,\), x0 has \(5,\)"):
        ts.solve(cart(x_ref=np.zeros((3, 2))), STARTS)


def test_a_shared_parameter_that_has_gone_bad_is_refused_by_name():
    layer = ts.RAOCPLayer(cart(R=torch.nn.Parameter(torch.ones(1, 1))), IGNORE)
    layer.R.data.fill_(-1)
    with pytest.raises(ValueError, match="^R must be positive semidefinite"):
        layer(STARTS)


def test_a_warm_start_of_another_shape_is_refused_by_name():
    earlier = ts.solve(cart(), STARTS[:3])
    with pytest.raises(ValueError, match="^warm_start must be a Solution on the same tree"):
        ts.solve(cart().replace(tree=ts.ScenarioTree.iid([0.7, 0.3], 2)), STARTS[:3], warm_start=earlier)
    with pytest.raises(ValueError, match=r"^warm_start must have a batch shape that broadcasts to \(5,\)"):
        ts.solve(cart(), STARTS, warm_start=earlier)
    with pytest.raises(ValueError, match="^warm_start must have .nx, nu. = .1, 1."):
        ts.solve(ts.Problem(earlier.tree, A=[[1]], B=[[1]], R=[[1]]), [[1]] * 3, warm_start=earlier)


@pytest.mark.parametrize("directions", ["newton", "anderson"])
@pytest.mark.parametrize(
    "change",
    [
        {"x0": STARTS[::-1]},
        {"x0": STARTS[0]},
        {"x0": [DOOMED] * 5},
        {"u0": [0.5]},
        {"Q": 1e4 * np.eye(2)},
        {"x_max": None},
        {"u_min": 0.2, "u_max": 0.2},
        {"risk": ts.Expectation()},
        {"risk": ts.AVaR(0.9)},
        {"penalties": [ts.L1(u_weight=1)]},
        {"tree": ts.ScenarioTree.iid([0.1, 0.9], 3)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_warm_start_from_another_problem_does_not_change_the_result(change, directions):
    earlier = ts.RAOCPLayer(cart(), IGNORE)(**{"x0": STARTS, **change})
    x0 = leaf(STARTS)
    cold, warm = ts.solve(cart(), x0), ts.solve(cart(), x0, warm_start=earlier, settings=ts.Settings(directions))
    assert_same_solution(warm, cold)
    assert_near(*(torch.autograd.grad(one.u0.sum(), x0)[0] for one in (warm, cold)), 1e-3)
