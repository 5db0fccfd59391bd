"""The bookkeeping of the Newton loop: which samples step, which wait for their test, and which are finished.

A comparison that is written `not a >= b` is meant to hold for NaN too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchspock.model.standard_form import select_samples
from torchspock.progress import Step
from torchspock.solver import constants
from torchspock.solver.batch import Active
from torchspock.solver.certificates import FEASIBILITY_TOLERANCE, proven_violation
from torchspock.solver.newton.interior import Interior
from torchspock.solver.newton.patience import Patience
from torchspock.solver.newton.start import Start
from torchspock.status import Status


class Outcome(NamedTuple):
    """What the host knows after a step. It lets the loop skip work on the device that would apply to no sample."""

    is_late: bool
    """The time limit has passed."""
    is_at_limit: bool
    """Some sample may have used all its iterations."""
    may_certify: bool
    """At this step, the blocked samples' duals are tried as a proof of infeasibility."""
    tests_all: bool
    """The steps may end unsolved, so any point may be the best, and every sample is due for its test."""
    has_small_gap: bool = False
    """Some sample's gap is small enough for it to be solved."""
    has_short_step: bool = True
    """Some sample's step may have been short enough to count as blocked or idle."""
    has_diverged: bool = False

    @property
    def is_routine(self) -> bool:
        """Say whether every sample that has stepped can simply step again."""
        return not (
            self.tests_all or self.is_at_limit or self.has_small_gap or self.has_short_step or self.has_diverged
        )


class NewtonBatch:
    """The samples of one run of Newton steps. Each is stepping, waiting for its test, or finished.

    The masks are `(batch,)`. Their counts are kept on the host, which must wait for the device to read one.
    """

    def __init__(self, active: Active, start: Start, max_steps: int) -> None:
        self._active = active
        self._interior = Interior(active.system, active.scaling, start)
        self._patience = Patience.at(self._interior)
        self._max_steps = max_steps
        self._steps = 0
        self._near_gap = constants.NEAR_GAP[self._interior.gap.dtype]
        self._due_gap = max(self._near_gap, active.batch.tolerance)
        self._numbers_per_sample = len(self._interior.point.primal) + len(self._interior.point.slack)

        self._is_stepping = active.is_running()
        self.num_stepping = int(self._is_stepping.sum())
        self._is_waiting = torch.zeros_like(self._is_stepping)
        self._num_waiting = 0
        self._is_blocked = self._is_waiting  # no sample has taken a short step yet
        self._num_blocked = 0

        self._shortest_step = 1.0  # a lower bound on the stepping samples' last lengths
        self._failed_tests = 0  # those that were taken near a solution
        self._lacks_last_digits = False  # a sample has passed the usual tolerance, and not its own

    def step(self) -> Outcome:
        """Take one predictor-corrector step for the stepping samples, and count and report it."""
        chosen = None if self.num_stepping == len(self._is_stepping) else self._is_stepping
        may_be_stuck = not self._shortest_step >= constants.SHORT_STEP
        self._interior.step(chosen, has_waiting=self._num_waiting > 0, may_be_stuck=may_be_stuck)
        self._steps += 1
        self._active.count(self._is_stepping)
        self._active.report(self._is_stepping, Step.NEWTON, self._interior.residuals)
        outcome = self._assess(chosen)
        if outcome.is_routine:
            self._patience.last_gap = self._interior.gap
        return outcome

    def _assess(self, chosen: Tensor | None) -> Outcome:
        """Sum up the last step of the `chosen` samples, with one read of the device at most."""
        budget = self._active.batch.budget
        steps = self._steps
        is_late = budget.is_late()
        outcome = Outcome(
            is_late=is_late,
            is_at_limit=budget.steps >= budget.max_iterations,
            may_certify=steps >= constants.FIRST_CERTIFIED_STEP and steps % constants.CERTIFYING_PERIOD == 0,
            tests_all=is_late or budget.is_small or steps >= constants.LATE_STEP or steps == self._max_steps,
        )
        if outcome.tests_all:
            self._shortest_step = 0.0
            return outcome
        least_gap, self._shortest_step, room = self._extremes(chosen)
        short = constants.BLOCKED_STEP if outcome.may_certify else constants.TINY_STEP
        return outcome._replace(
            has_small_gap=not least_gap > self._due_gap,
            has_short_step=not self._shortest_step >= short,
            has_diverged=not room * constants.DIVERGED > 1,
        )

    def _extremes(self, chosen: Tensor | None) -> list[float]:
        """Give the `chosen` samples' least relative gap, shortest step, and least ratio of first to present cost."""
        interior = self._interior
        room = self._patience.first_cost / torch.add(interior.cost, interior.gap, alpha=1 / constants.DIVERGED)
        figures = torch.stack([interior.gap / interior.cost, interior.length, room])
        if chosen is not None:
            figures = torch.where(chosen, figures, torch.inf)
        return figures.amin(1).tolist()  # the host waits for the device here

    def pause_due(self, outcome: Outcome) -> Tensor:
        """Make the samples that are due for their test wait, and note the blocked. Give those near a solution."""
        interior = self._interior
        is_near = interior.gap <= self._near_gap * interior.cost
        self._patience.note_step(interior, self._is_stepping, is_near)
        is_due = self._is_due(outcome)
        self._is_blocked = self._is_stepping & (interior.length < constants.BLOCKED_STEP)
        if outcome.may_certify and outcome.has_short_step:
            self._is_blocked &= interior.unmet() > constants.UNMET_SHARE * interior.gap
        self._is_waiting |= is_due & self._is_stepping
        self._is_stepping = self._is_stepping & ~is_due
        counts = _counts(self._is_stepping, self._is_waiting, self._is_blocked)
        self.num_stepping, self._num_waiting, self._num_blocked = counts
        return is_near

    def _is_due(self, outcome: Outcome) -> Tensor:
        """Say which samples have stalled, look solved, or have no iterations left."""
        interior = self._interior
        is_due = self._patience.is_spent() | outcome.tests_all
        if outcome.has_small_gap:
            is_due |= (interior.gap <= self._due_gap * interior.cost) & (interior.residual_guess() <= self._due_gap)
        if outcome.is_at_limit:
            is_due |= ~self._active.is_running()
        return is_due

    def certify_blocked(self) -> None:
        """Finish the blocked samples whose duals prove them infeasible, even if only within the tolerance."""
        if not self._num_blocked:
            return
        active = self._active
        interior = self._interior
        violation = proven_violation(active.system, active.scaling, interior.point, interior.scales) * self._is_blocked
        active.conclude(violation > FEASIBILITY_TOLERANCE[active.batch.value.dtype], Status.INFEASIBLE)
        active.batch.is_barely_infeasible[active.samples] |= violation > 0
        is_proved = violation > 0
        self._is_stepping = self._is_stepping & ~is_proved
        self._is_waiting = self._is_waiting & ~is_proved
        self.num_stepping = int(self._is_stepping.sum())

    def test_waiting(self, is_near: Tensor) -> None:
        """Test the waiting samples. Those that fail step again, unless their patience is spent."""
        patience = self._patience
        if self._num_waiting:
            errors = self._interior.residuals()
            self._active.record(self._interior.point, errors, self._is_waiting)
            patience.note_residual(errors.largest, self._is_waiting & is_near)
        resumes = self._is_waiting & ~patience.is_spent()
        self._is_stepping = (self._is_stepping | resumes) & self._active.is_running()
        self._is_waiting = torch.zeros_like(self._is_waiting)
        self._num_waiting = 0
        self._shortest_step = 0.0  # a sample that waited has a last length of zero

        is_close = self._is_stepping & (patience.least_residual <= self._near_gap)
        self.num_stepping, num_near, num_close = _counts(self._is_stepping, is_near, is_close)
        self._failed_tests += num_near > 0
        self._lacks_last_digits = num_close > 0

    def needs_exact_backend(self) -> bool:
        """Say whether a quicker back end seems to lack digits: past the usual tolerance, or as tests keep failing."""
        if self._active.system.backend.is_exact:
            return False
        return self._lacks_last_digits or self._failed_tests >= constants.FAILED_TESTS

    def is_worth_dropping(self) -> bool:
        """Say whether so many samples no longer step that a system without them would repay its building."""
        size = len(self._is_stepping)
        count = size - self.num_stepping
        return count >= constants.DROPPED_SHARE * size and count * self._numbers_per_sample > constants.DROPPED_NUMBERS

    def rebuild(self) -> None:
        """Build the system again for the stepping samples alone, with the exact back end if they need it."""
        kept = self._is_stepping.nonzero()[:, 0]
        self._active = self._active.select(kept, self.needs_exact_backend())
        self._patience = select_samples(self._patience, kept)
        self._interior = self._interior.select(kept, self._active.system, self._active.scaling)
        self._is_stepping = self._is_stepping[kept]
        self._is_waiting = self._is_waiting[kept]


def _counts(*masks: Tensor) -> list[int]:
    """Count the samples in each of the `masks`, with one read of the device."""
    return torch.stack(masks).sum(1).tolist()  # the host waits for the device here
