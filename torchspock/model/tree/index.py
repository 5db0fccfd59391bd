"""Index tensors of a tree, made once for each device."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchspock.model.tree.home import Home
from torchspock.model.tree.scenario_tree import ScenarioTree
from torchspock.support.caches import remembered

Method = TypeVar("Method", bound=Callable[..., Any])


def _cached(method: Method) -> Method:
    @wraps(method)
    def lookup(self: TreeIndex, *arguments: Any) -> Any:
        key = (method, arguments)
        if key not in self._cache:
            self._cache[key] = method(self, *arguments)
        return self._cache[key]

    return cast(Method, lookup)


@dataclass(frozen=True)
class Families:
    """The nodes that have the same number of children."""

    parents: Tensor
    """The parents' node numbers, `(units,)`."""
    children: Tensor
    """Their children's node numbers, `(units, siblings)`."""


class TreeIndex:
    """A tree's tensors on one device. Every range of nodes that it is given covers whole stages."""

    def __init__(self, tree: ScenarioTree, device: torch.device) -> None:
        self.tree = tree
        self.device = device
        self._cache: dict[Any, Any] = {}
        parents = tree._parents
        self._conditional = tree._conditional
        self._events = tree._events
        self._parents = parents.clip(min=0)
        self._stages = np.arange(tree.horizon + 1).repeat(np.diff(tree.stage_offsets))
        self._counts = np.bincount(self._parents[1:], minlength=tree.num_nonleaf)
        self.parents = self._tensor(self._parents)
        """Each node's parent, `(num_nodes,)`, and 0 at the root."""
        self.has_siblings = self._tensor(self._counts[self._parents[1:], None] > 1)
        """Whether each node but the root has a sibling, `(num_nodes - 1, 1)`."""
        self.has_impossible_branch = bool((self._conditional == 0).any())

    def _tensor(self, array: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        """Make an ordinary tensor: one of inference mode or of a `torch.func` transform would break a backward."""
        with torch.inference_mode(False):
            return torch.func.debug_unwrap(torch.tensor(array, dtype=dtype, device=self.device))

    @_cached
    def nodes(self, home: Home) -> range:
        stages = home.stages(self.tree.horizon)
        offsets = self.tree.stage_offsets
        return range(offsets[stages.start], offsets[stages.stop])

    def stages(self, nodes: range) -> range:
        return range(self._stages[nodes.start], self._stages[nodes.stop - 1] + 1)

    @_cached
    def conditional(self, dtype: torch.dtype) -> Tensor:
        """Give the tree's own conditional probabilities, `(num_nodes, 1)`."""
        return self._tensor(self._conditional[:, None], dtype)

    @_cached
    def entries(self, layout: str, nodes: range) -> Tensor:
        """Give each node's entry, `(count,)`, in a table by "event", by "stage" or by "pair" of the two."""
        return self._tensor(self._entries(layout, nodes))

    @_cached
    def entries_of_pairs(self, layout: str, nodes: range) -> Tensor:
        """Give the entry, in a table by "event" or by "stage", of each pair of the two that occurs among `nodes`."""
        _, first = np.unique(self._entries("pair", nodes), return_index=True)
        return self._tensor(self._entries(layout, nodes)[first])

    def _entries(self, layout: str, nodes: range) -> np.ndarray:
        events = self._events[nodes.start : nodes.stop]
        stages = self._stages[nodes.start : nodes.stop] - self._stages[nodes.start]
        if layout == "pair":
            return np.unique(stages * self.tree.num_events + events, return_inverse=True)[1]
        return events if layout == "event" else stages

    @_cached
    def branching_stages(self) -> tuple[Tensor, Tensor]:
        """Give the nodes of every stage in which some node has a sibling, and their parents, both `(units,)`."""
        children = np.flatnonzero(np.isin(self._stages, self._stages[np.flatnonzero(self._counts > 1)] + 1))
        return self._tensor(children), self._tensor(self._parents[children])

    @_cached
    def families(self, parents: range) -> dict[int, Families]:
        """Group the given nonleaf nodes by their number of children."""
        groups = {}
        for size in np.unique(self._counts[parents.start : parents.stop]).tolist():
            children = self._children(parents, size)
            groups[size] = Families(self._tensor(self._parents[children[:, 0]]), self._tensor(children))
        return groups

    @_cached
    def broods(self) -> list[tuple[range, Tensor, Tensor]]:
        """Split the nonleaf stages into runs whose largest number of children is the same.

        Each run gives its nodes, their children, and which of those exist. The last two are `(nodes, most children)`.
        A node with fewer children repeats its last.
        """
        offsets = np.array(self.tree.stage_offsets)
        runs = []
        most = np.maximum.reduceat(self._counts, offsets[:-2])
        ends = [0, *(np.flatnonzero(np.diff(most)) + 1), len(most)]
        for first, last in pairwise(ends):
            nodes = range(int(offsets[first]), int(offsets[last]))
            places = np.arange(most[first])
            counts = self._counts[nodes, None]
            eldest = 1 + np.searchsorted(self._parents[1:], nodes)[:, None]
            runs.append((nodes, self._tensor(eldest + np.minimum(places, counts - 1)), self._tensor(places < counts)))
        return runs

    @_cached
    def distinct_families(self, size: int, probabilities: str | None) -> tuple[Tensor, Tensor]:
        """Give a family of `size` children for each distinct distribution, `(kinds, size)`, and each family's kind.

        `probabilities` is what the problem's own probabilities vary with, or `None` for those of the tree.
        """
        children, kinds = self._distinct_families(size, probabilities)
        return self._tensor(children), self._tensor(kinds)

    def _distinct_families(self, size: int, probabilities: str | None) -> tuple[np.ndarray, np.ndarray]:
        children = self._children(range(self.tree.num_nonleaf), size)
        keys = {None: self._conditional[children], "event": self._events[children], "node": children}[probabilities]
        _, first, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return children[first], kinds.reshape(-1)

    @_cached
    def distributions(self, probabilities: str | None) -> list[tuple[list[list[float]], list[list[int]]]]:
        """Give the `distinct_families` of each number of children above 1 as plain numbers, which a trace can hold.

        They are the tree's own probabilities, and their entries among the problem's.
        """
        found = [self._distinct_families(size, probabilities)[0] for size in np.unique(self._counts) if size > 1]
        return [
            (self._conditional[nodes].tolist(), (self._events[nodes] if probabilities == "event" else nodes).tolist())
            for nodes in found
        ]

    def _children(self, parents: range, size: int) -> np.ndarray:
        chosen = parents.start + np.flatnonzero(self._counts[parents.start : parents.stop] == size)
        return 1 + np.searchsorted(self._parents[1:], chosen)[:, None] + np.arange(size)


@remembered(32)
def tree_index(tree: ScenarioTree, device: torch.device) -> TreeIndex:
    return TreeIndex(tree, device)
