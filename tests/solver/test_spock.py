"""The paper's method through the public interface."""

import pytest
import torch

import torchspock as ts
from benchmarks.workloads import families
from tests.model_cases import cart
from tests.solver.first_order import cases
from tests.solver_cases import DOOMED, STARTS, assert_near, assert_same_solution, gradients, leaf, learnable, loss_of
from torchspock.solver import system

SPOCK = ts.Settings.spock()
# These are quick for first-order steps, to keep the tests short. The second saturates the input.
EASY = [[0.0, 1.0], [0.1, 1.2]]


def small():
    """`cart` on seven nodes."""
    return cart(u_min=-0.23).replace(tree=ts.ScenarioTree.iid([0.6, 0.4], 2))


def assert_solved_like_the_default(solution, problem, x0, u0=None):
    expected = ts.solve(problem, x0, u0=u0)
    assert solution.solved.all() and (solution.operator_calls > 0).all() and (solution.residual <= 1e-3).all()
    assert_near(solution.value, expected.value, 1e-3)
    assert_near(solution.u0, expected.u0, 1e-2)


@pytest.mark.parametrize("number", range(len(cases.MIXTURES)), ids=lambda number: cases.MIXTURES[number][0])
def test_values_and_gradients_are_the_defaults(number):
    instance = cases.mixture(cases.MIXTURES[number], per_sample=number % 2 == 1)
    (problem, leaves), x0 = learnable(instance.problem()), leaf(instance.x0)
    settings = ts.Settings.spock(tol=2e-3)  # what the value is held to
    found, expected = (ts.solve(problem, x0, u0=instance.u0, settings=one) for one in (settings, ts.Settings()))
    assert (found.operator_calls > 0).all()
    assert_near(found.value, expected.value, 2e-3)
    mine, theirs = (gradients(loss_of(one), {**leaves, "x0": x0}).values() for one in (found, expected))
    assert_near(*(torch.cat([part.flatten() for part in each]) for each in (mine, theirs)), 2e-2)


def test_the_layer_has_the_defaults_gradient_in_every_datum():
    def found(settings):
        (problem, leaves), x0 = learnable(small()), leaf(EASY)
        return gradients(loss_of(ts.RAOCPLayer(problem, settings)(x0)), {**leaves, "x0": x0})

    torch.testing.assert_close(found(ts.Settings.spock(tol=1e-6)), found(ts.Settings()), rtol=1e-4, atol=1e-4)


def test_an_infeasible_sample_leaves_the_others_solved():
    solution = ts.solve(small(), [EASY[0], DOOMED], settings=ts.Settings.spock(on_failure="ignore"))
    assert solution.status.tolist() == [ts.Status.SOLVED, ts.Status.INFEASIBLE]
    assert_near(solution.value[0], ts.solve(small(), EASY[0]).value, 1e-3)


def test_a_warm_start_saves_calls():
    earlier, x0 = ts.solve(small(), EASY[0], settings=SPOCK), [0.01, 1.01]
    cold, warm = (ts.solve(small(), x0, settings=SPOCK, warm_start=start) for start in (None, earlier))
    assert_solved_like_the_default(warm, small(), x0)
    assert warm.operator_calls < cold.operator_calls


def test_float32():
    solution = ts.solve(small(), EASY, settings=ts.Settings.spock(compute_dtype=torch.float32))
    assert_solved_like_the_default(solution, small(), EASY)


def test_plain_steps_of_the_papers_operator():
    steps, settings = set(), ts.Settings(directions="none", precondition="diagonal", tol=1e-3)
    solution = ts.solve(small(), EASY[0], settings=settings, callback=lambda progress: steps.add(int(progress.step)))
    assert_solved_like_the_default(solution, small(), EASY[0])
    assert steps == {ts.Step.PLAIN}


def test_newton_directions_with_the_papers_operator():
    assert_same_solution(
        ts.solve(cart(), STARTS, settings=ts.Settings(precondition="diagonal")), ts.solve(cart(), STARTS)
    )


def test_a_cold_forward_pass_builds_no_riccati_factors(monkeypatch):
    built, riccati = [], system.choose_backend
    monkeypatch.setattr(system, "choose_backend", lambda *arguments: built.append(1) or riccati(*arguments))
    solution = ts.solve(small(), leaf(EASY), settings=SPOCK)
    assert solution.solved.all() and not built
    solution.u0.sum().backward()
    assert built


def test_calls_on_the_papers_example():
    """The paper's test on `xi` is met after about 500 calls, when the inputs of the rarest nodes are still far off."""
    instance = families.server(6, 5)
    solution = instance.solve(ts.Settings.spock(tol=1e-5, max_iterations=3000))
    assert solution.operator_calls < 3500
    assert_near(solution.u, instance.solve(ts.Settings(tol=1e-9)).u, 1e-5)
