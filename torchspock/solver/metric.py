"""The preconditioner of the Chambolle-Pock operator, and the unit-free measure of its residuals."""

from functools import cached_property

import torch
from torch import Tensor

from torchspock.solver.scaling import Scales
from torchspock.solver.system import Point, System

# A slack counts as at least the first share of its row's size. A constraint, and a risk row, with no force on it count
# as having the next two shares of a typical force. The last is a paraboloid's height over the cost of a stage. The last
# two are small because siblings' costs differ by far less than a stage's, and their weights would else only creep.
_SHARPNESS = {torch.float64: (0.01, 0.05, 1e-4, 0.01), torch.float32: (0.03, 0.1, 3e-3, 0.05)}


class Metric:
    """Step sizes fitted to a point. Each node weighs by its risk-adjusted probability, or its nominal one if larger.

    A residual is judged twice: as a primal one, against the size of its row, and times its step size as a dual one,
    against the size of the multiplier. So a tolerance means the same whatever the step sizes are.
    """

    def __init__(self, system: System, point: Point, scales: Scales) -> None:
        self._system, self._point, self._scales = system, point, scales
        rows, layout = system.rows, system.layout
        self._weights = weights = torch.maximum(layout.nodes(point.primal)[:, :1], system.nominal)
        ratio = weights / system.nominal
        shares = [block.share * block.at_owners(ratio) for block in rows.blocks]
        self._stage_cost = scales.cost / system.topology.horizon
        self._row_gauge = scales.rows.reciprocal().contiguous()
        costs = [block.view(scales.row_costs) if block.sign < 0 else scales.cost for block in rows.blocks]
        forces = [
            share * (block.leverage / system.topology.horizon) for share, block in zip(shares, rows.blocks, strict=True)
        ]
        self._natural = torch.empty_like(self._row_gauge)
        for block, force, cost in zip(rows.blocks, forces, costs, strict=True):
            torch.mul(block.view(self._row_gauge), force * cost, out=block.view(self._natural))
        self._pressure = point.dual.abs()
        for block, _ in rows.curved:
            block.cones(self._pressure).copy_(block.cones(self._pressure).amax(1, keepdim=True))
        self.row_weights = (self._pressure + self._natural).mul_(self._row_gauge)
        self.cost_weights = weights
        """Half the step size of each node's paraboloid along `a`, `(num_nodes, 1, batch)`."""
        self.height = scales.cost
        """The unit of a paraboloid's `t`, `(batch,)`. Its step size is `cost_weights / height`."""
        self._cost_gauges: tuple[Tensor, Tensor] | None = None

        proximal = 1e-6 if weights.dtype == torch.float64 else 1e-4
        self.damping = torch.zeros_like(point.primal)
        """`e`, in the `Layout`."""
        self._primal_gauge = torch.zeros_like(point.primal)
        torch.mul(
            weights, proximal * scales.variable_costs / scales.variables.square(), out=layout.nodes(self.damping)[:, 1:]
        )
        layout.nodes(self._primal_gauge)[:, 1:] = proximal**0.5 / scales.variables
        risk_parts = layout.risk_variables(self.damping), layout.risk_variables(self._primal_gauge), rows.risks
        for damping, gauge, blocks in zip(*risk_parts, strict=True):
            share = shares[rows.blocks.index(blocks[0])]
            damping.copy_(proximal * scales.cost * blocks[0].leverage / share)
            gauge.copy_(proximal**0.5 / share)

    def _use(self, row_weights: Tensor, cost_weights: Tensor, height: Tensor) -> "Metric":
        self.row_weights, self.cost_weights, self.height = row_weights, cost_weights, height
        self._row_gauge = torch.maximum(self._row_gauge, row_weights / (self._pressure + self._natural))
        ratio = cost_weights / self._weights
        self._cost_gauges = ratio.clamp_min(1).square_(), torch.maximum(ratio, height / self._scales.cost)
        return self

    def euclidean(self) -> "Metric":
        """No preconditioning: every step size is 1, in the problem's own units."""
        return self._use(*map(torch.ones_like, (self.row_weights, self.cost_weights, self.height)))

    def sharpened(self) -> "Metric":
        """For iterating: rows that are active at the point are stiff, and those far from it are soft."""
        system, scales, slack = self._system, self._scales, self._point.slack
        rows, (nearness, softness, risk_softness, height) = system.rows, _SHARPNESS[slack.dtype]
        distances = nearness * scales.rows
        distances[rows.inequalities] += slack[rows.inequalities]
        idle = rows.join(
            [slack.new_full((1, 1, 1), softness if block.sign < 0 else risk_softness) for block in rows.blocks]
        )
        self._use(
            torch.addcmul(self._pressure, self._natural, idle).div_(distances), self._weights, height * self._stage_cost
        )
        # These iterates break the constraints, so hold each to the size that its terms really have.
        magnitudes = system.layout.nodes(self._point.primal)[:, 1:].abs().amax(0)
        sizes = rows.sizes(self._point.primal, magnitudes.clamp_min_(0.05 * scales.variables))
        for block in rows.constraints:
            self._row_gauge[block.span].clamp_min_(3 / sizes[block.span])
        return self

    @cached_property
    def signed_damping(self) -> Tensor:
        """`damping`, negative for the maximiser's variables."""
        signed = -self.damping
        self._system.layout.nodes(signed).neg_()
        return signed

    def linear_error(self, row_residual: Tensor, primal_residual: Tensor) -> Tensor:
        """The largest relative residual of the rows and of the primal vector, `(batch,)`."""
        error = (primal_residual * self._primal_gauge).abs_().amax(0)
        return error.clamp_min_((row_residual * self._row_gauge).abs_().amax(0)) if len(row_residual) else error

    def cost_error(self, nodes: slice, squared_offset: Tensor, height: Tensor) -> Tensor:
        """That of one cost's paraboloids, from the residuals `|a|^2` and `t`, both `(count, 1, batch)`."""
        if self._cost_gauges is not None:
            squared_offset, height = squared_offset * self._cost_gauges[0][nodes], height * self._cost_gauges[1][nodes]
        offset_error = (squared_offset.amax((0, 1)) / self._scales.cost).clamp_min_(0).sqrt_()
        return offset_error.clamp_min_(height.abs().amax((0, 1)))
