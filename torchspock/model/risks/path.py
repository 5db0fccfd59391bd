"""The risk of each scenario's total cost, taken once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchspock.cones import Nonnegative
from torchspock.model.data import Data
from torchspock.model.fields import Field, Home
from torchspock.model.probabilities import path_probabilities
from torchspock.model.risks import closed_forms
from torchspock.model.risks.base import Risk
from torchspock.model.risks.builtin import LEVEL, WEIGHT
from torchspock.model.risks.siblings import Siblings
from torchspock.model.standard_form import RiskSet
from torchspock.model.tables import Table
from torchspock.model.tree.index import TreeIndex

# A set that moves less mass than this has no interior that rounding leaves, and changes no value by the tolerance.
_LEAST_MOVE = {torch.float64: 1e-7, torch.float32: 1e-4}


@dataclass(frozen=True, eq=False)
class PathAVaR(Risk):
    """`(1 - weight) * Expectation + weight * AVaR(level)` of the scenarios' total costs. It is not nested."""

    level: Data
    weight: Data = 1.0

    def fields(self) -> dict[str, Field]:
        return {"level": replace(LEVEL, home=Home.ROOT), "weight": replace(WEIGHT, home=Home.ROOT)}

    def risk_sets(
        self, data: Mapping[str, Table], index: TreeIndex, conditional: Tensor, live: Tensor | None
    ) -> tuple[RiskSet, ...]:
        """Give a node of probability `P` the mass `(1 - weight) P + weight mu`, where `0 <= level mu <= P`."""
        siblings = Siblings(index, conditional, live)
        if len(siblings.children) == 0:
            return ()
        level = data["level"].values
        weight = data["weight"].values
        moves = weight * (1 - level) > _LEAST_MOVE[level.dtype]
        level = torch.where(moves, level, 0.5)
        weight = torch.where(moves, weight, 1.0)
        whole = siblings.where_live(path_probabilities(conditional, index).index_select(0, siblings.children), 1.0)
        # `mu = tail m[parent] - floor + rest w`. The rows are those of AVaR at the root, where `m[parent]` is 1.
        rest = 1 - level
        tail = siblings.p / weight
        floor = whole * (1 - weight) / weight
        rows = siblings.rows(Nonnegative(2), (tail, rest), (-level * tail / rest, -level))
        rows = replace(rows, constant=siblings.stack([-floor, (whole + level * floor) / rest]))
        return (siblings.risk_set(moves * weight * rest, [rows], [0.0]),)

    def closed_form(self, outcomes: Tensor, p: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        return closed_forms.mean_and_tail(outcomes, p, data["level"], data["weight"])
