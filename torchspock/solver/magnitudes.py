"""The magnitudes in a problem's data, and the sizes of `z` that follow from them through its equations."""

import torch
from torch import Tensor

from torchspock.solver.system import System

_RUIZ_ROUNDS = 5


def _raise_to(target: Tensor, values: Tensor) -> None:
    """Raise the leading entries of `target` to at least `values`."""
    target[: len(values)].clamp_min_(values)


def least_positive(values: Tensor) -> Tensor:
    """The least finite positive entry along the first axis, or 0 if there is none."""
    return torch.where(values > 0, values, torch.inf).amin(0).nan_to_num_(0, 0)


def matching_sizes(system: System, sizes: Tensor) -> Tensor:
    """For each entry of `z`, the least size at which it weighs as much as one of its equations, `(width, batch)`.

    The equations' terms are taken at `sizes`. A state is at least as large as the terms that make it.
    """
    terms = (system.couplings * sizes).amax(1)
    matching = least_positive(terms.unsqueeze(1) / system.couplings)
    _raise_to(matching, terms[: system.form.num_states])
    return matching


def equilibrate(matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Ruiz's factors for the rows and the columns of `matrix`, from a guess at the latter: each then peaks near 1."""
    rows = (matrix * columns).amax(1, keepdim=True).reciprocal_().nan_to_num_(1, 1)
    columns = columns.masked_fill(columns == 0, 1)
    for _ in range(_RUIZ_ROUNDS):
        scaled = matrix * rows * columns
        columns = columns * scaled.amax(0).rsqrt_().nan_to_num_(1, 1)
        rows = rows * scaled.amax(1, keepdim=True).rsqrt_().nan_to_num_(1, 1)
    return rows[:, 0], columns


def uncontrolled_sizes(system: System, sizes: Tensor) -> Tensor:
    """`|A^horizon| sizes` for the states, with the mean `A`, and zero for the inputs, `(width, batch)`."""
    num_states = system.form.num_states
    power = torch.linalg.matrix_power(
        system.form.transition.table[:, :, :num_states].mean(0).movedim(2, 0), system.topology.horizon
    )
    reached = (power.abs().movedim(0, 2) * sizes[:num_states]).sum(1).nan_to_num_(torch.inf, torch.inf)
    return torch.nn.functional.pad(reached, (0, 0, 0, system.form.num_inputs))


def read_magnitudes(system: System) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """What pushes `z` from zero, how far the rows let it go, and what it costs.

    Gives each entry's own forcing, `(width, batch)`; the violation of each of `system.couplings` at `z = 0`; and
    the `limits` and `weights` of `Scaling`.
    """
    form = system.form
    forced = form.root.new_zeros(form.num_states + form.num_inputs, form.batch_size)
    limits, weights = forced.new_full((3, *forced.shape), torch.inf), forced.new_zeros(2, *forced.shape)
    violations = [forced[: form.num_states] * 0]
    _raise_to(forced, form.root.abs())
    if form.drift is not None:
        _raise_to(forced, form.drift.abs().amax(0))
    for cost in form.costs:
        roots = cost.hessian.table.diagonal(dim1=1, dim2=2).amax(0).T.sqrt()
        _raise_to(weights[0], roots)
        if cost.linear is not None:
            _raise_to(weights[1], cost.linear.abs().amax(0))
        if cost.reference is not None:
            _raise_to(forced, cost.reference.abs().amax(0) * (roots > 0))
    for block in system.rows.constraints:
        violation, room = block.distances_at_zero()
        sides = (room.unsqueeze(1) / block.peaks).nan_to_num_(torch.inf, torch.inf)
        if block.is_diagonal:
            forced.clamp_min_((violation.unsqueeze(1) / block.peaks).nan_to_num_(0, 0).amax(0))
            is_lower = block.matrix.table[0, :, 1:] > 0
            limits[:2].clamp_max_(torch.where(torch.stack([is_lower, ~is_lower]), sides, torch.inf).amin(1))
        else:
            violations.append(violation.expand(-1, form.batch_size))
            limits[2].clamp_max_(sides.amin(0))
    return forced, torch.cat(violations), limits, weights
