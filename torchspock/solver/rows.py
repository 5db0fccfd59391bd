"""The conic rows, as one matrix-free map `L` from a primal vector to a flat `(num_rows, batch)` vector.

It is not the paper's `L`, which is in `first_order/paper/linear_operator.py`.
"""

from abc import ABC, abstractmethod
from functools import cached_property, partial

import torch
from torch import Tensor

from torchspock.cones import Cone, CurvedCone, Nonnegative, Zero
from torchspock.linalg.curvature import Curvature, RowCurvature
from torchspock.linalg.derived import Derived, derived_property
from torchspock.linalg.layout import Layout
from torchspock.linalg.node_operator import NodeOperator, bind_add_product
from torchspock.linalg.operations import Operation, grouped, sequence
from torchspock.linalg.topology import Topology
from torchspock.model.standard_form import RiskRows, RiskSet, Rows, StandardForm

# From this many numbers on, a few operations on slices beat one product with a box's matrix.
_WORTH_SLICING = 8000
_MOST_RUNS = 6


def _runs(table: Tensor) -> list[tuple[slice, slice, float]] | None:
    """Split a shared matrix with one entry in each row into a few multiples of the identity.

    Each has its rows, its columns and its value. The result is `None` if there would be too many.
    """
    if table.shape[0] > 1 or table.shape[3] > 1:
        return None
    runs: list[tuple[slice, slice, float]] = []
    places, values = torch.stack([table[0, :, :, 0].abs().argmax(1), table.sum(2).flatten()]).tolist()
    for row, (column, value) in enumerate(zip(map(int, places), values, strict=True)):
        first_row = row
        first_column = column
        if runs and runs[-1][1].stop == column and runs[-1][2] == value:
            rows, columns, _ = runs.pop()
            first_row = rows.start
            first_column = columns.start
        runs.append((slice(first_row, row + 1), slice(first_column, column + 1), value))
    return runs if len(runs) <= _MOST_RUNS else None


def _both(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return first if second is None else second if first is None else first & second


class Block(ABC):
    """Rows in one kind of cone. A row that is not active holds a constant inside its cone."""

    sign: float
    """That of `dual . row` in the Lagrangian: -1 for the minimiser's rows, and 1 for the maximiser's."""
    share: Tensor
    """The nominal probability that the rows belong to, `(count, 1, batch|1)`."""
    row_scale: Tensor
    """How much probability a unit of the rows' variables moves, up to 1. Their duals are in proportion to it."""
    span: slice

    def __init__(self, cone: Cone, count: int, num_rows: int, active: Tensor | None, like: Tensor) -> None:
        self.cone = cone
        self.count = count
        self.num_rows = num_rows
        self.mask = None if active is None else active.to(like.dtype)

    def view(self, flat: Tensor) -> Tensor:
        """Give the block's part of a flat vector, `(count, num_rows, batch)`."""
        return grouped(flat, self.span.start, self.count, self.num_rows)

    def cones(self, flat: Tensor) -> Tensor:
        """Give a curved block's part of a flat vector, cone by cone, `(count * copies, cone size, batch)`."""
        return grouped(flat, self.span.start, self.count * self.num_rows // self.cone.size, self.cone.size)

    def inside(self, like: Tensor) -> Tensor:
        """Give a point well inside the cones, `(1, num_rows|1, 1)`."""
        if isinstance(self.cone, CurvedCone):
            return self.cone.unit(like).repeat(1, self.num_rows // self.cone.size, 1)
        return like.new_full((1, 1, 1), float(isinstance(self.cone, Nonnegative)))

    def same_within_cones(self, sizes: Tensor) -> Tensor:
        if not isinstance(self.cone, CurvedCone):
            return sizes
        by_cone = sizes.unflatten(1, (-1, self.cone.size))
        return by_cone.amax(2, keepdim=True).expand_as(by_cone).flatten(1, 2)

    @abstractmethod
    def offset(self) -> Tensor:
        """Give the rows' values at a primal vector of zeros, `(count|1, num_rows|1, batch|1)`."""

    @abstractmethod
    def bind_add(self, out: Tensor, primal: Tensor, absolute: bool) -> Operation:
        """Bind the operation that adds the linear part of the rows to `out`, a `view`.

        If `absolute`, it is with the matrix's magnitudes.
        """

    @abstractmethod
    def bind_add_transpose(self, out: Tensor, duals: Tensor, scale: float, absolute: bool) -> Operation:
        """Bind `out += scale * L' duals`, for a primal vector `out` and a `view` of the duals."""

    @abstractmethod
    def least_sizes(self) -> Tensor:
        """Give the size of each row's terms at zero, `(count|1, num_rows, batch|1)`. A row that has none gets one."""

    @abstractmethod
    def at_owners(self, per_node: Tensor) -> Tensor:
        """Give the entries of the nodes that the rows belong to."""


class ConstraintBlock(Block):
    sign = -1.0

    def __init__(self, rows: Rows, form: StandardForm, layout: Layout, nominal: Tensor, derived: Derived) -> None:
        self.rows = rows
        self.derived = derived
        self._layout = layout
        self.nodes = slice(rows.nodes.start, rows.nodes.stop)
        table = rows.matrix.table
        active = _both(rows.active, None if form.live is None else form.live[self.nodes, None])
        super().__init__(rows.cone, len(rows.nodes), table.shape[1], active, table)
        to_block = partial(torch.nn.functional.pad, pad=(0, 0, 1, layout.size - 1 - table.shape[2]))
        self.matrix = NodeOperator(rows.matrix, derived).mapped(to_block)
        self._active = active
        self.share = nominal[self.nodes]
        self.row_scale = table.new_ones(())
        self.is_diagonal = rows.is_box and not isinstance(rows.cone, CurvedCone)
        is_large = self.count * self.num_rows * form.batch_size >= _WORTH_SLICING
        self._runs = derived(_runs, self.matrix.table) if self.is_diagonal and is_large else None

    def offset(self) -> Tensor:
        offset = self.rows.offset
        return offset if self._active is None else torch.where(self._active, offset, self.inside(offset))

    @cached_property
    def _squares(self) -> NodeOperator:
        return self.matrix.mapped(torch.square)

    @cached_property
    def _absolute(self) -> NodeOperator:
        return self.matrix.mapped(torch.abs)

    @derived_property
    def peaks(self) -> Tensor:
        """The largest magnitude of each entry of the matrix at any node, `(num_rows, width, batch|1)`."""
        return self._absolute.table[:, :, 1:].amax(0)

    def distances_at_zero(self) -> tuple[Tensor, Tensor]:
        """Give each row's largest violation at `z = 0`, and its least positive room or infinity.

        Both are `(num_rows, batch|1)`.
        """
        offset = self.offset()
        by_cone = offset.unflatten(1, (-1, self.cone.size)) if isinstance(self.cone, CurvedCone) else offset
        inside = self.cone.project(by_cone.flatten(0, -3)).view(offset.shape)
        room = self.same_within_cones(inside.abs() if self.mask is None else inside.abs() * self.mask)
        violation = self.same_within_cones((inside - offset).abs_())
        if self.is_diagonal:
            room = room if self.mask is None else room.masked_fill(self.mask == 0, torch.inf)
            return violation.amax(0), room.amax(0)
        return violation.amax(0), room.masked_fill(room == 0, torch.inf).amin(0)

    def _block(self, primal: Tensor) -> Tensor:
        return self._layout.part(primal, self.rows.nodes, 0, self._layout.size)

    def bind_add(self, out: Tensor, primal: Tensor, absolute: bool) -> Operation:
        own = self._block(primal)
        products = out if self.mask is None else torch.empty_like(out)
        steps: list[Operation] = [
            partial(products[:, rows].add_, own[:, columns], alpha=abs(value) if absolute else value)
            for rows, columns, value in self._runs or ()
        ]
        steps = steps or [(self._absolute if absolute else self.matrix).bind_add(products, own)]
        return sequence(
            steps if self.mask is None else [products.zero_, *steps, partial(out.addcmul_, products, self.mask)]
        )

    def _gated(self, values: Tensor) -> tuple[Tensor, list[Operation]]:
        """Give a tensor, and the operations that fill it with `values` at the active rows and zeros elsewhere."""
        if self.mask is None:
            return values, []
        mask = self.mask if values.dim() == 3 else self.mask[:, :: self.cone.size, None, None]
        return (gated := torch.empty_like(values)), [partial(torch.mul, values, mask, out=gated)]

    def bind_add_transpose(self, out: Tensor, duals: Tensor, scale: float, absolute: bool) -> Operation:
        own = self._block(out)
        duals, steps = self._gated(duals)
        if self._runs is None:
            steps.append((self._absolute if absolute else self.matrix).bind_add(own, duals, scale, transpose=True))
        for rows, columns, value in self._runs or ():
            steps.append(
                partial(own[:, columns].add_, duals[:, rows], alpha=scale * (abs(value) if absolute else value))
            )
        return sequence(steps)

    def least_sizes(self) -> Tensor:
        sizes = self.offset().abs()
        reach = self._absolute.table.sum(2)
        reach = reach if self.matrix.index is None else reach.index_select(0, self.matrix.index)
        return sizes + (self.same_within_cones(sizes + (reach if self.mask is None else reach * self.mask)) == 0)

    def at_owners(self, per_node: Tensor) -> Tensor:
        return per_node[self.nodes]

    def add_curvature(self, curvature: Curvature, weights: Tensor) -> list[Operation]:
        """Add `G' W G`, with `W` as in `linalg.curvature.weigh`. Run the operations before each factorisation."""
        weights, steps = self._gated(weights)
        diagonal = curvature.diagonal[self.nodes]
        if self._runs is not None:
            for rows, columns, value in self._runs:
                steps.append(partial(diagonal[:, columns].add_, weights[:, rows], alpha=value * value))
        elif self.is_diagonal:
            steps.append(self._squares.bind_add(diagonal, weights, transpose=True))
        else:
            curvature.node_terms.append(RowCurvature(self.rows.nodes, self.matrix, weights))
        return steps


class RiskBlock(Block):
    sign = 1.0

    def __init__(
        self,
        rows: RiskRows,
        layout: Layout,
        number: int,
        parents: Tensor,
        share: Tensor,
        row_scale: Tensor,
        derived: Derived,
    ) -> None:
        """`rows` already has zeros where it is not active."""
        super().__init__(rows.cone, len(parents), rows.matrix.shape[1], rows.active, share)
        self.rows = rows
        self._layout = layout
        self.number = number
        self.parents = parents
        self.share = share
        self.row_scale = row_scale
        self._mass_places = parents * layout.size
        magnitudes = derived(torch.abs, rows.offset), derived(torch.abs, rows.matrix)
        self._coefficients = {False: (rows.offset, rows.matrix), True: magnitudes}

    def offset(self) -> Tensor:
        share = self.share
        constant = self.rows.constant
        if self.mask is None:
            return share.new_zeros(1, 1, 1) if constant is None else constant
        inside = (1 - self.mask) * share * self.inside(share)
        return inside if constant is None else inside + constant * self.mask

    def bind_add(self, out: Tensor, primal: Tensor, absolute: bool) -> Operation:
        offset, matrix = self._coefficients[absolute]
        places = self._mass_places
        masses = primal.unsqueeze(1)
        of_variables = bind_add_product(out, matrix, self._layout.risk_variables(primal)[self.number])
        return sequence([lambda: out.addcmul_(offset, masses.index_select(0, places)), of_variables])

    def bind_add_transpose(self, out: Tensor, duals: Tensor, scale: float, absolute: bool) -> Operation:
        offset, matrix = self._coefficients[absolute]
        places = self._mass_places
        variables = self._layout.risk_variables(out)[self.number]
        on_variables = bind_add_product(variables, matrix.transpose(1, 2), duals, scale)
        return sequence([lambda: out.index_add_(0, places, (offset * duals).sum(1), alpha=scale), on_variables])

    def least_sizes(self) -> Tensor:
        offset, matrix = self._coefficients[True]
        sizes = torch.addcmul(self.offset().abs(), matrix.sum(2) + offset, self.share)
        return torch.where(self.same_within_cones(sizes) > 0, sizes, self.share)

    def at_owners(self, per_node: Tensor) -> Tensor:
        return per_node.index_select(0, self.parents)


def _risk_scales(risk_set: RiskSet, parents: Tensor, nominal: Tensor) -> tuple[Tensor, Tensor]:
    """Give the `share` and the `row_scale` of a risk set's blocks."""
    children = risk_set.children
    share = nominal[children[:, 0]] if risk_set.balanced else nominal[parents] / children.shape[1]
    row_scale = risk_set.shift.abs().amax((1, 2)).unsqueeze(1)
    return share, row_scale.masked_fill(row_scale == 0, 1).clamp_max_(1)


class RowMap:
    """All the blocks. In a flat vector the inequalities come first, then the equalities, then the curved cones."""

    def __init__(
        self, form: StandardForm, topology: Topology, layout: Layout, nominal: Tensor, derived: Derived
    ) -> None:
        self.derived = derived
        self._layout = layout
        self.constraints = [ConstraintBlock(rows, form, layout, nominal, derived) for rows in form.rows]
        self.risks: list[list[RiskBlock]] = []
        for number, risk_set in enumerate(form.risk_sets):
            parents = topology.parents[risk_set.children[:, 0]]
            scales = derived(_risk_scales, risk_set, parents, nominal)
            self.risks.append([RiskBlock(rows, layout, number, parents, *scales, derived) for rows in risk_set.rows])
        self.blocks: list[Block] = [*self.constraints, *(block for blocks in self.risks for block in blocks)]
        self.blocks.sort(key=lambda block: (isinstance(block.cone, CurvedCone), isinstance(block.cone, Zero)))
        self.length = num_inequalities = num_linear = 0
        for block in self.blocks:
            block.span = slice(self.length, self.length + block.count * block.num_rows)
            self.length = block.span.stop
            num_inequalities = self.length if isinstance(block.cone, Nonnegative) else num_inequalities
            num_linear = num_linear if isinstance(block.cone, CurvedCone) else self.length
        self.inequalities = slice(0, num_inequalities)
        self.equalities = slice(num_inequalities, num_linear)
        self.curved = [(block, block.cone) for block in self.blocks if isinstance(block.cone, CurvedCone)]
        self._like = form.root
        self._nominal = nominal

    @derived_property
    def offsets(self) -> Tensor:
        """The rows' values at a primal vector of zeros, `(num_rows, batch|1)`."""
        return self.join([block.offset() for block in self.blocks])

    @derived_property
    def shares(self) -> Tensor:
        """The weight of each row's complementarity, `(num_rows, batch|1)`."""
        return self.join([block.share * block.row_scale for block in self.blocks])

    @derived_property
    def probabilities(self) -> Tensor:
        """The nominal probability of each row's node."""
        return self._nominal.squeeze(1).index_select(0, self.owners)

    @cached_property
    def owners(self) -> Tensor:
        """The node of each row, `(num_rows,)`."""
        nodes = torch.arange(self._layout.num_nodes, device=self._like.device)
        return torch.cat([nodes[:0], *(each.at_owners(nodes).repeat_interleave(each.num_rows) for each in self.blocks)])

    @cached_property
    def is_risk(self) -> Tensor:
        """Booleans, `(num_rows, 1)`."""
        return self.join([self._like.new_full((1, 1, 1), block.sign) for block in self.blocks]) > 0

    @derived_property
    def _least_sizes(self) -> Tensor:
        return self.join([block.least_sizes() for block in self.blocks])

    @derived_property
    def nearest_to_zero(self) -> Tensor:
        """The point of the cones that is nearest to the rows' values at a primal vector of zeros."""
        return self.project(self.offsets)

    @derived_property
    def peaks(self) -> tuple[Tensor, Tensor]:
        """The constraints' `peaks`, each cone's rows alike and with a row of zeros last, and each row's among them.

        They are `(kinds, width, batch|1)` and `(num_rows,)`. A risk's rows have the last.
        """
        tables = [block.same_within_cones(block.peaks.unsqueeze(0))[0] for block in self.constraints]
        kinds = torch.arange(sum(map(len, tables)) + 1, device=self._like.device)
        places = kinds[-1:].repeat(self.length, 1)
        for block, own in zip(self.constraints, kinds[:-1].split_with_sizes(list(map(len, tables))), strict=True):
            block.view(places).copy_(own.unsqueeze(1))
        tables.append(self._like.new_zeros(1, self._layout.size - 1, 1))
        batch = max(table.shape[2] for table in tables)
        return torch.cat([table.expand(-1, -1, batch) for table in tables]), places.squeeze(1)

    def join(self, parts: list[Tensor]) -> Tensor:
        """Give a flat vector from one broadcastable tensor for each block."""
        flat = self._like.new_empty(self.length, max((part.shape[2] for part in parts), default=1))
        for block, part in zip(self.blocks, parts, strict=True):
            block.view(flat).copy_(part)
        return flat

    def bind_add(self, out: Tensor, primal: Tensor, absolute: bool = False) -> Operation:
        """Bind `out += L primal`, or `|L| primal` if `absolute`."""
        return sequence(block.bind_add(block.view(out), primal, absolute) for block in self.blocks)

    def bind_add_gradient(self, out: Tensor, duals: Tensor, scale: float) -> Operation:
        """Bind `out += scale * L' duals`, with each block's sign: the rows' part of the Lagrangian's gradient."""
        return sequence(
            block.bind_add_transpose(out, block.view(duals), scale * block.sign, False) for block in self.blocks
        )

    def bind_add_magnitudes(self, out: Tensor, duals: Tensor) -> Operation:
        """Bind `out += |L|' duals`."""
        return sequence(block.bind_add_transpose(out, block.view(duals), 1, True) for block in self.blocks)

    def bind_sizes(self, out: Tensor, magnitudes: Tensor) -> Operation:
        """Bind the writing of the size of each row's terms, where the primal vector has these `magnitudes`."""
        steps: list[Operation] = [partial(out.copy_, self._least_sizes), self.bind_add(out, magnitudes, absolute=True)]
        for cones in (block.cones(out) for block, _ in self.curved):
            steps.append(partial(lambda cones: cones.copy_(cones.amax(1, keepdim=True)), cones))
        return sequence(steps)

    def add(self, out: Tensor, primal: Tensor, absolute: bool = False) -> Tensor:
        """Run `bind_add` once, and give `out`."""
        self.bind_add(out, primal, absolute)()
        return out

    def values(self, primal: Tensor) -> Tensor:
        """Give `L primal` plus the offsets."""
        return self.add(primal.new_empty(self.length, primal.shape[1]).copy_(self.offsets), primal)

    def gradient(self, duals: Tensor, scale: float) -> Tensor:
        """Give `scale` times the rows' part of the Lagrangian's gradient, in the `Layout`."""
        self.bind_add_gradient(out := duals.new_zeros(self._layout.length, duals.shape[1]), duals, scale)()
        return out

    def pair_magnitudes(self, products: Tensor) -> Tensor:
        """Give the magnitudes of a flat vector, in place, after each curved cone's rows have taken their mean."""
        for block, _ in self.curved:
            block.cones(products).copy_(block.cones(products).mean(1, keepdim=True))
        return products.abs_()

    def clear_equalities(self, flat: Tensor) -> None:
        if self.equalities.stop > self.equalities.start:
            flat[self.equalities].zero_()

    def project(self, vectors: Tensor, out: Tensor | None = None) -> Tensor:
        """Give the projection of a flat vector on the product of the cones. `out` must be another tensor."""
        projected = torch.clamp_min(vectors, 0, out=out)
        self.clear_equalities(projected)
        for block, cone in self.curved:
            block.cones(projected).copy_(cone.project(block.cones(vectors)))
        return projected
