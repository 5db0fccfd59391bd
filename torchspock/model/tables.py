"""A problem's tensors as tables over the tree, with the batch last and without the entries that are ignored."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.model.fields import Home, Slot
from torchspock.model.standard_form import NodeMatrix
from torchspock.model.tree.index import TreeIndex


@dataclass(slots=True)
class Table:
    """A datum at consecutive nodes, stored once for each event or stage if it varies only with that."""

    values: Tensor
    """`(entries, *own shape, batch|1)`."""
    layout: str | None
    """What the entries run over: "event", "stage", "pair" (of the two), "node", or `None` if there is only one."""
    nodes: range
    index: TreeIndex

    def holding(self, values: Tensor) -> Table:
        """Give a table of other values with the same layout and nodes."""
        return Table(values, self.layout, self.nodes, self.index)

    def entries(self) -> Tensor | None:
        """Give each node's entry, `(count,)`, or `None` if there is one for all nodes or one for each."""
        if self.layout is None or self.layout == "node" or self.values.shape[0] == 1:
            return None
        return self.index.entries(self.layout, self.nodes)

    def dense(self) -> Tensor:
        """Give the values with an entry for each node, or one for all: `(count|1, *own shape, batch|1)`."""
        entries = self.entries()
        return self.values if entries is None else self.values.index_select(0, entries)

    def at(self, nodes: Tensor) -> Tensor:
        """Give the datum at the given node numbers, `(len(nodes)|1, *own shape, batch|1)`."""
        return self.values if self.values.shape[0] == 1 else self.dense().index_select(0, nodes - self.nodes.start)

    def over(self, nodes: range) -> Table:
        """Give the part of the table at `nodes`, which are some of its stages."""
        values = self.values
        if self.layout == "node":
            values = values[nodes.start - self.nodes.start : nodes.stop - self.nodes.start]
        elif self.layout == "stage":
            first = self.index.stages(self.nodes).start
            stages = self.index.stages(nodes)
            values = values[stages.start - first : stages.stop - first]
        elif self.layout == "pair":
            return Table(self.dense(), "node", self.nodes, self.index).over(nodes)
        return Table(values, self.layout, nodes, self.index)

    def node_matrix(self) -> NodeMatrix:
        return NodeMatrix(self.values, self.entries())

    def times(self, vectors: Tensor) -> Tensor:
        """Multiply each node's vector by its matrix: `(count, width, batch)` to `(count, rows, batch)`."""
        return self.node_matrix().times(vectors)


def align(tables: Sequence[Table]) -> list[Table]:
    """Put tables over the same nodes in the smallest layout that fits them all. Shared ones keep their one entry."""
    layouts = {table.layout for table in tables} - {None}
    if len(layouts) < 2:
        layout = next(iter(layouts), None)
    elif "node" in layouts:
        layout = "node"
    else:
        layout = "pair"
    aligned = []
    for table in tables:
        values = table.values
        if table.layout is not None and table.layout != layout:
            values = (
                table.dense() if layout == "node" else values[table.index.entries_of_pairs(table.layout, table.nodes)]
            )
        aligned.append(Table(values, layout, table.nodes, table.index))
    return aligned


def join(parts: Sequence[Tensor], dim: int) -> Tensor:
    """Concatenate along an inner axis, broadcasting the first axis and the batch."""
    if len(parts) == 1:
        return parts[0]
    ends = {(part.shape[0], part.shape[-1]) for part in parts}
    if len(ends) > 1:
        count = max(first for first, _ in ends)
        batch = next((last for _, last in ends if last != 1), 1)
        parts = [part.expand(count, *part.shape[1:-1], batch) for part in parts]
    return torch.cat(list(parts), dim)


def widen(values: Tensor, dim: int, start: int, width: int) -> Tensor:
    """Pad an axis with zeros to the length `width`, so that the values begin at `start`."""
    if values.shape[dim] == width:
        return values
    if values.numel() == 0:  # torch 2.7 cannot pad it
        return values.narrow(dim, 0, 0).sum(dim, keepdim=True).repeat_interleave(width, dim)
    padding = (0, 0) * (values.ndim - 1 - dim) + (start, width - start - values.shape[dim])
    return torch.nn.functional.pad(values, padding)


def read_tables(
    slots: Mapping[str, Slot],
    tensors: Mapping[str, Tensor],
    batched: Collection[str],
    index: TreeIndex,
    dtype: torch.dtype,
) -> dict[str, Table]:
    """Give the table of each tensor. Those named in `batched` have one leading batch axis."""
    return {name: _read(slots[name], tensor, name in batched, index, dtype) for name, tensor in tensors.items()}


def scope(tables: Mapping[str, Table], prefix: str) -> dict[str, Table]:
    """Give the tables of one term, under the term's own names for them."""
    return {name[len(prefix) :]: table for name, table in tables.items() if name.startswith(prefix)}


def narrowed(slot: Slot, tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast `tensor` to `dtype`. Before narrowing, symmetrise a semidefinite matrix and clamp a datum that saturates."""
    if tensor.dtype.itemsize > dtype.itemsize:
        if slot.field.domain.semidefinite and len(slot.given) - bool(slot.axis) == 2:
            tensor = (tensor + tensor.mT) / 2  # lest rounding a large skew part spoil the symmetric one
        if slot.field.domain.saturates:
            largest = torch.finfo(dtype).max
            tensor = torch.where(tensor.isfinite(), tensor.clamp(-largest, largest), tensor)
    return tensor.to(dtype)


def _read(slot: Slot, tensor: Tensor, is_batched: bool, index: TreeIndex, dtype: torch.dtype) -> Table:
    home = slot.field.home
    nodes = index.nodes(slot.field.home)
    tensor = tensor if tensor.dtype == dtype else narrowed(slot, tensor, dtype)
    entries = slot.given[0] if slot.axis else 1
    own = slot.given[1:] if slot.axis else slot.given
    shape = (entries, *(slot.own if 0 in own else own or (1,) * len(slot.own)))
    if is_batched:
        values = tensor.movedim(0, -1).reshape(*shape, tensor.shape[0]).contiguous()
    else:
        values = tensor.reshape(*shape, 1)
    # Slicing, unlike masking, keeps a NaN in an ignored entry out of the gradient too.
    if slot.axis == "node":
        values = values[nodes.start : nodes.stop]
    elif slot.axis == "stage" and home is not Home.EDGES:
        values = values[index.stages(nodes).start :]
    if shape[1:] != slot.own:
        if len(slot.own) == 2:
            values = values * torch.eye(slot.own[0], dtype=dtype, device=values.device)[:, :, None]
        else:
            values = values.expand(-1, *slot.own, -1)
    return Table(values, slot.axis, nodes, index)
