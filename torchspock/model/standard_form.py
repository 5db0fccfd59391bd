"""The one form that every problem is lowered to, and the only thing that the solver sees.

Node `i` has a vector `z[i] = (state, input)` of `num_states + num_inputs` entries, hidden ones included, and a
risk-adjusted probability `m[i]`, with `m[root] = 1`. The problem is the saddle problem

    min over z   max over (m, w)   the sum of every `Cost`, each weighted by its node's `m`

subject to `state[j] = transition[j] z[parent] + drift[j]`, to every `Rows`, and to

    m[j] = conditional[j] m[parent] + (shift w)[j]

where `w` are the variables of the `RiskSet` that holds `j`, if any does.

The batch is the last axis of every tensor. An axis marked `|1` has length 1 where the datum does not vary along it.
All numbers are finite. A matrix or vector with `width` columns acts on the first `width` entries of `z`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchspock.cones.base import Cone

Part = TypeVar("Part")


@dataclass(frozen=True)
class NodeMatrix:
    """A matrix for each of `count` consecutive nodes, stored once for each distinct value."""

    table: Tensor
    """`(entries, rows, width, batch|1)`."""
    index: Tensor | None = None
    """Each node's entry, `(count,)`. Without it, `entries` is 1 or `count`."""

    def times(self, vectors: Tensor) -> Tensor:
        """Multiply each node's vector, `(count, width, batch)`, by its matrix, differentiably."""
        table = self.table
        index = self.index
        if index is None or len(table) > table.shape[2]:
            return torch.einsum("nrwb,nwb->nrb", table if index is None else table.index_select(0, index), vectors)
        # With few entries, applying them all takes less memory than a copy of a matrix for each node.
        products = torch.einsum("erwb,nwb->nerb", table, vectors)
        return products[torch.arange(len(index), device=index.device), index]


@dataclass(frozen=True)
class Cost:
    """`(z - reference)' hessian (z - reference) + linear' z + constant`, weighted by `m[j]` for each `j` in `nodes`."""

    nodes: range
    on_edges: bool
    """Whether `z` is that of the parent of `j`, with `nodes` all but the root, rather than that of `j`."""
    hessian: NodeMatrix
    """Symmetric and positive semidefinite, `width` by `width`."""
    linear: Tensor | None = None
    """`(count|1, width, batch|1)`."""
    reference: Tensor | None = None
    """`(count|1, width, batch|1)`."""
    constant: Tensor | None = None
    """`(count|1, 1, batch|1)`."""


@dataclass(frozen=True)
class Rows:
    """`matrix z[i] + offset` lies in `cone` for each node `i` in `nodes`.

    The rows of a curved cone may hold several copies of it, one after the other.
    """

    nodes: range
    cone: Cone
    matrix: NodeMatrix
    offset: Tensor
    """`(count|1, rows, batch|1)`."""
    active: Tensor | None = None
    """Booleans, `(count|1, rows|1, batch|1)`: false where a row, or a whole curved cone, is to be ignored."""
    is_box: bool = False
    """Whether each row has at most one nonzero entry, so that the rows add only a diagonal to a Hessian."""


@dataclass(frozen=True)
class RiskRows:
    """`offset m[parent] + matrix w + constant` lies in `cone` for each unit of a set. Copies stack as in `Rows`."""

    cone: Cone
    matrix: Tensor
    """`(units|1, rows, variables, batch|1)`."""
    offset: Tensor
    """`(units|1, rows, batch|1)`."""
    active: Tensor | None = None
    """Booleans, `(units|1, rows|1, batch|1)`."""
    constant: Tensor | None = None
    """As `offset`. A nested risk has none."""


@dataclass(frozen=True)
class RiskSet:
    """Units of siblings, each with its own variables `w` that move probability between children.

    In a `balanced` set a unit is one child, and the `w` of a parent's live children sum to zero. Its cost is linear in
    the number of children. It holds every node of each stage that it touches. In any other set a unit is all the
    children of one parent, and the columns of `shift` sum to zero. The rows must imply `m >= 0`.
    """

    children: Tensor
    """Node numbers, `(units, siblings)`, ascending."""
    shift: Tensor
    """`(units|1, siblings, variables, batch|1)`. Zero for a child that is not live."""
    rows: tuple[RiskRows, ...]
    start: Tensor
    """`w / m[parent]` to start from, `(units|1, variables, batch|1)`. It gives every live child a positive `m`; in a
    balanced set it is also balanced, strictly inside the rows, and zero for a child that is not live."""
    balanced: bool


@dataclass(frozen=True)
class StandardForm:
    """A batch of problems on one tree."""

    num_states: int
    num_inputs: int
    root: Tensor
    """The fixed entries of `z[root]`, `(fixed, batch)`: its state and, if pinned, the first inputs."""
    transition: NodeMatrix
    """`num_states` by `num_states + num_inputs`, for all nodes but the root."""
    drift: Tensor | None
    """`(num_nodes - 1|1, num_states, batch|1)`."""
    costs: tuple[Cost, ...]
    rows: tuple[Rows, ...]
    conditional: Tensor
    """`(num_nodes, batch|1)`, 1 at the root, and summing to 1 over siblings."""
    risk_sets: tuple[RiskSet, ...]
    live: Tensor | None = None
    """Booleans, `(num_nodes, batch|1)`: false at and below a branch of probability zero, where the solver ignores all
    rows. `None` if every node is live."""
    leaf_inputs: bool = False
    """Whether a cost or a row uses the inputs of the leaves, as a penalty's hidden variables do."""
    value_offset: Tensor | None = None
    """`(batch|1,)`: a part of the value that the solver need not see. Its gradient is in the costs' constants."""

    num_hidden: int = 0
    """How many of the inputs, which come last, the user does not see."""
    is_rounded: bool = False
    """Whether the numbers have been through float32, so that rows which were dependent may no longer be."""

    @property
    def visible_inputs(self) -> slice:
        """The place of the user's inputs in `z`."""
        return slice(self.num_states, self.num_states + self.num_inputs - self.num_hidden)

    @property
    def batch_size(self) -> int:
        return self.root.shape[-1]


def map_tensors(function: Callable[[Tensor], Tensor], part: Part) -> Part:
    """Give a copy of a dataclass or tuple with `function` applied to each tensor that has a batch axis."""
    mapped: Any = part
    if isinstance(part, Tensor):
        is_index = not part.is_floating_point() and part.dtype.itemsize == 8
        mapped = part if is_index else function(part)
    elif isinstance(part, tuple):
        mapped = tuple(map_tensors(function, item) for item in part)
    elif is_dataclass(part) and not isinstance(part, type | Cone):
        mapped = replace(part, **{f.name: map_tensors(function, getattr(part, f.name)) for f in fields(part)})
    return mapped


def overwrite(old: object, new: object) -> bool:
    """Copy the numbers of one form, or part of one, over another's, and give whether their structures agree.

    The structure is all but the floating-point entries: shapes, cones, indices, and which rows and nodes are active.
    """
    if type(old) is not type(new):
        return False
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        if old.shape != new.shape or old.dtype != new.dtype:
            return False
        if old.is_floating_point():
            return old.copy_(new) is old
        return old is new or torch.equal(old, new)  # the host waits for the device here
    if isinstance(old, tuple) and isinstance(new, tuple):
        return len(old) == len(new) and all(map(overwrite, old, new))
    if is_dataclass(old) and not isinstance(old, Cone):
        return all(map(overwrite, vars(old).values(), vars(new).values()))
    return old == new


def select_samples(part: Part, samples: Tensor | slice) -> Part:
    """Give the given samples of a batch. What the batch shares stays shared."""
    return map_tensors(lambda tensor: tensor if tensor.shape[-1] == 1 else tensor[..., samples], part)


def converted(part: Part, dtype: torch.dtype) -> Part:
    """Give the same numbers in `dtype`."""
    return map_tensors(lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor, part)
