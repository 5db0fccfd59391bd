"""Where a solver of this kind goes wrong silently, what must not change its results, and ceilings on its work."""

import gc
from dataclasses import replace
from functools import cache, partial
from types import FunctionType, ModuleType

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are

import torchspock as ts
from benchmarks.references import reference
from benchmarks.references.comparison import PROMISED, compare
from benchmarks.workloads import families
from benchmarks.workloads.features import feature_problem
from benchmarks.workloads.instance import Datum, stack, term
from tests.model_cases import cart
from tests.variations import STEP, Variation


def solve_and_differentiate(instance, settings=None, warm_start=None, weights=1.0):
    """The solution, and the gradient of the weighted sum of `u0` by `x0`."""
    x0 = torch.tensor(instance.x0, requires_grad=True)
    found = ts.solve(instance.problem(), x0, settings=settings, warm_start=warm_start)
    return found.detach(), torch.autograd.grad((found.u0 * weights).sum(), x0)[0]


def assert_same_gradient(found, expected):
    assert expected.abs().max() > 1e-2, "a saturated input would prove nothing"
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3 * expected.abs().max().item())


def assert_same_solution(found, expected):
    """Each may be off by the promised accuracy, on inputs whose range is 2."""
    torch.testing.assert_close(found.value, expected.value, rtol=2 * PROMISED.value, atol=0)
    torch.testing.assert_close(found.u0, expected.u0, rtol=0, atol=4 * PROMISED.u0)


@cache
def storage_and_clarabel_gradient():
    storage = families.storage().replace(x0=families.storage().starts(1)[0])
    sums = [
        [reference.solve(storage.replace(x0=storage.x0 + sign * STEP * axis)).u0.sum() for axis in np.eye(3)]
        for sign in (1, -1)
    ]
    return storage, torch.tensor(np.subtract(*sums) / (2 * STEP))


@pytest.mark.parametrize("tol", [None, 1e-8, 1e-10])
def test_a_tighter_tolerance_does_not_spoil_the_gradient(tol):
    storage, expected = storage_and_clarabel_gradient()
    assert_same_gradient(solve_and_differentiate(storage, ts.Settings(tol=tol))[1], expected)


@pytest.mark.parametrize("share", [0.998, 1.002])
def test_an_input_that_is_barely_inside_its_bound_or_barely_held(share):
    free = families.drone().replace(
        x0=np.array([0.2, -0.1, 0.1, 0.0]), risk=term("Expectation"), u_min=None, u_max=None
    )
    wanted = reference.solve(free).u0[0]
    bounds = np.full((free.tree.horizon, free.nu), np.inf)
    bounds[0, 0] = abs(wanted) / share
    bounded = free.replace(u_min=Datum(-bounds, "stage"), u_max=Datum(bounds, "stage"))
    found, gradient = solve_and_differentiate(bounded, weights=torch.tensor([1.0, 0.0]))
    assert found.u0[0].item() == pytest.approx(wanted / max(share, 1), abs=PROMISED.u0 * 2 * bounds[0, 0])
    gain = solve_and_differentiate(free, weights=torch.tensor([1.0, 0.0]))[1]
    torch.testing.assert_close(gradient, gain * (share < 1), rtol=0, atol=1e-3 * gain.abs().max().item())


def in_units(instance, cost, x, u):
    """The same problem, with its costs, its states and its inputs multiplied by these."""
    factors = {"A": np.outer(x, 1 / x), "B": np.outer(x, 1 / u), "c": x, "r": cost / u, "R": cost / np.outer(u, u)}
    factors |= dict.fromkeys(("Q", "Q_N"), cost / np.outer(x, x)) | {"x_min": x, "x_max": x, "u_min": u, "u_max": u}
    for path, datum in instance.data.items():
        instance = instance.override(path, datum.array * factors[path])
    return instance.replace(x0=instance.x0 * x)


@cache
def in_natural_units(name):
    if name == "storage":
        instance = storage_and_clarabel_gradient()[0]
    else:
        instance = families.drone().replace(x0=np.array([1.5, -0.2, 0.5, 0.2]))
    return instance, *solve_and_differentiate(instance)


@pytest.mark.parametrize("name", ["drone", "storage"])
@pytest.mark.parametrize(
    ("cost", "states", "inputs"),
    [
        *[(factor, [1], [1]) for factor in (1e-6, 1e6)],
        *[(1, [factor], [1]) for factor in (1e-6, 1e6)],
        *[(1, [1], [factor]) for factor in (1e-6, 1e6)],
        (1e-6, [1e6, 1e-6, 1], [1e-6, 1e6]),
    ],
    ids=str,
)
def test_units_change_nothing(name, cost, states, inputs):
    instance, expected, expected_gradient = in_natural_units(name)
    x, u = np.resize(states, instance.nx).astype(float), np.resize(inputs, instance.nu).astype(float)
    found, gradient = solve_and_differentiate(in_units(instance, cost, x, u), weights=torch.tensor(1 / u))
    assert_same_solution(replace(found, value=found.value / cost, u0=found.u0 / torch.tensor(u)), expected)
    assert_same_gradient(gradient * torch.tensor(x), expected_gradient)


@pytest.mark.parametrize("kind", ["AVaR", "EVaR"])
def test_level_one_in_one_sample_of_a_batch(kind):
    base = feature_problem("input_box", seed=1).replace(u_min=None)
    batch = stack([base.replace(risk=term(kind, level=level)) for level in (0.4, 1.0, 0.0)])
    found, gradient = solve_and_differentiate(batch)
    for index in range(3):
        assert (result := compare(batch, found, index=index)).passed, result
    assert_same_gradient(gradient[1], solve_and_differentiate(base.replace(risk=term("Expectation")))[1])


def test_branches_of_zero_weight_leave_the_first_input_and_the_value_well_defined():
    instance = families.drone().replace(x0=np.array([1.5, -0.2, 0.5, 0.2]), risk=term("WorstCase"))
    found = instance.solve()
    assert found.risk_weights.min() < 1e-5
    assert (result := compare(instance, found)).passed, result
    moved = Variation(instance, outputs=("value", "u0"))
    moved.assert_close(moved.jacobian(), moved.differences())
    assert instance.replace(risk=term("MeanAVaR", level=0.0, weight=0.5)).solve().risk_weights.min() > 1e-3


@pytest.mark.parametrize("directions", ["newton", "anderson"])
def test_neighbours_change_nothing(directions):
    instance = in_natural_units("drone")[0]
    settings = ts.Settings(directions=directions, on_failure="ignore")
    alone, expected = solve_and_differentiate(instance, settings)
    ones = np.ones(instance.nx), np.ones(instance.nu)
    neighbours = [instance.replace(x0=x0 * ones[0]) for x0 in (100.0, np.nan)] + [in_units(instance, 1e6, *ones)]
    found, gradient = solve_and_differentiate(stack([instance, *neighbours]), settings)
    assert found.status.tolist() == [ts.Status.SOLVED, ts.Status.INFEASIBLE, ts.Status.INVALID_DATA, ts.Status.SOLVED]
    assert_same_solution(found[0], alone)
    assert_same_gradient(gradient[0], expected)


@pytest.mark.parametrize("earlier", ["same", "near", "opposite", "other units", "infeasible", "unfinished"])
def test_a_warm_start_changes_nothing(earlier):
    instance, cold, expected = in_natural_units("drone")
    others = {
        "near": instance.replace(x0=1.02 * instance.x0),
        "opposite": instance.replace(x0=-2 * instance.x0),
        "other units": in_units(instance, 1e6, np.ones(instance.nx), np.ones(instance.nu)),
        "infeasible": instance.replace(x0=100 * instance.x0),
    }
    settings = ts.Settings(max_iterations=2 if earlier == "unfinished" else None, on_failure="ignore")
    warm, gradient = solve_and_differentiate(instance, warm_start=others.get(earlier, instance).solve(settings))
    assert_same_solution(warm, cold)
    assert_same_gradient(gradient, expected)
    assert earlier != "same" or warm.iterations == 0


@pytest.mark.parametrize("directions", ["newton", "anderson"])
def test_what_backward_keeps_does_not_grow_with_the_iterations(directions):
    instance = families.server(4, 3)

    def iterations_and_bytes(tol):
        x0 = torch.tensor(instance.x0, requires_grad=True)
        found = ts.solve(instance.problem(), x0, settings=ts.Settings(directions=directions, tol=tol))
        return found.iterations.item(), bytes_kept(found.value.grad_fn)

    (few, little), (many, much) = iterations_and_bytes(1e-1), iterations_and_bytes(1e-6)
    assert many > few
    assert 0 < much <= little


def bytes_kept(node):
    """The storage that a graph keeps alive: its saved tensors, and all that its Functions' attributes lead to."""
    storages, seen, pending = {}, {}, [node]
    while pending:
        item = pending.pop()
        if id(item) in seen or isinstance(item, type | ModuleType | FunctionType):
            continue
        seen[id(item)] = item
        if isinstance(item, torch.Tensor):
            storages[item.untyped_storage().data_ptr()] = item.untyped_storage().nbytes()
        else:
            pending += gc.get_referents(item)
        if isinstance(item, torch.autograd.graph.Node):
            pending += [*(parent for parent, _ in item.next_functions), *getattr(item, "saved_tensors", ())]
    return sum(storages.values())


@pytest.mark.parametrize(
    "build",
    [
        families.drone,
        families.cartpole,
        families.storage,
        partial(families.server, 6, 5),
        partial(families.random, 10, 3, 2, 8),
    ],
    ids=["drone", "cartpole", "storage", "server", "random"],
)
def test_newton_needs_few_steps(build):
    instance = build()
    steps = instance.replace(x0=instance.starts(8)).solve().iterations
    assert steps.median() <= 20
    assert steps.max() <= 30


AUTHORS_CALLS = 571
"""Of the operator on `server(6, 5)` at 1e-5, as the Julia code of the first SPOCK paper records."""


def test_anderson_needs_fewer_calls_than_plain_steps_and_than_the_authors_recorded():
    server = families.server(6, 5)
    fast = server.solve(ts.Settings(directions="anderson", tol=1e-5, max_iterations=AUTHORS_CALLS))
    assert fast.value.item() == pytest.approx(server.solve().value.item(), rel=1e-4)
    assert fast.operator_calls < AUTHORS_CALLS
    # Plain steps take a call each, so it is enough to give them as many.
    limit = int(fast.operator_calls)
    plain = server.solve(ts.Settings(directions="none", tol=1e-5, max_iterations=limit, on_failure="ignore"))
    assert plain.operator_calls > fast.operator_calls


@pytest.mark.parametrize("offset", [1e3, 1e6])
@pytest.mark.parametrize("is_boxed", [True, False])
def test_results_do_not_depend_on_the_origin(offset, is_boxed):
    def results(origin):
        shift = torch.tensor([origin, 0.0], dtype=torch.float64)
        x0, B = (shift + torch.tensor([0.05, 0])).requires_grad_(), cart().B.clone().requires_grad_()
        upper = (shift + torch.tensor([0.075, 1])).requires_grad_()
        bounds = {"x_min": shift - torch.tensor([0.1, 1]) if is_boxed else None, "x_max": upper}
        problem = cart(B=B, x_ref=shift + torch.tensor([1, 0]), **bounds)
        solution = ts.solve(problem, x0)
        assert ts.solve(problem, x0, warm_start=solution).iterations == 0
        gradients = torch.autograd.grad(solution.u0.sum() + solution.value, [x0, B, upper])
        return [solution.u0, solution.value, solution.x[1] - shift, *gradients]

    torch.testing.assert_close(results(offset), results(0.0), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("risk", "end", "inwards"),
    [(ts.AVaR, 1.0, -1), (ts.TotalVariation, 0.0, 1), (lambda w: ts.MeanAVaR(0.5, w), 0.0, 1)],
)
def test_a_set_that_has_shrunk_to_a_point_has_its_one_sided_gradient(risk, end, inwards):
    def outputs(scalar):
        solution = ts.solve(cart(risk=risk(scalar)), [1.0, 0.0], settings=ts.Settings(tol=1e-8))
        return torch.stack([solution.value, solution.u0[0]])

    scalar, step = torch.tensor(end, dtype=torch.float64), 1e-5 * inwards
    expected = (outputs(scalar + step) - outputs(scalar)) / step
    assert expected.abs().min() > 1e-3
    torch.testing.assert_close(torch.func.jacrev(outputs)(scalar), expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("penalty", [ts.L1(1.0, 0.1), ts.SoftBox(x_min=-0.2, x_max=0.2, linear=1.0)])
def test_smoothing_works_with_hidden_variables(penalty):
    starts = torch.rand(32, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).requires_grad_()
    problem = cart(penalties=[penalty])
    exact, smooth = (
        torch.autograd.grad(ts.solve(problem, starts, settings=ts.Settings(smoothing=weight)).value.sum(), starts)[0]
        for weight in (0.0, 1e-2)
    )
    assert 0 < (smooth - exact).norm() < 0.05 * exact.norm()


@pytest.mark.parametrize("weight", [1e6, 1e9])
@pytest.mark.parametrize("light_bound", [1.0, 0.02])
def test_a_heavy_cost_elsewhere_does_not_blur_a_light_one(weight, light_bound):
    light = cart(u_min=-light_bound, u_max=light_bound)
    one = torch.ones(1, 1, dtype=torch.float64)
    Q = torch.block_diag(light.Q, weight * one)
    joined = light.replace(
        A=torch.block_diag(light.A, one),
        B=torch.cat([light.B, 0 * one]),
        c=ts.per_event(torch.nn.functional.pad(light.c.values, (0, 1))),
        Q=Q,
        Q_N=Q,
    )

    def results(problem, start):
        x0 = torch.tensor(start, dtype=torch.float64, requires_grad=True)
        u0 = ts.solve(problem, x0).u0
        return u0, torch.autograd.grad(u0.sum(), x0)[0][:2]

    torch.testing.assert_close(results(joined, [1, 0, 1]), results(light, [1, 0]), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("pole", "horizon", "copies", "batch"),
    [(1.3, 120, 1, 1), (5.0, 30, 1, 1), (1.3, 120, 2, 2), (5.0, 30, 2, 2), (1.3, 120, 1, 8), (1.3, 120, 8, 8)],
)
def test_unstable_dynamics_over_a_long_horizon_give_the_stationary_gain(pole, horizon, copies, batch):
    # Each layout keeps the cost-to-go symmetric in one way for a shared A, and in another for a copy to a sample.
    A, B = np.array([[pole, 0.1], [0, pole]]), np.array([[0], [0.1]])
    cost_to_go = solve_discrete_are(A, B, np.eye(2), np.eye(1))
    gain = np.linalg.solve(1 + B.T @ cost_to_go @ B, B.T @ cost_to_go @ A)
    tree = ts.ScenarioTree.from_branching([1] * horizon)
    problem = ts.Problem(
        tree, A=np.tile(A, (copies, 1, 1)) if copies > 1 else A, B=B, Q=np.eye(2), R=[[1]], Q_N=np.eye(2)
    )
    u0 = ts.solve(problem, [[0.01, 0]] * batch).u0
    np.testing.assert_allclose(u0, np.full((batch, 1), -0.01 * gain[0, 0]), rtol=1e-6)


@pytest.mark.parametrize(("size", "dtype"), [(1e-160, torch.float64), (1e-20, torch.float32)])
def test_a_state_whose_cost_underflows_is_solved(size, dtype):
    solution = ts.solve(cart(c=None), [size, 0], settings=ts.Settings(compute_dtype=dtype))
    assert solution.u0.abs() < 1e-6


@pytest.mark.parametrize("risk", [ts.WorstCase(), ts.TotalVariation(0.2), ts.EVaR(0.7)])
def test_a_ray_among_stiff_costs_is_found(risk):
    # Only the last stage's second input is free of cost, and the state's weight makes it look small.
    data = {"B": [[0, 0.7], [-0.1, -1]], "Q": np.diag([1, 1e3]), "R": None, "Q_N": None, "r": [-0.5, -0.6]}
    problem = cart(**data, u_min=-1, u_max=[0, np.inf], x_min=None, x_max=[np.inf, 3], risk=risk)
    settings = ts.Settings(on_failure="ignore")
    assert ts.solve(problem, [0.4, -0.2], settings=settings).status == ts.Status.UNBOUNDED
    assert ts.solve(problem.replace(R=1e-4 * np.eye(2)), [0.4, -0.2]).solved


def test_smoothing_without_a_central_path_gives_the_exact_gradient():
    # The barrier alone would push the second input to infinity.
    problem = cart(B=[[0, 0], [0.1, 0]], R=np.diag([1.0, 0]), u_min=[-1, 0], u_max=[1, np.inf])
    x0 = torch.tensor([1.0, 0], dtype=torch.float64, requires_grad=True)
    (smooth,) = torch.autograd.grad(ts.solve(problem, x0, settings=ts.Settings(smoothing=1e-2)).u0[0], x0)
    torch.testing.assert_close(smooth, torch.autograd.grad(ts.solve(cart(), x0).u0[0], x0)[0], rtol=1e-4, atol=0)


@pytest.mark.parametrize("risk", ["ChiSquared", "EVaR"])
@pytest.mark.parametrize("rare", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_very_rare_event_costs_a_curved_risk_few_steps(risk, rare, seed):
    instance = feature_problem(risk, "probabilities", "input_box", seed=seed)
    others = instance.tree.num_events - 1
    instance = instance.override("probabilities", np.array([rare] + [(1 - rare) / others] * others))
    found = instance.solve()
    assert found.solved
    assert found.iterations <= 30
    achieved = ts.evaluate(instance.problem(), torch.tensor(instance.x0), found.u)
    torch.testing.assert_close(achieved, found.value, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "risk", [ts.WorstCase(), ts.AVaR(0.4), ts.ChiSquared(2.0)], ids=lambda risk: type(risk).__name__
)
@pytest.mark.parametrize("curvature", [0.0, 1e-6])
def test_a_ray_is_found_through_a_branch_of_no_weight(risk, curvature):
    # The first input earns in both events, and more in the second, where a later input must cancel its effect.
    problem = ts.Problem(
        ts.ScenarioTree.iid([0.5, 0.5], horizon=2, stop=1),
        A=[[1]],
        B=[[1]],
        R=[[curvature]],
        r=ts.per_node([[0], [-1], [-3], [0], [0]]),
        Q_N=[[1]],
        x_min=-5,
        risk=risk,
    )
    found = ts.solve(problem, [1], settings=ts.Settings(on_failure="ignore"))
    assert found.status == (ts.Status.SOLVED if curvature else ts.Status.UNBOUNDED)


def test_a_large_skew_part_does_not_spoil_a_cost_in_float32():
    skewed, symmetric = cart(Q=[[0.002, 3.002], [-2.998, 0.002]]), cart(Q=[[0.002, 0.002], [0.002, 0.002]])
    found = ts.solve(skewed, [1, 0], settings=ts.Settings(compute_dtype=torch.float32))
    torch.testing.assert_close(found.value, ts.solve(symmetric, [1, 0]).value, rtol=1e-3, atol=0)
