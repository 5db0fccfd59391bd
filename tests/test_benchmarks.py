"""The benchmarks' checkers must reject wrong answers, and the scripts must run."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchspock as ts
from benchmarks import accuracy, stress
from benchmarks.case_study_1 import performance_ratios
from benchmarks.harness.contenders import Answer, Clarabel, Task, Torchspock
from benchmarks.harness.flops import product_flops
from benchmarks.references import nested, reference
from benchmarks.references.comparison import Verdict, compare
from benchmarks.references.program import Program
from benchmarks.references.verification import OK, verify, verify_by_clarabel
from benchmarks.workloads import families
from benchmarks.workloads.generators import random_shape

SERVER = families.server(3, 2)
FAR_OUT = np.full(2, 50.0)


def attained(u):
    """The fields of an answer that is consistent with itself, from the inputs `u`."""
    program = Program(SERVER)
    x = nested.rollout(program, u)
    return {"value": np.array(nested.nested_value(program, x, u)), "x": x, "u": u}


def with_fields(solution, fields):
    return replace(solution, **{name: torch.as_tensor(field) for name, field in fields.items()})


CORRUPTIONS = {
    "value": lambda right: {"value": 1.001 * right["value"]},
    "dynamics": lambda right: {"x": right["x"] + 1e-3 * (np.arange(len(right["x"])) > 0)[:, None]},
    "not a number": lambda right: {"u": np.nan * right["u"]},
    "feasible but not optimal": lambda right: attained(right["u"] + 0.01),
    "out of bounds": lambda right: attained(right["u"] + 2),
}


@pytest.fixture(scope="module")
def right():
    return attained(reference.solve(SERVER).u)


def as_answer(fields):
    return Answer(np.array([True]), **{name: np.asarray(field)[None] for name, field in fields.items()})


def test_the_checkers_accept_the_right_answer(right):
    assert compare(SERVER, with_fields(SERVER.solve(), right)).verdict == Verdict.MATCH
    assert verify_by_clarabel(SERVER, SERVER.x0[None], as_answer(right)) == OK


@pytest.mark.parametrize("corruption", CORRUPTIONS)
def test_the_checkers_reject_a_wrong_answer(right, corruption):
    wrong = right | CORRUPTIONS[corruption](right)
    assert compare(SERVER, with_fields(SERVER.solve(), wrong)).verdict == Verdict.WRONG
    assert verify_by_clarabel(SERVER, SERVER.x0[None], as_answer(wrong)) != OK


def test_a_first_input_that_is_off_is_rejected_though_the_value_is_right(right):
    u = right["u"].copy()
    u[0] += 1e-3
    expected = replace(reference.solve(SERVER), value=float(attained(u)["value"]))
    assert compare(SERVER, with_fields(SERVER.solve(), attained(u)), expected).verdict == Verdict.WRONG


@pytest.mark.parametrize(
    ("x0", "status", "verdict"),
    [
        (SERVER.x0, ts.Status.INFEASIBLE, Verdict.WRONG),
        (SERVER.x0, ts.Status.MAX_ITERATIONS, Verdict.UNSOLVED),
        (FAR_OUT, ts.Status.SOLVED, Verdict.WRONG),
        (FAR_OUT, ts.Status.UNBOUNDED, Verdict.WRONG),
        (FAR_OUT, ts.Status.INFEASIBLE, Verdict.NO_SOLUTION),
    ],
)
def test_statuses_are_judged(x0, status, verdict):
    assert compare(SERVER.replace(x0=x0), with_fields(SERVER.solve(), {"status": int(status)})).verdict == verdict


def test_a_batch_is_verified_sample_by_sample():
    starts, task = SERVER.starts(3), Task(SERVER, batch=3, backward=True)
    ours = Torchspock(task)(starts)
    answers = {
        "ours": ours,
        "Clarabel": Clarabel(task)(starts),
        "other starts": Torchspock(task)(starts[[0, 2, 1]]),
        "unsolved": replace(ours, solved=np.array([True, True, False])),
        "no gradient": replace(ours, gradient=np.nan * ours.gradient),
    }
    assert [name for name, fault in verify(SERVER, starts, answers).items() if fault == OK] == ["ours", "Clarabel"]


def test_the_stress_run_tells_feasible_samples_from_infeasible_ones():
    batch = SERVER.replace(x0=np.stack([SERVER.x0, SERVER.x0, SERVER.x0, FAR_OUT, FAR_OUT]))
    status = [ts.Status.SOLVED, *[ts.Status.INFEASIBLE, ts.Status.MAX_ITERATIONS] * 2]
    counts, missed = stress.judge_unsolved(batch, np.array(status))
    assert missed == [1, 2]
    assert +counts == {
        "feasible but unsolved": 2,
        "wrongly called infeasible": 1,
        "infeasible": 2,
        "infeasible, without our certificate": 1,
    }


def test_a_failure_is_infinitely_slow_in_the_profile():
    ratios = performance_ratios(np.array([[2.0, 6.0], [np.nan, 5.0], [np.nan, np.nan]]))
    np.testing.assert_array_equal(ratios, [[1, 3], [np.inf, 1], [np.inf, np.inf]])


@pytest.mark.parametrize("seed", range(3))
def test_random_problems_have_the_size_asked_for(seed):
    assert 1000 <= families.random(*random_shape(seed, 1000, 1020)).num_variables <= 1020


def test_flops_are_counted_in_every_form_of_product():
    left, right, out = torch.ones(2, 3, 4), torch.ones(2, 4, 5), torch.ones(2, 3, 5)

    @torch.inference_mode()
    def products():
        return (
            left @ right,
            out.baddbmm_(left, right, beta=0),
            out[0].addmm_(left[0], right[0]),
            torch.bmm(left, right, out=out),
        )

    assert product_flops(products) == 7 * (2 * 3 * 4 * 5)


def exit_code(script, options, out, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script.__name__, *options.split(), "--out", str(out)])
    with pytest.raises(SystemExit) as stop:
        script.main()
    return stop.value.code


@pytest.mark.parametrize(
    ("script", "options", "line"),
    [
        (accuracy, "--count 1 --features L1 --combinations 0", "| families | 1 | 1 |"),
        (stress, "--samples 10 --checked 2 --workers 1", "| not finite | 0 |"),
    ],
    ids=["accuracy", "stress"],
)
def test_a_script_writes_its_table_and_plot(script, options, line, tmp_path, monkeypatch):
    assert exit_code(script, options, tmp_path, monkeypatch) == 0
    (table,), (plot,) = tmp_path.glob("*.md"), tmp_path.glob("*.png")
    assert line in table.read_text(encoding="utf-8")
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_script_fails_when_a_check_does(tmp_path, monkeypatch):
    assert exit_code(accuracy, "--count 1 --features --combinations 0 --time-limit 1e-9", tmp_path, monkeypatch) == 1
    assert "unsolved" in (tmp_path / "accuracy.md").read_text(encoding="utf-8").partition("Failed checks")[2]
