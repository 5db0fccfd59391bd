"""Where the iterations begin: a point that obeys the dynamics and lies inside the cones."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchspock.cones import CurvedCone
from torchspock.solver.costs import Costs
from torchspock.solver.directions.newton import constants
from torchspock.solver.directions.newton.complementarity import degree
from torchspock.solver.scaling import Scaling
from torchspock.solver.system import Point, System


@dataclass
class Start:
    point: Point
    targets: Tensor
    """Each pair's product on the path that the steps follow, over the barrier weight, `(num_rows, batch|1)`."""
    is_cautious: bool = False
    """Whether to take shorter steps, which stay nearer the central path."""
    may_recentre: bool = True
    """Whether a short step raises the barrier. A warm start's first steps are short, and recover."""


def path_targets(system: System, costs: Costs, cost: Tensor, caution: float = 1.0) -> Tensor:
    """The rows' probabilities, times for a risk's rows the spread of its children's costs-to-go over the `cost`."""
    rows, topology, conditional = system.rows, system.topology, system.form.conditional
    if not rows.risks:
        return rows.shares
    own = costs.by_node()
    to_go, parents = topology.accumulate(own, conditional), topology.edge_parents
    means = to_go - own
    deviations = (to_go[1:] - means.index_select(0, parents)).abs_().mul_(conditional[1:])
    spreads = means.abs_().mul_(constants.LEAST_SPREAD).index_add_(0, parents, deviations)
    factors = spreads.mul_(caution * constants.SPREAD_TARGET * degree(system, rows.shares) / cost).unsqueeze(1)
    widths = (topology.num_children / constants.NARROW_FAN).clamp_min_(1).view(-1, 1, 1)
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


def factor_regulator(system: System, primal: Tensor, weights: Tensor, stiffness: Tensor) -> None:
    """Factorise the linear-quadratic problem with the point's `m` held fixed and with `weights` on the rows.

    `stiffness`, `(width, batch)`, is the cost over the square of each size.
    """
    mass = torch.maximum(system.layout.nodes(primal)[:, :1], 1e-3 * system.nominal)
    diagonal = mass * torch.nn.functional.pad(constants.REGULATOR_DAMPING * stiffness, (0, 0, 1, 0))
    curvature = system.curvature(diagonal, system.block_views(weights), None)
    for term in system.cost_terms:
        term.add_curvature(curvature, 2 * mass[term.span], None)
    system.riccati.factor(curvature)


def _nominal_guess(system: System, scaling: Scaling) -> Tensor:
    """The regulator's solution when each row is pulled towards the point of its cone nearest to `z = 0`."""
    form, rows, riccati = system.form, system.rows, system.riccati
    primal = torch.zeros_like(riccati.rhs)
    system.set_masses(primal, system.start_mass, [risk_set.start for risk_set in form.risk_sets])
    sizes = scaling.variable_sizes(scaling.cost)
    sizes[: len(form.root)].clamp_min_(form.root.abs())
    weights = (constants.ROW_PULL * scaling.cost) * rows.shares / rows.sizes(primal, sizes).square()
    factor_regulator(system, primal, weights, scaling.cost / scaling.damped_sizes(sizes).square())
    # An open-loop rollout of unstable dynamics would lose every digit.
    drift = form.root.new_zeros(1, form.num_states, 1) if form.drift is None else form.drift
    drift = torch.nn.functional.pad(drift, (0, 0, 1, 0)).expand(system.topology.num_nodes - 1, -1, -1)
    primal += riccati.rollout(form.root, drift)
    riccati.rhs.zero_()
    system.costs(primal).add_gradient(riccati.rhs_nodes, -1)
    rows.add_gradient(riccati.rhs, rows.values(primal).sub_(rows.project(rows.offsets)).mul_(weights), 1)
    return primal.add_(riccati.solve())


def _enter_cones(system: System, values: Tensor, margins: Tensor) -> Tensor:
    """Slacks at least `margins` inside the cones."""
    rows = system.rows
    slack = torch.maximum(values, margins)
    slack[rows.equalities] = 0
    for block, cone in rows.curved:
        block.cones(slack).copy_(cone.enter(block.cones(values), block.cones(margins)[:, :1]))
    return slack


def central_dual(system: System, slack: Tensor, targets: Tensor, gap: Tensor) -> Tensor:
    rows = system.rows
    dual = slack.reciprocal()
    dual[rows.equalities] = 0
    for block, cone in rows.curved:
        block.cones(dual).copy_(cone.central_dual(block.cones(slack)))
    return dual.mul_(targets).mul_(gap / degree(system, rows.shares))


def interior_slack(system: System, values: Tensor, margins: Tensor) -> Tensor:
    """`_enter_cones`, but a risk row that holds strictly keeps its value, which keeps every `m` positive."""
    rows = system.rows
    slack = _enter_cones(system, values, margins)
    if rows.risks:
        close = _enter_cones(system, values, margins * (100 * torch.finfo(values.dtype).eps))
        is_inside = close == values
        for block, _ in rows.curved:
            block.cones(is_inside).copy_(block.cones(is_inside).all(1, keepdim=True))
        for blocks in rows.risks:
            for block in blocks:
                slack[block.span] = torch.where(is_inside[block.span], values[block.span], slack[block.span])
    return slack


def cold_start(system: System, scaling: Scaling, targets: Tensor | None = None) -> Start:
    """A centred point, on the path of `targets` if given."""
    primal = _nominal_guess(system, scaling)
    costs = system.costs(primal)
    cost = torch.maximum(costs.totals()[1], constants.REGULATOR_DAMPING * scaling.cost)
    targets = path_targets(system, costs, cost) if targets is None else targets
    margins = constants.START_MARGIN * scaling.measure(system, primal, cost, is_start=True).rows
    slack = interior_slack(system, system.rows.values(primal), margins)
    return Start(Point(primal, slack, central_dual(system, slack, targets, constants.START_GAP * cost)), targets)


def cautious_start(system: System, scaling: Scaling) -> Start:
    """A point much further up the plain central path."""
    start = cold_start(system, scaling, system.rows.shares)
    start.point.dual *= constants.CAUTIOUS_GAP
    return replace(start, is_cautious=True)


def regulator_point(system: System, scaling: Scaling) -> Point:
    """Where first-order steps in the fitted metric begin."""
    primal = _nominal_guess(system, scaling)
    slack = system.rows.project(system.rows.values(primal))
    return Point(primal, slack, torch.zeros_like(slack))
