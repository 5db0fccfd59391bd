"""From the solver's last state to the tensors that a user is given."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchspock.model.binding import Binding
from torchspock.model.lowering import Lowered
from torchspock.solver.batch import BatchState
from torchspock.solver.iterate import Iterate
from torchspock.solver.system import System
from torchspock.status import Status

# Finite in every dtype, float16 included.
_LARGEST_RESIDUAL = 1e4


class Results(NamedTuple):
    """The fields of `Solution` with these names, each with one batch axis. The differentiable ones come first."""

    value: Tensor
    x: Tensor
    u: Tensor
    risk_weights: Tensor
    status: Tensor
    iterations: Tensor
    operator_calls: Tensor
    residual: Tensor
    gradient_failed: Tensor


def finite_residual(residual: Tensor, dtype: torch.dtype) -> Tensor:
    """Give a capped copy of `residual`."""
    return residual.nan_to_num(_LARGEST_RESIDUAL).clamp_max(_LARGEST_RESIDUAL).to(dtype)


def plan_of(lowered: Lowered, binding: Binding, iterate: Iterate) -> list[Tensor]:
    """Give `x`, `u` and `risk_weights` again, whatever a sample's status."""
    tree = binding.structure.tree
    size = 1 + lowered.form.num_states + lowered.form.num_inputs
    nodes = iterate.primal[:, : tree.num_nodes * size].unflatten(1, (-1, size)).to(binding.dtype)
    z = nodes[:, :, 1:]
    return [
        z[:, :, lowered.state_columns],
        z[:, : tree.num_nonleaf, lowered.input_columns],
        nodes[:, :, 0].clamp_min(0),
    ]


def results_of(system: System, lowered: Lowered, outcome: BatchState, dtype: torch.dtype) -> Results:
    """Finite numbers for every sample. One that hit a limit keeps its best point, and other failures give 0."""
    nodes = system.layout.nodes(outcome.best.primal)
    status = outcome.status.clone()
    z = nodes[:, 1:]
    weights = nodes[:, 0].clamp_min(0)
    value = outcome.value if system.form.value_offset is None else outcome.value + system.form.value_offset
    parts = [value, z[:, lowered.state_columns], z[: system.topology.num_nonleaf, lowered.input_columns]]
    value, x, u = (part.movedim(-1, 0).to(dtype, copy=True, memory_format=torch.contiguous_format) for part in parts)
    is_finite = value.isfinite()
    if dtype != nodes.dtype:
        is_finite &= x.isfinite().flatten(1).all(1) & u.isfinite().flatten(1).all(1)
    if not (is_finite & (status == Status.SOLVED)).all():  # the host waits for the device here
        is_finite &= x.isfinite().flatten(1).all(1) & u.isfinite().flatten(1).all(1)
        is_limited = (status == Status.MAX_ITERATIONS) | (status == Status.TIME_LIMIT)
        status.masked_fill_((status == Status.SOLVED) & ~is_finite, Status.NUMERICAL_ERROR)
        is_kept = is_finite & (is_limited | (status == Status.SOLVED))
        value, x, u = (torch.where(is_kept.view(-1, *[1] * (part.ndim - 1)), part, 0) for part in (value, x, u))
        nominal = system.topology.path_products(system.form.conditional)
        weights = torch.where(status == Status.SOLVED, weights, nominal)
    residual = finite_residual(outcome.residual, dtype)
    counts = outcome.budget.iterations.clone(), outcome.budget.operator_calls.clone()
    weights = system.topology.normalised(weights).T.to(dtype)
    return Results(value, x, u, weights, status, *counts, residual, torch.zeros_like(is_finite))
