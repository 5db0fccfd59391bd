"""The second-order term of the rows' complementarity, `dual = -mu grad F(slack)`.

A slack's second-order change `ds` and its dual's `dy` obey `dy - b = -W (ds - a)`. `W` and the barrier's third
derivative are both huge near a boundary. But in units in which a slack and its dual are of order 1, `a = b` is not: it
is the second derivative of the projection on the cone. A row that is linear, and is not smoothed, has none.
"""

import torch
from torch import Tensor

from torchspock.cones import CurvedCone
from torchspock.linalg.node_operator import product
from torchspock.solver.system import Point, System

Move = tuple[Tensor, Tensor]
"""A change of the slacks, and that of the duals."""


def _third_derivative(cone: CurvedCone, slack: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Give the third derivative of `-F`, which is symmetric in its three directions."""
    with torch.inference_mode(False), torch.enable_grad():
        slack = slack.clone().requires_grad_()
        (slope,) = torch.autograd.grad(cone.central_dual(slack), slack, first.clone(), create_graph=True)
        return torch.autograd.grad(slope, slack, second.clone())[0]


def second_order_correction(
    system: System, pairs: Point, sizes: Tensor, moves: tuple[Move, Move], is_central: Tensor | None
) -> Move:
    """Give `a` and `b` as flat vectors, for two `moves` from the linearised `pairs`, whose rows have the `sizes`."""
    rows = system.rows
    on_slack = torch.zeros_like(pairs.slack)
    on_dual = torch.zeros_like(pairs.slack)
    if is_central is not None:
        # For `dual = mu / slack`, all of it goes to the smaller of the two.
        span = rows.inequalities
        slack = pairs.slack[span]
        dual = pairs.dual[span]
        is_near = slack < 1e-2 * sizes[span]
        first, second = (torch.where(is_near, -dy[span] / dual, ds[span] / slack) for ds, dy in moves)
        relative = torch.where(is_central, 2 * first * second, 0)
        on_slack[span] = relative * slack * is_near
        on_dual[span] = relative * dual * ~is_near
    for block, cone in rows.curved:
        slack = block.cones(pairs.slack)
        dual = block.cones(pairs.dual)
        size = block.cones(sizes)[:, :1]
        dual_size = dual.abs().amax(1, keepdim=True)
        slack = slack / size
        dual = dual / dual_size
        # With a compliance of 1, the weights are the identity less the derivative of the projection.
        weights = cone.linearise(slack, dual, dual.norm(dim=1, keepdim=True)).weights
        differences = (block.cones(ds) / size - block.cones(dy) / dual_size for ds, dy in moves)
        first, second = (part - product(weights, part) for part in differences)
        barrier = dual.norm(dim=1, keepdim=True) / cone.central_dual(slack).norm(dim=1, keepdim=True)
        term = barrier * _third_derivative(cone, slack, first, second)
        term -= product(weights, term)
        block.cones(on_slack).copy_(term * size)
        block.cones(on_dual).copy_(term * dual_size)
    return on_slack, on_dual
