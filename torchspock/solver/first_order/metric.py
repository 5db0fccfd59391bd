"""The step sizes of the fitted operator."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.solver.scaling.sizes import Scales
from torchspock.solver.system import Point, System

# A slack counts as at least the first share of its row's size. A constraint, and a risk row, with no force on it count
# as having the next two shares of a typical force. The last is a paraboloid's height over the cost of a stage. The last
# two are small because siblings' costs differ by far less than a stage's, and their weights would else only creep.
_SHARPNESS = {torch.float64: (0.01, 0.05, 1e-4, 0.01), torch.float32: (0.03, 0.1, 3e-3, 0.05)}
_PROXIMAL = {torch.float64: 1e-6, torch.float32: 1e-4}


@dataclass
class Metric:
    row_weights: Tensor
    """The rows' step sizes, `(num_rows, batch)`."""
    cost_weights: Tensor
    """Half the step size of each node's paraboloid along `a`, `(num_nodes, 1, batch)`."""
    height: Tensor
    """The unit of a paraboloid's `t`, `(batch,)`. Its step size is `cost_weights / height`."""
    damping: Tensor
    """`e`, in the `Layout`."""
    signed_damping: Tensor
    """The same, negative for the maximiser's variables."""


def fitted_metric(system: System, point: Point, scales: Scales, is_preconditioned: bool) -> Metric:
    """Rows that are active at `point` are stiff, and those far from it are soft. Each node weighs by its risk-adjusted
    probability, or its nominal one if larger. Without preconditioning, every step size is 1 in the problem's units."""
    rows = system.rows
    layout = system.layout
    dtype = point.primal.dtype
    nearness, softness, risk_softness, height = _SHARPNESS[dtype]
    weights = torch.maximum(layout.nodes(point.primal)[:, :1], system.nominal)
    shares = {block: block.share * block.at_owners(weights / system.nominal) for block in rows.blocks}
    damping = torch.zeros_like(point.primal)
    layout.nodes(damping)[:, 1:] = weights * (_PROXIMAL[dtype] * scales.stiffness)
    for variables, (first, *_) in zip(layout.risk_variables(damping), rows.risks, strict=True):
        variables.copy_(_PROXIMAL[dtype] * scales.cost * first.row_scale / shares[first])
    signed = -damping
    layout.nodes(signed).neg_()

    forces = point.dual.abs()
    row_costs = scales.row_costs(system)
    for block in rows.blocks:
        cost = softness * block.view(row_costs) if block.sign < 0 else risk_softness * scales.cost
        idle = shares[block] * block.row_scale * cost / (system.topology.horizon * block.view(scales.rows))
        block.view(forces).copy_(block.same_within_cones(block.view(forces)) + idle)
    distances = nearness * scales.rows
    distances[rows.inequalities] += point.slack[rows.inequalities]
    sizes = forces / distances, weights, height * scales.cost / system.topology.horizon
    row_weights, cost_weights, unit = sizes if is_preconditioned else map(torch.ones_like, sizes)
    return Metric(row_weights, cost_weights, unit, damping, signed)
