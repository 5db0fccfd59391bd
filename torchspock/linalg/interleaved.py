"""Kernels for small blocks in a large batch: the batch is innermost, so every operation runs over long rows."""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchspock.linalg.kernels import Elimination, Kernels, Transition
from torchspock.linalg.node_operator import add_product

# Up to this many entries in F, one product with its Kronecker square beats two with F.
_KRONECKER_LIMIT = 80


class _Triangle(NamedTuple):
    entries: Tensor
    """Where the lower triangle's entries are in a flattened matrix."""
    places: Tensor
    """Where each entry of a flattened symmetric matrix is in its lower triangle."""


@cache
def _triangle(size: int, device: torch.device) -> _Triangle:
    rows, columns = torch.tril_indices(size, size, device=device)
    index = torch.arange(size, device=device)
    larger, smaller = torch.maximum(index[:, None], index), torch.minimum(index[:, None], index)
    return _Triangle(rows * size + columns, (larger * (larger + 1) // 2 + smaller).flatten())


class InterleavedKernels(Kernels):
    def __init__(self, nodes: Tensor) -> None:
        self.rhs = self.solution = nodes

    def empty(self, *shape: int) -> Tensor:
        return self.rhs.new_empty(*shape, self.rhs.shape[-1])

    def prepare(self, matrices: Tensor) -> tuple[Tensor, ...]:
        count, num_states, size, batch = matrices.shape
        if batch > 1 or num_states * size > _KRONECKER_LIMIT:
            return (matrices,)
        # Symmetric matrices are held by their lower triangles, which leaves a third of the square.
        transposed, source, target = (
            matrices[..., 0].mT,
            _triangle(num_states, matrices.device),
            _triangle(size, matrices.device),
        )
        square = (transposed[:, :, None, :, None] * transposed[:, None, :, None, :]).flatten(3).flatten(1, 2)
        rows = square.index_select(1, target.entries)
        return matrices, rows.new_zeros(count, len(target.entries), len(source.entries)).index_add_(
            2, source.places, rows
        )

    def transition(
        self, prepared: tuple[Tensor, ...], children: slice, parents: slice | Tensor, out: Tensor
    ) -> Transition:
        states = self.solution[children, : prepared[0].shape[1]]
        return _Transition(prepared, states, self.edge_buffers(parents)[0], out, isinstance(parents, slice))

    def elimination(self, matrices: Tensor, nodes: slice, num_fixed: int) -> Elimination:
        return _Elimination(matrices, self.solution[nodes], num_fixed)


class _Transition(Transition):
    def __init__(
        self, prepared: tuple[Tensor, ...], states: Tensor, edges: Tensor, out: Tensor, accumulate: bool
    ) -> None:
        self._out = out
        self._matrices, self._states, self._edges, self._keep = prepared[0], states, edges, int(accumulate)
        self._square = prepared[1].expand(len(states), -1, -1) if len(prepared) > 1 else None
        self._shared = self._matrices[..., 0].expand(len(states), -1, -1) if self._matrices.shape[3] == 1 else None

    def pull_matrix(self, cost_to_go: Tensor) -> None:
        out = self._out
        if self._square is not None:
            source, target = _triangle(cost_to_go.shape[1], out.device), _triangle(out.shape[1], out.device)
            packed = torch.bmm(self._square, cost_to_go.flatten(1, 2).index_select(1, source.entries))
            if self._keep:
                out.flatten(1, 2).add_(packed.index_select(1, target.places))
            else:
                torch.index_select(packed, 1, target.places, out=out.flatten(1, 2))
        elif self._shared is not None:
            half = torch.bmm(self._shared.mT, cost_to_go.flatten(2)).unflatten(2, cost_to_go.shape[2:])
            out.flatten(2).baddbmm_(self._shared.mT, half.transpose(1, 2).flatten(2), beta=self._keep)
        else:
            half = torch.zeros_like(out[:, : cost_to_go.shape[1]])
            rows = self._matrices.split(1, 1)
            for column, row in zip(cost_to_go.split(1, 2), rows, strict=True):
                half.addcmul_(column, row)
            if not self._keep:
                out.zero_()
            for row, half_row in zip(rows, half.split(1, 1), strict=True):
                out.addcmul_(row.transpose(1, 2), half_row)

    def pull(self) -> None:
        if self._shared is not None:
            self._edges.baddbmm_(self._shared.mT, self._states, beta=self._keep)
        else:
            add_product(
                self._edges if self._keep else self._edges.zero_(), self._matrices.transpose(1, 2), self._states
            )

    def push(self) -> None:
        if self._shared is not None:
            self._states.copy_(torch.bmm(self._shared, self._edges))
        else:
            add_product(self._states.zero_(), self._matrices, self._edges)


class _Pivot:
    """The views that eliminating one input needs. `gain` gives the input from the entries before it and its own."""

    def __init__(self, matrices: Tensor, vectors: Tensor, index: int) -> None:
        self.pivot = matrices[:, index, index : index + 1]
        self.row = matrices[:, index, :index]
        self.rest = matrices[:, :index, :index]
        self.gain = vectors.new_empty(len(vectors), index + 1, vectors.shape[2])
        self.feedback, self.inverse = self.gain.split([index, 1], 1)
        self.outer_factors = self.feedback.unsqueeze(2), self.row.unsqueeze(1)
        self.known = vectors[:, : index + 1]
        self.before, self.entry = self.known.split([index, 1], 1)


class _Elimination(Elimination):
    def __init__(self, matrices: Tensor, vectors: Tensor, num_fixed: int) -> None:
        self._matrices = matrices
        self._pivots = [_Pivot(matrices, vectors, index) for index in range(matrices.shape[1] - 1, num_fixed - 1, -1)]
        self._zero = matrices.new_zeros(())

    def factor(self) -> Tensor:
        for step in self._pivots:
            torch.reciprocal(step.pivot, out=step.inverse)
            torch.addcmul(self._zero, step.row, step.inverse, value=-1, out=step.feedback)
            if step is self._pivots[-1]:
                return torch.addcmul(step.rest, *step.outer_factors)
            step.rest.addcmul_(*step.outer_factors)
        return self._matrices

    def backward(self) -> None:
        for step in self._pivots:
            step.before.addcmul_(step.feedback, step.entry)

    def forward(self) -> None:
        for step in reversed(self._pivots):
            torch.sum(step.gain * step.known, 1, keepdim=True, out=step.entry)
