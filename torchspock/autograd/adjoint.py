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


def _with_centred_cones(system: System, point: Point, scales: Scales) -> Point:
    """Each curved pair moved to its central path, close to the boundary: only there is `W` the true derivative."""
    if not system.rows.curved:
        return point
    slack, dual = point.slack.clone(), point.dual.clone()
    closeness = _E("CL", 1e-11) if slack.dtype == torch.float64 else 1e-5
    for block, cone in system.rows.curved:
        size = block.cones(scales.rows)[:, :1]
        share = block.cones(system.rows.shares)[:, :1]
        dual_size = block.cones(dual).abs().amax(1, keepdim=True) + 1e-3 * share * scales.cost / size
        difference = block.cones(slack) / size - block.cones(dual) / dual_size
        unit_slack, unit_dual = cone.split(difference, torch.full_like(size, closeness))
        torch.mul(unit_slack, size, out=block.cones(slack))
        torch.mul(unit_dual, dual_size, out=block.cones(dual))
    return Point(point.primal, slack, dual)


class Adjoint:
    """The linearised optimality conditions, factorised."""

    def __init__(self, system: System, gauge: Gauge, point: Point, is_central: bool) -> None:
        self._system, self._point = system, point
        self.costs: Costs = system.costs(point.primal)
        self._scales = gauge.measure(system, point.primal, self.costs.totals()[1])
        linearised = point if is_central else _with_centred_cones(system, point, self._scales)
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
        rows, riccati = system.rows, system.riccati
        torch.neg(upstream, out=riccati.rhs)
        primal = riccati.solve().clone()
        moved = rows.add(torch.zeros_like(self._point.dual), primal)
        dual = pairs.weigh(moved).neg_()
        gauges = self._gauges(self._kkt.mass())
        # The cap lets a row yield to the last change of its dual. Each round takes that back.
        given = dual
        for _ in range(_MAX_REFINEMENTS):
            released = pairs.weigh(pairs.compliance().mul_(given))
            self._load_residual(upstream, primal, dual + released)
            costates = riccati.costates()
            correction = riccati.finish()
            given = pairs.weigh(rows.add(moved.zero_(), correction)).add_(released)
            primal -= correction
            dual = dual + given
            change = self._size(gauges, correction, given) / self._size(gauges, primal, dual)
            if _E("DEBUG", 0): print("refine", change.max(), self._size(gauges, correction, 0*given).max(), self._size(gauges, primal, 0*dual).max(),self._size(gauges, primal, dual).max())
            if not (change > _SETTLED[primal.dtype]).any():  # the host waits for the device here
                break
        if not root_only:
            self._load_residual(upstream, primal, dual)
            costates = riccati.costates()
        is_settled = ~(change > _ACCEPTED[primal.dtype]) & (costates.sum((0, 1)) + primal.sum(0)).isfinite()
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

    def _size(self, gauges: tuple[Tensor, Tensor], primal: Tensor, dual: Tensor) -> Tensor:
        size = (self._system.layout.nodes(primal) * gauges[0]).abs_().amax((0, 1))
        return size.clamp_min_((dual * gauges[1]).abs_().amax(0)) if len(dual) else size
