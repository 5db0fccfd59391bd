"""How a solve runs through the one loop."""

import pytest
import torch

import torchspock as ts
from tests.model_cases import cart
from tests.solver_cases import DOOMED, STARTS, assert_same_solution
from torchspock import Step
from torchspock.solver import constants, driver
from torchspock.solver.epochs import NewtonEpoch
from torchspock.solver.first_order.fitted import FittedOperator
from torchspock.solver.first_order.paper import PaperOperator
from torchspock.solver.supermann import Evaluation, supermann

OPERATORS = {True: FittedOperator, "diagonal": PaperOperator}


def spy_on(monkeypatch, owner, name):
    """A list that gains the arguments and the result of each call of a method."""
    calls, original = [], getattr(owner, name)

    def spy(self, *arguments):
        calls.append((*arguments, result := original(self, *arguments)))
        return result

    monkeypatch.setattr(owner, name, spy)
    return calls


@pytest.mark.parametrize("precondition", OPERATORS)
def test_an_easy_solve_is_one_newton_epoch_with_no_call_of_the_operator(monkeypatch, precondition):
    epochs, calls = [], spy_on(monkeypatch, OPERATORS[precondition], "__call__")
    monkeypatch.setattr(driver, "supermann", lambda given: supermann(epochs.append(one) or one for one in given))
    solution = ts.solve(cart(), STARTS, settings=ts.Settings(precondition=precondition))
    assert [type(epoch) for epoch in epochs] == [NewtonEpoch]
    assert solution.solved.all() and not calls and (solution.operator_calls == 0).all()


def test_nothing_is_solved_outside_the_loop(monkeypatch):
    monkeypatch.setattr(driver, "supermann", lambda epochs: None)
    solution = ts.solve(cart(), STARTS, settings=ts.Settings(on_failure="ignore"))
    assert not solution.solved.any() and (solution.iterations == 0).all()


def cut_the_first_search_short(monkeypatch, later_steps):
    """Gives a callback that lets later searches take `later_steps`, and the list of the steps that it sees."""
    steps = []
    monkeypatch.setattr(constants, "COLD_STEPS", 2)

    def callback(progress):
        constants.COLD_STEPS = later_steps
        steps.append(progress.step)

    return callback, steps


@pytest.mark.parametrize("precondition", OPERATORS)
def test_a_later_newton_direction_is_embedded_and_passes_the_rules_once(monkeypatch, precondition):
    expected, operator = ts.solve(cart(), STARTS[0]), OPERATORS[precondition]
    embedded, calls = spy_on(monkeypatch, operator, "embed"), spy_on(monkeypatch, operator, "__call__")
    callback, steps = cut_the_first_search_short(monkeypatch, 4)
    solution = ts.solve(cart(), STARTS[0], settings=ts.Settings(precondition=precondition), callback=callback)
    assert_same_solution(solution, expected)
    assert solution.operator_calls == len(calls)

    # The first two calls are at the first search's point and at the second's, whose residual is lower.
    for (_, state), (argument, _) in zip(embedded[:2], calls[:2], strict=True):
        torch.testing.assert_close(argument, state)
    assert calls[1][1].norm() <= 0.99 * calls[0][1].norm()
    first = next(number for number, step in enumerate(steps) if step != Step.NEWTON)
    assert steps[first] == Step.EDUCATED and steps[first + 1] == Step.NEWTON


def test_an_overflow_of_the_operator_does_not_stop_the_later_searches(monkeypatch):
    def overflow(self, state):
        later_steps[0] = 100
        return Evaluation(state * torch.nan, state * torch.nan)

    later_steps = [4]
    monkeypatch.setattr(constants, "COLD_STEPS", 2)
    monkeypatch.setattr(FittedOperator, "__call__", overflow)
    solution = ts.solve(cart(), STARTS[0], callback=lambda _: setattr(constants, "COLD_STEPS", later_steps[0]))
    assert solution.solved and solution.operator_calls > 0


def test_a_sample_of_a_later_direction_does_the_same_alone_as_in_a_batch(monkeypatch):
    def solved(x0):
        return ts.solve(cart(), x0, callback=cut_the_first_search_short(monkeypatch, 4)[0])

    batch = solved(STARTS[:3])
    for sample, alone in enumerate(map(solved, STARTS[:3])):
        assert (alone.iterations, alone.operator_calls) == (batch.iterations[sample], batch.operator_calls[sample])


def test_a_sample_that_runs_out_of_steps_is_still_tested_for_infeasibility():
    settings = ts.Settings.spock(directions="none", max_iterations=200, on_failure="ignore")
    assert ts.solve(cart(), DOOMED, settings=settings).status == ts.Status.INFEASIBLE
