"""Turns a call's results into a `Solution`, and tells the user of them as the settings ask."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchspock.failures import report_failed_gradients, report_flat, report_unsolved
from torchspock.model.binding import Binding
from torchspock.model.tree import ScenarioTree
from torchspock.progress import Callback
from torchspock.reporting.monitor import Monitor
from torchspock.reporting.notes import Notes, Plan
from torchspock.settings import Settings
from torchspock.solution import Solution
from torchspock.solver.results import Results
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
        self._tree = binding.structure.tree
        self.settings = settings
        self.notes = notes
        batch_shape = binding.batch_shape
        self._shape = shape = lambda: (-1, *batch_shape) if notes.is_mapped else batch_shape
        self.monitor = None
        self._summary = list[Tensor]()
        if settings.verbose or callback is not None:
            self.monitor = Monitor(binding, settings, notes, callback, lambda flat: flat.reshape(shape()))

    def report(self, solution: Solution) -> Solution:
        if self.monitor is not None:
            self.monitor.finish(solution)
        if solution.status.numel() > 0:
            report_unsolved(solution, self.notes.reasons, self.settings)
        return solution

    def remember(self, summary: Sequence[Tensor]) -> None:
        """Keep the `Results` of shape `(batch,)` for the derivatives, without their graph."""
        self._summary = [summary[0].detach(), *summary[1:]]

    def on_results(self, results: Results) -> None:
        self.remember([results.value, *results[4:]])
        self.report(solution_of(results, self._tree, self._shape()).detach())

    def on_failed(self, has_failed: Tensor, plan: Plan) -> None:
        # Even a write that changed nothing would spoil a graph that has saved the flags.
        if not has_failed.any():  # the host waits for the device here
            return
        value, status, *rest = self._summary
        has_plan = (status == Status.SOLVED) | (status == Status.MAX_ITERATIONS) | (status == Status.TIME_LIMIT)
        parts = [torch.where(has_plan, part.movedim(0, -1), 0).movedim(-1, 0) for part in plan()]
        report_failed_gradients(
            has_failed, solution_of([value, *parts, status, *rest], self._tree, self._shape()), self.settings
        )

    def on_flat(self) -> None:
        report_flat(self._tree)
