"""A solve can be watched, and watching changes nothing."""

import re
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch
from torch.func import grad, vmap
from torch.utils._pytree import tree_leaves

import torchspock as ts
from tests.model_cases import cart, tensor
from tests.solver_cases import DIRECTIONS, DOOMED, IGNORE, STARTS, leaf

VERBOSE = ts.Settings(verbose=True)
KINDS = {
    "newton": {ts.Step.NEWTON},
    "anderson": {ts.Step.BLIND, ts.Step.EDUCATED, ts.Step.SAFEGUARD, ts.Step.PLAIN},
    "none": {ts.Step.PLAIN},
}


def steps_of(history):
    return torch.stack([progress.step for progress in history])


@pytest.mark.parametrize("directions", DIRECTIONS)
def test_every_step_is_reported_and_no_result_changes(directions, capsys):
    settings, history, x0 = replace(IGNORE, directions=directions, max_iterations=120), [], leaf(STARTS)
    plain = ts.solve(cart(), x0, settings=settings)
    assert capsys.readouterr() == ("", "")
    watched = ts.solve(cart(), x0, settings=replace(settings, verbose=True), callback=history.append)
    torch.testing.assert_close(tree_leaves(watched), tree_leaves(plain), rtol=0, atol=0)
    assert [progress.iteration for progress in history] == list(range(1, len(history) + 1))
    assert torch.equal((steps_of(history) != ts.Step.FINISHED).sum(0), watched.iterations)
    assert set(steps_of(history).flatten().tolist()) - {ts.Step.FINISHED} <= KINDS[directions]
    assert history[-1].residual.max() < history[0].residual.max()


@pytest.mark.parametrize("mode", [nullcontext, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("shape", [(), (1,), (2, 2)])
def test_progress_has_ordinary_tensors_like_those_of_the_result(shape, mode):
    history = []

    def callback(progress):
        assert not torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        history.append(progress)

    layer = ts.RAOCPLayer(cart())
    with mode():
        solution = layer(torch.tensor(STARTS[0]).expand(*shape, 2), callback=callback)
    for progress in history:
        assert isinstance(progress, ts.Progress) and progress.step.shape == progress.residual.shape == shape
        assert not progress.step.is_inference() and not progress.residual.is_inference()
    torch.testing.assert_close(history[-1].residual, solution.residual, rtol=0, atol=0)


def test_a_failed_sample_has_a_finite_residual():
    history, x0 = [], torch.tensor([STARTS[0], DOOMED, [torch.nan, 0]], dtype=torch.float16)
    ts.solve(cart(), x0, settings=IGNORE, callback=history.append)
    assert all(progress.residual.isfinite().all() for progress in history)
    assert (steps_of(history)[:, 2] == ts.Step.FINISHED).all()


def test_a_callback_cannot_write_into_the_solver():
    written = ts.solve(cart(), STARTS, callback=lambda progress: (progress.residual.zero_(), progress.step.fill_(5)))
    assert torch.equal(written.u, ts.solve(cart(), STARTS).u)


def test_the_backward_pass_is_silent(capsys):
    history = []
    settings = replace(VERBOSE, tol=1e-2, smoothing=1e-3)  # both take more steps in the backward pass
    solution = ts.solve(cart(), leaf(STARTS), settings=settings, callback=history.append)
    history.clear()
    capsys.readouterr()
    solution.u0.sum().backward()
    assert not history and capsys.readouterr() == ("", "")


def test_a_bad_callback_is_refused_and_an_exception_propagates():
    layer = ts.RAOCPLayer(cart(), IGNORE)
    with pytest.raises(ValueError, match="^callback must be"):
        layer(STARTS, callback=[])
    with pytest.raises(ZeroDivisionError):
        layer(STARTS, callback=lambda progress: 1 / (progress.iteration - 2))
    assert torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    assert layer(leaf(STARTS)).solved.all()


def test_verbose_prints_a_header_each_step_and_a_summary(capsys):
    history = []
    solution = ts.solve(cart(), STARTS, settings=VERBOSE, callback=history.append)
    title, columns, *lines, summary = capsys.readouterr().out.splitlines()
    assert "batch 5" in title and columns.split() == ["iteration", "running", "residual", "steps"]
    for line, progress in zip(lines, history, strict=True):
        running = progress.residual[progress.step != ts.Step.FINISHED]
        assert line.split() == f"{progress.iteration} {len(running)} {running.max():.2e} {len(running)} NEWTON".split()
    counts = f"steps {solution.iterations.max()}, operator calls {solution.operator_calls.max()}"
    assert re.fullmatch(rf"5 SOLVED in [\d.]+ s\. Most for a sample: {counts}\.", summary)


def test_the_summary_comes_before_an_error(capsys):
    with pytest.raises(ts.SolveError):
        ts.solve(cart(), [STARTS[0], DOOMED], settings=VERBOSE)
    assert capsys.readouterr().out.splitlines()[-1].startswith("1 SOLVED, 1 INFEASIBLE")


def test_a_solve_without_steps_has_only_a_title_and_a_summary(capsys):
    for x0, earlier in ((torch.zeros(0, 2), None), (STARTS, ts.solve(cart(), STARTS))):
        ts.solve(cart(), x0, warm_start=earlier, settings=VERBOSE, callback=pytest.fail)
        _, summary = capsys.readouterr().out.splitlines()
        assert "steps 0" in summary


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("transform", [vmap, lambda function: vmap(grad(function))])
def test_under_vmap_the_mapped_axis_leads(transform, size, capsys):
    layer, history, expected = ts.RAOCPLayer(cart(), VERBOSE), [], []
    x0 = tensor(STARTS[:4]).view(2, 2, 2)[:size]
    transform(lambda start: layer(start, callback=history.append).u0.sum())(x0)
    assert len(capsys.readouterr().out.splitlines()) == len(history) + 3
    layer(x0, callback=expected.append)
    assert torch.equal(steps_of(history), steps_of(expected))


def test_an_empty_batch_is_summarised_under_vmap(capsys):
    assert vmap(ts.RAOCPLayer(cart(), VERBOSE))(torch.zeros(3, 0, 2)).gradient_failed.shape == (3, 0)
    assert "No samples" in capsys.readouterr().out


def test_a_compiled_layer_can_be_watched(capsys):
    layer, history = ts.RAOCPLayer(cart(), VERBOSE), []
    compiled = torch.compile(lambda x0: layer(2 * x0, callback=history.append), backend="eager")
    solution = compiled(leaf(STARTS) / 2)
    assert len(history) == solution.iterations.max() == len(capsys.readouterr().out.splitlines()) - 3
