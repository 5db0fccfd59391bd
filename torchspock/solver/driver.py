"""The solve of a batch: which samples take which kind of step, and in which order.

Whatever produced a point, it is a solution only if the residual of the Chambolle-Pock operator there is small.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchspock.settings import Settings
from torchspock.solver import auxiliary
from torchspock.solver.anderson import Anderson
from torchspock.solver.deadline import Deadline
from torchspock.solver.farkas import infeasibility_margin
from torchspock.solver.interior import Strategy
from torchspock.solver.ledger import Group, Ledger, Outcome
from torchspock.solver.metric import Metric
from torchspock.solver.newton import Run, newton_steps
from torchspock.solver.operator import ChambollePock
from torchspock.solver.scaling import Gauge
from torchspock.solver.start import Start, cold_start, first_order_start, resumed
from torchspock.solver.supermann import supermann
from torchspock.solver.system import Point, System
from torchspock.solver.warm import follow, on_dynamics, warm_start
from torchspock.status import Status

Earlier = tuple[Point, Tensor]
"""The point of an earlier solve, and the samples that it solved."""

_WARM_STEPS, _COLD_STEPS, _CAUTIOUS_STEPS, _FURTHER_STEPS, _DIAGNOSIS_STEPS = 30, 100, 120, 8, 50
# First-order steps run in epochs of a growing number of calls. Each fits its metric anew, without the finished samples.
_FIRST_EPOCH, _EPOCH_GROWTH, _CALLS_BEFORE_DIAGNOSIS = 8.0, 1.12, 1000
# Constraints that cannot be met within this share of the default tolerance are infeasible.
_RELAXATION = 0.03


def solve_batch(
    system: System, gauge: Gauge, status: Tensor, settings: Settings, deadline: Deadline, earlier: Earlier | None = None
) -> Outcome:
    """Solve the samples whose `status` is `MAX_ITERATIONS`."""
    ledger = Ledger(system, gauge, status, settings, deadline)
    if settings.directions == "newton":
        _solve_by_newton(ledger, system, earlier)
    else:
        if group := ledger.open_group(None if earlier is None else ~earlier[1]):
            _begin(ledger, group, first_order_start(group.system, group.gauge))
        if earlier is not None and (group := ledger.open_group(earlier[1])):
            point = group.of(earlier[0])
            _begin(ledger, group, replace(point, primal=follow(group.system, group.gauge, point)[0]))
        _solve_by_epochs(ledger, is_diagnosed=False)
    if deadline.has_passed():
        ledger.outcome.status.masked_fill_(ledger.is_open(), Status.TIME_LIMIT)
    return ledger.outcome


def _solve_by_newton(ledger: Ledger, system: System, earlier: Earlier | None) -> None:
    """Each attempt is for the samples that those before it have left."""
    tolerance, form = ledger.settings.tolerance, system.form
    if earlier is not None:
        point, is_usable = earlier
        has_same_root = (system.layout.nodes(point.primal)[0, 1 : 1 + len(form.root)] == form.root).all(0)
        if group := ledger.open_group(is_usable & has_same_root):
            # Defects that are each within the tolerance would add up over the horizon.
            same = group.of(point)
            _judge(ledger, group, replace(same, primal=on_dynamics(group.system, group.gauge, same)[0]))
        if group := ledger.open_group(is_usable):
            start = warm_start(group.system, group.gauge, group.of(point))
            _newton(ledger, group, start, Strategy(tolerance, _WARM_STEPS, first_relief=_WARM_STEPS // 2), is_usable)
    if not (group := ledger.open_group()):
        return
    _newton(ledger, group, cold_start(group.system, group.gauge), Strategy(tolerance, _COLD_STEPS))
    if not (group := ledger.open_group()):
        return
    _diagnose(ledger, group)
    if group := ledger.open_group():
        amount = _RELAXATION * min(tolerance, ledger.settings.default_tolerance)
        relaxed = auxiliary.relaxed_problem(group.system, group.gauge, amount)
        strategy = Strategy(0.1 * tolerance, _CAUTIOUS_STEPS, is_cautious=True)
        run = _run(
            ledger, group, relaxed, group.gauge, cold_start(relaxed, group.gauge, 1e3, relaxed.rows.shares), strategy
        )
        ledger.conclude(group, run.infeasibility > 0, Status.INFEASIBLE)
        _judge(ledger, group, run.point)
    if group := ledger.open_group(~(ledger.outcome.residual < 1e-2)):
        _begin(ledger, group, first_order_start(group.system, group.gauge))
    _solve_by_epochs(ledger, is_diagnosed=True)


def _run(ledger: Ledger, group: Group, system: System, gauge: Gauge, start: Start, strategy: Strategy) -> Run:
    run = newton_steps(system, gauge, start, strategy, ledger.allowance(group), ledger.deadline)
    ledger.spend(group, iterations=run.steps)
    return run


def _refuse_infeasible(ledger: Ledger, group: Group, margin: Tensor) -> None:
    settings = ledger.settings
    ledger.conclude(
        group, margin > _RELAXATION * min(settings.tolerance, settings.default_tolerance), Status.INFEASIBLE
    )


def _newton(ledger: Ledger, group: Group, start: Start, strategy: Strategy, chosen: Tensor | bool = True) -> None:
    run = _run(ledger, group, group.system, group.gauge, start, strategy)
    _refuse_infeasible(ledger, group, run.infeasibility)
    _judge(ledger, group, run.point)
    # The steps' own estimate of their error is sometimes too kind.
    if near := ledger.open_group((ledger.outcome.residual < strategy.tolerance**0.5) & chosen):
        start = resumed(near.system, near.gauge, ledger.outcome.point.select(near.samples))
        strategy = Strategy(0.03 * strategy.tolerance, _FURTHER_STEPS)
        _judge(ledger, near, _run(ledger, near, near.system, near.gauge, start, strategy).point)


def _judge(ledger: Ledger, group: Group, point: Point) -> None:
    """Move to `point`, as a blind step of SuperMann does, and measure the operator's residual there."""
    system = group.system
    costs = system.costs(point.primal)
    scales = group.gauge.measure(system, point.primal, costs.totals()[1])
    operator = ChambollePock(system, point, costs, Metric(system, point, scales))
    error = operator.error_at_anchor().clamp_min_(system.dynamics_error(point.primal, scales.variables))
    ledger.spend(group, calls=1)
    ledger.record(group, point, system.value(point, costs, operator.values), error)


def _diagnose(ledger: Ledger, group: Group) -> None:
    """Look for a proof that the samples are infeasible or unbounded."""

    def solve(system: System, gauge: Gauge) -> Run:
        strategy = Strategy(ledger.settings.default_tolerance, _DIAGNOSIS_STEPS)
        return _run(ledger, group, system, gauge, cold_start(system, gauge), strategy)

    feasibility = auxiliary.feasibility_problem(group.system, group.gauge)
    nearest = solve(feasibility, Gauge.of(feasibility))
    _refuse_infeasible(ledger, group, nearest.infeasibility)
    is_suspect = nearest.has_converged & auxiliary.may_be_unbounded(group.system, group.gauge)
    if is_suspect.any():
        rays, gauge = auxiliary.ray_problem(group.system, group.gauge)
        ray = solve(rays, gauge)
        found, is_suspect = ray.point.primal, is_suspect & ray.has_converged
        descends = partial(auxiliary.is_descent_ray, group.system, group.gauge, rays, found)
        is_unbounded = is_suspect & descends(found)
        if rays.form.risk_sets and (is_suspect & ~is_unbounded).any():
            is_unbounded |= is_suspect & descends(solve(auxiliary.flattening_problem(rays, found), gauge).point.primal)
        ledger.conclude(group, is_unbounded, Status.UNBOUNDED)


def _begin(ledger: Ledger, group: Group, point: Point) -> None:
    """Set the point that first-order steps start from."""
    ledger.record(
        group, point, group.system.costs(point.primal).totals()[0], torch.full_like(group.gauge.cost, torch.inf)
    )


def _solve_by_epochs(ledger: Ledger, is_diagnosed: bool) -> None:
    length, spent = _FIRST_EPOCH, 0
    while group := ledger.open_group():
        _epoch(ledger, group, round(length), is_first=spent == 0)
        spent, length = spent + round(length), length * _EPOCH_GROWTH
        if not is_diagnosed:
            is_falling = ledger.outcome.value[group.samples] < -1e6 * group.gauge.cost
            if (spent >= _CALLS_BEFORE_DIAGNOSIS or is_falling.any()) and (group := ledger.open_group()):
                _diagnose(ledger, group)
                is_diagnosed = True


def _epoch(ledger: Ledger, group: Group, max_calls: int, is_first: bool) -> None:
    """SuperMann from the recorded point, in a metric fitted to it."""
    system, settings, anchor = group.system, ledger.settings, group.of(ledger.outcome.point)
    costs = system.costs(anchor.primal)
    scales = group.gauge.measure(system, anchor.primal, costs.totals()[1])
    metric = Metric(system, anchor, scales)
    operator = ChambollePock(system, anchor, costs, metric.sharpened() if settings.precondition else metric.euclidean())
    state = operator.start()
    directions = None if settings.directions == "none" else Anderson(state, settings.memory)
    progress = supermann(
        operator, state, directions, settings.tolerance, ledger.allowance(group), max_calls, ledger.deadline
    )
    # A later epoch that only confirms its start must use up something too, or it could repeat for ever.
    ledger.spend(group, progress.iterations.clamp_min(int(not is_first)), progress.calls)

    point = operator.point(progress.state, progress.evaluation.residual)
    costs, values = system.costs(point.primal), system.rows.values(point.primal)
    reached = group.gauge.measure(system, point.primal, costs.totals()[1])
    if settings.directions == "newton":  # its gradient is taken at this very point, with nothing in the paraboloids
        _judge(ledger, group, point)
    else:
        # The residual was measured against the anchor's sizes, which must not have flattered it.
        flattery = torch.maximum(scales.cost / reached.cost, (scales.variables / reached.variables).amax(0))
        error = progress.evaluation.error * (flattery / 2).clamp_min_(1)
        error.clamp_min_(system.dynamics_error(point.primal, reached.variables))
        ledger.record(group, point, system.value(point, costs, values), error)
    _refuse_infeasible(ledger, group, infeasibility_margin(system, group.gauge, point, values, reached))
    ledger.conclude(group, ~progress.evaluation.error.isfinite(), Status.NUMERICAL_ERROR)
