"""The test of a certificate of infeasibility."""

import torch
from torch import Tensor

from torchspock.linalg.node_operator import add_product
from torchspock.solver.scaling import Gauge, Scales
from torchspock.solver.system import Point, System


def infeasibility_margin(system: System, gauge: Gauge, point: Point, values: Tensor, scales: Scales) -> Tensor:
    """A lower bound on the relative violation of every policy, `(batch,)`, or 0 if the duals prove none.

    The duals lie in the dual cones, so `dual . rows(u)` is at least 0 for any feasible `u`. It is affine in `u`, so
    its gradient gives its largest value. An input without a box may range over a million times its scale.
    """
    form, topology = system.form, system.topology
    nodes = system.layout.nodes(point.primal)
    gradient = torch.zeros_like(nodes)
    total = torch.zeros_like(nodes[0, 0])
    weight = torch.zeros_like(total)
    for block in system.rows.constraints:
        duals = block.view(point.dual) if block.gain is None else block.view(point.dual) * block.gain
        block.add_transpose(gradient, [], duals, 1)
        total += (duals * block.view(values)).sum((0, 1))
        weight += (duals.abs() * block.view(scales.rows)).sum((0, 1))
    if not bool((total < 0).any()):
        return torch.zeros_like(total)

    gradient = gradient[:, 1:]
    for stage in range(topology.horizon, 0, -1):
        children, siblings = topology.stages[stage], topology.siblings[stage - 1]
        transposed = system.transition.at(children.start - 1, children.stop - 1).transpose(1, 2)
        costates = gradient[children]
        pulled = add_product(costates.new_zeros(costates.shape), transposed, costates[:, : form.num_states])
        siblings.add_to(gradient[topology.stages[stage - 1]], siblings.group(pulled))
    gradient[0, : len(form.root)] = 0
    inputs = slice(form.num_states, None)
    unboxed = scales.variables * (1e6 if total.dtype == torch.float64 else 1e3)
    distance = torch.minimum(gauge.extents, unboxed)[inputs] + nodes[:, 1:][:, inputs].abs()
    largest = total + (gradient[:, inputs].abs() * distance).sum((0, 1))
    return (-largest / weight).nan_to_num_(0, 0, 0).clamp_min_(0)
