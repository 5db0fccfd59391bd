"""Predictor-corrector steps on the saddle problem: the source of the "newton" direction."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.solver.budget import Deadline, empty_like, put_samples
from torchspock.solver.complementarity import degree
from torchspock.solver.costs import Costs
from torchspock.solver.farkas import infeasibility_margin
from torchspock.solver.kkt import _E, KKT, Regularisation
from torchspock.solver.scaling import Gauge, Scales
from torchspock.solver.system import Point, System
from torchspock.standard_form import select_samples

# Rebuilding the system without the finished samples pays once they hold this many numbers.
_WORTH_DROPPING = 30_000
_PATIENCE = 6
DEBUG = _E("DEBUG", 0)


@dataclass(frozen=True)
class Strategy:
    tolerance: float
    max_steps: int
    is_cautious: bool = False
    """Shorter steps that stay nearer the central path."""
    barrier: Tensor | None = None
    """If given, find the point of the central path with this weight, `(batch,)`, rather than a solution."""


@dataclass
class Run:
    """Where the steps ended for each sample. Only the operator's residual says whether that is a solution."""

    point: Point
    steps: Tensor
    has_converged: Tensor
    is_infeasible: Tensor
    """Whether the duals prove that the constraints cannot be met."""


class _Iteration:
    """The interior state of the samples that are still in the batch."""

    def __init__(self, system: System, gauge: Gauge, point: Point, strategy: Strategy, barrier: Tensor | None) -> None:
        self.system, self.gauge, self.point, self.strategy, self.barrier = system, gauge, point, strategy, barrier
        self.kkt = KKT(system, point, Regularisation.suited_to(point.primal.dtype))
        self.degree = degree(system)
        self._descent = torch.empty_like(point.primal)
        self._descent_nodes = system.layout.nodes(self._descent)
        self.is_centring = torch.zeros_like(gauge.cost, dtype=torch.bool)
        self._misalignment = torch.zeros_like(gauge.cost)
        self._least_error, self._idle_steps = torch.ones_like(gauge.cost), torch.zeros_like(gauge.cost)
        self.length = torch.ones_like(gauge.cost)
        self._input_columns = slice(1 + system.form.num_states, None)

    def evaluate(self, rescale: bool) -> None:
        self.costs: Costs = self.system.costs(self.point.primal)
        self.system.rows.values(self.point.primal, self.kkt.pairs.state.values)
        self.gap = self.kkt.pairs.gap()
        self.cost_size = self.gauge.floored(self.costs.totals()[1])
        if rescale:
            self.scales: Scales = self.gauge.measure(self.system, self.point.primal, self.cost_size + self.gap)
            self.kkt.rescale(self.scales)

    def _direction(self, target: Tensor | None = None, damping: Tensor | None = None) -> tuple[Tensor, Tensor]:
        rows, riccati, pairs = self.system.rows, self.system.riccati, self.kkt.pairs
        rows.add_gradient(riccati.rhs.copy_(self._descent), pairs.aim(target, damping), -1)
        step = riccati.solve()
        rows.add(pairs.state.shifted, step)
        return step, pairs.max_step()

    def step(self, is_running: Tensor) -> None:
        self.kkt.factor(self.costs, rest_faint_nodes=self.barrier is None)
        self._descent.zero_()
        self.costs.add_gradient(self._descent_nodes, -1)
        _, reach = self._direction()
        reach = reach.clamp_max_(1)
        weight = self.gap / self.degree
        centring = (1 - reach).pow_(_E("SP", 3)).clamp_min_(0.1 if self.strategy.is_cautious else _E("SMIN", 1e-3))
        target, damping = centring * weight, reach
        # A jammed sample needs far larger duals, as at the edge of feasibility, and so a larger barrier first.
        target = torch.where(self.length < _E("UPL", 0.1), weight * _E("UP", 10), target)
        if self.system.rows.curved:
            # Closer than this, a point's distance from a curved boundary is rounding error.
            least = (_E("LEAST", 2) * torch.finfo(weight.dtype).eps) * self.cost_size
            target = torch.where(self.is_centring, weight, torch.maximum(target, least))
            damping = damping * ~self.is_centring
        if self.barrier is not None:
            damping = torch.where(target > self.barrier, reach, 0)
            target = torch.maximum(target, self.barrier)
        if _E("SO", 0):
            self.costs.add_second_order(self._descent_nodes, self.system.riccati.rhs_nodes, -damping.pow(_E("SO", 0)))
        step, reach = self._direction(target, damping)
        fraction = 0.9 if self.strategy.is_cautious else _E("FR", 0.99)
        self.length = torch.where(is_running, reach.mul_(fraction).clamp_max_(1), 0)
        self.point.primal.addcmul_(step, self.length)
        self.kkt.pairs.advance(self.length)
        self._previous_gap = self.gap

    def error(self) -> Tensor:
        """An estimate of the relative distance to the solution, `(batch,)`, after a step and an evaluation."""
        state, sizes = self.kkt.pairs.state, self.scales.rows
        relevance = (self.kkt.nodes[:, :1] / self.system.nominal).clamp_max_(1)
        inputs = self.system.riccati.rhs_nodes[:, self._input_columns]
        moved = (inputs * relevance).abs_().amax(0).div_(self.scales.variables[self.system.form.num_states :]).amax(0)
        if self.barrier is not None:
            off_path = (self.gap / (self.degree * self.barrier) - 1).abs_() if self.gap.any() else 0 * moved
            return moved.add_(1 - self.length).add_(off_path)
        # Near a degenerate solution the distance shrinks only as the root of the gap does.
        contraction = (
            (self.gap / self._previous_gap).nan_to_num_(0).sqrt_().clamp_min_(moved).clamp_min_(1 - self.length)
        )
        error = torch.maximum(_E("EM", 0.1) * moved * contraction.clamp_max_(1), self.gap / self.cost_size)
        if len(sizes):
            error.clamp_min_((state.values - state.slack).abs_().div_(sizes).amax(0))
        if inequalities := self.kkt.pairs.inequalities:
            part, sizes = inequalities.state, sizes[self.system.rows.inequalities]
            undecided = torch.minimum(part.slack / sizes, (part.dual * sizes).div_(part.shares).div_(self.cost_size))
            error.clamp_min_(_E("EU", 2) * undecided.amax(0))
        return error.clamp_min_(2 * self._align_cones()) if self.system.rows.curved else error

    def has_stalled(self, error: Tensor, is_close: Tensor) -> Tensor:
        """Whether the error has stopped falling near a solution, as it does at the limit of the precision."""
        has_fallen = is_close & (error < 0.7 * self._least_error)
        self._least_error = torch.where(has_fallen, error, self._least_error)
        self._idle_steps = torch.where(has_fallen, 0, self._idle_steps + is_close)
        return self._idle_steps > _PATIENCE

    def _align_cones(self) -> Tensor:
        """How far the curved pairs are from complementary, `(batch,)`, and whether the next step should only centre.

        Off the central path a pair's rays differ by the root of the gap. On it they differ by the gap itself.
        """
        state, error = self.kkt.pairs.state, torch.zeros_like(self.gap)
        stage_cost = self.cost_size / self.system.topology.horizon
        for block, cone in self.system.rows.curved:
            size, dual = block.cones(self.scales.rows)[:, :1], block.cones(state.dual)
            dual_size = dual.abs().amax(1, keepdim=True) + block.cones(state.shares)[:, :1] * stage_cost / size
            slack = block.cones(state.slack) / size
            error.clamp_min_((slack - cone.project(slack - dual / dual_size)).abs_().amax((0, 1)))
        tolerance = self.strategy.tolerance
        is_helping = ~self.is_centring | (error < 0.5 * self._misalignment)
        is_small = self.gap <= max(_E("CG", 0.03) * tolerance, torch.finfo(error.dtype).eps ** 0.7) * self.cost_size
        self.is_centring, self._misalignment = is_helping & is_small & (2 * error > tolerance), error
        return error

    def select(self, samples: Tensor) -> "_Iteration":
        gauge, point, barrier = select_samples((self.gauge, self.point, self.barrier), samples)
        kept = _Iteration(self.system.select(samples), gauge, point, self.strategy, barrier)
        kept.evaluate(rescale=False)
        kept.scales = select_samples(self.scales, samples)
        kept.kkt.rescale(kept.scales)
        kept.is_centring, kept._misalignment = self.is_centring[samples], self._misalignment[samples]
        kept._least_error, kept._idle_steps = self._least_error[samples], self._idle_steps[samples]
        kept.length = self.length[samples]
        return kept


def newton_steps(
    system: System, gauge: Gauge, start: Point, strategy: Strategy, allowance: Tensor, deadline: Deadline
) -> Run:
    """Step from `start`, which is overwritten, until each sample converges, breaks down or has used its `allowance`."""
    tolerance, rounding = strategy.tolerance, torch.finfo(start.primal.dtype).eps
    allowance = allowance.clamp_max(strategy.max_steps)
    is_running = torch.ones_like(allowance, dtype=torch.bool)
    run = Run(empty_like(start), torch.zeros_like(allowance), ~is_running, ~is_running)
    samples = torch.arange(len(allowance), device=allowance.device)
    iteration = _Iteration(system, gauge, start, strategy, strategy.barrier)
    iteration.evaluate(rescale=True)
    for steps in range(1, strategy.max_steps + 1):
        iteration.step(is_running)
        iteration.evaluate(rescale=steps % 2 == 0)
        relative_gap = iteration.gap / iteration.cost_size
        is_close = is_running if strategy.barrier is not None else is_running & (relative_gap <= tolerance)
        is_over = ~relative_gap.isfinite() | (allowance <= steps)
        is_blocked = is_running & (iteration.length < 0.5)
        flags = torch.stack([is_close, is_running & is_over, is_blocked]).any(1)
        any_close, any_over, any_blocked = flags.tolist()  # the host waits for the device here
        if DEBUG:
            print(
                steps,
                len(samples),
                int(is_running.sum()),
                "len %.3f gap %.1e cost %.3e err %.1e"
                % (iteration.length[0], relative_gap[0], iteration.cost_size[0], 0),
            )
        is_late = deadline.has_passed()
        should_certify = any_blocked and steps >= 4 and steps % 2 == 0
        if not (any_close or any_over or is_late or should_certify):
            continue

        has_converged, margin = torch.zeros_like(is_running), torch.zeros_like(relative_gap)
        if any_close:
            error = iteration.error()
            has_converged = is_close & (error <= tolerance)
            is_over |= iteration.has_stalled(error, is_close)
            is_over |= (relative_gap < rounding**1.25) & (iteration.gap > 0)
        if should_certify:
            values = iteration.kkt.pairs.state.values
            margin = infeasibility_margin(iteration.system, iteration.gauge, iteration.point, values, iteration.scales)
        has_ended = is_running & (has_converged | is_over | (margin > 0) | is_late)
        ended = has_ended.nonzero()[:, 0]
        if len(ended) == 0:
            continue
        where = samples[ended]
        put_samples(run.point, where, iteration.point.select(ended))
        run.steps[where], run.has_converged[where], run.is_infeasible[where] = (
            steps,
            has_converged[ended],
            margin[ended] > 0,
        )
        is_running = is_running & ~has_ended
        running = is_running.nonzero()[:, 0]
        if len(running) == 0:
            break
        dropped = len(samples) - len(running)
        if (
            dropped >= _E("DROP", 0.4) * len(samples)
            and dropped * (len(start.primal) + len(start.slack)) > _WORTH_DROPPING
        ):
            iteration = iteration.select(running)
            samples, allowance, is_running = samples[running], allowance[running], is_running[running]
    return run
