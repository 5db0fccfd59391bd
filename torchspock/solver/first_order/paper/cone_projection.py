"""The projection on the set `S_3` of (24): the risks' dual cones, the constraints, and the costs' cones."""

import torch
from torch import Tensor

from torchspock.cones import SecondOrder
from torchspock.solver.first_order.paper.linear_operator import LinearOperator
from torchspock.solver.system import System


class ConeProjection:
    """`S_3` is a product of cones, less `offset`."""

    def __init__(self, system: System, linear: LinearOperator) -> None:
        self._rows = system.rows
        self._variables = linear.variables
        like = system.form.root
        batch = system.form.batch_size
        self.offset = like.new_zeros(self._variables.dual_length, batch)
        """`(dual_length, batch)`."""
        rows, _, costs = self._variables.dual(self.offset)
        rows.copy_(system.rows.values(like.new_zeros(system.layout.length, batch)) * linear.preconditioner.row_weights)
        for cones, cost in zip(costs, linear.costs, strict=True):
            cost.add_offset(cones)
        self._cones = [SecondOrder(cones.shape[1]) for cones in costs]
        is_risk = torch.zeros(len(rows), 1, dtype=torch.bool, device=like.device)
        self.is_risk = is_risk.index_fill_(0, self._variables.risk_rows, True)
        """Which of the system's rows hold `y`, and so have the dual cone, `(length, 1)`."""

    def remainder(self, vector: Tensor) -> Tensor:
        """Give `vector` less its projection on `S_3`, `(dual_length, batch)`: exactly zero for a cone that is slack."""
        result = vector + self.offset
        rows, risks, costs = self._variables.dual(result)
        # By Moreau's identity, `v` less its projection on a dual cone is `-project(-v)`.
        projected = self._rows.project(torch.where(self.is_risk, -rows, rows))
        rows.masked_fill_(self.is_risk, 0).sub_(projected)
        risks.clamp_max_(0)
        for cone, cones in zip(self._cones, costs, strict=True):
            cones -= cone.project(cones)
        return result
