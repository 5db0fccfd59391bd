"""A tree's shape, arranged for stage-by-stage work."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


class Siblings:
    """Sums over the children of each node of one stage, along the first axis."""

    def __init__(self, parents: Tensor, num_parents: int, device: torch.device) -> None:
        """`parents`, on the CPU, gives each child's parent, counted from the start of the parents' stage."""
        counts = torch.bincount(parents, minlength=num_parents)
        self.num_parents = num_parents
        self.is_regular = bool((counts == counts[0]).all())
        self.is_chain = len(parents) == num_parents
        self.parents = parents.to(device)
        self._group_size = len(parents) // num_parents if self.is_regular else 1

    def group(self, children: Tensor) -> Tensor:
        """Give a view with two leading axes, in which `total` broadcasts without a copy if the stage is regular."""
        return children.unflatten(0, (-1, self._group_size))

    def sum(self, grouped: Tensor) -> Tensor:
        """Give one sum for each parent, `(parents, ...)`."""
        if self.is_regular:
            return grouped.sum(1)
        return grouped.new_zeros(self.num_parents, *grouped.shape[2:]).index_add_(0, self.parents, grouped[:, 0])

    def add_to(self, parents: Tensor, grouped: Tensor) -> None:
        """Add each child to its parent, in place."""
        if not self.is_regular:
            parents.index_add_(0, self.parents, grouped[:, 0].to(parents.dtype))
        elif self._group_size <= 4 and grouped.numel() > 4096:
            for child in grouped.unbind(1):  # a few additions beat a reduction over a short axis
                parents += child
        else:
            parents += grouped.sum(1)

    def spread(self, parents: Tensor) -> Tensor:
        """Give each child's parent's entry, in a shape that broadcasts with grouped children."""
        return (parents if self.is_regular else parents.index_select(0, self.parents)).unsqueeze(1)

    def total(self, grouped: Tensor) -> Tensor:
        """Give the sum over each child's siblings, itself included."""
        return grouped.sum(1, keepdim=True) if self.is_regular else self.spread(self.sum(grouped))


class Topology:
    """The stages of a tree, with index tensors on one device."""

    def __init__(self, parents: Tensor, stage_offsets: Sequence[int], device: torch.device) -> None:
        self.offsets = tuple(stage_offsets)
        self.horizon = len(self.offsets) - 2
        self.num_nodes = self.offsets[-1]
        self.num_nonleaf = self.offsets[-2]
        self.stages = [slice(start, stop) for start, stop in zip(self.offsets, self.offsets[1:], strict=False)]
        self.host_parents = np.array(parents.clamp_min(0).tolist())
        self.parents = parents.clamp_min(0).to(device)
        self.edge_parents = self.parents[1:]
        self.num_children = torch.bincount(parents[1:], minlength=self.num_nodes).to(device)
        self._node_stages = torch.repeat_interleave(torch.tensor(self.offsets, device="cpu").diff()).to(device)
        self.siblings = [
            Siblings(parents[children] - stage.start, stage.stop - stage.start, device)
            for stage, children in zip(self.stages, self.stages[1:], strict=False)
        ]

    def path_products(self, factors: Tensor) -> Tensor:
        """Give the product of `factors`, `(num_nodes, ...)`, from the root, whose own must be 1, to each node."""
        products = factors
        ancestors = self.parents
        for _ in range((self.horizon - 1).bit_length()):
            products = products * products.index_select(0, ancestors)
            ancestors = ancestors.index_select(0, ancestors)
        return products

    def normalised(self, weights: Tensor) -> Tensor:
        """Give `weights`, `(num_nodes, batch)`, scaled to sum to 1 over each stage."""
        return weights / self.stage_totals(weights)

    def stage_totals(self, values: Tensor) -> Tensor:
        """Give each node the sum of `values`, `(num_nodes, ...)`, over its stage."""
        totals = values.new_zeros(self.horizon + 1, *values.shape[1:]).index_add_(0, self._node_stages, values)
        return totals.index_select(0, self._node_stages)

    def jumps(self, conditional: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Give each node's ancestor 1, 2, 4, ... stages up, and its probability from there, or 0 without one."""
        ancestors = self.parents
        factors = conditional.clone()
        jumps = []
        factors[0] = 0
        for _ in range(self.horizon.bit_length()):
            jumps.append((ancestors, factors))
            factors = factors * factors.index_select(0, ancestors)
            ancestors = ancestors.index_select(0, ancestors)
        return jumps
