"""Whole solves with each back end against the recursion, and what the cost model chooses."""

import numpy as np
import pytest
import torch

import torchspock as ts
from benchmarks.workloads import families
from tests.model_cases import cart
from tests.solver.first_order.cases import EDGE_CASES, EDGE_START, prepared_whole
from tests.solver_cases import STARTS, assert_near, assert_same_solution, gradients, leaf, learnable, loss_of
from tests.test_devices import FEATURES
from torchspock.linalg.choice import choose_backend
from torchspock.linalg.condensed.levels import Shape
from torchspock.linalg.condensed.subtrees import Condensed
from torchspock.linalg.riccati import recursion as riccati
from torchspock.linalg.riccati.recursion import Riccati
from torchspock.solver import system


def condensed(stages):
    def build(form, topology, layout, name, derived):
        cuts = (*range(0, topology.horizon, stages), topology.horizon)
        return Condensed(form, layout, Shape.of(form, topology), cuts, derived)

    return build


def recursion(form, topology, layout, name, derived):
    return Riccati(form, topology, layout, derived=derived)


def both_passes(monkeypatch, build, problem, x0, **options):
    ts.clear_cache()
    monkeypatch.setattr(
        system, "choose_backend", lambda *given: (recursion if given[3] == "riccati" else build)(*given)
    )
    problem, leaves = learnable(problem)
    leaves["x0"] = leaf(x0)
    solution = ts.solve(problem, leaves["x0"], **options)
    return solution, torch.cat([part.flatten() for part in gradients(loss_of(solution), leaves).values()])


def assert_as_the_recursion(monkeypatch, build, problem, x0, **options):
    expected, wanted = both_passes(monkeypatch, recursion, problem, x0, **options)
    solution, found = both_passes(monkeypatch, build, problem, x0, **options)
    assert_same_solution(solution, expected)
    assert (solution.iterations - expected.iterations).abs().max() <= 1
    assert_near(found, wanted, 1e-4)


@pytest.mark.parametrize("stages", [2, 3])
@pytest.mark.parametrize("feature", [name for name in FEATURES if name != "large blocks"])
def test_merged_stages_give_the_same_solutions_and_gradients(feature, stages, monkeypatch):
    assert_as_the_recursion(monkeypatch, condensed(stages), FEATURES[feature], STARTS[:2])


def test_merged_stages_take_dense_dynamics_for_each_sample_and_a_pinned_input(monkeypatch):
    rng = np.random.default_rng(0)
    problem = cart(A=np.eye(2) + rng.normal(0, 0.1, (3, 2, 2)), B=ts.per_node(rng.normal(0, 0.2, (3, 15, 2, 1))))
    assert_as_the_recursion(monkeypatch, condensed(2), problem, STARTS[:3], u0=[0.3])


def test_merged_stages_serve_the_fitted_operator(monkeypatch):
    settings = ts.Settings("anderson", tol=1e-5)
    found, expected = (
        both_passes(monkeypatch, one, cart(), STARTS[:2], settings=settings) for one in (condensed(3), recursion)
    )
    assert_same_solution(found[0], expected[0])


def test_merged_stages_reach_a_tight_tolerance_in_as_few_steps(monkeypatch):
    problem, settings = EDGE_CASES["inactive rows"], ts.Settings(tol=1e-9)
    assert both_passes(monkeypatch, condensed(3), problem, EDGE_START, settings=settings)[0].iterations.max() <= 17


def backend_of(problem, x0):
    return prepared_whole(problem, x0).system.backend


def test_few_small_problems_are_condensed_and_large_batches_are_not():
    drone = families.drone()
    assert isinstance(backend_of(drone.problem(), drone.starts(1)), Condensed)
    assert isinstance(backend_of(drone.problem(), drone.starts(256)), Riccati)
    assert isinstance(backend_of(cart(c=None).replace(tree=ts.ScenarioTree.from_branching([500, 1])), [1, 0]), Riccati)


def scalar_chain(A, horizon=40):
    tree = ts.ScenarioTree.iid([0.5, 0.5], horizon, stop=1)
    return ts.Problem(
        tree, A=A, B=[[1]], c=ts.per_event([[0.1], [-0.1]]), Q=[[1]], R=[[1]], u_min=-90, risk=ts.AVaR(0.7)
    )


@pytest.mark.parametrize("growth", [1.5, 3, 30])
def test_unstable_dynamics_merge_fewer_stages_and_lose_no_accuracy(growth, monkeypatch):
    problem = scalar_chain([[growth]])
    backend, stable = backend_of(problem, [1]), backend_of(scalar_chain([[1]]), [1])
    assert isinstance(backend, Riccati) or len(stable.bind_growths()()) < len(backend.bind_growths()())
    assert isinstance(backend, Riccati) or max(backend.bind_growths()()) <= 200
    assert_as_the_recursion(monkeypatch, choose_backend, problem, [1.0])


def test_growth_that_later_shrinks_counts_and_units_do_not():
    swelling = scalar_chain(ts.per_stage(np.tile(np.repeat([30, 1 / 30], 4), 5)[:, None, None]))
    assert isinstance(backend := backend_of(swelling, [1]), Riccati) or len(backend.bind_growths()()) >= 20
    assert max(backend_of(cart(A=[[1, 1e6], [0, 1]], B=[[0], [1e-7]]), [1, 0]).bind_growths()()) < 1.01


@pytest.mark.parametrize("feature", FEATURES)
def test_the_wide_kernels_and_float32_factors_give_the_same_solutions_and_gradients(feature, monkeypatch):
    problem = FEATURES[feature]
    x0 = np.pad(STARTS[:2], [(0, 0), (0, problem.num_states - 2)])
    expected, wanted = both_passes(monkeypatch, recursion, problem, x0)
    monkeypatch.setattr(riccati, "_WIDE", 1)
    solution, found = both_passes(monkeypatch, choose_backend, problem, x0)
    assert_same_solution(solution, expected)
    assert_near(found, wanted, 1e-4)


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
def test_wide_states_use_float32_while_it_serves_and_end_as_accurately(unit, monkeypatch):
    instance, shares, retained = families.random(48, 2, 1, 3, seed=3), [], Riccati.retained
    problem = instance.problem()
    problem = problem.replace(
        Q=ts.per_event(unit * problem.Q.values), R=ts.per_event(unit * problem.R.values), Q_N=unit * problem.Q_N
    )
    monkeypatch.setattr(Riccati, "retained", lambda self: shares.append(retained(self)) or shares[-1])
    solution, found = both_passes(monkeypatch, choose_backend, problem, instance.x0)
    assert unit != 1 or sum(share > 1e-4 for share in shares) >= 4
    monkeypatch.setattr(riccati, "_WIDE", 1000)
    expected, wanted = both_passes(monkeypatch, recursion, problem, instance.x0)
    assert_same_solution(solution, expected, input_range=0.1)
    assert solution.iterations <= expected.iterations + 1
    assert_near(found, wanted, 1e-4)


@pytest.mark.parametrize(
    "backend, batch, chosen",
    [("auto", 1, "condensed"), ("auto", 256, "riccati"), ("riccati", 1, "riccati"), ("condensed", 256, "condensed")],
)
def test_the_settings_pick_the_back_end_and_verbose_names_it(backend, batch, chosen, capsys):
    drone = families.drone()
    expected = ts.solve(drone.problem(), drone.starts(batch))
    found = ts.solve(drone.problem(), drone.starts(batch), settings=ts.Settings(backend=backend, verbose=True))
    assert f"backend={chosen!r}" in capsys.readouterr().out
    assert_same_solution(found, expected)


def test_a_back_end_that_cannot_hold_the_problem_is_refused_by_name():
    problem = cart(c=None).replace(tree=ts.ScenarioTree.from_branching([500, 1]))
    with pytest.raises(ValueError, match="^backend must not be"):
        ts.solve(problem, [1, 0], settings=ts.Settings(backend="condensed"))
