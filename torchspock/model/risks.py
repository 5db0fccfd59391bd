"""Coherent risks: the worst expectation over a set of distributions `mu` around the nominal `p`.

Each set is written in variables that keep an interior where the set itself shrinks to `p` or grows to the simplex,
because Newton steps need one, and any sample of a batch may be at such an end.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.cones import Exponential, Nonnegative, SecondOrder
from torchspock.model import closed_forms
from torchspock.model.data import Data, Varying, broadcast_batch, can_read_values, common_device, to_tensor
from torchspock.model.fields import NONNEGATIVE, Domain, Field, Home
from torchspock.model.siblings import Siblings
from torchspock.model.tables import Table
from torchspock.model.term import Term
from torchspock.model.tree_index import TreeIndex
from torchspock.standard_form import RiskSet

_TAIL = "be the mass of the tail, in [0, 1], where 1 is the expectation and 0 the worst case"
LEVEL = Field((), Home.INPUTS, Domain(_TAIL, low=0.0, high=1.0, harmless=0.5))
WEIGHT = Field((), Home.INPUTS, Domain("be in [0, 1]", low=0.0, high=1.0, harmless=0.5))
RADIUS = Field((), Home.INPUTS, NONNEGATIVE)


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
        """The sets of all branching nodes. `conditional` and `live` are as in `StandardForm`."""

    def closed_form(self, outcomes: Tensor, p: Tensor, data: Mapping[str, Tensor]) -> Tensor | None:
        """The risk `(...)`, or `None` if it takes a solver. `outcomes` and `p` are `(..., n)`; `data` broadcast."""
        return None

    def measure(self, outcomes: Data, probabilities: Data = None) -> Tensor:
        """The risk, `(...)`, of `outcomes`, `(..., n)`, whose `probabilities` are equal by default. Differentiable.

        The leading axes broadcast with those of the probabilities and of this risk's scalars.
        """
        values, p, data = self.broadcast(outcomes, probabilities)
        risk = self.closed_form(values, p.expand_as(values), data)
        if risk is None:
            raise ValueError(f"{type(self).__name__} has no closed form: use torchspock.evaluate_risk")
        return risk.to(to_tensor("outcomes", outcomes).dtype)

    def broadcast(self, outcomes: Data, probabilities: Data) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The checked arguments of `measure`, and this risk's scalars, in float64. The outcomes have all the axes."""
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
            if not ((p >= 0).all() and ((p.double().sum(-1) - 1).abs() <= tolerance).all()):
                raise ValueError("probabilities must be at least 0 and sum to 1 along their last axis")
            for name, field in self.fields().items():
                if field.domain.violations(data[name]).any():
                    raise ValueError(f"{name} must {field.domain.requirement}")
        shapes = {"outcomes": values.shape[:-1], "probabilities": p.shape[:-1]}
        batch = broadcast_batch({**shapes, **{name: datum.shape for name, datum in data.items()}})
        device = common_device([values, p, *data.values()])
        values, p = values.to(device, torch.float64).expand(*batch, size), p.to(device, torch.float64)
        data = {name: datum.to(device, torch.float64) for name, datum in data.items()}
        return torch.where(p > 0, values, 0.0), p / p.sum(-1, keepdim=True), data


class SeparableRisk(Risk):
    """A risk whose set is rows on each child's own variables, tied only by sums: linear in the children."""

    @abstractmethod
    def describe(self, siblings: Siblings, data: Mapping[str, Tensor]) -> RiskSet:
        """The set, from `siblings.risk_set`. `data` has each child's parent's scalars, `(children|1, batch|1)`."""

    def risk_sets(
        self, data: Mapping[str, Table], index: TreeIndex, conditional: Tensor, live: Tensor | None
    ) -> tuple[RiskSet, ...]:
        siblings = Siblings(index, conditional, live)
        if len(siblings.children) == 0:
            return ()
        return (self.describe(siblings, {name: table.at(siblings.parents) for name, table in data.items()}),)


@dataclass(frozen=True, eq=False)
class Expectation(Risk):
    """The mean under `p`: no aversion to risk."""

    def risk_sets(
        self, data: Mapping[str, Table], index: TreeIndex, conditional: Tensor, live: Tensor | None
    ) -> tuple[RiskSet, ...]:
        return ()

    def closed_form(self, outcomes: Tensor, p: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        return closed_forms.expectation(outcomes, p)


@dataclass(frozen=True, eq=False)
class WorstCase(SeparableRisk):
    """The largest outcome of positive probability."""

    def describe(self, siblings: Siblings, data: Mapping[str, Tensor]) -> RiskSet:
        return _tail_set(siblings, siblings.p.new_zeros(1, 1))

    def closed_form(self, outcomes: Tensor, p: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        return closed_forms.worst_case(outcomes, p)


@dataclass(frozen=True, eq=False)
class AVaR(SeparableRisk):
    """The mean of the worst tail of mass `level`, also called CVaR: `level * mu <= p`."""

    level: Data

    def fields(self) -> dict[str, Field]:
        return {"level": LEVEL}

    def describe(self, siblings: Siblings, data: Mapping[str, Tensor]) -> RiskSet:
        return _tail_set(siblings, data["level"])

    def closed_form(self, outcomes: Tensor, p: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        return closed_forms.average_value_at_risk(outcomes, p, data["level"])


@dataclass(frozen=True, eq=False)
class MeanAVaR(SeparableRisk):
    """`(1 - weight) * Expectation + weight * AVaR(level)`. Below a weight of 1, every branch counts."""

    level: Data
    weight: Data

    def fields(self) -> dict[str, Field]:
        return {"level": LEVEL, "weight": WEIGHT}

    def describe(self, siblings: Siblings, data: Mapping[str, Tensor]) -> RiskSet:
        return _tail_set(siblings, data["level"], data["weight"])

    def closed_form(self, outcomes: Tensor, p: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        tail = closed_forms.average_value_at_risk(outcomes, p, data["level"])
        return torch.lerp(closed_forms.expectation(outcomes, p), tail, data["weight"])


def _tail_set(siblings: Siblings, level: Tensor, weight: Tensor | None = None) -> RiskSet:
    """AVaR's distribution is `p + (1 - level) w`, so its upper bound is `level * w <= p`."""
    p, level = siblings.p, siblings.where_live(level, 0.5)
    rest = 1 - level
    rows = siblings.rows(Nonnegative(2), (p, rest), (p, -level))
    with torch.no_grad():
        # A rare child may take far more than `p`. Going halfway there keeps half of each slack that `p` has.
        most = p / torch.maximum(p, level)
        start = (most / siblings.total(most) - p) / (2 * rest).clamp(min=0.2)
    return siblings.risk_set(rest if weight is None else weight * rest, [rows], [start])


@dataclass(frozen=True, eq=False)
class TotalVariation(SeparableRisk):
    """The worst mean after moving a mass of `radius`: `sum(abs(mu - p)) / 2 <= radius`."""

    radius: Data

    def fields(self) -> dict[str, Field]:
        return {"radius": RADIUS}

    def describe(self, siblings: Siblings, data: Mapping[str, Tensor]) -> RiskSet:
        # `t + share` bounds what a child gains, in units of the radius. From a radius of 1 the set is the simplex.
        p, share, radius = siblings.p, siblings.share(), data["radius"].clamp(max=1.0)
        rows = siblings.rows(Nonnegative(3), (p, radius, 0.0), (share, 0.0, 1.0), (share, -1.0, 1.0))
        return siblings.risk_set(radius, [rows], [(share - p) / 2, 0.0])

    def closed_form(self, outcomes: Tensor, p: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        return closed_forms.total_variation(outcomes, p, data["radius"])


@dataclass(frozen=True, eq=False)
class ChiSquared(SeparableRisk):
    """`sum((mu - p)**2 / p) <= radius`: for a small radius, the mean plus `sqrt(radius)` standard deviations."""

    radius: Data

    def fields(self) -> dict[str, Field]:
        return {"radius": RADIUS}

    def describe(self, siblings: Siblings, data: Mapping[str, Tensor]) -> RiskSet:
        p, share, shift = siblings.p, siblings.share(), closed_forms.safe_sqrt(data["radius"])
        root, half = p.sqrt(), 0.5 / share
        # `w**2 / p <= t + share`, divided by the share so that the cone's entries are about 1.
        cone = siblings.rows(SecondOrder(3), (1.0, 0.0, half), (0.0, 0.0, half), (0.0, 1 / (root * share.sqrt()), 0.0))
        with torch.no_grad():
            # A rare child may take about `sqrt(p)`. This step uses at most a quarter of the radius.
            w = (root - p * siblings.total(root)) * share.sqrt() / (2 * shift.clamp(min=1.0))
            used = (w / root) ** 2
            t = used - share * siblings.total(used)
        return siblings.risk_set(shift, [siblings.rows(Nonnegative(1), (p, shift, 0.0)), cone], [w, t])

    def closed_form(self, outcomes: Tensor, p: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        return closed_forms.chi_squared(outcomes, p, data["radius"])


@dataclass(frozen=True, eq=False)
class EVaR(SeparableRisk):
    """The entropic value at risk, an upper bound on `AVaR(level)`: `sum(mu * log(mu / p)) <= -log(level)`."""

    level: Data

    def fields(self) -> dict[str, Field]:
        return {"level": LEVEL}

    def describe(self, siblings: Siblings, data: Mapping[str, Tensor]) -> RiskSet:
        p, share, limits = siblings.p, siblings.share(), torch.finfo(siblings.p.dtype)
        # At level 1 nothing is shifted, and the variables move in a ball of any radius.
        averse = data["level"] < 1 - 16 * limits.eps
        radius = -torch.where(averse, data["level"], 0.5).clamp(min=limits.tiny).log()
        # From `-log(min p)` on, the ball holds the whole simplex.
        radius = torch.minimum(radius, 0.5 - siblings.least(p.detach()).log())
        cone = siblings.rows(Exponential(), (-share * radius, 0.0, -1.0), (p, 1.0, 0.0), (p, 0.0, 0.0))
        with torch.no_grad():
            # By convexity, this step towards the uniform distribution uses at most half of the radius.
            w = (share - p) * radius / (2 * torch.maximum(radius, siblings.total(share * (share.log() - p.log()))))
            used = (p + w) * ((p + w).log() - p.log())
            t = used - share * siblings.total(used)
        return siblings.risk_set(averse.to(p.dtype), [cone], [w, t])

    def closed_form(self, outcomes: Tensor, p: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        return closed_forms.entropic_value_at_risk(outcomes, p, data["level"])
