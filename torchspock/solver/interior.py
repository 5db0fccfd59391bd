"""One predictor-corrector step on the saddle problem, and an estimate of the error that it leaves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.solver.complementarity import degree
from torchspock.solver.costs import Costs
from torchspock.solver.kkt import KKT
from torchspock.solver.scaling import Gauge, Scales
from torchspock.solver.start import Start
from torchspock.solver.system import System
from torchspock.standard_form import select_samples

# A step shorter than this is jammed, and the next one raises the barrier by the factor beside it.
_JAMMED, _RELIEF = 0.1, 10.0
# More of the second-order term is quicker, but can cycle. So after these first steps it only follows a long step.
_BOLD_STEPS = 12
# How many steps near a solution may fail to lower the error.
_PATIENCE = 6
# The least centring, and the least and greatest share of the way to the boundary that a step leaves.
_LINEAR_LIMITS = {torch.float64: (1e-5, 1e-4, 1e-2), torch.float32: (1e-3, 1e-2, 1e-2)}
_CURVED_LIMITS, _CAUTIOUS_LIMITS = (0.02, 0.025, 0.025), (0.1, 0.1, 0.1)


@dataclass(frozen=True)
class Strategy:
    tolerance: float
    max_steps: int
    is_cautious: bool = False
    """Shorter steps that stay nearer the central path."""
    barrier: Tensor | None = None
    """If given, find the point of the central path with this weight, `(batch,)`, rather than a solution."""
    first_relief: int = 1
    """The first step that may raise the barrier after a jam. A warm start's first steps are short, and recover."""


@dataclass
class _History:
    """What each sample remembers of its steps. A plain field is `(batch,)`."""

    length: Tensor
    infeasibility: Tensor
    """The largest relative difference between a row and its slack, which a step shrinks by its own length."""
    is_centring: Tensor
    misalignment: Tensor
    least_error: Tensor
    idle_steps: Tensor
    first_steps: tuple[Tensor, Tensor]
    """The magnitudes of the last two steps of the first input, each `(inputs, batch)`."""


class Interior:
    """The interior state of a batch. Steps change `point` in place."""

    def __init__(
        self,
        system: System,
        gauge: Gauge,
        start: Start,
        strategy: Strategy,
        known: tuple[Scales, _History] | None = None,
    ) -> None:
        point, self._targets = start
        self.system, self.gauge, self.point, self._strategy = system, gauge, point, strategy
        self._kkt = KKT(system, point, self._targets)
        self._degree = degree(system, self._targets)
        self._descent = torch.empty_like(point.primal)
        self._descent_nodes = system.layout.nodes(self._descent)
        self.values = self._kkt.pairs.state.values
        self._evaluate()
        self.scales, self.history = known or self._begin()
        self._kkt.rescale(self.scales)
        if strategy.is_cautious or system.rows.curved:
            self._limits = _CAUTIOUS_LIMITS if strategy.is_cautious else _CURVED_LIMITS
        else:
            self._limits = _LINEAR_LIMITS[point.primal.dtype]

    def _begin(self) -> tuple[Scales, _History]:
        scales, ones, zeros = self._measure(), torch.ones_like(self.gap), torch.zeros_like(self.gap)
        mismatch = (self.values - self.point.slack).abs_().div_(scales.rows)
        infeasibility, sizes = (
            mismatch.amax(0) if len(mismatch) else zeros,
            scales.variables[self.system.form.num_states :],
        )
        return scales, _History(ones, infeasibility, zeros.bool(), zeros, ones, zeros, (sizes, sizes))

    def _measure(self) -> Scales:
        return self.gauge.measure(self.system, self.point.primal, self.cost_size + self.gap)

    def _evaluate(self) -> None:
        self._costs: Costs = self.system.costs(self.point.primal)
        self.system.rows.values(self.point.primal, self.values)
        self.gap = self._kkt.pairs.gap()
        self.cost_size = self.gauge.floored(self._costs.totals()[1])

    def select(self, samples: Tensor) -> "Interior":
        parts = self.gauge, self._strategy, self._targets, (self.scales, self.history)
        gauge, strategy, targets, known = select_samples(parts, samples)
        return Interior(self.system.select(samples), gauge, Start(self.point.select(samples), targets), strategy, known)

    def _direction(self, target: Tensor | None = None, damping: Tensor | None = None) -> tuple[Tensor, Tensor]:
        rows, riccati, pairs = self.system.rows, self.system.riccati, self._kkt.pairs
        rows.add_gradient(riccati.rhs.copy_(self._descent), pairs.aim(target, damping), -1)
        step = riccati.solve()
        rows.add(pairs.state.shifted, step)
        return step, pairs.max_step()

    def _aim(self, reach: Tensor, number: int) -> tuple[Tensor, Tensor]:
        """The corrector's barrier weight, and how much of the second-order term it takes, after Mehrotra."""
        history, barrier, weight = self.history, self._strategy.barrier, self.gap / self._degree
        centring = (1 - reach).pow_(3).clamp_min_(self._limits[0])
        if number >= self._strategy.first_relief:
            # At the edge of feasibility the duals must grow by decades, which a falling barrier does not let them.
            centring.masked_fill_(history.length < _JAMMED, _RELIEF)
        target = centring.mul_(weight)
        if barrier is not None:
            return torch.maximum(target, barrier), torch.where(target > barrier, reach, 0)
        if not self.system.rows.curved:
            bold = (2 * reach).clamp_max_(1)
            return target, bold if number <= _BOLD_STEPS else torch.where(history.length > 0.5, bold, reach)
        # Below this weight, a point's distance from a curved boundary is rounding error.
        target.clamp_min_(2 * torch.finfo(weight.dtype).eps * self.cost_size)
        return torch.where(history.is_centring, weight, target), reach * ~history.is_centring

    def step(self, number: int, is_running: Tensor, has_waiting: bool) -> None:
        """Take step `number`, counted from 1, for the samples that are running. `has_waiting` says if any is not."""
        history = self.history
        if number % 2 == 1 and number > 1:
            if number < 6 or number % 4 == 1:
                self.scales = self._measure()
            self._kkt.rescale(self.scales)
        self._kkt.factor(self._costs, rest_faint_nodes=self._strategy.barrier is None)
        self._descent.zero_()
        self._costs.add_gradient(self._descent_nodes, -1)
        predicted = self._direction()[1].clamp_max_(1)
        step, reach = self._direction(*self._aim(predicted, number))
        # The nearer the predictor came to a solution, the nearer the step may go to the boundary.
        margin = (1 - predicted).mul_(0.01).clamp_(*self._limits[1:])
        history.length = torch.where(is_running, reach.addcmul_(reach, margin, value=-1).clamp_max_(1), 0)
        history.infeasibility = history.infeasibility * (1 - history.length)
        if has_waiting:
            # A length of zero would not keep a sample where it is if its step had overflowed.
            step.nan_to_num_(0, 0, 0)
            self._kkt.pairs.make_step_finite()
        self.point.primal.addcmul_(step, history.length)
        first = self.system.riccati.rhs_nodes[0, 1 + self.system.form.num_states :]
        history.first_steps = history.first_steps[1], first.abs()
        self._kkt.pairs.advance(history.length)
        self._previous_gap = self.gap
        self._evaluate()

    def is_close(self, relative_gap: Tensor) -> Tensor:
        """Whether the gap is near enough to its goal for `error` to be worth finding."""
        barrier = self._strategy.barrier
        return (
            relative_gap <= self._strategy.tolerance if barrier is None else self.gap <= 1.01 * barrier * self._degree
        )

    def error(self) -> Tensor:
        """An estimate of the relative distance to the solution after a step, `(batch,)`.

        It errs on the high side, since a point that the operator rejects costs a batch more than several steps do.
        """
        system, history, num_states = self.system, self.history, self.system.form.num_states
        relevance = (self._kkt.nodes[:, :1] / system.nominal).clamp_max_(1)
        inputs = system.riccati.rhs_nodes[:, 1 + num_states :]
        moved = (inputs * relevance).abs_().amax(0).div_(self.scales.variables[num_states:]).amax(0)
        if (barrier := self._strategy.barrier) is not None:
            off_path = torch.where(self.gap > 0, self.gap / (self._degree * barrier) - 1, 0).abs_()
            return moved.add_(1 - history.length).add_(off_path)
        # Near a degenerate solution the distance shrinks only as the root of the gap does.
        contraction = (self.gap / self._previous_gap).nan_to_num_(0).abs_().sqrt_().clamp_min_(1 - history.length)
        error = contraction.clamp_min_(moved).clamp_max_(1).mul_(moved).mul_(0.5)
        error.clamp_min_(self.gap / self.cost_size).clamp_min_(history.infeasibility)
        # While the barrier outweighs the cost along some direction, the steps along it are tiny, and grow.
        before, latest = history.first_steps
        least = 1e-3 * self._strategy.tolerance * self.scales.variables[num_states:]
        is_waking = (latest > torch.maximum(10 * before, least)).any(0)
        error.clamp_min_(is_waking * (2 * self._strategy.tolerance))
        if inequalities := self._kkt.pairs.inequalities:
            span = system.rows.inequalities
            error.clamp_min_(
                6
                * inequalities.indecision(self.scales.rows[span], system.rows.shares[span], self.scales.row_costs[span])
            )
        return error.clamp_min_(2 * self._align_cones()) if system.rows.curved else error

    def has_stalled(self, error: Tensor, is_close: Tensor) -> Tensor:
        """Whether the error has stopped falling near a solution, as it does at the limit of the precision."""
        history = self.history
        has_fallen = is_close & (error < 0.7 * history.least_error)
        history.least_error = torch.where(has_fallen, error, history.least_error)
        history.idle_steps = torch.where(has_fallen, 0, history.idle_steps + is_close)
        return history.idle_steps > _PATIENCE

    def _align_cones(self) -> Tensor:
        """How far the curved pairs are from complementary, `(batch,)`. Decides whether the next step only centres.

        Off the central path a pair's rays differ by the root of the gap. On it they differ by the gap itself.
        """
        state, history, error = self._kkt.pairs.state, self.history, torch.zeros_like(self.gap)
        stage_cost = self.cost_size / self.system.topology.horizon
        for block, cone in self.system.rows.curved:
            size, dual = block.cones(self.scales.rows)[:, :1], block.cones(state.dual)
            dual_size = (
                dual.abs().amax(1, keepdim=True) + block.cones(self.system.rows.shares)[:, :1] * stage_cost / size
            )
            slack = block.cones(state.slack) / size
            error.clamp_min_((slack - cone.project(slack - dual / dual_size)).abs_().amax((0, 1)))
        tolerance = self._strategy.tolerance
        is_helping = ~history.is_centring | (error < 0.5 * history.misalignment)
        is_small = self.gap <= max(0.03 * tolerance, torch.finfo(error.dtype).eps ** 0.7) * self.cost_size
        history.is_centring, history.misalignment = is_helping & is_small & (2 * error > tolerance), error
        return error
