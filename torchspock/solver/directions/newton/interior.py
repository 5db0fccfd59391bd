"""One predictor-corrector step of Mehrotra's method on the saddle problem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.cones import Nonnegative
from torchspock.solver.directions.newton import constants
from torchspock.solver.directions.newton.complementarity import degree
from torchspock.solver.directions.newton.kkt import KKT
from torchspock.solver.directions.newton.start import Start
from torchspock.solver.scaling import Scales, Scaling
from torchspock.solver.system import System
from torchspock.solver.termination import Residuals, cost_size, residuals
from torchspock.standard_form import select_samples


@dataclass
class _Memory:
    steps: int
    scales: Scales
    length: Tensor


class Interior:
    """The interior state of a batch. Steps change `point` in place. `gap`, `cost` and `length` are `(batch,)`."""

    def __init__(self, system: System, scaling: Scaling, start: Start, memory: _Memory | None = None) -> None:
        self.system, self.scaling, self.point, self._start = system, scaling, start.point, start
        self._kkt = KKT(system, self.point, start.targets, constants.CAUTIOUS_DUAL if start.is_cautious else 1)
        self._degree = degree(system, start.targets)
        self._descent = torch.empty_like(self.point.primal)
        self._values = self._kkt.pairs.state.values
        self._evaluate()
        self._memory = memory or _Memory(0, self._measure(), torch.ones_like(self.gap))
        self._kkt.rescale(self.scales)
        limits = constants.CURVED_STEPS if system.rows.curved else constants.LINEAR_STEPS[self.gap.dtype]
        self._limits = constants.CAUTIOUS_STEPS if start.is_cautious else limits

    @property
    def scales(self) -> Scales:
        return self._memory.scales

    @property
    def length(self) -> Tensor:
        """That of the last step."""
        return self._memory.length

    @property
    def barrier(self) -> Tensor:
        return self.gap / self._degree

    def _measure(self) -> Scales:
        return self.scaling.measure(self.system, self.point.primal, self.cost + self.gap)

    def _evaluate(self) -> None:
        self._costs = self.system.costs(self.point.primal)
        self.system.rows.values(self.point.primal, self._values)
        self.gap = self._kkt.pairs.gap()
        self.cost = cost_size(self.scaling, self._costs.totals()[1])

    def least_member(self) -> Tensor:
        """The largest relative `min(slack, dual)` of the inequalities, `(batch,)`: a cheap guess at the residual."""
        rows, point, scales = self.system.rows, self.point, self.scales
        largest, factor = torch.zeros_like(self.gap), constants.FORCE_SHARE * self.system.topology.horizon
        for block in rows.blocks:
            if isinstance(block.cone, Nonnegative):
                sizes, cost = block.view(scales.rows), torch.minimum(scales.block_cost(block), self.cost)
                duals = (block.view(point.dual) * sizes).div_(block.view(rows.shares)).mul_(factor / cost)
                largest.clamp_min_(duals.clamp_max_(block.view(point.slack) / sizes).amax((0, 1)))
        return largest

    def residuals(self) -> Residuals:
        """Those of the point, after a step."""
        return residuals(self.system, self.scaling, self.point, self.system.costates, self._costs)

    def select(self, samples: Tensor, system: System, scaling: Scaling) -> "Interior":
        """Some `samples`, which have that `system` and `scaling`."""
        return Interior(system, scaling, *select_samples((self._start, self._memory), samples))

    def _direction(self, target: Tensor | None = None, weight: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The predictor, or the corrector for a barrier `target`, and its longest lengths, `(2, batch)`."""
        rows, riccati, pairs = self.system.rows, self.system.riccati, self._kkt.pairs
        rows.add_gradient(riccati.rhs.copy_(self._descent), pairs.aim(target, weight), -1)
        step = riccati.solve()
        rows.add(pairs.state.shifted, step)
        return step, pairs.max_step()

    def _target(self, affine_length: Tensor) -> Tensor:
        """The corrector's barrier weight, by Mehrotra's rule."""
        centring = (1 - affine_length).pow_(3).clamp_min_(self._limits.least_centring)
        if self._memory.steps > 1 and self._start.may_recentre:
            unmet = (self.point.slack - self._values).mul_(self.point.dual).sum(0)
            is_stuck = (self.length < constants.SHORT_STEP) & (unmet > constants.SHORT_STEP * self.gap)
            centring.masked_fill_(is_stuck, constants.RECENTRING)
        return centring.mul_(self.barrier)

    def step(self, is_running: Tensor, least_barrier: Tensor | None = None, has_waiting: bool = False) -> None:
        """Step towards a solution, or else towards the point of the central path at `least_barrier`, `(batch,)`.

        `has_waiting` says that the point of some sample that is not running is still needed.
        """
        memory, layout = self._memory, self.system.layout
        memory.steps += 1
        if memory.steps % 2 == 1 and memory.steps > 1:
            memory.scales = self._measure()
            self._kkt.rescale(memory.scales)
        self._kkt.factor(self._costs, damp_weightless=least_barrier is None and not self._start.is_cautious)
        self._costs.add_gradient(layout.nodes(self._descent.zero_()), -1)
        affine_length = self._direction()[1].clamp_max_(1).mean(0)
        target, weight = self._target(affine_length), (constants.CORRECTOR_WEIGHT * affine_length).clamp_max_(1)
        if self.system.rows.curved and memory.steps % 2 == 0:
            is_centring = self.gap <= constants.CENTRING_GAP[self.gap.dtype] * self.cost
            target, weight = torch.where(is_centring, self.barrier, target), weight * ~is_centring
        if least_barrier is not None:
            target, weight = torch.maximum(target, least_barrier), weight * (target > least_barrier)
        step, longest = self._direction(target, weight)

        # The nearer the predictor came to a solution, the nearer the step may go to the boundary.
        margin = (1 - affine_length).mul_(0.01).clamp_(*self._limits.margins)
        lengths = torch.where(is_running, longest.addcmul_(longest, margin, value=-1).clamp_max_(1), 0)
        memory.length = lengths.amin(0)
        if has_waiting:  # a length of zero would not keep a sample where it is if its step had overflowed
            for part in (step, *self._kkt.pairs.step_parts()):
                part.nan_to_num_(0, 0, 0)
        z_step = layout.nodes(step)[:, 1:]
        layout.nodes(self.point.primal)[:, 1:].addcmul_(z_step, lengths[0])
        if self.system.form.risk_sets:
            z_step.zero_()
            self.point.primal.addcmul_(step, lengths[1])
        if memory.steps % constants.DEFECT_STEPS == 0:
            correction = self.system.riccati.rollout(*self.system.defects(self.point.primal))
            self.point.primal += correction.masked_fill_(~is_running, 0)
        self._kkt.pairs.advance(lengths)
        self._evaluate()
