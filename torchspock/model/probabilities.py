"""The conditional probabilities of a problem, and which nodes can be reached."""

from __future__ import annotations

import torch
from torch import Tensor

from torchspock.model.tables import Table
from torchspock.model.tree.index import TreeIndex


def sibling_sums(values: Tensor, parents: Tensor, num_parents: int) -> Tensor:
    """Give each child the sum over it and its siblings. Both `values` and the result are `(children, batch)`."""
    return values.new_zeros(num_parents, values.shape[1]).index_add(0, parents, values).index_select(0, parents)


def given_probabilities(table: Table) -> tuple[Tensor, Tensor]:
    """Give the user's probabilities, 1 for an only child, and their sibling sums, each `(num_nodes - 1, batch|1)`."""
    index = table.index
    given = torch.where(index.has_siblings, table.dense(), 1.0)
    return given, sibling_sums(given, index.parents[1:], index.tree.num_nonleaf)


def conditional_probabilities(table: Table | None, index: TreeIndex, dtype: torch.dtype) -> Tensor:
    """Give probabilities, `(num_nodes, batch|1)`, that sum to 1 over siblings even if `table` is unchecked."""
    if table is None:
        return index.conditional(dtype)
    given, sums = given_probabilities(table.holding(usable(table.values)))
    found = normalised(given, sums, index.conditional(dtype)[1:])
    return torch.cat([torch.ones_like(found[:1]), found])


def usable(values: Tensor) -> Tensor:
    """Replace each of the unchecked `values` that is no probability by 1."""
    return torch.where((values > 0) & (values < 2), values, (values != 0).to(values.dtype))


def normalised(given: Tensor, sums: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(sums > 0, given / torch.where(sums > 0, sums, 1.0), otherwise)


def path_probabilities(conditional: Tensor, index: TreeIndex) -> Tensor:
    """Give each node's probability from the root, `(num_nodes, batch|1)`, by doubling as `live_nodes` does."""
    whole = conditional
    ancestors = index.parents
    for _ in range(index.tree.horizon.bit_length()):
        whole = whole * whole[ancestors]
        ancestors = ancestors[ancestors]
    return whole


def live_nodes(conditional: Tensor, index: TreeIndex) -> Tensor:
    """Mark the nodes that can be reached, `(num_nodes, batch|1)`: those not at or below a branch of probability 0."""
    live = conditional > 0
    ancestors = index.parents
    # Each pass doubles the number of ancestors that a node has heard from.
    for _ in range(index.tree.horizon.bit_length()):
        live = live & live[ancestors]
        ancestors = ancestors[ancestors]
    return live
