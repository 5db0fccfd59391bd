"""Where the iterations begin: a point that obeys the dynamics and lies inside the cones."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchspock.solver.complementarity import degree
from torchspock.solver.costs import Costs
from torchspock.solver.scaling import Gauge, Scales
from torchspock.solver.system import Point, System

# A cold start weighs a row's value, in units of its size, by this share of the cost.
_ROW_PULL = 0.1
# Its slacks are at least this share of their rows' sizes, and its gap is this many times its cost.
_MARGIN, _GAP = 0.15, 20.0
_MOST_GROWTH = 1e4
# The range of how far inside the cones a warm start is, as a share of a cold one.
_WARM_DEPTHS = (0.004, 0.5)
# A risk's pairs aim at this many times the stakes between its children, within a range around the other pairs' target.
_STAKES, _RISK_TARGETS = 50.0, (1e-5, 20.0)
_LEAST_STAKES = 0.01
# A small change of the problem can reverse small stakes, so a warm start counts them this many times.
_WARM_CAUTION = 100.0


class Start(NamedTuple):
    point: Point
    targets: Tensor
    """Each pair's product on the path that the steps follow, over the barrier weight, `(num_rows, batch|1)`."""


def _targets(system: System, costs: Costs, cost: Tensor, caution: float = 1.0) -> Tensor:
    """The rows' probabilities, and for a risk's rows also how much its children's costs differ.

    Those differences span many decades over a tree. With equal targets each decade would take steps of its own.
    """
    rows, topology, conditional = system.rows, system.topology, system.form.conditional
    if not rows.risks:
        return rows.shares
    own = torch.zeros_like(costs.nodes[:, 0])
    for term, expansion in costs.terms:
        own[term.span] += expansion.value[:, 0]
    to_go, parents = topology.accumulate(own, conditional), topology.edge_parents
    means = to_go - own
    # Children that tie here may part later, so a share of their cost counts too.
    gaps = (to_go[1:] - means.index_select(0, parents)).abs_().mul_(conditional[1:])
    stakes = means.abs_().mul_(_LEAST_STAKES).index_add_(0, parents, gaps)
    factors = (
        stakes.mul_(caution * _STAKES / _GAP * degree(system, rows.shares) / cost).clamp_(*_RISK_TARGETS).unsqueeze(1)
    )
    targets = rows.shares.expand(-1, len(cost)).clone()
    for blocks in rows.risks:
        for block in blocks:
            block.view(targets).mul_(block.at_owners(factors))
    return targets


def _factor_regulator(system: System, primal: Tensor, weights: Tensor, damping: Tensor) -> None:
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
    _factor_regulator(system, primal, weights, 1e-3 * gauge.cost / sizes.square())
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


def _central_dual(system: System, slack: Tensor, targets: Tensor, gap: Tensor) -> Tensor:
    rows = system.rows
    dual = slack.reciprocal()
    dual[rows.equalities] = 0
    for block, cone in rows.curved:
        block.cones(dual).copy_(cone.central_dual(block.cones(slack)))
    return dual.mul_(targets).mul_(gap / degree(system, rows.shares))


def _interior_slack(system: System, values: Tensor, margins: Tensor) -> Tensor:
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
    targets = _targets(system, costs, cost) if targets is None else targets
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
    slack = _interior_slack(system, values, _MARGIN * scales.rows)
    return Start(Point(primal, slack, _central_dual(system, slack, targets, _GAP * inflation * cost)), targets)


def resumed(system: System, gauge: Gauge, point: Point) -> Start:
    """Go on from an interior point."""
    costs = system.costs(point.primal)
    return Start(point, _targets(system, costs, gauge.floored(costs.totals()[1])))


def first_order_start(system: System, gauge: Gauge) -> Point:
    primal = _nominal_guess(system, gauge)
    slack = system.rows.project(system.rows.values(primal))
    return Point(primal, slack, torch.zeros_like(slack))


def _blend_masses(system: System, primal: Tensor, blend: Tensor) -> None:
    """Move the risk variables of `primal` towards their start by `blend`, or as far as keeps every `m` positive."""
    form, layout = system.form, system.layout
    mass = layout.nodes(primal)[:, :1]
    starts, moves = [risk_set.start for risk_set in form.risk_sets], []
    for risk_set, variables, blocks in zip(
        form.risk_sets, layout.risk_variables(primal), system.rows.risks, strict=True
    ):
        parent = blocks[0].at_owners(mass)
        # Below a branch of no weight the variables are rounding error.
        is_weighted = parent > 1e-4 * blocks[0].at_owners(system.nominal)
        moves.append(torch.where(is_weighted, variables / parent, risk_set.start))
        if form.live is not None and risk_set.balanced:
            moves[-1] *= form.live[risk_set.children]
    centre, previous = system.conditional(starts), system.conditional(moves)
    shortfall = (previous / (previous - centre)).masked_fill_(previous >= 0, 0).amax(0)
    blend = blend + (1 - blend) * shortfall
    moves = [torch.lerp(move, start, blend) for move, start in zip(moves, starts, strict=True)]
    system.set_masses(primal, system.topology.path_products(system.conditional(moves)), moves)


def follow(system: System, gauge: Gauge, earlier: Point) -> tuple[Tensor, Scales]:
    """An earlier solution's primal vector, moved on to the present dynamics by the regulator of its active rows."""
    primal = earlier.primal.clone()
    system.rebalance(primal)
    scales = gauge.measure(system, primal, system.costs(primal).totals()[1])
    weights = earlier.dual.abs() / (earlier.slack.abs() + 0.1 * scales.rows)
    _factor_regulator(system, primal, weights, 1e-3 * scales.cost / scales.variables.square())
    return primal.add_(system.riccati.rollout(*system.defects(primal))), scales


def warm_start(system: System, gauge: Gauge, earlier: Point) -> Start:
    """A point near an earlier solution, as far inside the cones as the problem has moved."""
    rows, layout = system.rows, system.layout
    primal, scales = follow(system, gauge, earlier)
    moved = layout.nodes(primal - earlier.primal)[:, 1:].abs_().amax(0).div_(scales.variables).amax(0)
    depth = (0.15 * moved).clamp_(*_WARM_DEPTHS)
    _blend_masses(system, primal, depth)
    costs = system.costs(primal)
    cost = torch.maximum(costs.totals()[1], scales.cost)
    targets = _targets(system, costs, cost, _WARM_CAUTION)
    slack = _interior_slack(system, rows.values(primal), _MARGIN * depth * scales.rows)
    dual = _central_dual(system, slack, targets, _GAP * depth.square() * cost).add_(earlier.dual)
    return Start(Point(primal, slack, dual), targets)
