"""What every risk provides: its sets of distributions, and its value for given outcomes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor

from torchspock.model.data import Data, Varying, broadcast_batch, can_read_values, common_device, to_tensor
from torchspock.model.fields import Field
from torchspock.model.risks.siblings import Siblings
from torchspock.model.standard_form import RiskSet
from torchspock.model.tables import Table
from torchspock.model.term import Term
from torchspock.model.tree.index import TreeIndex
from torchspock.support.precision import widest_dtype


class Risk(Term):
    """A coherent risk of the outcomes at a node's children. Its scalars belong to that node."""

    def __post_init__(self) -> None:
        for name in self.fields():
            self.require(name)
        super().__post_init__()

    def fields(self) -> dict[str, Field]:
        return {}

    @abstractmethod
    def risk_sets(
        self, data: Mapping[str, Table], index: TreeIndex, conditional: Tensor, live: Tensor | None
    ) -> tuple[RiskSet, ...]:
        """Give the sets of all branching nodes. `conditional` and `live` are as in `StandardForm`."""

    def closed_form(self, outcomes: Tensor, p: Tensor, data: Mapping[str, Tensor]) -> Tensor | None:
        """Give the risk `(...)`, or `None` if it takes a solver.

        `outcomes` and `p` are `(..., n)`; `data` broadcast.
        """
        return None

    def measure(self, outcomes: Data, probabilities: Data = None) -> Tensor:
        """Give the risk, `(...)`, of `outcomes`, `(..., n)`, whose `probabilities` are equal by default.

        It is differentiable. The leading axes broadcast with those of the probabilities and of this risk's scalars.
        """
        values, p, data = self.broadcast(outcomes, probabilities)
        risk = self.closed_form(values, p.expand_as(values), data)
        if risk is None:
            raise ValueError(f"{type(self).__name__} has no closed form: use torchspock.evaluate_risk")
        return risk.to(to_tensor("outcomes", outcomes).dtype)

    def broadcast(self, outcomes: Data, probabilities: Data) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """Check the arguments of `measure`, and give them and this risk's scalars in the widest dtype.

        The outcomes are expanded to the whole batch shape.
        """
        values = to_tensor("outcomes", outcomes)
        if values.ndim == 0 or values.shape[-1] == 0:
            raise ValueError(f"outcomes must have shape (..., n) with n > 0, but has shape {tuple(values.shape)}")
        size = values.shape[-1]
        p = to_tensor("probabilities", [1 / size] * size if probabilities is None else probabilities)
        if p.shape[-1:] != (size,):
            raise ValueError(f"probabilities must have shape (..., {size}), but has shape {tuple(p.shape)}")
        data = {name: getattr(self, name) for name in self.fields()}
        for name, datum in data.items():
            if isinstance(datum, Varying):
                raise ValueError(f"{name} cannot be per_{datum.axis} here, as these outcomes belong to no tree")
        if can_read_values():
            tolerance = max(1e-5, 2 * torch.finfo(p.dtype).eps)
            if not ((p >= 0).all() and ((p.to(widest_dtype(p.device)).sum(-1) - 1).abs() <= tolerance).all()):
                raise ValueError("probabilities must be at least 0 and sum to 1 along their last axis")
            for name, field in self.fields().items():
                if field.domain.violations(data[name]).any():
                    raise ValueError(f"{name} must {field.domain.requirement}")
        shapes = {"outcomes": values.shape[:-1], "probabilities": p.shape[:-1]}
        batch = broadcast_batch({**shapes, **{name: datum.shape for name, datum in data.items()}})
        device = common_device([values, p, *data.values()])
        dtype = widest_dtype(device)
        values = values.to(dtype).to(device).expand(*batch, size)
        p = p.to(dtype).to(device)
        data = {name: datum.to(dtype).to(device) for name, datum in data.items()}
        return torch.where(p > 0, values, 0.0), p / p.sum(-1, keepdim=True), data


class SeparableRisk(Risk):
    """A risk whose set is rows on each child's own variables, tied only by sums: linear in the children."""

    @abstractmethod
    def describe(self, siblings: Siblings, data: Mapping[str, Tensor]) -> RiskSet:
        """Give the set, by `siblings.risk_set`. `data` has each child's parent's scalars, `(children|1, batch|1)`."""

    def risk_sets(
        self, data: Mapping[str, Table], index: TreeIndex, conditional: Tensor, live: Tensor | None
    ) -> tuple[RiskSet, ...]:
        siblings = Siblings(index, conditional, live)
        if len(siblings.children) == 0:
            return ()
        return (self.describe(siblings, {name: table.at(siblings.parents) for name, table in data.items()}),)
