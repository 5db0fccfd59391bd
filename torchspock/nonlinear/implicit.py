"""The gradient at a fixed point of "linearise, then solve".

If the convex problem at the plan `w` has the solution `F(w)`, a gradient `g` of the optimum acts as the gradient `v` of
that one solve, where `v = g + F'(w)^T v`. `F'` holds the curvature of the step, which the last solve alone lacks.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchspock.failures import report_failed_gradients
from torchspock.nonlinear.search import pick
from torchspock.nonlinear.subproblem import joined_plan
from torchspock.settings import Settings
from torchspock.solution import Solution
from torchspock.support.precision import plain_arithmetic

_MOST_PRODUCTS = 80


def _least_residual(product: Callable[[Tensor], Tensor], right: Tensor, tol: float) -> Tensor:
    """Solve `v - product(v) = right`, `(batch, n)`, for each sample."""
    tiny = torch.finfo(right.dtype).tiny
    norm = right.norm(dim=1, keepdim=True)
    images = right.new_zeros(len(right), 0, right.shape[1])
    found = torch.zeros_like(right)
    rest = right
    directions = images
    # Generalised conjugate residuals: GMRES's iterates, with no least-squares problem.
    for _ in range(_MOST_PRODUCTS):
        is_open = rest.norm(dim=1, keepdim=True) > tol * norm
        if not is_open.any():  # the host waits for the device here
            break
        direction = is_open * rest / rest.norm(dim=1, keepdim=True).clamp_min(tiny)
        image = direction - product(direction)
        for _ in range(2):
            shares = images @ image.unsqueeze(2)
            image = image - (shares * images).sum(1)
            direction = direction - (shares * directions).sum(1)
        length = image.norm(dim=1, keepdim=True)
        image, direction = (torch.where(length > 1e-12, part / length, 0) for part in (image, direction))
        share = (image * rest).sum(1, keepdim=True)
        found = found + share * direction
        rest = rest - share * image
        images = torch.cat([images, image[:, None]], 1)
        directions = torch.cat([directions, direction[:, None]], 1)
    return found


class AtOptimum(torch.autograd.Function):
    """Gives the numbers of the `optimum`, with gradients through the solution `last` of its convex problem."""

    @staticmethod
    def forward(ctx: Any, optimum: Solution, last: Solution, plan: Tensor, settings: Settings, *outputs: Tensor) -> Any:
        ctx.optimum = optimum
        ctx.flags = (last.solved, last.gradient_failed)
        ctx.settings = settings
        ctx.save_for_backward(plan, *outputs[1:])
        ctx.set_materialize_grads(False)
        return optimum.value.clone(), optimum.x.clone(), optimum.u.clone()

    @staticmethod
    def backward(ctx: Any, on_value: Tensor | None, on_x: Tensor | None, on_u: Tensor | None) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError("NonlinearLayer has no second derivatives, so create_graph must be False")
        plan, x, u = ctx.saved_tensors
        is_solved, has_failed = ctx.flags
        optimum = ctx.optimum
        batch = is_solved.numel()
        is_sound = is_solved

        def split(flat: Tensor) -> tuple[Tensor, Tensor]:
            return flat.view(plan.shape)[..., : x.shape[-1]], flat.view(plan.shape)[..., : u.shape[-2], x.shape[-1] :]

        def product(flat: Tensor) -> Tensor:
            return torch.autograd.grad((x, u), plan, split(flat), retain_graph=True)[0].reshape(batch, -1)

        # The value does not move with the plan at which it is linearised.
        if on_x is not None or on_u is not None:
            given = (like * 0 if part is None else part.to(like).view_as(like) for part, like in ((on_x, x), (on_u, u)))
            right = pick(is_solved, joined_plan(*given), 0.0).reshape(batch, -1)
            accuracy = ctx.settings.default_tolerance
            with plain_arithmetic(right):
                found = _least_residual(product, right, accuracy)
                error = (found - product(found) - right).norm(dim=1)
            is_sound = is_solved & ~has_failed & (error <= accuracy ** (2 / 3) * right.norm(dim=1)).view_as(is_solved)
            on_x, on_u = (pick(is_sound, part, 0.0) for part in split(found))
        has_no_gradient = optimum.solved & ~is_sound.view_as(optimum.solved)
        if has_no_gradient.any():
            report_failed_gradients(has_no_gradient, optimum, ctx.settings)
        on_value = None if on_value is None else pick(is_sound, on_value.to(x).view_as(is_sound), 0.0)
        return None, None, None, None, on_value, on_x, on_u
