"""The loop of predictor-corrector steps whose best point is a Newton direction's target."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.progress import Step
from torchspock.solver.batch import Active
from torchspock.solver.certificates import CRUMB, proven_violation
from torchspock.solver.directions.newton import constants
from torchspock.solver.directions.newton.interior import Interior
from torchspock.solver.directions.newton.start import Start
from torchspock.standard_form import select_samples
from torchspock.status import Status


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

    def note_step(self, interior: Interior, has_stepped: Tensor, is_near: Tensor) -> None:
        cost, gap, length = interior.cost, interior.gap, interior.length
        is_closing = (gap < 0.5 * self.gap) & (gap > torch.finfo(gap.dtype).eps ** 2 * cost)
        is_idle = (is_near & ~is_closing) | (cost + gap / constants.OUTGROWN > constants.OUTGROWN * self.first_cost)
        self.idle.addcmul_(has_stepped, is_idle + 0.5 * (length < constants.SHORT_STEP**2)).add_(gap, alpha=0)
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
    batch, interior = active.batch, Interior(active.system, active.scaling, start)
    budget, near = batch.budget, constants.NEAR_GAP[interior.gap.dtype]
    gate = max(near, batch.tolerance)
    is_stepping, patience = active.is_running(), _Patience.at(interior)
    is_waiting, num_waiting = torch.zeros_like(is_stepping), 0
    numbers = len(interior.point.primal) + len(interior.point.slack)

    def is_worth_dropping(count: int) -> bool:
        return count >= constants.DROPPED_SHARE * len(is_stepping) and count * numbers > constants.DROPPED_NUMBERS

    for steps in range(1, max_steps + 1):
        interior.step(is_stepping, has_waiting=num_waiting > 0)
        is_last = active.count(is_stepping)
        active.report(is_stepping, Step.NEWTON, interior.residuals)
        is_near, is_late = interior.gap <= near * interior.cost, budget.is_late()
        patience.note_step(interior, is_stepping, is_near)
        # Where the steps may end unsolved, any point may be the best.
        tests_all = is_late or budget.is_small or steps >= constants.LATE_STEP or steps == max_steps
        is_due = is_stepping & (tests_all or interior.gap <= gate * interior.cost)
        if not tests_all and is_due.any():  # the host waits for the device here
            is_due &= interior.least_member() <= gate
        is_waiting |= is_due | (is_stepping & (is_last | patience.is_spent()))
        is_blocked, is_stepping = is_stepping & (interior.length < 0.5), is_stepping & ~is_waiting
        flags = torch.stack([is_stepping, is_waiting, is_blocked]).sum(1)
        num_stepping, num_waiting, num_blocked = flags.tolist()  # the host waits for the device here

        if num_blocked and steps >= 4 and steps % 2 == 0:
            is_proved = _certify(active, interior, is_blocked)
            is_stepping, is_waiting = is_stepping & ~is_proved, is_waiting & ~is_proved
            num_stepping = int(is_stepping.sum())
        if num_stepping and not is_worth_dropping(len(is_stepping) - num_stepping):
            continue
        errors = interior.residuals()
        active.record(interior.point, errors, is_waiting)
        patience.note_residual(errors.largest, is_waiting & is_near)
        is_stepping = (is_stepping | (is_waiting & ~patience.is_spent())) & active.is_running()
        kept, is_waiting, num_waiting = is_stepping.nonzero()[:, 0], torch.zeros_like(is_waiting), 0
        if len(kept) == 0 or is_late:
            break
        if is_worth_dropping(len(is_stepping) - len(kept)):
            active, patience = active.select(kept), select_samples(patience, kept)
            interior = interior.select(kept, active.system, active.scaling)
            is_stepping, is_waiting = is_stepping[kept], is_waiting[kept]


def _certify(active: Active, interior: Interior, chosen: Tensor) -> Tensor:
    """Note which of the `chosen` samples the duals prove infeasible, and give those."""
    violation = proven_violation(active.system, active.scaling, interior.point, interior.scales) * chosen
    active.conclude(violation > CRUMB[violation.dtype], Status.INFEASIBLE)
    active.batch.is_barely_infeasible[active.samples] |= violation > 0
    return violation > 0
