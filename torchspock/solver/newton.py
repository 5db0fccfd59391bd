"""The loop of predictor-corrector steps whose result is the "newton" direction."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.solver.deadline import Deadline
from torchspock.solver.farkas import infeasibility_margin
from torchspock.solver.interior import Interior, Strategy
from torchspock.solver.scaling import Gauge
from torchspock.solver.start import Start
from torchspock.solver.system import Point, System

# Rebuilding the system without the finished samples pays once they are this share of it, and hold this many numbers.
_DROPPED_SHARE, _DROPPED_NUMBERS = 0.35, 30_000
# A margin below this share of the tolerance may be rounding, and proves nothing.
_LEAST_MARGIN = 1e-3


@dataclass
class Run:
    """Where the steps ended for each sample. Only the operator's residual says whether that is a solution."""

    point: Point
    steps: Tensor
    has_converged: Tensor
    infeasibility: Tensor
    """If positive, a lower bound on the relative violation of the constraints, which the duals prove."""


def newton_steps(
    system: System, gauge: Gauge, start: Start, strategy: Strategy, allowance: Tensor, deadline: Deadline
) -> Run:
    """Step from `start`, which is overwritten, until each sample converges, breaks down or has used its `allowance`."""
    point = start.point
    tolerance, rounding = strategy.tolerance, torch.finfo(point.primal.dtype).eps
    allowance = allowance.clamp_max(strategy.max_steps)
    is_running = torch.ones_like(allowance, dtype=torch.bool)
    run = Run(point, torch.zeros_like(allowance), ~is_running, torch.zeros_like(gauge.cost))
    samples = torch.arange(len(allowance), device=allowance.device)
    interior, has_waiting = Interior(system, gauge, start, strategy), False
    for steps in range(1, strategy.max_steps + 1):
        interior.step(steps, is_running, has_waiting)
        relative_gap = interior.gap / interior.cost_size
        is_close = is_running & interior.is_close(relative_gap)
        is_over = ~relative_gap.isfinite() | (allowance <= steps)
        is_blocked = is_running & (interior.history.length < 0.5)
        flags = torch.stack([is_close, is_running & is_over, is_blocked]).any(1)
        any_close, any_over, any_blocked = flags.tolist()  # the host waits for the device here
        is_late = deadline.has_passed()
        should_certify = any_blocked and steps >= 4 and steps % 2 == 0
        if not (any_close or any_over or is_late or should_certify):
            continue

        has_converged, margin = torch.zeros_like(is_running), torch.zeros_like(relative_gap)
        if any_close:
            error = interior.error()
            has_converged = is_close & (error <= tolerance)
            is_over |= interior.has_stalled(error, is_close) | ((relative_gap < rounding**1.25) & (interior.gap > 0))
        if should_certify:
            margin = infeasibility_margin(
                interior.system, interior.gauge, interior.point, interior.values, interior.scales
            )
            margin *= is_blocked & (margin > _LEAST_MARGIN * tolerance)
        has_ended = is_running & (has_converged | is_over | (margin > 0) | is_late)
        ended = has_ended.nonzero()[:, 0]
        if len(ended) == 0:
            continue
        where = samples[ended]
        run.steps[where], run.has_converged[where], run.infeasibility[where] = (
            steps,
            has_converged[ended],
            margin[ended],
        )
        is_running, has_waiting = is_running & ~has_ended, True
        running = is_running.nonzero()[:, 0]
        dropped = len(samples) - len(running)
        is_worth_it = dropped * (len(point.primal) + len(point.slack)) > _DROPPED_NUMBERS
        if len(running) == 0 or (dropped >= _DROPPED_SHARE * len(samples) and is_worth_it):
            if interior.point is not point:
                point.put(samples, interior.point)
            if len(running) == 0:
                break
            interior, has_waiting = interior.select(running), False
            samples, allowance, is_running = samples[running], allowance[running], is_running[running]
    return run
