"""What a solve returns."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from torch import Tensor

from torchspock.model.tree import ScenarioTree
from torchspock.status import Status


@dataclass(frozen=True, eq=False)
class Solution:
    """The result for a batch whose shape is `...`. A sample that is not solved is finite, and has zero gradient.

    `solution[index]` selects samples, as it would index a tensor of the batch's shape.

    Attributes:
        u0: The first input, `(..., nu)`. Differentiable.
        value: The least nested risk, `(...)`. Differentiable.
        x: The states, `(..., num_nodes, nx)`. Differentiable.
        u: The inputs, `(..., num_nonleaf, nu)`. Differentiable.
        risk_weights: Each node's worst-case probability, `(..., num_nodes)`, which sums to 1 over a stage.
        status: Integers that compare with `Status`, `(...)`.
        iterations: Newton steps and SuperMann steps, `(...)`.
        operator_calls: Calls of the Chambolle-Pock operator, `(...)`.
        residual: The operator's largest unit-free residual, which `tol` bounds, `(...)`.
        tree: The tree that was solved on.
    """

    u0: Tensor
    value: Tensor
    x: Tensor
    u: Tensor
    risk_weights: Tensor
    status: Tensor
    iterations: Tensor
    operator_calls: Tensor
    residual: Tensor
    tree: ScenarioTree
    _iterate: tuple[Tensor, ...] = field(default=(), repr=False)
    _layout: object = field(default=None, repr=False)

    @property
    def solved(self) -> Tensor:
        """Booleans, `(...)`."""
        return self.status == Status.SOLVED

    def _map(self, change: Any) -> "Solution":
        changed = {f.name: change(part) for f in fields(self) if isinstance(part := getattr(self, f.name), Tensor)}
        return replace(self, **changed, _iterate=tuple(map(change, self._iterate)))

    def detach(self) -> "Solution":
        """The same numbers, without their graph."""
        return self._map(Tensor.detach)

    def __getitem__(self, index: Any) -> "Solution":
        self.status[index]  # refuses an index that reaches past the batch axes
        index = index if isinstance(index, tuple) else (index,)
        return self._map(lambda part: part[(*index, *[slice(None)] * (part.ndim - self.status.ndim))])
