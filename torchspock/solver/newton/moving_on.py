"""A solution, moved on by one stage, as the start of the next step of a closed loop.

What moves is which rows bind: each node takes the slacks and the multipliers of its children. The regulator of
`warm.py` then finds the states and inputs that go with them. Moving those too would break the
dynamics at every branching, and costs steps. The risks' rows stay, since the tree branches at the same stages.
"""

import torch
from torch import Tensor

from torchspock.solver.constants import NEARER_START
from torchspock.solver.system import Point, System


def _from_children(system: System, values: Tensor, nodes: range, weights: Tensor | None) -> None:
    """Give each of `nodes` whose children are among them the weighted sum of their `values`, in place."""
    topology = system.topology
    offsets = system.topology.offsets
    first_child = offsets[offsets.index(nodes.start) + 1]
    last_parent = offsets[offsets.index(nodes.stop) - 1]
    if first_child < nodes.stop:
        children = slice(first_child, nodes.stop)
        own = values[first_child - nodes.start :]
        sums = own.new_zeros(last_parent, *own.shape[1:])
        sums.index_add_(0, topology.parents[children], own if weights is None else own * weights[children])
        values[: last_parent - nodes.start].copy_(sums[nodes.start :])


def moved_on(system: System, point: Point) -> Point:
    """Move the last plan, `point`, on by a stage for the samples whose new start, the system's root, has moved on."""
    form = system.form
    children = system.topology.stages[1]
    states = system.layout.z(point.primal)[:, : form.num_states]
    weights = form.conditional.unsqueeze(1)
    planned = torch.stack([(states[children] * weights[children]).sum(0), states[0]])
    distances = planned.sub_(form.root[: form.num_states]).div_(states.abs().amax(0)).nan_to_num_(0, 0, 0)
    to_next, to_last = distances.square_().sum(1)
    has_moved = to_next < NEARER_START**2 * to_last
    if not has_moved.any():  # the host waits for the device here
        return point
    slack = point.slack.clone()
    dual = point.dual.clone()
    for block in system.rows.constraints:
        _from_children(system, block.view(slack), block.rows.nodes, weights)
        _from_children(system, block.view(dual), block.rows.nodes, None)
    return Point(point.primal, slack.where(has_moved, point.slack), dual.where(has_moved, point.dual))
