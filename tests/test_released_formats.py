"""What earlier releases pickled still opens, whole, and gives the results that it gave then.

Commit 690c582 wrote `pickles_0_1.pt`, and commit ff913d2 `pickles_2.pt`. Each is `torch.save` of the objects below and
of their solutions from `x0`.
"""

from dataclasses import fields, replace
from pathlib import Path

import pytest
import torch

import torchspock as ts
from tests.solver_cases import assert_same_solution

PROBLEMS = ("Expectation", "WorstCase", "AVaR", "TotalVariation", "ChiSquared", "EVaR", "cones")


@pytest.fixture
def saved():
    return torch.load(Path(__file__).parent / "fixtures" / "pickles_0_1.pt", weights_only=False)


def test_a_pickled_layer_solves_and_learns(saved):
    layer = saved["layer"]
    solution = layer(saved["x0"])
    assert_same_solution(solution, saved["solution"])
    solution.value.sum().backward()
    assert layer.Q.grad.any()
    assert layer.settings == ts.Settings(tol=1e-7, max_iterations=300, on_failure="warn")


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_pickled_problem_keeps_its_solution_and_takes_it_as_a_warm_start(saved, name):
    problem, solution = saved["problems"][name], saved["solutions"][name]
    assert_same_solution(ts.solve(problem, saved["x0"]), solution)
    assert_same_solution(ts.solve(problem, saved["x0"], warm_start=solution), solution)


def test_a_pickled_solution_has_every_field(saved):
    solution = saved["solution"]
    for entry in fields(ts.Solution):
        if entry.type is torch.Tensor:
            assert torch.equal(getattr(solution[1].detach().to("cpu"), entry.name), getattr(solution, entry.name)[1])
    assert solution.tree == saved["tree"] == saved["layer"].problem.tree


def test_pickled_settings_equal_new_ones(saved):
    expected = ts.Settings(directions="anderson", tol=1e-4, memory=5, precondition=False)
    assert saved["settings"] == expected and replace(saved["settings"], memory=3).memory == 3


@pytest.fixture
def second():
    return torch.load(Path(__file__).parent / "fixtures" / "pickles_2.pt", weights_only=False)


@pytest.mark.parametrize("name", ["PathAVaR", "RiskConstraint"])
def test_a_problem_of_the_second_pickles_keeps_its_solution_and_needs_no_step_from_it(second, name):
    problem, solution = second["problems"][name], second["solutions"][name]
    assert_same_solution(ts.solve(problem, second["x0"]), solution)
    assert not ts.solve(problem, second["x0"], warm_start=solution).iterations.any()
    assert not solution[0].gradient_failed


def test_a_pickled_receding_horizon_goes_on_from_its_plan(second):
    solution = second["receding"](second["x1"])
    assert_same_solution(solution, second["receding_solution"])
    assert (solution.iterations < second["receding"].layer(second["x1"]).iterations).all()
    assert second["receding"].layer.settings == second["settings"] == ts.Settings(tol=1e-7, on_failure="warn")


def test_a_pickled_nonlinear_layer_solves_and_learns(second):
    solution = second["nonlinear"](second["x0"])
    assert_same_solution(solution, second["nonlinear_solution"])
    solution.u0.sum().backward()
    assert second["nonlinear"].Q.grad.any()
