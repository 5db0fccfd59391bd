"""Warm starts save steps, and leave nothing of the earlier problem in the result."""

from functools import partial

import pytest
import torch

import torchspock as ts
from benchmarks.workloads import families
from benchmarks.workloads.episodes import mean_steps, mpc_visits, solve_in_turn, training_visits
from tests.model_cases import cart


@pytest.mark.parametrize(
    ("build", "sequence", "count", "saving"),
    [
        (families.drone, training_visits, 10, 1 / 3),
        (partial(families.server, 6, 5), training_visits, 31, 1 / 3),
        (families.cartpole, mpc_visits, 31, 1 / 3),
        # The drone's active constraints change at every step of its approach, which leaves less to save.
        (families.drone, mpc_visits, 31, 0.3),
        (families.storage, mpc_visits, 16, 1 / 5),
        # Costs that move this far change which child is the worst.
        (partial(families.server, 6, 5), partial(training_visits, drift=0.15), 8, 1 / 10),
        (families.drone, partial(training_visits, drift=0.15), 8, 1 / 10),
    ],
)
def test_warm_starts_save_steps(build, sequence, count, saving):
    visits = sequence(build(), count, 16)
    cold, warm = (mean_steps(solve_in_turn(visits, warm=warm)) for warm in (False, True))
    assert warm <= (1 - saving) * cold


def test_a_long_chain_of_warm_starts_does_not_drift():
    visits = training_visits(families.storage(), 31, 16)
    warm = solve_in_turn([visit.sample(2) for visit in visits], warm=True)[-1]
    torch.testing.assert_close(warm.value, visits[-1].sample(2).solve().value, rtol=1e-6, atol=0)


@pytest.mark.parametrize("directions", ["newton", "anderson"])
@pytest.mark.parametrize(("before", "after"), [([0.7, 0.3], [1, 0]), ([1, 0], [0.7, 0.3]), ([0.9, 0.1], [0.1, 0.9])])
def test_a_warm_start_from_other_probabilities_changes_nothing(before, after, directions):
    earlier = ts.solve(cart(probabilities=ts.per_event(before)), [1, 0])
    problem = cart(probabilities=ts.per_event(after))
    warm, cold = (
        ts.solve(problem, [1, 0], warm_start=earlier, settings=ts.Settings(directions)),
        ts.solve(problem, [1, 0]),
    )
    torch.testing.assert_close((warm.value, warm.u0), (cold.value, cold.u0), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("dtype", "change", "rtol"), [(torch.float64, 8e-5, 1e-5), (torch.float32, 0.05, 1e-3)])
def test_a_warm_start_notices_a_small_change_of_the_dynamics_at_every_stage(dtype, change, rtol):
    chain, settings = ts.ScenarioTree.from_branching([1] * 50), ts.Settings(compute_dtype=dtype, on_failure="ignore")
    before = ts.Problem(chain, A=[[1]], B=[[1]], c=[0.0], Q=[[1]], R=[[100]], x_ref=[90], u_min=-1, u_max=1, x_max=92)
    earlier, after = ts.solve(before, [91], settings=settings), before.replace(c=[change])
    warm, cold = ts.solve(after, [91], warm_start=earlier, settings=settings), ts.solve(after, [91])
    torch.testing.assert_close((warm.value, warm.u0), (cold.value, cold.u0), rtol=rtol, atol=0)

    weak = before.replace(R=[[1]], u_min=-0.01, u_max=0.01)
    drifting = ts.solve(
        weak.replace(c=[0.05]), [91], warm_start=ts.solve(weak, [91], settings=settings), settings=settings
    )
    assert drifting.status == ts.Status.INFEASIBLE
