"""The size of each sample's cost and variables, which makes tolerances and regularisation free of units.

The data is never rescaled, so what the batch shares stays shared. The Riccati recursion does not mind: Cholesky
factors are invariant to diagonal scaling. Every size here changes with the units exactly as its quantity does.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.cones import Nonnegative
from torchspock.solver.rows import Block
from torchspock.solver.system import System
from torchspock.standard_form import StandardForm

# An entry whose own cost is this many times below a stage's is held to its own, or the barrier would outweigh it.
_LIGHT = 1e3
_LIGHTEST = {torch.float64: 1e-9, torch.float32: 1e-2}


@dataclass
class Scales:
    cost: Tensor
    """`(batch,)`."""
    variables: Tensor
    """Of the entries of `z`, `(width, batch)`."""
    rows: Tensor
    """`(num_rows, batch)`."""
    variable_costs: Tensor
    """The part of the cost that each entry of `z` can sway, `(width, batch)`. For most it is the whole."""
    row_costs: Tensor
    """The same for each row, `(num_rows, batch)`. A risk's rows take the least of any entry."""


def _raise_to(target: Tensor, values: Tensor) -> None:
    """Raise the leading entries of `target` to at least `values`."""
    target[: len(values)].clamp_min_(values)


def _extents(form: StandardForm, system: System) -> Tensor:
    """The largest magnitude that boxes allow each entry of `z`, at all the nodes where it is free; else infinity."""
    extents = form.root.new_full((form.num_states + form.num_inputs, form.batch_size), torch.inf)
    for rows in form.rows:
        if rows.is_box and isinstance(rows.cone, Nonnegative) and len(rows.matrix.table) == 1:
            if len(rows.nodes) < system.topology.num_nonleaf or rows.nodes.stop < system.topology.num_nonleaf:
                continue
            bounds = rows.offset.abs()
            if rows.active is not None:
                bounds = bounds.masked_fill(~rows.active, torch.inf)
            matrix = rows.matrix.table[0]
            limits = (bounds.amax(0).unsqueeze(1) / matrix.abs()).masked_fill_(matrix == 0, 0).amax(0)
            is_boxed = (matrix.amax(0) > 0) & (matrix.amin(0) < 0) & (limits > 0)
            extents[: len(limits)].clamp_max_(limits.masked_fill_(~is_boxed, torch.inf))
    return extents


@dataclass
class Gauge:
    """What the data alone says about sizes."""

    extents: Tensor
    sensitivities: Tensor
    """How much a unit of each entry of `z` matters, now or through the dynamics, `(3, width, batch)`: to the root of
    the quadratic cost, to the linear cost, and as a share of a box."""
    forced: Tensor
    """The size that the start, the drift and the references give each entry of `z`, `(width, batch)`."""
    cost: Tensor
    """A first guess at the cost of one stage, `(batch,)`."""
    is_static: Tensor
    """Which entries of `z` are inputs that move no state, such as a penalty's hidden ones, `(width, batch|1)`."""
    couplings: tuple[tuple[Tensor, Tensor], ...]
    """The largest magnitudes in the matrix and the offset of each block of rows that may hold such an input."""

    @classmethod
    def of(cls, system: System) -> "Gauge":
        form, num_states = system.form, system.form.num_states
        extents = _extents(form, system)
        sensitivities, forced = extents.new_zeros(3, *extents.shape), torch.zeros_like(extents)
        curvature, slope, _ = sensitivities
        torch.reciprocal(extents, out=sensitivities[2])
        _raise_to(forced, form.root.abs())
        if form.drift is not None:
            _raise_to(forced, form.drift.abs().amax(0))
        for cost in form.costs:
            _raise_to(curvature, cost.hessian.table.diagonal(dim1=1, dim2=2).amax(0).T)
            if cost.linear is not None:
                _raise_to(slope, cost.linear.abs().amax(0))
            if cost.reference is not None:
                _raise_to(forced, cost.reference.abs().amax(0))
        curvature.sqrt_()

        gains = form.transition.table.abs().amax(0)
        for rounds in range(1, num_states + 2):
            sensitivities.clamp_min_((sensitivities[:, :num_states, None] * gains).amax(1))
            # Further rounds only serve entries that nothing has reached yet.
            if rounds >= 2 and (rounds > 8 or bool(sensitivities.sum(0).all())):
                break
        quadratic, linear, box = sensitivities
        moved = torch.where(box > 0, box.reciprocal(), forced)
        cost_guess = ((quadratic * forced).square() + linear * moved).sum(0)
        is_static = gains.amax(0) == 0
        is_static[:num_states] = False
        couplings = tuple(
            (rows.matrix.table.abs().amax(0), rows.offset.abs().amax(0))
            for rows in form.rows
            if not rows.is_box and bool(is_static[: rows.matrix.table.shape[2]].any())
        )
        gauge = cls(extents, sensitivities, forced, cost_guess, is_static, couplings)
        # A regulator's state decays until its cost would underflow.
        is_moving = cost_guess > torch.finfo(cost_guess.dtype).tiny ** 0.5
        if not bool(is_moving.all()):
            gauge.cost = torch.where(is_moving, cost_guess, gauge._cost_at_rest(form))
        return gauge

    def _cost_at_rest(self, form: StandardForm) -> Tensor:
        """A cost for a problem that starts at rest, from the distances to its constraints."""
        distances = torch.zeros_like(self.forced)
        for rows in form.rows:
            matrix = rows.matrix.table.abs().amax(0)
            _raise_to(distances, (rows.offset.abs().amax(0).unsqueeze(1) / matrix).nan_to_num(0, 0).amax(0))
        quadratic, linear, _ = self.sensitivities
        costs = (quadratic * distances).square() + linear * distances
        balanced = (linear / quadratic).square().nan_to_num(0, 0)
        cost = torch.maximum(costs.masked_fill(costs == 0, torch.inf).amin(0).nan_to_num(0, 0), balanced.amax(0))
        fallback = (quadratic.square() + linear).amax(0)
        return torch.where(cost > 0, cost, torch.where(fallback > 0, fallback, 1))

    def variable_sizes(self, cost: Tensor, magnitudes: Tensor) -> Tensor:
        """The larger of `magnitudes` and the smallest change that matters to a `cost` of that size or to a box."""
        quadratic, linear, box = self.sensitivities
        sensitivity = torch.maximum(quadratic * cost.rsqrt(), linear / cost).clamp_min_(box)
        sizes = sensitivity.reciprocal_().nan_to_num_(0, 0).clamp_min_(magnitudes)
        if self.couplings:
            # The hidden variable of a light penalty would else dwarf the other terms of its rows.
            needed = self.static_sizes(sizes)
            sizes = torch.where((needed > 0) & ((needed < sizes) | (sizes == 0)), needed.maximum(magnitudes), sizes)
        return sizes.masked_fill_(sizes == 0, 1)

    def static_sizes(self, sizes: Tensor) -> Tensor:
        """How large the inputs that move no state must be to balance the rest of their rows. Zero for the others."""
        needed, others = torch.zeros_like(sizes), sizes * ~self.is_static
        for matrix, offset in self.couplings:
            rest = (matrix * others[: matrix.shape[1]]).sum(1).add_(offset)
            _raise_to(needed, (rest.unsqueeze(1) / matrix).nan_to_num_(0, 0).amax(0))
        return needed.clamp_max_(self.extents).mul_(self.is_static)

    def floored(self, cost: Tensor) -> Tensor:
        """`cost`, kept above the rounding of the data, so that an optimum of zero has a size too."""
        return torch.maximum(cost, self.cost * torch.finfo(cost.dtype).eps ** 0.6)

    def measure(self, system: System, primal: Tensor, cost: Tensor) -> Scales:
        """The sizes at a point whose costs have the size `cost`."""
        cost = self.floored(cost)
        variables = self.variable_sizes(cost, system.layout.nodes(primal)[:, 1:].abs().amax(0))
        rows, (quadratic, linear, _) = system.rows, self.sensitivities
        swayed = torch.addcmul(linear, quadratic.square(), variables).mul_(variables)
        swayed = torch.where(swayed > 0, swayed * (_LIGHT * system.topology.horizon), cost)
        swayed = swayed.clamp_(cost * _LIGHTEST[cost.dtype], cost)
        row_costs = cost.expand(rows.length, -1)
        if rows.length > 0 and bool((swayed < cost).any()):
            least = swayed.amin(0).expand(1, 1, -1)
            parts: dict[Block, Tensor] = {
                block: block.reach(variables) / block.reach(variables / swayed) for block in rows.constraints
            }
            row_costs = rows.join([parts.get(block, least) for block in rows.blocks])
            row_costs = torch.where(row_costs > 0, row_costs, cost)
        return Scales(cost, variables, rows.sizes(primal, variables), swayed, row_costs)
