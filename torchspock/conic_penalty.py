"""A penalty with variables of its own. It stands outside `model/` because finding its value calls `solve`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.cones.base import Cone
from torchspock.model.cone_lists import as_cones, cone_runs
from torchspock.model.data import Data
from torchspock.model.fields import SEMIDEFINITE, Field
from torchspock.model.problem import Problem
from torchspock.model.tables import Table, align, join, widen
from torchspock.model.terms.builder import Builder
from torchspock.model.terms.constraints import ConicConstraint, Mapped
from torchspock.model.terms.penalties import Penalty
from torchspock.model.tree import ScenarioTree
from torchspock.settings import Settings
from torchspock.solving import solve

_ONE_STAGE = ScenarioTree.from_branching([1])


@dataclass(frozen=True, eq=False)
class ConicPenalty(Mapped, Penalty):
    """The least `v' quadratic v + linear' v` for which `G_x x + G_u u + G_v v + h` lies in the product of `cones`.

    Each node has its own `v`. `G_v` is `(rows, nv)`, `linear` is `(nv,)` and `quadratic` is `(nv, nv)`, or they are
    scalars. The rest, and the nodes, are as in `ConicConstraint`.
    """

    cones: Sequence[Cone]
    G_v: Data
    G_x: Data = None
    G_u: Data = None
    h: Data = None
    linear: Data = 0.0
    quadratic: Data = 0.0
    terminal: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "cones", as_cones("ConicPenalty's cones", self.cones))
        for name in ("G_v", "linear", "quadratic"):
            self.require(name)
        super().__post_init__()

    def sizes(self, num_states: int, num_inputs: int) -> dict[str, int]:
        return {**super().sizes(num_states, num_inputs), "rows": sum(cone.size for cone in self.cones)}

    def fields(self) -> dict[str, Field]:
        return {
            **super().fields(),
            "G_v": Field(("rows", "nv"), self.home),
            "h": Field(("rows",), self.home),
            "linear": Field(("nv",), self.home, scalar=True),
            "quadratic": Field(("nv", "nv"), self.home, SEMIDEFINITE, scalar=True),
        }

    def add_to(self, builder: Builder, data: Mapping[str, Table]) -> None:
        known, own = align([builder.linear_map(data.get("G_x"), data.get("G_u")), data["G_v"]])
        hidden = builder.add_hidden(own.values.shape[2], own.nodes)
        matrix = join([widen(known.values, 2, 0, hidden.start), own.values], 2)
        offset = data["h"].dense() if "h" in data else builder.full(0.0, matrix.shape[1])
        for cone, rows in cone_runs(self.cones):
            builder.add_cone(cone, own.holding(matrix[:, rows]), offset[:, rows])
        weight = data["quadratic"]
        place = (hidden.start, hidden.stop)
        hessian = widen(widen((weight.values + weight.values.transpose(1, 2)) / 2, 1, *place), 2, *place)
        builder.add_cost(weight.holding(hessian), widen(data["linear"].dense(), 1, *place))

    def evaluate(self, data: Mapping[str, Table], x: Tensor, u: Tensor) -> Tensor:
        nodes = data["G_v"].nodes
        size = data["G_v"].values.shape[2]
        parts = [data[G].times(z[nodes.start : nodes.stop]) for G, z in (("G_x", x), ("G_u", u)) if G in data]
        h = sum(parts[1:], parts[0] + data["h"].dense() if "h" in data else parts[0])
        own = {name: data[name].dense().movedim(-1, 1) for name in ("G_v", "linear", "quadratic")}
        problem = Problem(
            _ONE_STAGE,
            A=x.new_zeros(1, 1),
            B=x.new_zeros(1, size),
            R=own["quadratic"],
            r=own["linear"],
            constraints=[ConicConstraint(self.cones, G_u=own["G_v"], h=h.movedim(-1, 1))],
        )
        settings = Settings(tol=1e-8 if x.dtype == torch.float64 else None, compute_dtype=x.dtype)
        return widen(solve(problem, x.new_zeros(1), settings=settings).value, 0, nodes.start, len(x))
