"""The two terms that a convex step adds to the user's problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import torch

from torchspock.model.data import Data
from torchspock.model.fields import Field, Home
from torchspock.model.tables import Table
from torchspock.model.terms.builder import Builder
from torchspock.model.terms.penalties import Penalty


class _StepTerm(Penalty):
    def evaluate(self, *_: object) -> NoReturn:
        raise TypeError("a convex step's own terms are no part of the cost")


@dataclass(frozen=True, eq=False)
class Proximal(_StepTerm):
    """`d' weight d` at each nonleaf node, where `d = (x, u) - centre`. It is not discounted."""

    weight: Data
    centre: Data

    def fields(self) -> dict[str, Field]:
        return {"weight": Field(("nz", "nz"), Home.INPUTS), "centre": Field(("nz",), Home.INPUTS)}

    def add_to(self, builder: Builder, data: Mapping[str, Table]) -> None:
        weight = data["weight"].values
        centre = data["centre"].values
        columns = builder.columns
        gap = columns.previous.stop - columns.previous.start
        if gap > 0:
            own = builder.select(slice(columns.inputs.stop), range(0)).values[0, :, :, 0]
            own = torch.cat([own[columns.states], own[columns.states.stop + gap :]])
            weight = torch.einsum("ia,nijb,jc->nacb", own, weight, own)
            centre = own.T @ centre
        builder.add_cost(data["weight"].holding(weight), reference=centre, is_discounted=False)


@dataclass(frozen=True, eq=False)
class Elastic(_StepTerm):
    """Lets each node break the constraints by some amount, whose square is its cost. The inputs' boxes still hold."""

    def fields(self) -> dict[str, Field]:
        return {}

    def add_to(self, builder: Builder, data: Mapping[str, Table]) -> None:
        nodes = builder.index.nodes(Home.NODES)
        slack = builder.select(builder.add_hidden(1, nodes), nodes).values
        builder.add_cost(builder.shared(slack.transpose(1, 2) * slack, nodes))
        builder.loosen(slack)
