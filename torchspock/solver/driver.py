"""The solve of a batch: which samples take which kind of step, in which order, and how each ends.

Whatever produced a point, it is a solution only if the residual of the Chambolle-Pock operator there is small.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchspock.settings import Settings
from torchspock.solver import certificates
from torchspock.solver.anderson import Anderson
from torchspock.solver.budget import Deadline, put_samples
from torchspock.solver.farkas import infeasibility_margin
from torchspock.solver.kkt import _E
from torchspock.solver.metric import Metric
from torchspock.solver.newton import Run, Strategy, newton_steps
from torchspock.solver.operator import ChambollePock
from torchspock.solver.scaling import Gauge
from torchspock.solver.start import cold_start, first_order_start, follow, warm_start
from torchspock.solver.supermann import supermann
from torchspock.solver.system import Point, System
from torchspock.standard_form import select_samples
from torchspock.status import Status

_WARM_STEPS, _COLD_STEPS, _CAUTIOUS_STEPS, _FURTHER_STEPS, _DIAGNOSIS_STEPS = 30, 80, 150, 8, 50
# First-order steps run in epochs. The metric is fitted anew after each, and finished samples leave.
_FIRST_EPOCH, _EPOCH_GROWTH, _LONGEST_EPOCH = int(_E("E0", 20)), _E("EG", 1.5), int(_E("EL", 1000))
_CALLS_BEFORE_DIAGNOSIS = 1000


@dataclass
class Outcome:
    """The result for each sample. A sample that is still being worked on has the status `MAX_ITERATIONS`."""

    point: Point
    value: Tensor
    residual: Tensor
    status: Tensor
    iterations: Tensor
    operator_calls: Tensor


@dataclass
class _Group:
    """Some samples of the batch."""

    samples: Tensor
    system: System
    gauge: Gauge
    is_whole: bool

    def of(self, point: Point) -> Point:
        return point if self.is_whole else point.select(self.samples)


class _Search:
    def __init__(self, system: System, gauge: Gauge, status: Tensor, settings: Settings, deadline: Deadline) -> None:
        self._system, self._gauge, self._settings, self._deadline = system, gauge, settings, deadline
        self._tolerance = settings.tolerance
        like, batch = system.form.root, system.form.batch_size
        lengths = system.layout.length, system.rows.length, system.rows.length
        point = Point(*(like.new_zeros(()).expand(length, batch) for length in lengths))
        counts = torch.zeros_like(status)
        self.outcome = Outcome(point, like.new_zeros(batch), like.new_ones(batch), status, counts, counts.clone())
        self._is_recorded = False
        self._last_group: _Group | None = None

    def attempt(self, method: Callable[[_Group], None], chosen: Tensor | None = None) -> bool:
        """Apply `method` to the unfinished samples, or the `chosen` among them. Returns whether there were any."""
        outcome = self.outcome
        is_open = (outcome.status == Status.MAX_ITERATIONS) & (outcome.iterations < self._settings.iteration_limit)
        samples = (is_open if chosen is None else is_open & chosen).nonzero()[:, 0]  # the host waits for the device
        if len(samples) == 0 or (self._is_recorded and self._deadline.has_passed()):
            return False
        if len(samples) == len(is_open):
            self._last_group = _Group(samples, self._system, self._gauge, is_whole=True)
        elif self._last_group is None or not torch.equal(samples, self._last_group.samples):
            self._last_group = _Group(
                samples, self._system.select(samples), select_samples(self._gauge, samples), False
            )
        method(self._last_group)
        return True

    def _allowance(self, group: _Group) -> Tensor:
        return self._settings.iteration_limit - self.outcome.iterations[group.samples]

    def _conclude(self, group: _Group, holds: Tensor, status: Status) -> None:
        current = self.outcome.status[group.samples]
        self.outcome.status[group.samples] = current.masked_fill_(holds & (current == Status.MAX_ITERATIONS), status)

    def _record(self, group: _Group, point: Point, value: Tensor, residual: Tensor) -> None:
        outcome = self.outcome
        if group.is_whole:
            outcome.point = point
        else:
            outcome.point = Point(*(part.contiguous() for part in vars(outcome.point).values()))
            put_samples(outcome.point, group.samples, point)
        outcome.value[group.samples], outcome.residual[group.samples] = value, residual
        self._conclude(group, (residual <= self._tolerance) & value.isfinite(), Status.SOLVED)
        self._is_recorded = True

    def judge(self, group: _Group, point: Point) -> None:
        """Move to `point`, as a blind step of SuperMann does, and measure the operator's residual there."""
        system = group.system
        costs = system.costs(point.primal)
        scales = group.gauge.measure(system, point.primal, costs.totals()[1])
        error = ChambollePock(system, point, costs, Metric(system, point, scales)).error_at_anchor()
        error.clamp_min_(system.dynamics_error(point.primal, scales.variables))
        self.outcome.operator_calls[group.samples] += 1
        self._record(group, point, system.value(point, costs), error)

    def _run(self, group: _Group, system: System, gauge: Gauge, start: Point, strategy: Strategy) -> Run:
        run = newton_steps(system, gauge, start, strategy, self._allowance(group), self._deadline)
        self.outcome.iterations[group.samples] += run.steps
        return run

    def _newton(self, group: _Group, start: Point, strategy: Strategy) -> None:
        run = self._run(group, group.system, group.gauge, start, strategy)
        self._conclude(group, run.is_infeasible, Status.INFEASIBLE)
        self.judge(group, run.point)

    def warm_newton(self, group: _Group, earlier: Point) -> None:
        start = warm_start(group.system, group.gauge, group.of(earlier))
        self._newton(group, start, Strategy(self._tolerance, _WARM_STEPS))

    def cold_newton(self, group: _Group) -> None:
        self._newton(group, cold_start(group.system, group.gauge), Strategy(self._tolerance, _COLD_STEPS))

    def further_newton(self, group: _Group) -> None:
        """Go on where the steps' own estimate of the error was too kind."""
        start = self.outcome.point.select(group.samples)
        self._newton(group, start, Strategy(0.03 * self._tolerance, _FURTHER_STEPS))

    def newton(self, method: Callable[[_Group], None], chosen: Tensor | None = None) -> bool:
        if has_run := self.attempt(method, chosen):
            is_near = self.outcome.residual < self._tolerance**0.5
            self.attempt(self.further_newton, is_near if chosen is None else is_near & chosen)
        return has_run

    def cautious_newton(self, group: _Group) -> None:
        start = cold_start(group.system, group.gauge, inflation=1e4)
        self._newton(group, start, Strategy(0.1 * self._tolerance, _CAUTIOUS_STEPS, is_cautious=True))

    def diagnose(self, group: _Group) -> None:
        """Look for a proof that the samples are infeasible or unbounded."""

        def solve(system: System) -> Run:
            gauge = Gauge.of(system)
            return self._run(group, system, gauge, cold_start(system, gauge), Strategy(tolerance, _DIAGNOSIS_STEPS))

        tolerance = self._settings.default_tolerance
        nearest = solve(certificates.feasibility_problem(group.system, group.gauge))
        self._conclude(group, nearest.is_infeasible, Status.INFEASIBLE)
        is_suspect = nearest.has_converged & certificates.may_be_unbounded(group.system, group.gauge)
        if is_suspect.any():
            ray = solve(certificates.ray_problem(group.system, group.gauge))
            descends = ray.has_converged & certificates.is_descent_ray(group.system, group.gauge, ray.point.primal)
            self._conclude(group, is_suspect & descends, Status.UNBOUNDED)

    def begin(self, group: _Group, earlier: Point | None = None) -> None:
        """Set the point that first-order steps start from."""
        if earlier is None:
            point = first_order_start(group.system, group.gauge)
        else:
            point = replace(group.of(earlier), primal=follow(group.system, group.gauge, group.of(earlier))[0])
        unknown = torch.ones_like(group.gauge.cost) * torch.inf
        self._record(group, point, group.system.costs(point.primal).totals()[0], unknown)

    def epoch(self, group: _Group, max_calls: int) -> None:
        """SuperMann from the recorded point, in a metric fitted to it."""
        system, settings, anchor = group.system, self._settings, group.of(self.outcome.point)
        costs = system.costs(anchor.primal)
        scales = group.gauge.measure(system, anchor.primal, costs.totals()[1])
        metric = Metric(system, anchor, scales)
        operator = ChambollePock(system, anchor, costs, metric.sharpened() if settings.precondition else metric.euclidean())
        state = operator.start()
        directions = None if settings.directions == "none" else Anderson(state, settings.memory)
        limits = {"allowance": self._allowance(group), "max_calls": max_calls, "deadline": self._deadline}
        progress = supermann(operator, state, directions, tolerance=self._tolerance, **limits)  # type: ignore[arg-type]
        # An epoch that only confirms its start must use up something too, or it could repeat for ever.
        self.outcome.iterations[group.samples] += progress.iterations.clamp_min(int(self._is_repeat))
        self.outcome.operator_calls[group.samples] += progress.calls

        point = operator.point(progress.state, progress.evaluation.residual)
        costs = system.costs(point.primal)
        reached = group.gauge.measure(system, point.primal, costs.totals()[1])
        # The residual was measured against the anchor's sizes, which must not have flattered it.
        flattery = torch.maximum(scales.cost / reached.cost, (scales.variables / reached.variables).amax(0))
        error = progress.evaluation.error * (flattery / 2).clamp_min_(1)
        error.clamp_min_(system.dynamics_error(point.primal, reached.variables))
        if settings.directions == "newton":  # its gradient is taken at this very point, with nothing in the paraboloids
            self.judge(group, point)
        else:
            self._record(group, point, system.value(point, costs), error)
        margin = infeasibility_margin(system, group.gauge, point, system.rows.values(point.primal), reached)
        self._conclude(group, margin > 0, Status.INFEASIBLE)
        self._conclude(group, ~error.isfinite(), Status.NUMERICAL_ERROR)

    def first_order(self, is_diagnosed: bool) -> None:
        length, spent, self._is_repeat = int(_E("E0", 20)), 0, False
        while self.attempt(lambda group: self.epoch(group, length)):  # noqa: B023
            spent, length, self._is_repeat = spent + length, min(round(length * _E("EG", 1.5)), int(_E("EL", 1000))), True
            is_falling = self.outcome.value < -1e6 * self._gauge.cost
            if not is_diagnosed and (spent >= _E("DIAG", 1000) or is_falling.any()):
                self.attempt(self.diagnose)
                is_diagnosed = True


def solve_batch(
    system: System,
    gauge: Gauge,
    status: Tensor,
    settings: Settings,
    deadline: Deadline,
    earlier: tuple[Point, Tensor] | None = None,
) -> Outcome:
    """Solve the samples whose `status` is `MAX_ITERATIONS`. `earlier` is a point, and the samples that it solved."""
    search = _Search(system, gauge, status, settings, deadline)
    outcome = search.outcome
    if settings.directions == "newton":
        if earlier is not None:
            point, is_usable = earlier
            has_same_root = (
                system.layout.nodes(point.primal)[0, 1 : 1 + len(system.form.root)] == system.form.root
            ).all(0)
            search.attempt(lambda group: search.judge(group, group.of(point)), is_usable & has_same_root)
            search.newton(lambda group: search.warm_newton(group, point), is_usable)
        search.newton(search.cold_newton)
        if search.attempt(search.diagnose) and search.newton(search.cautious_newton):
            search.attempt(search.begin, ~(outcome.residual < 1e-2))
            search.first_order(is_diagnosed=True)
    else:
        search.attempt(search.begin, None if earlier is None else ~earlier[1])
        if earlier is not None:
            search.attempt(lambda group: search.begin(group, earlier[0]), earlier[1])
        search.first_order(is_diagnosed=False)
    if deadline.has_passed():
        is_cut_short = (outcome.status == Status.MAX_ITERATIONS) & (outcome.iterations < settings.iteration_limit)
        outcome.status.masked_fill_(is_cut_short, Status.TIME_LIMIT)
    return outcome
