"""The loop of predictor-corrector steps whose best point is a Newton direction's target."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.model.standard_form import select_samples
from torchspock.progress import Step
from torchspock.solver import constants
from torchspock.solver.batch import Active
from torchspock.solver.certificates import FEASIBILITY_TOLERANCE, proven_violation
from torchspock.solver.newton.interior import Interior
from torchspock.solver.newton.start import Start
from torchspock.status import Status

# The duals of a sample whose step is shorter than this may prove it infeasible, if its unmet rows are worth that share
# of its gap.
_BLOCKED = 0.5
_UNMET = 0.01
# After this many failed tests near a solution, the steps go on with the most accurate back end.
_TESTS = 3


@dataclass
class _Patience:
    """Counts each sample's steps without progress. It knows nothing of `tol`, so the steps do not depend on that."""

    first_cost: Tensor
    gap: Tensor
    least_residual: Tensor
    idle: Tensor

    @classmethod
    def at(cls, interior: Interior) -> "_Patience":
        gap = interior.gap
        return cls(interior.cost + gap, gap, torch.full_like(gap, torch.inf), torch.zeros_like(gap))

    def extremes(self, interior: Interior, chosen: Tensor | None) -> list[float]:
        """Of the `chosen` samples: the least relative gap, the shortest step, and the least factor left to grow by."""
        room = self.first_cost / torch.add(interior.cost, interior.gap, alpha=1 / constants.OUTGROWN)
        figures = torch.stack([interior.gap / interior.cost, interior.length, room])
        figures = figures if chosen is None else torch.where(chosen, figures, torch.inf)
        gap, length, factor = figures.amin(1).tolist()  # the host waits for the device here
        return [gap, length, factor * constants.OUTGROWN]

    def note_step(self, interior: Interior, has_stepped: Tensor, is_near: Tensor) -> None:
        cost = interior.cost
        gap = interior.gap
        length = interior.length
        is_closing = (gap < 0.5 * self.gap) & (gap > torch.finfo(gap.dtype).eps ** 2 * cost)
        is_idle = (is_near & ~is_closing) | (cost + gap / constants.OUTGROWN > constants.OUTGROWN * self.first_cost)
        self.idle.addcmul_(has_stepped, is_idle).addcmul_(has_stepped, length < constants.SHORT_STEP**2, value=0.5)
        self.idle.add_(gap, alpha=0)
        self.gap = gap

    def note_residual(self, residual: Tensor, is_counted: Tensor) -> None:
        has_fallen = is_counted & (residual < 0.7 * self.least_residual)
        self.least_residual = torch.where(has_fallen, residual, self.least_residual)
        self.idle.masked_fill_(has_fallen, 0)

    def is_spent(self) -> Tensor:
        """True also for a sample whose gap is not finite."""
        return ~(self.idle <= constants.PATIENCE)


def newton_steps(active: Active, start: Start, max_steps: int) -> None:
    """Step from `start`, which is overwritten, until each sample is solved, proved infeasible, or stalls.

    The termination test costs most of a step for the whole batch. So a sample that looks solved waits, and the waiting
    are tested together: when no sample steps, or when enough wait to be worth dropping.
    """
    batch = active.batch
    interior = Interior(active.system, active.scaling, start)
    budget = batch.budget
    near = constants.NEAR_GAP[interior.gap.dtype]
    gate = max(near, batch.tolerance)
    is_stepping = active.is_running()
    patience = _Patience.at(interior)
    is_waiting = torch.zeros_like(is_stepping)
    num_waiting = 0
    num_stepping = int(is_stepping.sum())
    shortest = 1.0
    numbers = len(interior.point.primal) + len(interior.point.slack)
    tests = 0

    def is_worth_dropping(count: int) -> bool:
        return count >= constants.DROPPED_SHARE * len(is_stepping) and count * numbers > constants.DROPPED_NUMBERS

    for steps in range(1, max_steps + 1):
        chosen = None if num_stepping == len(is_stepping) else is_stepping
        interior.step(chosen, has_waiting=num_waiting > 0, may_be_stuck=not shortest >= constants.SHORT_STEP)
        active.count(is_stepping)
        active.report(is_stepping, Step.NEWTON, interior.residuals)
        is_late = budget.is_late()
        may_certify = steps >= 4 and steps % 2 == 0
        is_at_limit = budget.steps >= budget.max_iterations
        # Where the steps may end unsolved, any point may be the best.
        tests_all = is_late or budget.is_small or steps >= constants.LATE_STEP or steps == max_steps
        least_gap, shortest, room = (0.0, 0.0, 0.0) if tests_all else patience.extremes(interior, chosen)
        is_moving = shortest >= (_BLOCKED if may_certify else constants.SHORT_STEP**2)
        if least_gap > gate and is_moving and room > 1 and not is_at_limit:
            patience.gap = interior.gap
            continue  # nothing below applies to any sample

        is_near = interior.gap <= near * interior.cost
        patience.note_step(interior, is_stepping, is_near)
        is_due = patience.is_spent() | tests_all
        if not tests_all and not least_gap > gate:
            is_due |= (interior.gap <= gate * interior.cost) & (interior.least_member() <= gate)
        if is_at_limit:
            is_due |= ~active.is_running()
        is_waiting |= is_due & is_stepping
        is_blocked = is_stepping & (interior.length < _BLOCKED)
        is_stepping = is_stepping & ~is_due
        if may_certify and not is_moving:
            is_blocked &= interior.unmet() > _UNMET * interior.gap
        flags = torch.stack([is_stepping, is_waiting, is_blocked]).sum(1)
        num_stepping, num_waiting, num_blocked = flags.tolist()  # the host waits for the device here

        if num_blocked and may_certify:
            is_proved = _certify(active, interior, is_blocked)
            is_stepping = is_stepping & ~is_proved
            is_waiting = is_waiting & ~is_proved
            num_stepping = int(is_stepping.sum())
        if num_stepping and not is_worth_dropping(len(is_stepping) - num_stepping):
            continue
        if num_waiting:
            errors = interior.residuals()
            active.record(interior.point, errors, is_waiting)
            patience.note_residual(errors.largest, is_waiting & is_near)
        is_stepping = (is_stepping | (is_waiting & ~patience.is_spent())) & active.is_running()
        is_waiting = torch.zeros_like(is_waiting)
        num_waiting = 0
        flags = torch.stack([is_stepping, is_near, is_stepping & (patience.least_residual <= near)]).sum(1)
        num_stepping, num_near, num_close = flags.tolist()  # the host waits for the device here
        if num_stepping == 0 or is_late:
            break
        shortest = 0.0  # a sample that waited has a last length of zero
        # The quicker back ends may lack the last digits: past the usual tolerance, or where tests keep failing.
        tests += num_near > 0
        needs_care = not active.system.backend.is_exact and (tests >= _TESTS or num_close > 0)
        if needs_care or is_worth_dropping(len(is_stepping) - num_stepping):
            kept = is_stepping.nonzero()[:, 0]
            active = active.select(kept, needs_care)
            patience = select_samples(patience, kept)
            interior = interior.select(kept, active.system, active.scaling)
            is_stepping = is_stepping[kept]
            is_waiting = is_waiting[kept]


def _certify(active: Active, interior: Interior, chosen: Tensor) -> Tensor:
    """Note which of the `chosen` samples the duals prove infeasible, and give those."""
    violation = proven_violation(active.system, active.scaling, interior.point, interior.scales) * chosen
    active.conclude(violation > FEASIBILITY_TOLERANCE[active.batch.value.dtype], Status.INFEASIBLE)
    active.batch.is_barely_infeasible[active.samples] |= violation > 0
    return violation > 0
