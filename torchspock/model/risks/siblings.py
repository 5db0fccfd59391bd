"""What a risk needs to describe its set of distributions one child at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchspock.cones.base import Cone
from torchspock.model.probabilities import sibling_sums
from torchspock.model.standard_form import RiskRows, RiskSet
from torchspock.model.tree.index import TreeIndex

# A set that shrinks to `p` keeps this much shift, so that its variables still show the way in which it would grow.
_LEAST_SHIFT = 1e-11


class Siblings:
    """The children in the stages that branch. Every tensor here is `(children|1, batch|1)`.

    Each child has a few variables, each of which sums to zero over its siblings. The first, `w`, gives the child the
    probability `p + shift * w`. A child that cannot occur is shown as an only child, and is never shifted.
    """

    def __init__(self, index: TreeIndex, conditional: Tensor, live: Tensor | None) -> None:
        self.children, self.parents = index.branching_stages()
        self._num_parents = index.tree.num_nonleaf
        self._live = None if live is None else live.index_select(0, self.children)
        self.p = self.where_live(conditional.index_select(0, self.children), 1.0)
        """Each child's nominal probability, which is positive."""

    def where_live(self, values: Tensor, otherwise: Tensor | float) -> Tensor:
        return values if self._live is None else torch.where(self._live, values, otherwise)

    def total(self, values: Tensor) -> Tensor:
        """Give the sum of `values`, `(children, batch|1)`, over each child and its siblings."""
        return self.where_live(sibling_sums(self.where_live(values, 0.0), self.parents, self._num_parents), values)

    def least(self, values: Tensor) -> Tensor:
        """Give the minimum of `values`, `(children, batch|1)`, over each child and its siblings."""
        candidates = self.where_live(values, math.inf)
        least = candidates.new_full((self._num_parents, candidates.shape[1]), math.inf)
        least = least.scatter_reduce(0, self.parents[:, None].expand_as(candidates), candidates, "amin")
        return self.where_live(least.index_select(0, self.parents), values)

    def share(self) -> Tensor:
        """Give the uniform distribution."""
        return 1 / self.total(torch.ones_like(self.p))

    def rows(self, cone: Cone, *rows: Sequence[Tensor | float]) -> RiskRows:
        """Build rows that lie in `cone`. Each is given as a constant, followed by a coefficient for each variable."""
        matrix = self.stack([entry for row in rows for entry in row[1:]]).unflatten(1, (len(rows), -1))
        return RiskRows(cone, matrix, self.stack([row[0] for row in rows]))

    def risk_set(self, shift: Tensor | float, rows: Sequence[RiskRows], start: Sequence[Tensor | float]) -> RiskSet:
        """Build the set of these rows. `start` has each variable's value at a point strictly inside them."""
        shifts = self.stack([shift] + [0.0] * (len(start) - 1))
        starts = self.stack(start).detach()
        # The floor is too small to change a value, and passes the gradient on.
        shifts = torch.cat([shifts[:, :1] + (_LEAST_SHIFT - shifts[:, :1].detach()).clamp(min=0), shifts[:, 1:]], 1)
        if self._live is not None:
            shifts = shifts * self._live[:, None]
            starts = starts * self._live[:, None]
        return RiskSet(self.children[:, None], shifts[:, None], tuple(rows), starts, balanced=True)

    def stack(self, entries: Sequence[Tensor | float]) -> Tensor:
        """Stack tensors and numbers into `(children|1, entries, batch|1)`."""
        tensors = [entry if isinstance(entry, Tensor) else self.p.new_full((1, 1), entry) for entry in entries]
        return torch.stack(torch.broadcast_tensors(*tensors), 1)
