"""The closed-loop wrapper."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchspock as ts
from benchmarks.workloads import families
from benchmarks.workloads.episodes import closed_loop
from tests.model_cases import cart
from tests.solver.first_order.cases import solved_parts
from tests.solver_cases import DOOMED, IGNORE, STARTS, assert_near, assert_same_solution, leaf
from tests.test_devices import FEATURES
from torchspock.solver.newton.moving_on import moved_on


def controller_of(problem=None, settings=None):
    return ts.RecedingHorizon(ts.RAOCPLayer(problem or cart(), settings))


@pytest.mark.parametrize("feature", FEATURES)
def test_an_episode_and_its_gradient_are_those_of_cold_solves(feature):
    controller = controller_of(FEATURES[feature])

    def episode(policy):
        x0 = x = leaf(np.pad([[0.0, 1.0], [-2.0, 0.5]], [(0, 0), (0, FEATURES[feature].num_states - 2)]))
        solutions = []
        for _ in range(3):
            solutions.append(policy(x))
            x = solutions[-1].x[:, 1]
        return solutions, torch.autograd.grad(x.sum(), x0)[0]

    (warm, found), (cold, wanted) = episode(controller), episode(controller.layer)
    for pair in zip(warm, cold, strict=True):
        assert_same_solution(*pair)
    assert_near(found, wanted, 1e-3)


def test_it_saves_steps():
    drone = families.drone()
    controller, states = controller_of(drone.problem()), closed_loop(drone, 8, 4)
    warm, cold = (sum(policy(x).iterations.sum() for x in states) for policy in (controller, controller.layer))
    assert warm < 0.85 * cold


def test_the_rows_that_bind_move_on_where_the_state_has():
    tree = ts.ScenarioTree.from_branching([1] * 5)
    problem = ts.Problem(tree, A=[[1]], B=[[1]], Q=[[1]], R=[[0.01]], u_min=-1)
    point, system = solved_parts(problem, [[3.5], [3.5]])[3], solved_parts(problem, [[2.5], [3.5]])[0]
    assert (point.dual > 1e-3).sum(0).tolist() == [3, 3]
    assert (moved_on(system, point).dual > 1e-3).sum(0).tolist() == [2, 3]


@pytest.mark.parametrize("kind", [torch.tensor, np.array, list])
def test_reset_forgets_the_chosen_samples_and_then_all(kind):
    controller, mask = controller_of(), [True, False, False, True, False]
    controller.reset(kind(mask))  # there is nothing to forget yet
    cold = controller(STARTS)
    controller.reset(kind(mask))
    assert torch.equal(controller(STARTS).iterations, cold.iterations * torch.tensor(mask))
    controller.reset()
    assert torch.equal(controller(STARTS).u, cold.u)


def test_new_episodes_share_the_steps_of_the_others():
    controller, history, starts = controller_of(), [], 0.9 * torch.tensor(STARTS, dtype=torch.float64)
    controller(STARTS)
    controller.reset([True, False, False, True, False])
    solution = controller(starts, callback=history.append)
    assert len(history) == solution.iterations.max()
    assert_same_solution(solution, controller.layer(starts))


@pytest.mark.parametrize("mask", [[True, False], [0, 1, 0, 0, 1], "all", [[True] * 5]])
def test_a_bad_mask_is_refused(mask):
    (controller := controller_of())(STARTS)
    with pytest.raises(ValueError, match="mask must"):
        controller.reset(mask)


def test_only_a_layer_is_wrapped():
    with pytest.raises(ValueError, match="layer must"):
        ts.RecedingHorizon(cart())


@pytest.mark.parametrize(
    "x0, data",
    [
        (STARTS[0], {}),
        ([STARTS, STARTS], {}),
        (STARTS, {"tree": ts.ScenarioTree.iid([0.5, 0.5], 2)}),
        (STARTS, {"risk": ts.EVaR(0.5)}),
        (STARTS, {"B": np.eye(2), "R": np.eye(2)}),
    ],
)
def test_another_batch_or_problem_starts_afresh(x0, data):
    (controller := controller_of())(STARTS)
    assert torch.equal(controller(x0, **data).u, controller.layer(x0, **data).u)


def test_a_failure_or_an_empty_batch_leaves_it_usable():
    controller, expected = controller_of(settings=IGNORE), ts.solve(cart(), STARTS[:2])
    for x0 in ([STARTS[1], DOOMED], [STARTS[1], [np.nan, 0]], torch.zeros(0, 2)):
        controller(x0)
        assert_same_solution(controller(STARTS[:2]), expected)


def test_the_plans_hold_no_graph_and_are_not_state():
    controller = controller_of(cart(R=torch.nn.Parameter(torch.ones(1, 1))))
    keys = list(controller.state_dict())
    with torch.inference_mode():
        controller(STARTS)
    for _ in range(2):
        controller(leaf(STARTS)).u0.sum().backward()
    assert list(controller.state_dict()) == keys == [f"layer.{key}" for key in controller.layer.state_dict()]
    for twin in (copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))):
        assert twin(STARTS).iterations.max() == 0


def test_transforms_pass_through_and_leave_no_plan():
    controller, starts = controller_of(), torch.tensor(STARTS, dtype=torch.float64)
    assert_near(torch.vmap(lambda x0: controller(x0).u0)(starts), controller.layer(starts).u0, 1e-6)
    assert controller(starts).iterations.min() > 0
