"""The adjoint of the optimality conditions at a solution. It needs the solution alone, and not how it was found."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.solver.budget import Deadline
from torchspock.solver.costs import Costs
from torchspock.solver.kkt import _E, KKT, Regularisation
from torchspock.solver.newton import Strategy, newton_steps
from torchspock.solver.scaling import Gauge, Scales
from torchspock.solver.start import cold_start
from torchspock.solver.system import Point, System

_MAX_REFINEMENTS, _SMOOTHING_STEPS = 8, 100
# The relative change of the adjoint at which refinement stops, and that above which its result is refused.
_SETTLED = {torch.float64: 1e-5, torch.float32: 1e-2}
_ACCEPTED = {torch.float64: 1e-3, torch.float32: 5e-2}

_DRIFT = 0.2


@dataclass
class Variables:
    """A solution with all its multipliers, or the adjoint of one."""

    primal: Tensor
    dual: Tensor
    costates: Tensor | None
    """As from `Riccati.costates`."""


def smoothed(system: System, gauge: Gauge, point: Point, smoothing: float, tolerance: float) -> tuple[Point, Tensor]:
    """The point of the central path whose barrier weight is `smoothing` times the mean cost of a stage at `point`.

    Also gives the samples for which it was found.
    """
    barrier = smoothing * gauge.floored(system.costs(point.primal).totals()[1]) / system.topology.horizon
    strategy = Strategy(tolerance**0.75, _SMOOTHING_STEPS, barrier=barrier)
    allowance = torch.full_like(barrier, _SMOOTHING_STEPS, dtype=torch.int64)
    run = newton_steps(system, gauge, cold_start(system, gauge), strategy, allowance, Deadline(None))
    return run.point, run.has_converged


def _sharpened(system: System, point: Point, scales: Scales) -> Point:
    """The pairs whose weights are the derivative at the solution, rather than at the point where the steps stopped.

    An inequality's unit-free weight is squared, which parts the rows that are barely active from those barely not. A
    curved pair moves to its central path, close to the boundary: only there is `W` the cone's true curvature.
    """
    rows, slack, dual = system.rows, point.slack.clone(), point.dual.clone()
    dual_sizes = (rows.shares * (scales.cost / system.topology.horizon)).div_(scales.rows)
    span = rows.inequalities
    weight = (dual[span] * scales.rows[span]).div_(slack[span]).div_(dual_sizes[span]).nan_to_num_(1).clamp_(1e-6, 1e6)
    slack[span] /= weight.clamp_min(1)
    dual[span] *= weight.clamp_max_(1)
    closeness = _E("CL", 1e-9) if slack.dtype == torch.float64 else 1e-5
    for block, cone in system.rows.curved:
        size = block.cones(scales.rows)[:, :1]
        dual_size = block.cones(dual).abs().amax(1, keepdim=True) + block.cones(dual_sizes)[:, :1]
        difference = block.cones(slack) / size - block.cones(dual) / dual_size
        unit_slack, unit_dual = cone.split(difference, torch.full_like(size, closeness))
        torch.mul(unit_slack, size, out=block.cones(slack))
        torch.mul(unit_dual, dual_size, out=block.cones(dual))
    return Point(point.primal, slack, dual)


def _largest(values: Tensor, gauge: Tensor) -> Tensor:
    weighted = (values * gauge).abs_().flatten(0, -2)
    return weighted.amax(0) if len(weighted) else weighted.sum(0)


class Adjoint:
    """The linearised optimality conditions, factorised."""

    def __init__(self, system: System, gauge: Gauge, point: Point, is_central: bool) -> None:
        self._system, self._point = system, point
        self.costs: Costs = system.costs(point.primal)
        self._scales = gauge.measure(system, point.primal, self.costs.totals()[1])
        linearised = point if is_central else _sharpened(system, point, self._scales)
        self._kkt = KKT(system, linearised, Regularisation.suited_to(point.primal.dtype))
        self._kkt.rescale(self._scales)
        self._kkt.factor(self.costs)

    def costates(self) -> Tensor:
        """The solution's own multipliers of the dynamics."""
        system, riccati = self._system, self._system.riccati
        system.rows.add_gradient(riccati.rhs.zero_(), self._point.dual, 1)
        self.costs.add_gradient(riccati.rhs_nodes, 1)
        # The sweep would answer a branch of no weight with other inputs, and so with another cost.
        cost_to_go = system.topology.accumulate(riccati.rhs_nodes[:, 0], system.form.conditional)
        costates = riccati.costates()
        costates[:, 0] = cost_to_go
        return costates

    def _load_residual(self, upstream: Tensor, primal: Tensor, dual: Tensor) -> None:
        system, riccati = self._system, self._system.riccati
        system.rows.add_gradient(riccati.rhs.copy_(upstream), dual, 1)
        self.costs.add_hessian_product(riccati.rhs_nodes, self._kkt.mass(), system.layout.nodes(primal), 1)
        self._kkt.add_damping(riccati.rhs, primal)

    def solve(self, upstream: Tensor, root_only: bool) -> tuple[Variables, Tensor]:
        """The adjoint for a gradient `upstream` in the `Layout`, and the samples for which it has settled.

        Refinement removes rounding and the cap on the rows' weights. The primal damping stays: where a solution is not
        unique, it picks one derivative. With `root_only`, only the root's costates are right, which saves a sweep.
        """
        system, pairs = self._system, self._kkt.pairs
        rows, riccati, layout = system.rows, system.riccati, system.layout
        torch.neg(upstream, out=riccati.rhs)
        primal = riccati.solve().clone()
        moved = rows.add(torch.zeros_like(self._point.dual), primal)
        dual = pairs.weigh(moved).neg_()
        gauges = self._gauges(self._kkt.mass())
        # The cap lets a row yield to the last change of its dual. Each round takes that back.
        given, dual_change = dual, torch.ones_like(self._scales.cost)
        for _ in range(_MAX_REFINEMENTS):
            released = pairs.weigh(pairs.compliance().mul_(given))
            self._load_residual(upstream, primal, dual + released)
            costates = riccati.costates()
            correction = riccati.finish()
            given = pairs.weigh(rows.add(moved.zero_(), correction)).add_(released)
            primal -= correction
            dual = dual + given
            size = torch.maximum(_largest(layout.nodes(primal), gauges[0]), _largest(dual, gauges[1]))
            change = _largest(layout.nodes(correction), gauges[0]).div_(size)
            dual_change, earlier = _largest(given, gauges[1]).div_(size), dual_change
            # The duals of dependent rows drift for ever, and move nothing.
            is_drifting = (dual_change > 0.5 * earlier) & (dual_change < _DRIFT)
            is_moving = torch.maximum(change, dual_change * ~is_drifting) > _SETTLED[primal.dtype]
            if _E("DEBUG", 0): print("refine", change.max(), dual_change.max())
            if not is_moving.any():  # the host waits for the device here
                break
        if not root_only:
            self._load_residual(upstream, primal, dual)
            costates = riccati.costates()
        is_settled = ~((change > _ACCEPTED[primal.dtype]) | (dual_change > _DRIFT)) & (costates.sum((0, 1)) + primal.sum(0)).isfinite()
        return Variables(primal, dual, costates), is_settled

    def _gauges(self, mass: Tensor) -> tuple[Tensor, Tensor]:
        """Weights that give the parts of an adjoint one unit, in which they reach the data."""
        scales = self._scales
        nodes = torch.nn.functional.pad(mass / scales.variables, (0, 0, 1, 0), value=1.0)
        rows, relevance = self._system.rows, (mass / self._system.nominal).clamp_max_(1)
        duals = scales.rows / scales.cost
        for blocks in rows.risks:
            for block in blocks:
                block.view(duals).mul_(block.at_owners(relevance))
        return nodes, duals
