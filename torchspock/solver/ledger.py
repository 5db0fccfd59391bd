"""Each sample's result so far, and the groups of unfinished samples that the methods work on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.settings import Settings
from torchspock.solver.deadline import Deadline
from torchspock.solver.scaling import Gauge
from torchspock.solver.system import Point, System
from torchspock.standard_form import select_samples
from torchspock.status import Status


@dataclass
class Outcome:
    """The result for each sample. One that is still being worked on has the status `MAX_ITERATIONS`."""

    point: Point
    value: Tensor
    residual: Tensor
    status: Tensor
    iterations: Tensor
    operator_calls: Tensor


@dataclass
class Group:
    """Some samples of the batch."""

    samples: Tensor
    system: System
    gauge: Gauge
    is_whole: bool

    def of(self, point: Point) -> Point:
        return point if self.is_whole else point.select(self.samples)


class Ledger:
    def __init__(self, system: System, gauge: Gauge, status: Tensor, settings: Settings, deadline: Deadline) -> None:
        self.settings, self.deadline = settings, deadline
        like, batch = system.form.root, system.form.batch_size
        lengths = system.layout.length, system.rows.length, system.rows.length
        point = Point(*(like.new_zeros(()).expand(length, batch) for length in lengths))
        counts = torch.zeros_like(status)
        self.outcome = Outcome(point, like.new_zeros(batch), like.new_ones(batch), status, counts, counts.clone())
        self._whole = self._last = Group(torch.arange(batch, device=like.device), system, gauge, is_whole=True)
        self._has_record = False

    def is_open(self) -> Tensor:
        """The samples that are unfinished and have iterations left."""
        outcome = self.outcome
        return (outcome.status == Status.MAX_ITERATIONS) & (outcome.iterations < self.settings.iteration_limit)

    def open_group(self, chosen: Tensor | None = None) -> Group | None:
        """The open samples, or the `chosen` among them. `None` if there are none, or no time."""
        samples = (self.is_open() if chosen is None else self.is_open() & chosen).nonzero()[:, 0]  # the host waits
        if len(samples) == 0 or (self._has_record and self.deadline.has_passed()):
            return None
        whole = self._whole
        if len(samples) == len(whole.samples):
            return whole
        if not torch.equal(samples, self._last.samples):
            self._last = Group(samples, whole.system.select(samples), select_samples(whole.gauge, samples), False)
        return self._last

    def allowance(self, group: Group) -> Tensor:
        return self.settings.iteration_limit - self.outcome.iterations[group.samples]

    def spend(self, group: Group, iterations: Tensor | int = 0, calls: Tensor | int = 0) -> None:
        self.outcome.iterations[group.samples] += iterations
        self.outcome.operator_calls[group.samples] += calls

    def conclude(self, group: Group, holds: Tensor, status: Status) -> None:
        """Give `status` to the unfinished samples for which it `holds`."""
        current = self.outcome.status[group.samples]
        self.outcome.status[group.samples] = current.masked_fill_(holds & (current == Status.MAX_ITERATIONS), status)

    def record(self, group: Group, point: Point, value: Tensor, residual: Tensor) -> None:
        """Keep a point. This is the only way to `SOLVED`."""
        outcome = self.outcome
        if group.is_whole:
            outcome.point = point
        else:
            outcome.point = Point(*(part.contiguous() for part in vars(outcome.point).values()))
            outcome.point.put(group.samples, point)
        outcome.value[group.samples], outcome.residual[group.samples] = value, residual
        self.conclude(group, (residual <= self.settings.tolerance) & value.isfinite(), Status.SOLVED)
        self._has_record = True
