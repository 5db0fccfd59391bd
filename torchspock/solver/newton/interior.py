"""One predictor-corrector step of Mehrotra's method on the saddle problem."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchspock.model.standard_form import select_samples
from torchspock.solver import constants
from torchspock.solver.complementarity import degree
from torchspock.solver.kkt import KKT
from torchspock.solver.newton.start import Start
from torchspock.solver.scaling.sizes import Scales, Scaling
from torchspock.solver.system import Point, System
from torchspock.solver.termination import Residuals, cost_size, residuals


@dataclass
class _Memory:
    """What the steps keep when their system is built again for fewer samples."""

    steps: int
    scales: Scales
    length: Tensor


class _Predictor(NamedTuple):
    """What the corrector needs to know of the predictor's lengths. Both fields are `(batch,)`."""

    shortfall: Tensor
    """How far their mean fell short of 1."""
    weight: Tensor
    """The share of the second-order correction that they justify."""


class Interior:
    """The interior state of a batch, in its system's workspace. `gap`, `cost` and `length` are `(batch,)`."""

    def __init__(self, system: System, scaling: Scaling, start: Start, memory: _Memory | None = None) -> None:
        self.system = system
        self.scaling = scaling
        self._at = system.workspace
        self._kkt = system.kept(KKT)
        self._at.load(start.point)
        self.point = self._at.point
        self._start = replace(start, point=self._at.point)
        self._kkt.pairs.state.targets.copy_(start.targets)
        self._degree = degree(system, start.targets)
        self._softness = constants.CAUTIOUS_DUAL if start.is_cautious else 1
        self._summarise()
        self._one = torch.ones_like(self.gap)
        self._memory = memory or _Memory(0, self._measure(), self._one)
        self._regularise()
        limits = constants.CURVED_STEPS if system.rows.curved else constants.LINEAR_STEPS[self.gap.dtype]
        self._limits = constants.CAUTIOUS_STEPS if start.is_cautious else limits

    @property
    def scales(self) -> Scales:
        return self._memory.scales

    @property
    def length(self) -> Tensor:
        """Give the length of the last step, `(batch,)`: the shorter of the minimiser's and the maximiser's."""
        return self._memory.length

    @property
    def barrier(self) -> Tensor:
        return self.gap / self._degree

    def _regularise(self) -> None:
        self._kkt.rescale(self.scales, self._softness)
        if self._start.is_softened:
            self._kkt.soften()

    def _measure(self) -> Scales:
        return self.scaling.measure(self.system, self.point.primal, self.cost + self.gap)

    def _summarise(self) -> None:
        self.gap = self._kkt.pairs.gap()
        self.cost = cost_size(self.scaling, self._at.costs.total())

    def unmet(self) -> Tensor:
        """Give what the slacks' excess over the rows' values is worth at the duals, `(batch,)`."""
        return torch.sub(self.point.slack, self._at.values, out=self._at.scratch[0]).mul_(self.point.dual).sum(0)

    def residual_guess(self) -> Tensor:
        """Guess the residual cheaply, `(batch,)`, as the largest relative `min(slack, dual)` of the inequalities."""
        rows = self.system.rows
        point = self.point
        sizes = self.scales.rows
        if rows.inequalities.stop == 0:
            return torch.zeros_like(self.gap)
        costs, duals = self._at.scratch
        factor = constants.FORCE_SHARE * self.system.topology.horizon
        self.scales.row_costs(self.system, self.cost, out=costs).mul_(rows.shares / factor)
        torch.mul(point.dual, sizes, out=duals).div_(costs)
        duals.clamp_max_(torch.div(point.slack, sizes, out=costs))
        return duals[rows.inequalities].amax(0)

    def residuals(self) -> Residuals:
        """Give the residuals of the point. A step must have been taken."""
        return residuals(self.system, self.scaling, self.point, self.system.costates)

    def select(self, samples: Tensor, system: System, scaling: Scaling) -> "Interior":
        """Give the state of some `samples`, which have that `system` and `scaling`."""
        return Interior(system, scaling, *select_samples((self._start, self._memory), samples))

    def step(
        self,
        is_running: Tensor | None,
        least_barrier: Tensor | None = None,
        has_waiting: bool = False,
        may_be_stuck: bool = True,
    ) -> None:
        """Step towards a solution, or else towards the point of the central path at `least_barrier`, `(batch,)`.

        `is_running` is `None` if all samples are. `has_waiting` says that the point of one that is not is still needed,
        and `may_be_stuck` that the last step of one that is may have been short.
        """
        self._memory.steps += 1
        self._factorise(least_barrier)
        predictor = self._predictor()
        target, weight = self._centring_target(predictor, least_barrier, may_be_stuck)
        longest = self._direction(target, weight)  # the corrector
        lengths = self._step_lengths(longest, predictor, is_running)
        self._update(lengths, is_running, has_waiting)

    def _factorise(self, least_barrier: Tensor | None) -> None:
        """Factorise the KKT system at the point, whose sizes are measured again at every other step."""
        memory = self._memory
        if memory.steps % 2 == 1 and memory.steps > 1:
            memory.scales = self._measure()
            self._regularise()
        tether = self._start.tether
        if tether is not None:
            tether = tether * (self.barrier if least_barrier is None else torch.maximum(self.barrier, least_barrier))
        self._kkt.factor(least_barrier is None and tether is None and not self._start.is_cautious, tether)
        self._kkt.find_descent()

    def _direction(self, target: Tensor | None = None, weight: Tensor | None = None) -> Tensor:
        """Find the predictor, or the corrector for a barrier `target`, and give its longest lengths, `(2, batch)`."""
        kkt = self._kkt
        kkt.pairs.aim(target, weight)
        kkt.load()
        if target is not None and self._start.tether is not None:
            self.system.backend.rhs_nodes.addcmul_(self._start.tether * target, self._at.nodes, value=-1)
        self.system.backend.solve(kkt.rhs)
        kkt.move_rows()
        return kkt.pairs.max_step()

    def _predictor(self) -> _Predictor:
        """Find the direction to a barrier of zero, and say how far it can be followed."""
        both_lengths = self._direction().clamp_max_(1).sum(0)
        shortfall = torch.sub(self._one, both_lengths, alpha=0.5)
        weight = both_lengths.mul_(constants.CORRECTOR_WEIGHT / 2).clamp_max_(1)
        return _Predictor(shortfall, weight)

    def _centring_target(
        self, predictor: _Predictor, least_barrier: Tensor | None, may_be_stuck: bool
    ) -> tuple[Tensor, Tensor]:
        """Give the corrector's barrier, by Mehrotra's rule, and the weight of its second-order term, `(batch,)`."""
        steps = self._memory.steps
        centring = predictor.shortfall.pow(3).clamp_min_(self._limits.least_centring)
        if may_be_stuck and steps > 1 and self._start.may_recentre:
            is_stuck = (self.length < constants.SHORT_STEP) & (self.unmet() > constants.SHORT_STEP * self.gap)
            centring.masked_fill_(is_stuck, constants.RECENTRING)
        target = centring.mul_(self.barrier)
        weight = predictor.weight
        if self.system.rows.curved and steps % 2 == 0:
            only_centres = self.gap <= constants.CENTRING_GAP[self.gap.dtype] * self.cost
            target = torch.where(only_centres, self.barrier, target)
            weight = weight * ~only_centres
        if least_barrier is not None:
            weight = weight * (target > least_barrier)
            target = torch.maximum(target, least_barrier)
        return target, weight

    def _step_lengths(self, longest: Tensor, predictor: _Predictor, is_running: Tensor | None) -> Tensor:
        """Give the minimiser's and the maximiser's lengths, `(2, batch)`. This overwrites `longest` and `predictor`."""
        margin = predictor.shortfall.mul_(constants.BOUNDARY_MARGIN).clamp_(*self._limits.margins)
        lengths = longest.addcmul_(longest, margin, value=-1).clamp_max_(1)
        return lengths if is_running is None else torch.where(is_running, lengths, 0)

    def _update(self, lengths: Tensor, is_running: Tensor | None, has_waiting: bool) -> None:
        """Move the point along the corrector by `lengths`, `(2, batch)`, and find its gap and cost."""
        kkt = self._kkt
        at = self._at
        self._memory.length = lengths.amin(0)
        minimiser, maximiser = lengths.unbind()
        if has_waiting:  # a length of zero would not keep a sample where it is if its step had overflowed
            for part in (self.system.backend.rhs, *kkt.pairs.step_parts()):
                part.nan_to_num_(0, 0, 0)
        at.z.addcmul_(kkt.z_step, minimiser)
        if self.system.form.risk_sets:
            at.mass.addcmul_(kkt.mass_step, maximiser)
            kkt.risk_variables.addcmul_(kkt.risk_step, maximiser)
        if self._memory.steps % constants.DEFECT_STEPS == 0:
            correction = self.system.backend.rollout(*self.system.defects(self.point.primal))
            self.point.primal += correction if is_running is None else correction.masked_fill_(~is_running, 0)
        kkt.pairs.advance((minimiser, maximiser))
        at.evaluate()
        self._summarise()

    def walk_to(
        self, barrier: Tensor, chosen: Tensor, accuracy: float, off_path: float, max_steps: int
    ) -> tuple[Point, Tensor]:
        """Step the `chosen` samples to the central path at `barrier`, both `(batch,)`, and give those that arrive.

        One has arrived when a whole step moves it by less than `accuracy`, and its gap is within the share `off_path`
        of the path's. The others' points are not to be used.
        """
        central = self.point
        is_walking = chosen
        has_arrived = torch.zeros_like(chosen)
        for _ in range(max_steps):
            before = self._at.z.clone()
            self.step(is_walking, barrier)
            move = before.sub_(self._at.z).abs_().amax(0).div_(self.scales.variables).amax(0)
            error = move.add_(1 - self.length)
            is_on_path = (self.gap == 0) | ((self.barrier / barrier - 1).abs_() <= off_path)
            is_there = is_walking & (error <= accuracy) & is_on_path
            central = self.point.where(is_there, central)
            has_arrived = has_arrived | is_there
            is_walking = is_walking & ~is_there & error.isfinite()
            if not is_walking.any():  # the host waits for the device here
                break
        return central, has_arrived
