"""The forward pass, on plain tensors whose first axis is the batch."""

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from torchspock.autograd.call import Call
from torchspock.autograd.iterate import Iterate
from torchspock.autograd.preparation import prepare
from torchspock.autograd.results import Results, results_of
from torchspock.solver.batch import RUNNING
from torchspock.solver.driver import solve_batch
from torchspock.status import Status


def forward_pass(call: Call, tensors: Sequence[Tensor], warm: Iterate | None) -> tuple[Results, Iterate]:
    """Solve the problem whose data are `tensors`, in the order of the binding's names."""
    started, settings, notes = time.perf_counter(), call.settings, call.notes
    with torch.inference_mode():
        prepared = prepare(call.bound(tensors), settings.compute_dtype)
        lowered = prepared.lowered
        notes.layout, notes.reasons, notes.prepared = prepared.layout, lowered.reasons, prepared
        status = torch.where(lowered.infeasible, Status.INFEASIBLE, RUNNING)
        status.masked_fill_(lowered.invalid, Status.INVALID_DATA)
        earlier = None
        if warm is not None and call.warm_layout == notes.layout:
            earlier = prepared.shifted(warm.point(settings.compute_dtype), -1), warm.is_solved
        outcome = solve_batch(prepared.system, prepared.scaling, status, settings, earlier, call.observer, started)
        outcome.best = prepared.shifted(outcome.best, 1)
    results = results_of(prepared, outcome, call.binding.dtype)
    primal, slack, dual = (part.clone().T for part in vars(outcome.best).values())
    iterate = Iterate(primal, slack, dual, results.status == Status.SOLVED)
    if call.on_results is not None:
        call.on_results(results)
    return results, iterate
