"""Where the iterations begin: a point that obeys the dynamics and lies inside the cones."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchspock.cones import CurvedCone
from torchspock.solver.complementarity import degree
from torchspock.solver.costs import Costs
from torchspock.solver.scaling import Gauge
from torchspock.solver.system import Point, System

# A cold start weighs a row's value, in units of its size, by this share of the cost.
_ROW_PULL = 0.1
# Its slacks are at least this share of their rows' sizes, and its gap is this many times its cost.
MARGIN, GAP = 0.15, 20.0
_MOST_GROWTH = 1e4
# A risk's pairs aim at this many times the stakes between its children, within a range around the other pairs' target.
_STAKES, _RISK_TARGETS = 50.0, (1e-5, 20.0)
_LEAST_STAKES = 0.01


class Start(NamedTuple):
    point: Point
    targets: Tensor
    """Each pair's product on the path that the steps follow, over the barrier weight, `(num_rows, batch|1)`."""


def path_targets(system: System, costs: Costs, cost: Tensor, caution: float = 1.0) -> Tensor:
    """The rows' probabilities, and for a risk's rows also how much its children's costs differ.

    Those differences span many decades over a tree. With equal targets each decade would take steps of its own.
    """
    rows, topology, conditional = system.rows, system.topology, system.form.conditional
    if not rows.risks:
        return rows.shares
    own = costs.by_node()
    to_go, parents = topology.accumulate(own, conditional), topology.edge_parents
    means = to_go - own
    # Children that tie here may part later, so a share of their cost counts too.
    gaps = (to_go[1:] - means.index_select(0, parents)).abs_().mul_(conditional[1:])
    stakes = means.abs_().mul_(_LEAST_STAKES).index_add_(0, parents, gaps)
    factors = (
        stakes.mul_(caution * _STAKES / GAP * degree(system, rows.shares) / cost).clamp_(*_RISK_TARGETS).unsqueeze(1)
    )
    targets = rows.shares.expand(-1, len(cost)).clone()
    for risk_set, blocks in zip(system.form.risk_sets, rows.risks, strict=True):
        for block in blocks:
            aimed = block.view(targets).mul_(block.at_owners(factors))
            if risk_set.balanced and isinstance(block.cone, CurvedCone):
                # Siblings' cones share one budget, and so one multiplier, however rare a child is.
                average = aimed.new_zeros(topology.num_nonleaf, *aimed.shape[1:])
                owners = block.parents.view(-1, 1, 1).expand_as(aimed)
                aimed.copy_(block.at_owners(average.scatter_reduce_(0, owners, aimed, "mean", include_self=False)))
    return targets


def factor_regulator(system: System, primal: Tensor, weights: Tensor, damping: Tensor) -> None:
    """Factorise the linear-quadratic problem with the point's `m` held fixed and with `weights` on the rows."""
    mass = torch.maximum(system.layout.nodes(primal)[:, :1], 1e-3 * system.nominal)
    diagonal = mass * torch.nn.functional.pad(damping, (0, 0, 1, 0))
    curvature = system.curvature(diagonal, system.block_views(weights), None)
    for term in system.cost_terms:
        term.add_curvature(curvature, 2 * mass[term.span], None)
    system.riccati.factor(curvature)


def _nominal_guess(system: System, gauge: Gauge) -> Tensor:
    """The regulator's solution when each row is pulled towards the point of its cone nearest to `z = 0`."""
    form, rows, riccati = system.form, system.rows, system.riccati
    primal = torch.zeros_like(riccati.rhs)
    system.set_masses(primal, system.start_mass, [risk_set.start for risk_set in form.risk_sets])
    sizes = gauge.variable_sizes(gauge.cost, gauge.forced)
    weights = (_ROW_PULL * gauge.cost) * rows.shares / rows.sizes(primal, sizes).square()
    factor_regulator(system, primal, weights, 1e-3 * gauge.cost / sizes.square())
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


def cold_start(system: System, gauge: Gauge, inflation: float = 1.0, targets: Tensor | None = None) -> Start:
    """A centred point. Too large a gap costs a step for every two decades, and too small a one costs many."""
    rows = system.rows
    primal = _nominal_guess(system, gauge)
    costs = system.costs(primal)
    cost = torch.maximum(costs.totals()[1], 1e-3 * gauge.cost)
    targets = path_targets(system, costs, cost) if targets is None else targets
    scales = gauge.measure(system, primal, cost)
    values, variables = rows.values(primal), scales.variables
    if gauge.couplings:
        static = gauge.static_sizes(variables)
        quadratic, linear, _ = gauge.sensitivities
        cost = cost + ((quadratic * static).square() + linear * static).sum(0)
        variables = torch.maximum(variables, static)
        scales.rows = rows.sizes(primal, variables)
    if rows.constraints:
        # A row that the variables, at their present sizes, are too small to satisfy will raise the cost.
        violation, growth = rows.project(values).sub_(values).abs_(), torch.ones_like(cost)
        for block in rows.constraints:
            growth.clamp_min_((block.view(violation) / block.reach(variables)).nan_to_num_(0, 0).amax((0, 1)))
        cost = cost * growth.clamp_max_(_MOST_GROWTH).square_()
    slack = interior_slack(system, values, MARGIN * scales.rows)
    return Start(Point(primal, slack, central_dual(system, slack, targets, GAP * inflation * cost)), targets)


def resumed(system: System, gauge: Gauge, point: Point) -> Start:
    """Go on from an interior point."""
    costs = system.costs(point.primal)
    return Start(point, path_targets(system, costs, gauge.floored(costs.totals()[1])))


def first_order_start(system: System, gauge: Gauge) -> Point:
    primal = _nominal_guess(system, gauge)
    slack = system.rows.project(system.rows.values(primal))
    return Point(primal, slack, torch.zeros_like(slack))
