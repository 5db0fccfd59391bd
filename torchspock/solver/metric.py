"""The preconditioner of the Chambolle-Pock operator, and the unit-free measure of its residuals."""

from functools import cached_property

import torch
from torch import Tensor

from torchspock.solver.kkt import _E
from torchspock.solver.scaling import Scales
from torchspock.solver.system import Point, System


class Metric:
    """Step sizes fitted to a point. Each node weighs by its risk-adjusted probability, or its nominal one if larger.

    A residual is judged twice: as a primal one, against the size of its row, and times its step size as a dual one,
    against the size of the multiplier. So a tolerance means the same whatever the step sizes are.
    """

    def __init__(self, system: System, point: Point, scales: Scales, precondition: bool = True) -> None:
        self._system, self._cost = system, scales.cost
        rows, layout = system.rows, system.layout
        weights = torch.maximum(layout.nodes(point.primal)[:, :1], system.nominal)
        ratio = weights / system.nominal
        shares = [block.share * block.at_owners(ratio) for block in rows.blocks]
        pressure = point.dual.abs()
        for block, _ in rows.curved:
            block.cones(pressure).copy_(block.cones(pressure).amax(1, keepdim=True))
        stage_cost = scales.cost / system.topology.horizon
        dual_sizes = pressure.addcdiv_(rows.join([share * stage_cost for share in shares]), scales.rows)
        self._row_gauge = scales.rows.reciprocal()
        self.row_weights = dual_sizes * self._row_gauge
        self.cost_weights = weights
        """Half the step size of each node's paraboloid along `a`, `(num_nodes, 1, batch)`."""
        self.height = scales.cost * _E("HT", 1)
        """The unit of a paraboloid's `t`, `(batch,)`. Its step size is `cost_weights / height`."""

        proximal = 1e-6 if weights.dtype == torch.float64 else 1e-4
        self.damping = torch.zeros_like(point.primal)
        """`e`, in the `Layout`."""
        self._primal_gauge = torch.zeros_like(point.primal)
        torch.mul(weights, proximal * scales.cost / scales.variables.square(), out=layout.nodes(self.damping)[:, 1:])
        layout.nodes(self._primal_gauge)[:, 1:] = proximal**0.5 / scales.variables
        risk_parts = layout.risk_variables(self.damping), layout.risk_variables(self._primal_gauge), rows.risks
        for damping, gauge, blocks in zip(*risk_parts, strict=True):
            share = shares[rows.blocks.index(blocks[0])]
            damping.copy_(proximal * scales.cost / share)
            gauge.copy_(proximal**0.5 / share)

        self._offset_gauge: Tensor | None = None
        self._height_gauge: Tensor | None = None
        if not precondition:
            self.row_weights, self.cost_weights = torch.ones_like(self.row_weights), torch.ones_like(weights)
            self.height = torch.ones_like(self.height)
            self._row_gauge = torch.maximum(self._row_gauge, dual_sizes.reciprocal())
            self._offset_gauge = weights.reciprocal().square_()
            self._height_gauge = torch.maximum(weights.reciprocal(), scales.cost.reciprocal())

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
        if self._offset_gauge is not None and self._height_gauge is not None:
            squared_offset, height = squared_offset * self._offset_gauge[nodes], height * self._height_gauge[nodes]
        offset_error = (squared_offset.amax((0, 1)) / self._cost).clamp_min_(0).sqrt_()
        return offset_error.clamp_min_(height.abs().amax((0, 1)))
