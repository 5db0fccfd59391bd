"""Serves `is_grads_batched` and `vectorize`, whose older `vmap` has no rule for a Function.

It does have one for any operator: a loop. So the work goes through an operator, whose turns share one factorisation.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_work: dict[int, Callable[[Tensor], Tensor]] = {}

torch.library.define("torchspock::one_by_one", "(Tensor flat, int ticket) -> Tensor")
torch.library.impl("torchspock::one_by_one", "CompositeImplicitAutograd", lambda flat, ticket: _work[ticket](flat))


def is_in_older_vmap(tensor: Tensor | None) -> bool:
    """Say whether the older `vmap` maps `tensor`, which then has no storage and is not one of `torch.func`'s."""
    if tensor is None or type(tensor) is not Tensor:
        return False
    try:
        tensor.untyped_storage()
    except NotImplementedError:
        return torch.func.debug_unwrap(tensor, recurse=False) is tensor
    return False


def _joined(tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    return torch.cat([tensor.reshape(-1).to(dtype) for tensor in tensors])


def _parted(flat: Tensor, kinds: Sequence[tuple[torch.Size, torch.dtype]]) -> list[Tensor]:
    parts = flat.split([shape.numel() for shape, _ in kinds])
    return [part.reshape(shape).to(dtype) for part, (shape, dtype) in zip(parts, kinds, strict=True)]


def one_by_one(
    function: Callable[..., Sequence[Tensor]], tensors: Sequence[Tensor | None], dtype: torch.dtype
) -> list[Tensor]:
    """Call `function(*tensors)` for each mapped index in turn. `dtype` must hold the numbers of all the tensors."""
    given = [tensor for tensor in tensors if tensor is not None]
    kinds = [(tensor.shape, tensor.dtype) for tensor in given]
    results: list[tuple[torch.Size, torch.dtype]] = []

    def turn(flat: Tensor) -> Tensor:
        parts = iter(_parted(flat, kinds))
        outputs = function(*(None if tensor is None else next(parts) for tensor in tensors))
        results[:] = [(output.shape, output.dtype) for output in outputs]
        return _joined(outputs, dtype)

    _work[id(turn)] = turn
    try:
        return _parted(torch.ops.torchspock.one_by_one(_joined(given, dtype), id(turn)), results)
    finally:
        del _work[id(turn)]
