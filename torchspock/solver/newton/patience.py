"""When the Newton steps give a sample up."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.solver import constants
from torchspock.solver.newton.interior import Interior


@dataclass
class Patience:
    """Counts each sample's steps without progress. It knows nothing of `tol`, so the steps do not depend on that.

    Every field is `(batch,)`.
    """

    first_cost: Tensor
    """The cost plus the gap at the start."""
    last_gap: Tensor
    least_residual: Tensor
    idle_steps: Tensor

    @classmethod
    def at(cls, interior: Interior) -> "Patience":
        gap = interior.gap
        return cls(interior.cost + gap, gap, torch.full_like(gap, torch.inf), torch.zeros_like(gap))

    def note_step(self, interior: Interior, has_stepped: Tensor, is_near: Tensor) -> None:
        """Count a step as idle if it diverges, or is near a solution and does not close the gap.

        A very short step adds to the count too.
        """
        cost = interior.cost
        gap = interior.gap
        is_closing = (gap < constants.GAP_PROGRESS * self.last_gap) & (gap > torch.finfo(gap.dtype).eps ** 2 * cost)
        has_diverged = cost + gap / constants.DIVERGED > constants.DIVERGED * self.first_cost
        is_tiny = interior.length < constants.TINY_STEP
        self.idle_steps.addcmul_(has_stepped, (is_near & ~is_closing) | has_diverged)
        self.idle_steps.addcmul_(has_stepped, is_tiny, value=constants.TINY_STEP_IDLENESS)
        self.idle_steps.add_(gap, alpha=0)  # a gap that is not finite makes the count NaN
        self.last_gap = gap

    def note_residual(self, residual: Tensor, is_counted: Tensor) -> None:
        """Begin the count again for the samples whose `residual` has fallen well below their least."""
        has_fallen = is_counted & (residual < constants.RESIDUAL_PROGRESS * self.least_residual)
        self.least_residual = torch.where(has_fallen, residual, self.least_residual)
        self.idle_steps.masked_fill_(has_fallen, 0)

    def is_spent(self) -> Tensor:
        """Say which samples have been idle for too long, or have a gap that is not finite."""
        return ~(self.idle_steps <= constants.PATIENCE)
