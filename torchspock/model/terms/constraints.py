"""Constraints beyond the boxes of `Problem`."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torchspock.cones import SecondOrder, Zero
from torchspock.cones.base import Cone
from torchspock.model.cone_lists import as_cones, cone_runs
from torchspock.model.data import Data
from torchspock.model.fields import FINITE, Domain, Field, Home, bound_fields
from torchspock.model.tables import Table, join, widen
from torchspock.model.term import Term
from torchspock.model.terms.builder import Builder, is_finite_bound

_BALL_RADIUS = Domain("be at least 0", low=0.0, high=math.inf, harmless=math.inf)
_OFFSET = Domain("be finite", saturates=True)


def check_terminal(term: Any, *on_inputs: str) -> None:
    """Refuse a bad `terminal`, or one beside any of the data `on_inputs`."""
    kind = type(term).__name__
    if not isinstance(term.terminal, bool):
        raise ValueError(f"{kind}'s terminal must be True or False, but is {term.terminal!r}")
    for name in on_inputs:
        if term.terminal and getattr(term, name) is not None:
            raise ValueError(f"{kind}'s {name} must be None with terminal=True, as the leaves have no input")


class Constraint(Term):
    """A convex set in which each node's state and input must lie."""

    @abstractmethod
    def add_to(self, builder: Builder, data: Mapping[str, Table]) -> None:
        """Add this constraint's rows, given the tables of its data."""

    def is_empty(self, data: Mapping[str, Table]) -> bool:
        """Say whether the constraint has no rows, and so is left out of the standard form."""
        return False


class Mapped(Term):
    """A term in `G_x x + G_u u`.

    It holds at every node but the root without `G_u`, at every nonleaf node with it, and at the leaves if `terminal`.
    """

    G_x: Data
    G_u: Data
    terminal: bool

    def __post_init__(self) -> None:
        self.require("G_x", "G_u")
        check_terminal(self, "G_u")
        super().__post_init__()

    @property
    def home(self) -> Home:
        if self.terminal:
            return Home.LEAVES
        return Home.STATES if self.G_u is None else Home.INPUTS

    def fields(self) -> dict[str, Field]:
        return {"G_x": Field(("rows", "nx"), self.home), "G_u": Field(("rows", "nu"), self.home)}


class MappedConstraint(Mapped, Constraint):
    def is_empty(self, data: Mapping[str, Table]) -> bool:
        return data["G_x" if "G_x" in data else "G_u"].values.shape[1] == 0


@dataclass(frozen=True, eq=False)
class Polyhedron(MappedConstraint):
    """`lower <= G_x x + G_u u <= upper`. Equal bounds give an equality.

    `G_x` is `(rows, nx)` and `G_u` is `(rows, nu)`. The bounds are `(rows,)` or scalars, and may be infinite.
    """

    G_x: Data = None
    G_u: Data = None
    lower: Data = None
    upper: Data = None
    terminal: bool = False

    def fields(self) -> dict[str, Field]:
        return {**super().fields(), **bound_fields("lower", "upper", "rows", self.home)}

    def add_to(self, builder: Builder, data: Mapping[str, Table]) -> None:
        lower, upper = (data[name].dense() if name in data else None for name in ("lower", "upper"))
        builder.add_bounds(builder.linear_map(data.get("G_x"), data.get("G_u")), lower, upper)


@dataclass(frozen=True, eq=False)
class Ball(MappedConstraint):
    """`norm(G_x x + G_u u - center) <= radius`. A radius of 0 is an equality, and an infinite one no constraint.

    `radius` is a scalar, `G_x` is `(rows, nx)`, `G_u` is `(rows, nu)` and `center` is `(rows,)`.
    """

    radius: Data
    G_x: Data = None
    G_u: Data = None
    center: Data = None
    terminal: bool = False

    def __post_init__(self) -> None:
        self.require("radius")
        super().__post_init__()

    def fields(self) -> dict[str, Field]:
        center = Field(("rows",), self.home, scalar=True)
        return {**super().fields(), "radius": Field((), self.home, _BALL_RADIUS), "center": center}

    def add_to(self, builder: Builder, data: Mapping[str, Table]) -> None:
        matrix = builder.linear_map(data.get("G_x"), data.get("G_u"))
        size = matrix.values.shape[1]
        offset = -data["center"].dense() if "center" in data else builder.full(0.0, size)
        radius = data["radius"].dense()[:, None]
        point = radius == 0
        proper = (radius > 0) & is_finite_bound(radius)
        points, balls = torch.stack([point.sum(), proper.sum()]).tolist()
        if points + balls < radius.numel():
            offset = torch.where(point | proper, offset, 0.0)  # the centre of a ball that is off may be far too
        if points:
            builder.add_rows(Zero(size), matrix, offset, None if points == radius.numel() else point)
        if balls:
            builder.add_rows(
                SecondOrder(size + 1),
                matrix.holding(widen(matrix.values, 1, 1, size + 1)),
                join([torch.where(proper, radius, 1.0), offset], 1),
                None if balls == radius.numel() else proper,
            )


@dataclass(frozen=True, eq=False)
class ConicConstraint(MappedConstraint):
    """`G_x x + G_u u + h` lies in the product of `cones`.

    `G_x` is `(rows, nx)`, `G_u` is `(rows, nu)` and `h` is `(rows,)`, where `rows` is the sum of the cones' sizes.
    """

    cones: Sequence[Cone]
    G_x: Data = None
    G_u: Data = None
    h: Data = None
    terminal: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "cones", as_cones("ConicConstraint's cones", self.cones))
        super().__post_init__()

    def sizes(self, num_states: int, num_inputs: int) -> dict[str, int]:
        return {**super().sizes(num_states, num_inputs), "rows of the cones": sum(cone.size for cone in self.cones)}

    def fields(self) -> dict[str, Field]:
        rows = "rows of the cones"
        return {
            "G_x": Field((rows, "nx"), self.home),
            "G_u": Field((rows, "nu"), self.home),
            "h": Field((rows,), self.home, _OFFSET),
        }

    def add_to(self, builder: Builder, data: Mapping[str, Table]) -> None:
        matrix = builder.linear_map(data.get("G_x"), data.get("G_u"))
        offset = data["h"].dense() if "h" in data else builder.full(0.0, matrix.values.shape[1])
        for cone, rows in cone_runs(self.cones):
            builder.add_cone(cone, matrix.holding(matrix.values[:, rows]), offset[:, rows])


PREVIOUS_INPUT = Field(("nu",), Home.ROOT, FINITE, scalar=True)
"""A term that declares this as its datum "previous" may call `Builder.rate`."""


@dataclass(frozen=True, eq=False)
class RateLimit(Constraint):
    """`lower <= u[i] - u[parent] <= upper`, where `previous` is the input before the root.

    Each is `(nu,)` or a scalar.
    """

    lower: Data
    upper: Data
    previous: Data

    def __post_init__(self) -> None:
        self.require("previous")
        super().__post_init__()

    def fields(self) -> dict[str, Field]:
        return {**bound_fields("lower", "upper", "nu", Home.INPUTS), "previous": PREVIOUS_INPUT}

    def add_to(self, builder: Builder, data: Mapping[str, Table]) -> None:
        matrix, offset = builder.rate(data["previous"])
        lower, upper = (data[name].dense() if name in data else None for name in ("lower", "upper"))
        if offset is not None:
            lower, upper = (None if bound is None else bound - offset for bound in (lower, upper))
        builder.add_bounds(matrix, lower, upper)
