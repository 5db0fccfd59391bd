"""Anderson's extrapolation of the convex steps, which alone converge only linearly."""

import torch
from torch import Tensor

_PLANS_KEPT = 5
_REACH = 5.0


class PlanAcceleration:
    """Anderson's acceleration of plans. A sample's history lasts while its steps are of full length and shrink."""

    def __init__(self, plan: Tensor) -> None:
        self._plans = self._residuals = plan.new_zeros(*plan.shape[:-2], _PLANS_KEPT, plan.shape[-2] * plan.shape[-1])
        self._count = torch.zeros(plan.shape[:-2], dtype=torch.int64, device=plan.device)

    def __call__(self, plan: Tensor, residual: Tensor, is_whole: Tensor) -> Tensor:
        """Extrapolate from the `plan` that a step reached and the step's weighted change, both shaped as plans."""
        flat = plan.flatten(-2).unsqueeze(-2)
        residual = residual.flatten(-2).unsqueeze(-2)
        # Steps that grow are leaving a saddle point, to which extrapolation would lead back.
        shrinks = residual[..., 0, :].norm(dim=-1) < self._residuals[..., 0, :].norm(dim=-1)
        count = self._count * (is_whole & shrinks)
        is_kept = (torch.arange(_PLANS_KEPT, device=plan.device) < count.unsqueeze(-1)).unsqueeze(-1)
        differences = torch.where(is_kept, residual - self._residuals, 0)
        norms = differences.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(plan.dtype).tiny ** 0.5)
        differences = differences / norms
        gram = differences @ differences.mT + 1e-6 * torch.eye(_PLANS_KEPT, dtype=plan.dtype, device=plan.device)
        shares = torch.linalg.solve_ex(gram, differences @ residual.mT).result / norms
        jump = (shares * torch.where(is_kept, self._plans - flat, 0)).sum(-2).nan_to_num(0, 0, 0)
        # The history says nothing of places far beyond it.
        reach = _REACH * (self._plans[..., 0, :] - flat[..., 0, :]).norm(dim=-1, keepdim=True)
        jump = jump * (reach / jump.norm(dim=-1, keepdim=True)).nan_to_num(0).clamp_max(1)
        self._plans = torch.cat([flat, self._plans[..., :-1, :]], -2)
        self._residuals = torch.cat([residual, self._residuals[..., :-1, :]], -2)
        self._count = (count + 1) * is_whole
        return plan + jump.view(plan.shape)
