"""Turns a call's results into a `Solution`, and tells the user of them as the settings ask."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchspock.autograd.call import Call, Notes, Plan
from torchspock.autograd.results import Results
from torchspock.failures import report_flat, report_unsettled, report_unsolved
from torchspock.model.binding import Binding
from torchspock.model.tree import ScenarioTree
from torchspock.monitor import Monitor
from torchspock.progress import Callback
from torchspock.settings import Settings
from torchspock.solution import Solution
from torchspock.status import Status


def solution_of(
    results: Sequence[Tensor], tree: ScenarioTree, shape: Sequence[int], iterate: Sequence[Tensor] = ()
) -> Solution:
    """From the fields of `Results`, and those of an iterate."""
    # Reshaping gives a view of `gradient_failed`, so every solution made from these results sees it set.
    value, x, u, weights, status, steps, calls, residual, failed, *own = [
        part.reshape((*shape, *part.shape[1:])) for part in (*results, *iterate)
    ]
    return Solution(
        u[..., 0, :].clone(), value, x, u, weights, status, steps, calls, residual, tree, tuple(own), None, failed
    )


class Reporter:
    """A graph holds it, so it holds only a few numbers of each sample, and no tensor of the call."""

    def __init__(self, binding: Binding, settings: Settings, callback: Callback | None) -> None:
        notes = Notes()
        self._tree, self._settings, self._notes, batch_shape = (
            binding.structure.tree,
            settings,
            notes,
            binding.batch_shape,
        )
        self._shape = shape = lambda: (-1, *batch_shape) if notes.is_mapped else batch_shape
        self._monitor, self._summary = None, list[Tensor]()
        if settings.verbose or callback is not None:
            self._monitor = Monitor(binding, settings, notes, callback, lambda flat: flat.reshape(shape()))

    def call(self, binding: Binding, is_warm_old: bool, reports_at_once: bool) -> Call:
        """It `reports_at_once`, within the forward pass, where the caller cannot read the results."""
        names = replace(binding, tensors=dict.fromkeys(binding.tensors))  # type: ignore[arg-type]
        on_results = self._on_results if reports_at_once else None
        return Call(
            names,
            self._settings,
            self._notes,
            is_warm_old,
            self._monitor,
            on_results,
            self._on_unsettled,
            partial(report_flat, self._tree),
        )

    def report(self, solution: Solution) -> Solution:
        if self._monitor is not None:
            self._monitor.finish(solution)
        if solution.status.numel() > 0:
            report_unsolved(solution, self._notes.reasons, self._settings)
        return solution

    def remember(self, summary: Sequence[Tensor]) -> None:
        """Keep the `Results` of shape `(batch,)` for the derivatives, without their graph."""
        self._summary = [summary[0].detach(), *summary[1:]]

    def _on_results(self, results: Results) -> None:
        self.remember([results.value, *results[4:]])
        self.report(solution_of(results, self._tree, self._shape()).detach())

    def _on_unsettled(self, is_unsettled: Tensor, plan: Plan) -> None:
        # Even a write that changed nothing would spoil a graph that has saved the flags.
        if not is_unsettled.any():  # the host waits for the device here
            return
        value, status, *rest = self._summary
        has_plan = (status == Status.SOLVED) | (status == Status.MAX_ITERATIONS) | (status == Status.TIME_LIMIT)
        parts = [torch.where(has_plan, part.movedim(0, -1), 0).movedim(-1, 0) for part in plan()]
        report_unsettled(
            is_unsettled, solution_of([value, *parts, status, *rest], self._tree, self._shape()), self._settings
        )
