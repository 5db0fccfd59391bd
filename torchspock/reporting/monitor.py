"""Shows a running solve to the user's callback, and prints it if the settings ask."""

import time
from collections import Counter
from collections.abc import Callable
from enum import IntEnum

import torch
from torch import Tensor

from torchspock.model.binding import Binding
from torchspock.progress import Callback, Progress, Step
from torchspock.reporting.notes import Notes
from torchspock.settings import Settings
from torchspock.solution import Solution
from torchspock.solver.results import finite_residual
from torchspock.status import Status


class Monitor:
    """The observer of one forward pass. `unflatten` gives a `(batch,)` tensor the shape that the user knows."""

    def __init__(
        self,
        binding: Binding,
        settings: Settings,
        notes: Notes,
        callback: Callback | None,
        unflatten: Callable[[Tensor], Tensor],
    ) -> None:
        self._structure = binding.structure
        self._dtype = binding.dtype
        self._settings = settings
        self._callback = callback
        self._unflatten = unflatten
        self._notes = notes
        self._iteration = 0
        self._started = time.perf_counter()

    def __call__(self, steps: Tensor, residuals: Tensor) -> None:
        """Take each sample's `Step` and residual, both `(batch,)`."""
        self._iteration += 1
        if self._settings.verbose:
            self._print_step(steps, residuals)
        if self._callback is not None:
            # Leaving `inference_mode` makes the copies ordinary tensors. It also turns grad mode on.
            with torch.inference_mode(False), torch.no_grad():
                residual = finite_residual(self._unflatten(residuals), self._dtype)
                self._callback(Progress(self._iteration, residual, self._unflatten(steps).clone()))

    def finish(self, solution: Solution) -> None:
        """Print the summary, if the settings ask."""
        if not self._settings.verbose:
            return
        seconds = time.perf_counter() - self._started
        batch = solution.status.numel()
        if self._iteration == 0:
            print(self._title(batch))
        statuses = "No samples"
        steps = 0
        calls = 0
        if batch:  # an empty batch never enters the Function, so under `vmap` its tensors cannot be read
            statuses = _tally(solution.status, Status)
            steps = int(solution.iterations.max())
            calls = int(solution.operator_calls.max())
        print(f"{statuses} in {seconds:.3f} s. Most for a sample: steps {steps}, operator calls {calls}.", flush=True)

    def _title(self, batch: int) -> str:
        structure = self._structure
        settings = self._settings
        return (
            f"torchspock: batch {batch}, nodes {structure.tree.num_nodes}, nx {structure.num_states}, "
            f"nu {structure.num_inputs}; directions={settings.directions!r}, "
            f"precondition={settings.precondition!r}, backend={self._notes.backend!r}, tol={settings.tolerance:g}"
        )

    def _print_step(self, steps: Tensor, residuals: Tensor) -> None:
        if self._iteration == 1:
            print(f"{self._title(len(steps))}\niteration  running  residual  steps")
        is_running = steps != Step.FINISHED
        largest = float(residuals.where(is_running, 0).max())
        kinds = _tally(steps[is_running], Step)
        print(f"{self._iteration:9}  {int(is_running.sum()):7}  {largest:8.2e}  {kinds}", flush=True)


def _tally(codes: Tensor, kind: type[IntEnum]) -> str:
    """Count the codes by name, as in "3 BLIND, 1 SAFEGUARD"."""
    counts = Counter(codes.flatten().tolist())
    return ", ".join(f"{counts[member]} {member.name}" for member in kind if counts[member])
