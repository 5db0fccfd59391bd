"""The matrix of a linear system on the tree, as a sum of terms that are assembled a few stages at a time.

A node's block is `(m, z)`: its risk-adjusted probability, then its state and its input.
"""

from dataclasses import dataclass, field

from torch import Tensor

from torchspock.linalg.node_operator import NodeOperator, matrix_product

# Up to this block size, shared rows add their curvature in one product with their outer squares.
_LARGEST_SQUARED = 48


def weigh(weights: Tensor, rows: Tensor) -> Tensor:
    """`W rows`, for `rows` of `(count|1, rows, columns, batch|1)`.

    `W` is diagonal, `(count, rows, batch)`, or has a block for each cone, `(count, copies, size, size, batch)`.
    """
    if weights.dim() == 3:
        return weights.unsqueeze(2) * rows
    count, _, size, _, _ = weights.shape
    by_cone = rows.expand(count, -1, -1, -1).reshape(-1, size, *rows.shape[2:])
    return matrix_product(weights.flatten(0, 1), by_cone).reshape(count, rows.shape[1], rows.shape[2], -1)


@dataclass
class CostCurvature:
    """`weight * hessian` on `z`, and `slope` between `m` and `z`."""

    nodes: range
    hessian: NodeOperator
    weight: Tensor
    """`(count, 1, batch)`."""
    slope: Tensor | None
    """`(count, width, batch)`."""

    def add_to(self, matrices: Tensor, start: int, stop: int) -> None:
        """Add the terms `start:stop` of this cost to `matrices`."""
        width = min(self.hessian.width, matrices.shape[1] - 1)
        hessian, columns = self.hessian.at(start, stop), slice(1, 1 + width)
        if width < self.hessian.width:
            hessian = hessian[:, :width, :width]
        matrices[:, columns, columns].addcmul_(hessian, self.weight[start:stop, None])
        if self.slope is not None:
            slope = self.slope[start:stop, :width]
            matrices[:, 0, columns].add_(slope)
            matrices[:, columns, 0].add_(slope)


@dataclass
class RowCurvature:
    """`G' W G`, with `W` as in `weigh`."""

    nodes: range
    matrix: NodeOperator
    weights: Tensor

    def add_to(self, matrices: Tensor, start: int, stop: int) -> None:
        rows = self.matrix.at(start, stop)[:, :, : matrices.shape[1]]
        weights, (count, size, _, batch) = self.weights[start:stop], matrices.shape
        by_block = matrices.movedim(3, 1)
        if weights.dim() == 3 and rows.shape[0] * rows.shape[3] == 1 and size <= _LARGEST_SQUARED:
            squares = (rows[0] * rows[0].mT).flatten(1)
            if by_block.is_contiguous():
                by_block.view(count * batch, -1).addmm_(weights.mT.reshape(count * batch, -1), squares)
            else:
                matrices.flatten(1, 2).baddbmm_(squares.T.expand(count, -1, -1), weights)
        elif weights.dim() == 3 and by_block.is_contiguous():
            each = rows.movedim(3, 1).expand(count, batch, -1, -1).reshape(count * batch, -1, size).contiguous()
            by_block.view(-1, size, size).baddbmm_(each.mT, each * weights.mT.reshape(count * batch, -1, 1))
        else:
            matrices += matrix_product(rows.transpose(1, 2), weigh(weights, rows))


@dataclass
class RiskCurvature:
    """What a risk set subtracts: `[b A]' W [b A]` for each of its blocks of rows, and `damping` on its variables."""

    weights: list[Tensor]
    damping: Tensor
    """`(units, 1, batch)`."""


@dataclass
class Curvature:
    diagonal: Tensor
    """`(num_nodes, size, batch)`."""
    node_terms: list[CostCurvature | RowCurvature] = field(default_factory=list)
    edge_terms: list[CostCurvature] = field(default_factory=list)
    risk: list[RiskCurvature] | None = None
    """One for each risk set, or `None` to hold their variables fixed."""

    def assemble(self, matrices: Tensor, start: int, stop: int) -> None:
        """Overwrite `matrices` with the blocks of the nodes `start:stop`, cut to its size."""
        matrices.zero_().diagonal(dim1=1, dim2=2).copy_(self.diagonal[start:stop, : matrices.shape[1]].mT)
        for term in self.node_terms:
            first, last = max(start, term.nodes.start), min(stop, term.nodes.stop)
            if first < last:
                term.add_to(matrices[first - start : last - start], first - term.nodes.start, last - term.nodes.start)
