"""Affine dynamics from a nonlinear or learned model."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchspock.model.data import refuse_masked

Transition: TypeAlias = Callable[[Tensor, Tensor], Tensor]

_NOT_DIFFERENTIABLE = (
    "step must compute its result from x and u by differentiable torch operations. NumPy, detach() and "
    "torch.tensor([...]) lose the derivatives: use torch.stack to assemble a state"
)


def linearize(step: Transition, x: Any, u: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Give the affine model `A x + B u + c` that matches `step` and its derivatives at `(x, u)`.

    The results are differentiable with respect to `x`, `u` and any tensor or module that `step` closes over.

    Args:
        step: `x_next = step(x, u)`, in torch operations. It may be written for one state and one input, or for batches,
            in which case it may close over per-sample tensors but must not mix samples. It is called more than once.
        x: `(..., nx)`.
        u: `(..., nu)`. The batch axes of `x` and `u` broadcast.

    Returns:
        `A`, `(..., nx, nx)`; `B`, `(..., nx, nu)`; and `c`, `(..., nx)`.
    """
    if not callable(step):
        raise ValueError(f"step must be a function of (x, u), got a {type(step).__name__}")
    x, u = _broadcast_points(x, u)
    needs_graph = torch.is_grad_enabled()
    # Autograd records nothing in inference mode, and cannot save the tensors made there.
    with torch.inference_mode(False), torch.set_grad_enabled(needs_graph):
        x = x.clone()
        u = u.clone()
        method = _linearize_pointwise if x.numel() > 0 and _takes_one_point(step, x, u) else _linearize_batched
        try:
            return method(step, x, u)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise ValueError(f"{_NOT_DIFFERENTIABLE}. Differentiating it failed with: {error}") from error


def _broadcast_points(x: Any, u: Any) -> tuple[Tensor, Tensor]:
    given = [point for point in (x, u) if isinstance(point, Tensor)]
    x, u = (_as_point(name, point, given[0].device if given else None) for name, point in (("x", x), ("u", u)))
    try:
        batch = torch.broadcast_shapes(x.shape[:-1], u.shape[:-1])
    except RuntimeError as error:
        raise ValueError(
            f"the batch axes of x and u must broadcast, got shapes {tuple(x.shape)} and {tuple(u.shape)}"
        ) from error
    dtypes = [point.dtype for point in given if point.is_floating_point()] or [torch.float64]
    dtype = torch.promote_types(dtypes[0], dtypes[-1])
    return x.to(dtype).expand(*batch, -1), u.to(dtype).expand(*batch, -1)


def _as_point(name: str, point: Any, device: torch.device | None) -> Tensor:
    if not isinstance(point, Tensor):
        refuse_masked(name, point)
        try:
            point = torch.as_tensor(np.array(point), device=device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be a tensor of shape (..., n{name}): {error}") from error
    if point.ndim == 0 or point.shape[-1] == 0 or point.is_complex():
        raise ValueError(f"{name} must be real, of shape (..., n{name}), got {point.dtype} of {tuple(point.shape)}")
    return point


def _takes_one_point(step: Transition, x: Tensor, u: Tensor) -> bool:
    # Asked first, since a step for one point can accept a batch and silently take its batch axis for the state's.
    first = (0,) * (x.ndim - 1)
    return _gives_states(step, x[first], u[first])


def _gives_states(step: Transition, x: Tensor, u: Tensor) -> bool:
    try:
        return _output_shape(step, x, u) == x.shape
    except Exception:  # Any way in which a step fails on shapes that it was not written for.
        return False


def _output_shape(step: Transition, x: Tensor, u: Tensor) -> torch.Size:
    with torch.no_grad():
        result = step(x.clone(), u.clone())
    if not isinstance(result, Tensor):
        raise ValueError(f"step must return the next state as one tensor, got a {type(result).__name__}")
    return result.shape


def _linearize_pointwise(step: Transition, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if x.ndim == 1:
        return affine_model(step, x, u)

    def one_by_one(states: Tensor, inputs: Tensor) -> Tensor:
        return torch.stack([step(state.clone(), input.clone()) for state, input in zip(states, inputs, strict=True)])

    try:
        return affine_model(_flattened(torch.func.vmap(step, randomness="different")), x, u)
    except RuntimeError:
        # `vmap` refuses a step that branches on values, or that writes into a tensor of its own.
        return affine_model(_flattened(one_by_one), x, u)


def _linearize_batched(step: Transition, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    # A step that indexes as `x[:, 0]` needs exactly one batch axis.
    if x.ndim != 2 and _gives_states(step, x.reshape(-1, x.shape[-1]), u.reshape(-1, u.shape[-1])):
        return affine_model(_flattened(step), x, u)
    shapes = f"x of shape {tuple(x.shape)} and u of shape {tuple(u.shape)}"
    try:
        shape = _output_shape(step, x, u)
    except (RuntimeError, IndexError, TypeError) as error:
        raise ValueError(f"step must accept one point or the whole batch, but failed on {shapes}: {error}") from error
    if shape != x.shape:
        # Per-sample tensors inside the step may add batch axes of their own.
        is_wider = len(shape) >= x.ndim and shape[-1] == x.shape[-1]
        is_wider = is_wider and all(old in (1, new) for old, new in zip(x.shape[::-1], shape[::-1], strict=False))
        if not (is_wider and _gives_states(step, x.expand(shape), u.expand(*shape[:-1], -1))):
            raise ValueError(f"step must return a state shaped like x, but gave shape {tuple(shape)} for {shapes}")
        x = x.expand(shape)
        u = u.expand(*shape[:-1], -1)
    return affine_model(step, x, u)


def _flattened(step: Transition) -> Transition:
    return lambda x, u: step(x.reshape(-1, x.shape[-1]), u.reshape(-1, u.shape[-1])).reshape(x.shape)


def affine_model(step: Transition, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Linearise a step whose samples are independent: one backward pass gives a row of every sample's Jacobian."""

    def traced(x: Tensor, u: Tensor) -> Tensor:
        # The copies let a step update its arguments in place.
        result = step(x.clone(), u.clone())
        if not result.requires_grad:
            raise ValueError(_NOT_DIFFERENTIABLE)
        return result

    x_next, pull_back, *_ = torch.func.vjp(traced, x, u)
    units = torch.eye(x.shape[-1], dtype=x_next.dtype, device=x_next.device)
    rows = [pull_back(unit.expand_as(x_next)) for unit in units]
    A, B = (torch.stack(part, dim=-2) for part in zip(*rows, strict=True))
    return A, B, x_next.to(x.dtype) - (A * x[..., None, :]).sum(-1) - (B * u[..., None, :]).sum(-1)
