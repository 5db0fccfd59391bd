"""How the Functions map: `vmap`'s axis joins the batch axis, which every tensor that has one has first."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchspock.autograd.call import Call
from torchspock.reporting.notes import Plan


class Fold:
    def __init__(self, call: Call, tensors: Sequence[Tensor], dims: Sequence[int | None], size: int) -> None:
        self._size = size
        self._names = list(call.binding.tensors)
        self._batched = call.binding.batched
        named = zip(self._names, tensors, dims, strict=True)
        self._inner = next((tensor.shape[int(dim == 0)] for name, tensor, dim in named if name in self._batched), 1)

    def batch(self, tensor: Tensor | None, dim: int | None, has_batch: bool = True) -> Any:
        """Join the mapped axis `dim` to the batch axis, to give `(size * batch, ...)`. A missing axis is expanded."""
        if tensor is None:
            return None
        tensor = tensor.unsqueeze(0) if dim is None else tensor.movedim(dim, 0)
        tensor = tensor if has_batch else tensor.unsqueeze(1)
        return tensor.expand(self._size, self._inner, *tensor.shape[2:]).flatten(0, 1)

    def call(self, call: Call, is_own: Sequence[bool]) -> Call:
        """Give the call for the joined batch.

        What the batch shares stays shared, except the data for which `is_own` says that each mapped index needs its
        own.
        """
        own = {name for name, holds in zip(self._names, is_own, strict=True) if holds}
        return replace(call, binding=replace(call.binding, batched=self._batched | own | {"x0"}))

    def data(self, folded: Call, tensors: Sequence[Tensor | None], dims: Sequence[int | None]) -> list[Any]:
        """Give the data, or their tangents, for the `folded` call."""
        return [
            self.batch(tensor, dim, name in self._batched) if name in folded.binding.batched else tensor
            for name, tensor, dim in zip(self._names, tensors, dims, strict=True)
        ]

    def undo(self, tensor: Tensor, name: str | None = None) -> Tensor:
        """Split the mapped axis off again, from a result or from the gradient of the datum `name`."""
        tensor = tensor.unflatten(0, (self._size, self._inner))
        return tensor if name is None or name in self._batched else tensor.sum(1)

    def sharing_one_solve(self, call: Call) -> Call:
        """Give the call for indices that share a solve, such as a Jacobian's rows.

        A sample has failed if it has failed at any of them.
        """

        def by_index(tensor: Tensor) -> Tensor:  # axes that an outer `vmap` has joined stay
            return tensor.unflatten(0, (-1, self._size, self._inner))

        def on_failed(flags: Tensor, plan: Plan) -> None:
            call.on_failed(
                by_index(flags).any(1).flatten(), lambda: [by_index(part)[:, 0].flatten(0, 1) for part in plan()]
            )

        return replace(call, on_failed=on_failed)
