"""The variable shift for a problem that lives far from zero, as one in kelvin or in map coordinates does.

Sizes are distances from zero, so tolerances would else be relative to the offset. The move changes no solution.
It makes shared offsets differ by sample, and so is made only where it is needed.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchspock.cones import Nonnegative
from torchspock.standard_form import NodeMatrix, StandardForm

# An entry is far from zero when it is this many times its own range.
_FAR = 100.0


def _times(matrix: NodeMatrix, vector: Tensor) -> Tensor:
    """`(count|1, rows, batch)`, for one `vector`, `(width, batch)`, at every node."""
    table, vector = matrix.table, vector[: matrix.table.shape[2]]
    products = table[..., 0] @ vector if table.shape[3] == 1 else (table * vector).sum(2)
    return products if matrix.index is None else products.index_select(0, matrix.index)


def _centres_of_narrow_boxes(form: StandardForm) -> Tensor:
    """`(width, batch)`, and zero for the other entries. The last node's box stands for all."""
    centres = form.root.new_zeros(form.num_states + form.num_inputs, form.batch_size)
    for rows in form.rows:
        if rows.is_box and isinstance(rows.cone, Nonnegative):
            signs, offset = rows.matrix.table[-1], rows.offset[-1].unsqueeze(1)
            if rows.active is not None:
                offset = torch.where(rows.active[-1].unsqueeze(1), offset, torch.inf)
            negated_lower, upper = (torch.where(side, offset, torch.inf).amin(0) for side in (signs > 0, signs < 0))
            centre = (upper - negated_lower) / 2
            centres[: len(centre)] += torch.where(centre.abs() > _FAR * (upper + negated_lower), centre, 0)
    return centres


def choose_shift(form: StandardForm) -> Tensor | None:
    """A `z`, `(width, batch)`, to measure from. `None` if zero will do."""
    shift, num_states = _centres_of_narrow_boxes(form), form.num_states
    start = torch.cat([form.root[:num_states], shift[num_states:]])
    # How far each state has to go: in one step, and to the reference of a cost on it.
    following = _times(replace(form.transition, index=None), start) - start[:num_states]
    if form.drift is not None:
        following = following[:1] + form.drift[:1]
    reach = torch.nn.functional.pad(following.abs().amax(0), (0, 0, 0, form.num_inputs), value=torch.inf)
    is_linear = torch.zeros_like(shift, dtype=torch.bool)
    for cost in form.costs:
        is_curved = cost.hessian.table.diagonal(dim1=1, dim2=2).amax(0).T > 0
        own = start[: len(is_curved)]
        distance = own.abs() if cost.reference is None else (cost.reference - own).abs().amax(0)
        reach[: len(own)].clamp_min_(distance * is_curved)
        if cost.linear is not None:
            is_linear[: len(own)] |= (cost.linear != 0).any(0)
    # A linear cost would gain a constant, which the standard form does not have.
    shift = torch.where((shift == 0) & (start.abs() > _FAR * reach), start, shift).masked_fill_(is_linear, 0)
    return shift if shift.any() else None  # the host waits for the device here


def shifted_form(form: StandardForm, shift: Tensor | None) -> StandardForm:
    """The same problem in `z - shift`, by differentiable operations."""
    if shift is None:
        return form
    drift = _times(form.transition, shift) - shift[: form.num_states]
    costs = []
    for cost in form.costs:
        own = shift[None, : cost.hessian.table.shape[1]]
        costs.append(replace(cost, reference=-own if cost.reference is None else cost.reference - own))
    return replace(
        form,
        root=form.root - shift[: len(form.root)],
        drift=drift if form.drift is None else drift + form.drift,
        costs=tuple(costs),
        rows=tuple(replace(rows, offset=rows.offset + _times(rows.matrix, shift)) for rows in form.rows),
    )
