"""Where the iterations begin: a point that obeys the dynamics and lies inside the cones."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchspock.cones import CurvedCone
from torchspock.solver import constants
from torchspock.solver.complementarity import degree
from torchspock.solver.costs import Costs
from torchspock.solver.kkt import KKT
from torchspock.solver.scaling.sizes import Scaling
from torchspock.solver.system import Point, System


@dataclass
class Start:
    point: Point
    """If it is the workspace's own, it has been evaluated."""
    targets: Tensor
    """Each pair's product on the path that the steps follow, over the barrier weight, `(num_rows, batch|1)`."""
    is_cautious: bool = False
    """Whether to take shorter steps, which stay nearer the central path."""
    may_recentre: bool = True
    """Whether a short step raises the barrier. A warm start's first steps are short, and recover."""
    tether: Tensor | None = None
    """The curvature of a square about zero that the barrier also has, `(num_nodes, size, batch)`."""
    is_softened: bool = False
    """Whether the barrier is so slight that the usual regularisation would swamp it."""


def _plain_degree(system: System) -> Tensor:
    return degree(system, system.rows.shares)


def path_targets(system: System, costs: Costs, cost: Tensor, caution: float = 1.0) -> Tensor:
    """Give each pair's product on the central path, over the barrier weight, `(num_rows, batch|1)`.

    It is the row's probability, times for a risk the spread of its children's costs-to-go over the `cost`.
    """
    rows = system.rows
    topology = system.topology
    conditional = system.form.conditional
    if not rows.risks:
        return rows.shares
    own = costs.by_node()
    to_go = system.accumulate(own)
    parents = topology.edge_parents
    means = to_go - own
    deviations = (to_go[1:] - means.index_select(0, parents)).abs_().mul_(conditional[1:])
    spreads = means.abs_().mul_(constants.LEAST_SPREAD).index_add_(0, parents, deviations)
    factors = spreads.mul_(caution * constants.SPREAD_TARGET * system.known(_plain_degree) / cost).unsqueeze(1)
    widths = (topology.num_children.to(cost.dtype) / constants.NARROW_FAN).clamp_min_(1).view(-1, 1, 1)
    targets = rows.shares.expand(-1, len(cost)).clone()
    for risk_set, blocks in zip(system.form.risk_sets, rows.risks, strict=True):
        is_curved = any(isinstance(block.cone, CurvedCone) for block in blocks)
        limits = constants.CURVED_RISK_TARGETS if is_curved else constants.RISK_TARGETS
        for block in blocks:
            aimed = block.view(targets).mul_(block.at_owners(factors).clamp_(*limits).mul_(block.at_owners(widths)))
            if risk_set.balanced and is_curved:
                # Siblings share one budget, and so one multiplier, however rare a child is.
                average = aimed.new_zeros(topology.num_nonleaf, *aimed.shape[1:])
                owners = block.parents.view(-1, 1, 1).expand_as(aimed)
                aimed.copy_(block.at_owners(average.scatter_reduce_(0, owners, aimed, "mean", include_self=False)))
    return targets


def _at_rest(system: System) -> tuple[Tensor, Tensor]:
    """Give the primal vector with the first masses and no `z`, and the drift of each child's `(m, state)`."""
    form = system.form
    primal = torch.zeros_like(system.backend.rhs)
    system.set_masses(primal, system.start_mass, [risk_set.start for risk_set in form.risk_sets])
    drift = form.root.new_zeros(1, form.num_states, 1) if form.drift is None else form.drift
    return primal, torch.nn.functional.pad(drift, (0, 0, 1, 0)).expand(system.topology.num_nodes - 1, -1, -1)


def _guess_primal(system: System, scaling: Scaling) -> None:
    """Move the workspace to the regulator's solution when each row is pulled to its cone's point nearest `z = 0`."""
    root = system.form.root
    rows = system.rows
    at = system.workspace
    kkt = system.kept(KKT)
    rest, drift = system.known(_at_rest)
    state = kkt.pairs.state
    primal = at.point.primal.copy_(rest)
    sizes = scaling.variable_sizes(scaling.cost)
    sizes[: len(root)].clamp_min_(root.abs())
    torch.mul(rows.shares, constants.ROW_PULL * scaling.cost, out=state.weights).div_(
        system.row_sizes(primal, sizes).square_()
    )
    kkt.factor_regulator(scaling.cost / scaling.damped_sizes(sizes).square_())
    # An open-loop rollout of unstable dynamics would lose every digit.
    primal += system.backend.rollout(root, drift)
    at.evaluate()
    torch.sub(rows.nearest_to_zero, at.values, out=state.pull).mul_(state.weights)
    primal += kkt.solve()
    at.evaluate()


def _enter_cones(system: System, margins: Tensor, out: Tensor) -> Tensor:
    """Slacks near the workspace's values, and at least `margins` inside the cones."""
    rows = system.rows
    values = system.workspace.values
    rows.clear_equalities(torch.maximum(values, margins, out=out))
    for block, cone in rows.curved:
        block.cones(out).copy_(cone.enter(block.cones(values), block.cones(margins)[:, :1]))
    return out


def central_dual(system: System, targets: Tensor, gap: Tensor, out: Tensor) -> Tensor:
    """Give the duals that put the workspace's slacks on the path of `targets`."""
    rows = system.rows
    slack = system.workspace.point.slack
    rows.clear_equalities(torch.reciprocal(slack, out=out))
    for block, cone in rows.curved:
        block.cones(out).copy_(cone.central_dual(block.cones(slack)))
    return out.mul_(targets).mul_(gap / system.known(_plain_degree))


def place_slacks(system: System, margins: Tensor) -> None:
    """Do `_enter_cones`, but a risk row that holds strictly keeps its value, which keeps every `m` positive."""
    rows = system.rows
    at = system.workspace
    slack = _enter_cones(system, margins, at.point.slack)
    if rows.risks:
        is_inside = _enter_cones(system, margins.mul_(100 * torch.finfo(slack.dtype).eps), at.scratch[0]) == at.values
        for block, _ in rows.curved:
            block.cones(is_inside).copy_(block.cones(is_inside).all(1, keepdim=True))
        torch.where(is_inside.logical_and_(rows.is_risk), at.values, slack, out=slack)


def cold_start(system: System, scaling: Scaling, targets: Tensor | None = None) -> Start:
    """Give a centred point, on the path of `targets` if given."""
    _guess_primal(system, scaling)
    at = system.workspace
    cost = torch.maximum(at.costs.total(), constants.REGULATOR_DAMPING * scaling.cost)
    targets = path_targets(system, at.costs, cost) if targets is None else targets
    margins = scaling.measure(system, at.point.primal, cost, is_start=True).rows.mul_(constants.START_MARGIN)
    place_slacks(system, margins)
    central_dual(system, targets, constants.START_GAP * cost, out=at.point.dual)
    return Start(at.point, targets)


def cautious_start(system: System, scaling: Scaling) -> Start:
    """Give a point much further up the plain central path."""
    start = cold_start(system, scaling, system.rows.shares)
    start.point.dual *= constants.CAUTIOUS_GAP
    return replace(start, is_cautious=True)


def regulator_point(system: System, scaling: Scaling) -> Point:
    """Give the point where first-order steps in the fitted metric begin."""
    _guess_primal(system, scaling)
    slack = system.rows.project(system.workspace.values)
    return Point(system.workspace.point.primal.clone(), slack, torch.zeros_like(slack))
