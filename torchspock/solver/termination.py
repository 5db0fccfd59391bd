"""What `SOLVED` means: one error measure for every method, which docs/termination.md writes out.

Each optimality condition's residual is divided by the terms that make it up at the point. Where those vanish, a floor
takes over, which a far limit enters only once the sizes are refitted to a plan that has grown towards it.

The paper's `xi_1` and `xi_2` are not used. They are `PaperOperator.residuals`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchspock.solver.costs import Costs
from torchspock.solver.magnitudes import matching_sizes
from torchspock.solver.scaling import Scaling
from torchspock.solver.system import Point, System

Costates = Callable[[Tensor], Tensor]
"""Multipliers of the dynamics, `(num_nodes, num_states, batch)`, for a gradient in `z`, `(num_nodes, width, batch)`.
Any will do: poor ones leave a large residual."""

ROUNDING = {torch.float64: 2e-14, torch.float32: 2e-6}
"""What is left of a sum whose terms cancel, relative to those terms."""
# No floor is further than this below what it stands beside, or the default tolerance would ask for less than rounding.
_NEGLIGIBLE = {torch.float64: 1e-8, torch.float32: 1e-2}
# The same for a size, which the steps' regularisation blurs too, and for the gap's allowance for rounding.
_SMALL = {torch.float64: 1e-6, torch.float32: 1e-2}
_TURNED = {torch.float64: 1e-7, torch.float32: 3e-4}
# A rarer node is tested as if it had this probability.
_RAREST = {torch.float64: 1e-12, torch.float32: 1e-6}
# A row's terms and floors add up to a few times the largest, which is what a violation is held to.
_VIOLATION_SHARE = 0.25
# The force floor of an entry at zero is its curvature times this share of its size.
_AT_ZERO = {torch.float64: 1e-3, torch.float32: 1e-1}
# No force floor is further than this below that of an entry with no weights.
_LIGHTEST = 1e-8


@dataclass
class Residuals:
    """Relative errors of a point, and its value. Each is `(batch,)`."""

    dynamics: Tensor
    stationarity: Tensor
    complementarity: Tensor
    """Of the rows: their violation, or the smaller of a slack and its multiplier."""
    gap: Tensor
    value: Tensor
    """The Lagrangian, whose error is of second order in that of the point."""

    @cached_property
    def largest(self) -> Tensor:
        """What `tol` bounds. It is infinite for a point that is not finite."""
        errors = torch.stack([self.dynamics, self.stationarity, self.complementarity, self.gap, 0 * self.value])
        return errors.amax(0).nan_to_num_(torch.inf, torch.inf)


def cost_size(scaling: Scaling, total: Tensor) -> Tensor:
    """What the gap is held against, given the `total` of the costs' absolute values."""
    return torch.add(total, scaling.least_held_cost, alpha=_NEGLIGIBLE[total.dtype])


def residuals(
    system: System,
    scaling: Scaling,
    point: Point,
    costates: Costates,
    costs: Costs | None = None,
    excess: Tensor | None = None,
) -> Residuals:
    """The errors of `point`, whose duals must lie in the dual cones. Its slacks are not used.

    `excess`, `(num_nodes, batch)`, holds multipliers of `m >= 0`, for a method that keeps them apart from the rows'.
    """
    layout, rows, costs = system.layout, system.rows, costs or system.costs(point.primal)
    nodes, values, (value, total) = layout.nodes(point.primal), rows.values(point.primal), costs.totals()
    cost, dtype, sizes = cost_size(scaling, total), total.dtype, point.primal.abs()
    magnitudes = layout.nodes(sizes)[:, 1:]
    largest = magnitudes.amax(0)
    size_floor, force_floor = _floors(system, scaling, largest, cost)

    # The Lagrangian's gradient, and the size of its terms.
    gradient, forces, dual_sizes = torch.zeros_like(sizes), torch.zeros_like(sizes), point.dual.abs()
    rows.add_gradient(gradient, point.dual, 1)
    costs.add_gradient(layout.nodes(gradient), 1)
    rows.add_magnitudes(forces, dual_sizes)
    costs.add_magnitudes(layout.nodes(forces))
    on_z, z_forces = layout.nodes(gradient)[:, 1:], layout.nodes(forces)[:, 1:]
    _add_dynamics(system, on_z, z_forces, costates(on_z))
    z_forces.addcmul_(torch.maximum(nodes[:, :1], system.nominal).clamp_min_(_RAREST[dtype]), force_floor)
    stationarity = (on_z.abs_() / z_forces).amax((0, 1))

    # What the residuals are worth in cost, less what rounding explains.
    reach, products = magnitudes + scaling.variable_sizes(cost), values * point.dual
    magnitudes += size_floor
    row_sizes = rows.sizes(sizes)
    for block in rows.blocks:
        value = value.add(products[block.span].sum(0), alpha=block.sign)
    products = rows.pair_magnitudes(products)
    gap = products.sum(0).clamp_min_(on_z.mul_(reach).sum((0, 1)))
    rounding = dual_sizes.mul_(row_sizes).sum(0).add_(reach.mul_(z_forces).sum((0, 1))).mul_(ROUNDING[dtype])
    # Multipliers that have run off to infinity must not excuse the gap.
    rounding.clamp_max_(_NEGLIGIBLE[dtype] * scaling.cost_at(size_floor).add_(total))
    if excess is not None:
        layout.nodes(gradient)[:, 0] += excess
        gap += (excess * nodes[:, 0]).abs_().sum(0)
    if system.form.risk_sets:
        stage_cost = (cost + rounding / _SMALL[dtype]) / system.topology.horizon
        stationarity.clamp_min_(_risk_stationarity(system, gradient, forces, stage_cost))

    complementarity = torch.zeros_like(cost)
    if rows.length > 0:
        shares = rows.magnitudes(forces.reciprocal_()) * point.dual
        is_resolved = products > rows.probabilities.clamp_min(_RAREST[dtype]) * (ROUNDING[dtype] * cost)
        row_terms = row_sizes, rows.sizes(sizes, largest + size_floor)
        complementarity = _complementarity(system, point, values, shares, row_terms, is_resolved)
    dynamics = system.dynamics_error(point.primal, largest + size_floor)
    return Residuals(dynamics, stationarity, complementarity, gap.sub_(rounding).div_(cost), value)


def _floors(system: System, scaling: Scaling, largest: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
    """The least size of each entry of `z`, and of the forces on it for a unit of probability, both `(width, batch)`."""
    size = scaling.variable_sizes(cost + scaling.least_cost, largest).clamp_max_(scaling.modest)
    size.add_(matching_sizes(system, largest), alpha=_SMALL[cost.dtype])
    # An entry is held to its own weights, so that a heavy cost elsewhere cannot hide its error.
    span = torch.add(largest, size, alpha=_AT_ZERO[cost.dtype])
    own, felt = (torch.addcmul(price, root.square(), span) for root, price in (scaling.weights, scaling.sensitivities))
    # The costates bring it the rounding of the forces on the states that it moves.
    own = torch.where(own > 0, own.add(felt, alpha=_SMALL[cost.dtype]), felt)
    # One without weights may be stuck far below its true size, so the most that it could be is assumed.
    most = (scaling.typical * (largest / scaling.typical).amax(0).clamp_min_(1)).clamp_min_(largest.amax(0))
    most.clamp_min_(scaling.uncontrolled)
    stage_cost = cost / system.topology.horizon
    shared = stage_cost / most
    force = torch.where(own > 0, own.clamp_max_(stage_cost / largest), shared)
    return size, force.clamp_min_(_LIGHTEST * shared)


def _add_dynamics(system: System, gradient: Tensor, forces: Tensor, costates: Tensor) -> None:
    """Add the costates' terms to the `gradient` in `z`, and their magnitudes to the `forces`."""
    form, parents = system.form, system.topology.edge_parents
    for out, matrix, multipliers, sign in (
        (gradient, system.transition, costates, -1),
        (forces, system.transition_magnitudes, costates.abs(), 1),
    ):
        pulled = matrix.add(out.new_zeros(out[1:].shape), multipliers[1:], transpose=True)
        out += out.new_zeros(out.shape).index_add_(0, parents, pulled)
        out[:, : form.num_states].add_(multipliers, alpha=sign)
    gradient[0, : len(form.root)] = 0


def _risk_stationarity(system: System, gradient: Tensor, forces: Tensor, stage_cost: Tensor) -> Tensor:
    """The largest relative gradient in the risk variables, `(batch,)`. Their `forces` gain their floors."""
    form, layout = system.form, system.layout
    to_go = system.topology.accumulate(layout.nodes(gradient)[:, 0], form.conditional)
    error = torch.zeros_like(stage_cost)
    variables = layout.risk_variables(gradient), layout.risk_variables(forces)
    for risk_set, (block, *_), pull, force in zip(form.risk_sets, system.rows.risks, *variables, strict=True):
        gains = risk_set.shift * to_go[risk_set.children].unsqueeze(2)
        pull += gains.sum(1)
        terms = force.addcmul_(block.row_scale, stage_cost) + gains.abs_().sum(1)
        is_live = True if form.live is None else form.live[risk_set.children].any(1, keepdim=True)
        if risk_set.balanced:
            # The multiplier of the siblings' sum is the one that leaves the least relative residual.
            weights = (stage_cost / terms).square_().mul_(is_live)
            sums = torch.stack([weights * pull, weights], 1)
            sums = sums.new_zeros(len(to_go), *sums.shape[1:]).index_add_(0, block.parents, sums)
            pull -= block.at_owners(sums[:, 0] / sums[:, 1].clamp_min(torch.finfo(sums.dtype).tiny))
        error.clamp_min_(pull.abs_().div_(terms).mul_(is_live).amax((0, 1)))
    return error


def _complementarity(
    system: System, point: Point, values: Tensor, shares: Tensor, sizes: tuple[Tensor, Tensor], is_resolved: Tensor
) -> Tensor:
    """The rows' violation and natural residual, `(batch,)`. The arguments are flat vectors.

    `shares` has each multiplier over the forces that it is one of. `sizes` has each row's terms at its own node, and
    at any. A pair that is not `is_resolved` has a product that is lost in the cost's rounding.
    """
    rows, inside = system.rows, system.rows.project(values)
    violation = (inside - values).abs_().div_(sizes[0]).amax(0).div_(_VIOLATION_SHARE)
    for block, _ in rows.curved:
        # A cone's multiplier keeps its direction, and takes the largest share of any of its rows.
        share, own = block.cones(shares).abs().amax(1, keepdim=True).clamp_max_(1), block.cones(point.dual)
        block.cones(shares).copy_(own * (share / own.abs().amax(1, keepdim=True)).nan_to_num_(0))
    slack = inside.div_(sizes[1])
    natural = rows.project(slack - shares).sub_(slack).abs_()
    # A linear pair is then as complementary as it can be. A curved one may still be turned, by the product's root.
    natural[: rows.equalities.stop] *= is_resolved[: rows.equalities.stop]
    natural = torch.where(is_resolved, natural, natural.clamp_max(_TURNED[values.dtype]))
    return natural.amax(0).clamp_min_(violation)
