"""The conic rows, as one matrix-free map `L` from a primal vector to a flat `(num_rows, batch)` vector.

It is not the paper's `L`, which is in `operators/paper/linear_operator.py`.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchspock.cones import Cone, CurvedCone, Nonnegative, Zero
from torchspock.linalg.curvature import Curvature, RowCurvature
from torchspock.linalg.layout import Layout
from torchspock.linalg.node_operator import NodeOperator, add_product, product
from torchspock.linalg.topology import Topology
from torchspock.standard_form import NodeMatrix, RiskRows, Rows, StandardForm

# From this many numbers on, a few operations on slices beat one product with a box's matrix.
_WORTH_SLICING, _MOST_RUNS = 8000, 6


def _runs(table: Tensor) -> list[tuple[slice, slice, float]] | None:
    """A shared matrix with one entry in each row, as a few multiples of the identity: their rows, columns and value."""
    if table.shape[0] > 1 or table.shape[3] > 1:
        return None
    runs: list[tuple[slice, slice, float]] = []
    places, values = torch.stack([table[0, :, :, 0].abs().argmax(1), table.sum(2).flatten()]).tolist()
    for row, (column, value) in enumerate(zip(map(int, places), values, strict=True)):
        first_row, first_column = row, column
        if runs and runs[-1][1].stop == column and runs[-1][2] == value:
            rows, columns, _ = runs.pop()
            first_row, first_column = rows.start, columns.start
        runs.append((slice(first_row, row + 1), slice(first_column, column + 1), value))
    return runs if len(runs) <= _MOST_RUNS else None


def _both(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return first if second is None else second if first is None else first & second


class Block(ABC):
    """Rows in one kind of cone. A row that is not active holds a constant inside its cone."""

    sign: float
    """That of `dual . row` in the Lagrangian: -1 for the minimiser's rows, and 1 for the maximiser's."""
    offset: Tensor
    share: Tensor
    """The nominal probability that the rows belong to, `(count, 1, batch|1)`."""
    row_scale: Tensor
    """How much probability a unit of the rows' variables moves, up to 1. Their duals are in proportion to it."""
    span: slice

    def __init__(self, cone: Cone, count: int, num_rows: int, active: Tensor | None, like: Tensor) -> None:
        self.cone, self.count, self.num_rows = cone, count, num_rows
        self.gain = None if active is None else active.to(like.dtype)

    def view(self, flat: Tensor) -> Tensor:
        """`(count, num_rows, batch)`."""
        return flat[self.span].view(self.count, self.num_rows, flat.shape[1])

    def cones(self, flat: Tensor) -> Tensor:
        """`(count * copies, cone size, batch)`, for a curved cone."""
        return flat[self.span].view(-1, self.cone.size, flat.shape[1])

    def inside(self, like: Tensor) -> Tensor:
        """A point well inside the cones, `(1, num_rows|1, 1)`."""
        if isinstance(self.cone, CurvedCone):
            return self.cone.unit(like).repeat(1, self.num_rows // self.cone.size, 1)
        return like.new_full((1, 1, 1), float(isinstance(self.cone, Nonnegative)))

    def same_within_cones(self, sizes: Tensor) -> Tensor:
        if not isinstance(self.cone, CurvedCone):
            return sizes
        by_cone = sizes.unflatten(1, (-1, self.cone.size))
        return by_cone.amax(2, keepdim=True).expand_as(by_cone).flatten(1, 2)

    @abstractmethod
    def add(self, out: Tensor, nodes: Tensor, variables: list[Tensor]) -> None:
        """Add the linear part of the rows to `out`, a `view`."""

    @abstractmethod
    def add_transpose(self, nodes: Tensor, variables: list[Tensor], duals: Tensor, scale: float) -> None: ...

    @abstractmethod
    def add_magnitudes(self, nodes: Tensor, variables: list[Tensor], duals: Tensor) -> None:
        """`add_transpose` with the magnitudes of the matrix, for the variables that the rows constrain."""

    @abstractmethod
    def magnitudes(self, nodes: Tensor, variables: list[Tensor]) -> Tensor:
        """The transpose of `add_magnitudes`, `(count, num_rows, batch)`."""

    @abstractmethod
    def sizes(self, nodes: Tensor, variables: list[Tensor], scales: Tensor | None) -> Tensor:
        """The size of each row's terms, `(count|1, num_rows, batch)`, at `|z|` or at `scales`, `(width, batch)`."""

    @abstractmethod
    def at_owners(self, per_node: Tensor) -> Tensor:
        """The entries of the nodes that the rows belong to."""


class ConstraintBlock(Block):
    sign = -1.0

    def __init__(self, rows: Rows, form: StandardForm, size: int, nominal: Tensor) -> None:
        self.rows, self.nodes = rows, slice(rows.nodes.start, rows.nodes.stop)
        table = rows.matrix.table
        active = _both(rows.active, None if form.live is None else form.live[self.nodes, None])
        super().__init__(rows.cone, len(rows.nodes), table.shape[1], active, table)
        padded = torch.nn.functional.pad(table, (0, 0, 1, size - 1 - table.shape[2]))
        self.matrix = NodeOperator(NodeMatrix(padded, rows.matrix.index))
        self.offset = rows.offset if active is None else torch.where(active, rows.offset, self.inside(table))
        self.share, self.row_scale = nominal[self.nodes], table.new_ones(())
        self.is_diagonal = rows.is_box and not isinstance(rows.cone, CurvedCone)
        is_large = self.count * self.num_rows * form.batch_size >= _WORTH_SLICING
        runs = _runs(padded) if self.is_diagonal else None
        self._runs = runs if is_large else None

    @cached_property
    def _squares(self) -> NodeOperator:
        return NodeOperator(NodeMatrix(self.matrix.table.square(), self.matrix.index))

    @cached_property
    def _absolute(self) -> NodeOperator:
        return NodeOperator(NodeMatrix(self.matrix.table[:, :, 1:].abs(), self.matrix.index))

    @cached_property
    def peaks(self) -> Tensor:
        """The largest magnitude of each entry of the matrix at any node, `(num_rows, width, batch|1)`."""
        return self._absolute.table.amax(0)

    def distances_at_zero(self) -> tuple[Tensor, Tensor]:
        """Each row's largest violation at `z = 0`, and its least positive room or infinity, `(num_rows, batch|1)`."""
        offset = self.offset.unflatten(1, (-1, self.cone.size)) if isinstance(self.cone, CurvedCone) else self.offset
        inside = self.cone.project(offset.flatten(0, -3)).view(self.offset.shape)
        room = self.same_within_cones(inside.abs() if self.gain is None else inside.abs() * self.gain)
        violation = self.same_within_cones((inside - self.offset).abs_())
        if self.is_diagonal:
            return violation.amax(0), (room if self.gain is None else room.masked_fill(self.gain == 0, torch.inf)).amax(
                0
            )
        return violation.amax(0), room.masked_fill(room == 0, torch.inf).amin(0)

    def add(self, out: Tensor, nodes: Tensor, variables: list[Tensor]) -> None:
        own = nodes[self.nodes]
        if self.gain is None:
            self._add_product(out, own)
        else:
            out.addcmul_(self._add_product(torch.zeros_like(out), own), self.gain)

    def _add_product(self, out: Tensor, own: Tensor) -> Tensor:
        for rows, columns, value in self._runs or ():
            out[:, rows].add_(own[:, columns], alpha=value)
        return out if self._runs else self.matrix.add(out, own)

    def add_transpose(self, nodes: Tensor, variables: list[Tensor], duals: Tensor, scale: float) -> None:
        own, duals = nodes[self.nodes], duals if self.gain is None else duals * self.gain
        if self._runs is None:
            self.matrix.add(own, duals, scale, transpose=True)
        for rows, columns, value in self._runs or ():
            own[:, columns].add_(duals[:, rows], alpha=scale * value)

    def add_magnitudes(self, nodes: Tensor, variables: list[Tensor], duals: Tensor) -> None:
        self._absolute.add(nodes[self.nodes, 1:], duals if self.gain is None else duals * self.gain, transpose=True)

    def magnitudes(self, nodes: Tensor, variables: list[Tensor]) -> Tensor:
        products = self._absolute(nodes[self.nodes, 1:])
        return products if self.gain is None else products * self.gain

    def reach(self, scales: Tensor) -> Tensor:
        """How far variables of the size `scales` can move each row, `(count|1, num_rows, batch)`."""
        count = self.count if len(self._absolute.table) > 1 else 1
        return self.same_within_cones(self._absolute(scales.expand(count, -1, -1)))

    def sizes(self, nodes: Tensor, variables: list[Tensor], scales: Tensor | None) -> Tensor:
        sizes = self.magnitudes(nodes, variables) if scales is None else self.reach(scales)
        sizes = self.same_within_cones(sizes + self.offset.abs())
        return sizes if self.is_diagonal else sizes.masked_fill(sizes == 0, 1)

    def at_owners(self, per_node: Tensor) -> Tensor:
        return per_node[self.nodes]

    def add_curvature(self, curvature: Curvature, weights: Tensor) -> None:
        """Add `G' W G`, with `W` as in `linalg.curvature.weigh`."""
        if self.gain is not None and weights.dim() == 3:
            weights = weights * self.gain
        elif self.gain is not None:
            weights = weights * self.gain[:, :: self.cone.size, None, None]
        if self._runs is not None:
            for rows, columns, value in self._runs:
                curvature.diagonal[self.nodes, columns].add_(weights[:, rows], alpha=value * value)
        elif self.is_diagonal:
            self._squares.add(curvature.diagonal[self.nodes], weights, transpose=True)
        else:
            curvature.node_terms.append(RowCurvature(self.rows.nodes, self.matrix, weights))


class RiskBlock(Block):
    sign = 1.0

    def __init__(self, rows: RiskRows, number: int, parents: Tensor, share: Tensor, row_scale: Tensor) -> None:
        """`rows` already has zeros where it is not active."""
        super().__init__(rows.cone, len(parents), rows.matrix.shape[1], rows.active, share)
        self.rows, self.number, self.parents, self.share = rows, number, parents, share
        self.offset = share.new_zeros(1, 1, 1) if self.gain is None else (1 - self.gain) * share * self.inside(share)
        self.row_scale = row_scale
        self._transposed = rows.matrix.transpose(1, 2)

    def add(self, out: Tensor, nodes: Tensor, variables: list[Tensor]) -> None:
        out.addcmul_(self.rows.offset, self.at_owners(nodes[:, :1]))
        add_product(out, self.rows.matrix, variables[self.number])

    def add_transpose(self, nodes: Tensor, variables: list[Tensor], duals: Tensor, scale: float) -> None:
        nodes[:, 0].index_add_(0, self.parents, (self.rows.offset * duals).sum(1), alpha=scale)
        if self._transposed.shape[1] == 1:
            variables[self.number].add_((self._transposed[:, 0] * duals).sum(1, keepdim=True), alpha=scale)
        else:
            add_product(variables[self.number], self._transposed, duals, scale)

    def add_magnitudes(self, nodes: Tensor, variables: list[Tensor], duals: Tensor) -> None:
        add_product(variables[self.number], self._transposed.abs(), duals)

    def magnitudes(self, nodes: Tensor, variables: list[Tensor]) -> Tensor:
        return product(self.rows.matrix.abs(), variables[self.number])

    def sizes(self, nodes: Tensor, variables: list[Tensor], scales: Tensor | None) -> Tensor:
        matrix, offset = self.rows.matrix.abs(), self.rows.offset.abs()
        sizes = product(matrix, variables[self.number].abs() + self.share) + self.offset.abs()
        sizes = self.same_within_cones(sizes.addcmul_(offset, self.at_owners(nodes[:, :1]).abs() + self.share))
        return torch.where(sizes > 0, sizes, self.share)

    def at_owners(self, per_node: Tensor) -> Tensor:
        return per_node.index_select(0, self.parents)


class RowMap:
    """All the blocks. In a flat vector the inequalities come first, then the equalities, then the curved cones."""

    def __init__(self, form: StandardForm, topology: Topology, layout: Layout, nominal: Tensor) -> None:
        self._layout = layout
        self.constraints = [ConstraintBlock(rows, form, layout.size, nominal) for rows in form.rows]
        self.risks: list[list[RiskBlock]] = []
        for number, risk_set in enumerate(form.risk_sets):
            first_children = risk_set.children[:, 0]
            parents = topology.parents[first_children]
            share = nominal[first_children] if risk_set.balanced else nominal[parents] / risk_set.children.shape[1]
            row_scale = risk_set.shift.abs().amax((1, 2)).unsqueeze(1)
            row_scale = row_scale.masked_fill(row_scale == 0, 1).clamp_max_(1)
            self.risks.append([RiskBlock(rows, number, parents, share, row_scale) for rows in risk_set.rows])
        self.blocks: list[Block] = [*self.constraints, *(block for blocks in self.risks for block in blocks)]
        self.blocks.sort(key=lambda block: (isinstance(block.cone, CurvedCone), isinstance(block.cone, Zero)))
        self.length = num_inequalities = num_linear = 0
        for block in self.blocks:
            block.span = slice(self.length, self.length + block.count * block.num_rows)
            self.length = block.span.stop
            num_inequalities = self.length if isinstance(block.cone, Nonnegative) else num_inequalities
            num_linear = num_linear if isinstance(block.cone, CurvedCone) else self.length
        self.inequalities, self.equalities = slice(0, num_inequalities), slice(num_inequalities, num_linear)
        self.curved = [(block, block.cone) for block in self.blocks if isinstance(block.cone, CurvedCone)]
        self._like = form.root
        self.offsets = self.join([block.offset for block in self.blocks])
        self.shares = self.join([block.share * block.row_scale for block in self.blocks])
        """The weight of each row's complementarity."""
        self.probabilities = self.join([block.at_owners(nominal) for block in self.blocks])
        """The nominal probability of each row's node."""

    def join(self, parts: list[Tensor]) -> Tensor:
        """A flat vector from one broadcastable tensor for each block."""
        flat = self._like.new_empty(self.length, max((part.shape[2] for part in parts), default=1))
        for block, part in zip(self.blocks, parts, strict=True):
            block.view(flat).copy_(part)
        return flat

    def add(self, out: Tensor, primal: Tensor) -> Tensor:
        """`out += L primal`."""
        nodes, variables = self._layout.nodes(primal), self._layout.risk_variables(primal)
        for block in self.blocks:
            block.add(block.view(out), nodes, variables)
        return out

    def values(self, primal: Tensor, out: Tensor | None = None) -> Tensor:
        """`L primal` plus the offsets."""
        out = primal.new_empty(self.length, primal.shape[1]) if out is None else out
        return self.add(out.copy_(self.offsets), primal)

    def add_gradient(self, out: Tensor, duals: Tensor, scale: float) -> Tensor:
        """Add `scale` times the rows' part of the Lagrangian's gradient: `L' duals`, with each block's sign."""
        nodes, variables = self._layout.nodes(out), self._layout.risk_variables(out)
        for block in self.blocks:
            block.add_transpose(nodes, variables, block.view(duals), scale * block.sign)
        return out

    def add_magnitudes(self, out: Tensor, duals: Tensor) -> None:
        """`out += |L|' duals`, in the entries of `z` and of the risk variables."""
        nodes, variables = self._layout.nodes(out), self._layout.risk_variables(out)
        for block in self.blocks:
            block.add_magnitudes(nodes, variables, block.view(duals))

    def magnitudes(self, primal: Tensor) -> Tensor:
        """The transpose of `add_magnitudes`, as a flat vector."""
        nodes, variables = self._layout.nodes(primal), self._layout.risk_variables(primal)
        return self.join([block.magnitudes(nodes, variables) for block in self.blocks])

    def pair_magnitudes(self, products: Tensor) -> Tensor:
        """The magnitudes of a flat vector, in place, after each curved cone's rows have taken their mean."""
        for block, _ in self.curved:
            block.cones(products).copy_(block.cones(products).mean(1, keepdim=True))
        return products.abs_()

    def sizes(self, primal: Tensor, scales: Tensor | None = None) -> Tensor:
        """The size of each row's terms, where `z` has the sizes in `primal`, or else `scales`, `(width, batch)`."""
        nodes, variables = self._layout.nodes(primal), self._layout.risk_variables(primal)
        return self.join([block.sizes(nodes, variables, scales) for block in self.blocks]).expand(-1, primal.shape[1])

    def project(self, vectors: Tensor) -> Tensor:
        """The projection of a flat vector on the product of the cones."""
        projected = vectors.clamp_min(0)
        projected[self.equalities] = 0
        for block, cone in self.curved:
            block.cones(projected).copy_(cone.project(block.cones(vectors)))
        return projected
