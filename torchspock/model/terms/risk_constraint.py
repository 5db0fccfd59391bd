"""A limit on the risk of the next state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.cones import Nonnegative
from torchspock.model.data import Data
from torchspock.model.fields import UPPER_BOUND, Field, Home
from torchspock.model.risks import AVaR, Expectation, MeanAVaR, Risk, WorstCase
from torchspock.model.standard_form import NodeMatrix
from torchspock.model.tables import Table, join, widen
from torchspock.model.terms.builder import Builder, is_finite_bound
from torchspock.model.terms.constraints import Constraint

# Nearer to the mean than this, the excesses have all but no upper limit.
_LEAST_REST = {torch.float64: 1e-7, torch.float32: 1e-4}


@dataclass(frozen=True, eq=False)
class RiskConstraint(Constraint):
    """At every nonleaf node, the `risk` over its children of each row of `G_x x[child]` is at most `upper`.

    `G_x` is `(rows, nx)`, and `upper` is `(rows,)` or a scalar, and may be infinite. Both belong to the parent. `risk`
    is an `Expectation`, a `WorstCase`, an `AVaR` or a `MeanAVaR`.
    """

    risk: Risk
    G_x: Data
    upper: Data

    def __post_init__(self) -> None:
        if type(self.risk) not in (Expectation, WorstCase, AVaR, MeanAVaR):
            raise ValueError(
                f"RiskConstraint's risk must be an Expectation, WorstCase, AVaR or MeanAVaR, but is {self.risk!r:.80}"
            )
        self.require("G_x")
        self.require("upper")
        super().__post_init__()

    def fields(self) -> dict[str, Field]:
        return {
            **{f"risk.{name}": field for name, field in self.risk.fields().items()},
            "G_x": Field(("rows", "nx"), Home.INPUTS),
            "upper": Field(("rows",), Home.INPUTS, UPPER_BOUND, scalar=True),
        }

    def is_empty(self, data: Mapping[str, Table]) -> bool:
        return data["G_x"].values.shape[1] == 0

    def add_to(self, builder: Builder, data: Mapping[str, Table]) -> None:
        runs = builder.index.broods()
        size = data["G_x"].values.shape[1]
        most = max(children.shape[1] for _, children, _ in runs)
        hidden = None
        if most > 1 and "risk.level" in data:
            hidden = builder.add_hidden(most * size, builder.index.nodes(Home.INPUTS)).start
        for nodes, children, exists in runs:
            own = {name: table.over(nodes).dense().unsqueeze(1) for name, table in data.items()}
            p = (builder.conditional[children] * exists.unsqueeze(2)).unsqueeze(2)
            # Hidden variables join these rows, so the builder could not tell that one was empty.
            assert builder.rounding is not None
            is_empty = builder.rounding.is_empty(NodeMatrix(own["G_x"][:, 0]), own["upper"][:, 0])
            is_limited = is_finite_bound(own["upper"]) & ~is_empty.unsqueeze(1)
            # Each child's `upper - G_x x[child]` as a map of `(z, 1)`: `(nodes, children, rows, width + 1, batch)`.
            room = -torch.einsum("ncrxb,ncxwb->ncrwb", own["G_x"], builder.next_states(children))
            width = room.shape[3] - 1
            room = room + widen(torch.where(is_limited, own["upper"], 0.0).unsqueeze(3), 3, width, width + 1)
            mean = (p.unsqueeze(3) * room).sum(1, keepdim=True)
            active = is_limited & (p > 0)
            if isinstance(self.risk, Expectation):
                _add(builder, nodes, mean, is_limited)
            elif hidden is None or children.shape[1] == 1:
                _add(builder, nodes, room, active)
            else:
                level, weight = (own.get(f"risk.{name}", p.new_ones(1, 1, 1)) for name in ("level", "weight"))
                is_tail = level < 1 - _LEAST_REST[level.dtype]
                level = torch.where(is_tail, level, 0.5)
                weight = (weight * is_tail)[:, :, None, None]
                room = mean + weight * (room - mean)
                _add_tail(builder, nodes, room, active, p, level, hidden)


def _add(builder: Builder, nodes: range, rows: Tensor, active: Tensor) -> None:
    """Keep `rows`, `(nodes|1, children, size, width + 1, batch|1)`, which act on `(z, 1)`, at or above zero."""
    count = max(len(rows), len(active))
    batch = max(rows.shape[4], active.shape[3])
    shape = count, *rows.shape[1:3], batch
    matrix = Table(rows[:, :, :, :-1].flatten(1, 2), "node" if len(rows) > 1 else None, nodes, builder.index)
    builder.add_masked_rows(Nonnegative, matrix, rows[:, :, :, -1].flatten(1, 2), active.expand(shape).flatten(1, 2))


def _add_tail(
    builder: Builder, nodes: range, room: Tensor, active: Tensor, p: Tensor, level: Tensor, first: int
) -> None:
    """Add `room[k] + level v[k] >= sum(p v)` for some `v >= 0`: Rockafellar and Uryasev's form, less its threshold."""
    children, size = room.shape[1:3]
    width = first + children * size
    excess = builder.select(slice(first, width), nodes).values.unflatten(1, (children, size))
    excess = widen(excess, 3, 0, width + 1)
    tail = level[:, :, None, None] * excess - (p.unsqueeze(3) * excess).sum(1, keepdim=True)
    _add(builder, nodes, join([widen(room[:, :, :, :-1], 3, 0, width), room[:, :, :, -1:]], 3) + tail, active)
    _add(builder, nodes, excess, active)
