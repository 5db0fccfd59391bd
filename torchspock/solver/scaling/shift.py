"""The variable shift for a problem that lives far from zero, as one in kelvin or in map coordinates does.

Sizes are distances from zero, so tolerances would else be relative to the offset. The move changes no solution.
It makes shared offsets differ by sample, and so is made only where it is needed.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchspock.cones import Nonnegative
from torchspock.model.standard_form import NodeMatrix, StandardForm

# An entry is far from zero when it is this many times its own range.
_FAR_FROM_ZERO = 100.0


def _times(matrix: NodeMatrix, vector: Tensor) -> Tensor:
    """Give the products, `(count|1, rows, batch)`, with one `vector`, `(width, batch)`, at every node."""
    table = matrix.table
    vector = vector[: matrix.table.shape[2]]
    products = table[..., 0] @ vector if table.shape[3] == 1 else (table * vector).sum(2)
    return products if matrix.index is None else products.index_select(0, matrix.index)


def _centres_of_narrow_boxes(form: StandardForm) -> Tensor:
    """Give the centres of narrow boxes far from zero, `(width, batch)`, and zero for the other entries.

    The last node's box stands for all.
    """
    centres = form.root.new_zeros(form.num_states + form.num_inputs, form.batch_size)
    for rows in form.rows:
        if rows.is_box and isinstance(rows.cone, Nonnegative):
            signs = rows.matrix.table[-1]
            offset = rows.offset[-1].unsqueeze(1)
            if rows.active is not None:
                offset = torch.where(rows.active[-1].unsqueeze(1), offset, torch.inf)
            negated_lower, upper = (torch.where(side, offset, torch.inf).amin(0) for side in (signs > 0, signs < 0))
            centre = (upper - negated_lower) / 2
            centres[: len(centre)] += torch.where(centre.abs() > _FAR_FROM_ZERO * (upper + negated_lower), centre, 0)
    return centres


class ShiftRule:
    """Chooses a shift for any start, from the rest of a form."""

    def __init__(self, form: StandardForm) -> None:
        self._centres = _centres_of_narrow_boxes(form)
        self._num_states = form.num_states
        table = form.transition.table if form.drift is None else form.transition.table[:1]
        self._transition = NodeMatrix(table)
        self._drift = None if form.drift is None else form.drift[:1]
        self._lowest = torch.full_like(self._centres, torch.inf)
        self._highest = torch.full_like(self._centres, -torch.inf)
        self._is_linear = torch.zeros_like(self._centres, dtype=torch.bool)
        for cost in form.costs:
            is_curved = cost.hessian.table.diagonal(dim1=1, dim2=2).amax(0).T > 0
            own = slice(len(is_curved))
            reference = table.new_zeros(1, 1, 1) if cost.reference is None else cost.reference
            self._lowest[own].clamp_max_(torch.where(is_curved, reference.amin(0), torch.inf))
            self._highest[own].clamp_min_(torch.where(is_curved, reference.amax(0), -torch.inf))
            if cost.linear is not None:
                self._is_linear[own] |= (cost.linear != 0).any(0)

    def shift_for(self, root: Tensor) -> Tensor | None:
        """Give a `z`, `(width, batch)`, to measure from, or `None` if zero will do."""
        shift = self._centres.clone()
        states = slice(self._num_states)
        start = torch.cat([root[states], shift[self._num_states :]])
        # How far each state has to go: in one step, and to the reference of a cost on it.
        following = _times(self._transition, start).sub_(start[states])
        following = (following if self._drift is None else following + self._drift).abs_().amax(0)
        reach = torch.maximum(self._highest - start, start - self._lowest)[states].clamp_min_(following)
        own = shift[states]
        start = start[states]
        torch.where((own == 0) & (start.abs() > reach.mul_(_FAR_FROM_ZERO)), start, own, out=own)
        # A linear cost would gain a large constant, which would blunt the tolerance.
        return shift if shift.masked_fill_(self._is_linear, 0).any() else None  # the host waits for the device here


def shifted_form(form: StandardForm, shift: Tensor | None) -> StandardForm:
    """Give the same problem in `z - shift`, by differentiable operations."""
    if shift is None:
        return form
    drift = _times(form.transition, shift) - shift[: form.num_states]
    costs = []
    for cost in form.costs:
        own = shift[None, : cost.hessian.table.shape[1]]
        cost = replace(cost, reference=-own if cost.reference is None else cost.reference - own)
        if cost.linear is not None and cost.linear.requires_grad:  # this is zero, and its gradient is not
            cost = replace(cost, constant=(cost.linear * own).sum(1, keepdim=True))
        costs.append(cost)
    return replace(
        form,
        root=form.root - shift[: len(form.root)],
        drift=drift if form.drift is None else drift + form.drift,
        costs=tuple(costs),
        rows=tuple(replace(rows, offset=rows.offset + _times(rows.matrix, shift)) for rows in form.rows),
    )
