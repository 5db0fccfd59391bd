"""The interior-point algebra of each kind of row: weights, right-hand sides and step lengths.

A step obeys `d_dual = -W (values + offset - slack + L d_primal)`. `W` is capped by adding a small `padding` to each
slack. That is the dual regularisation: it moves no solution, and keeps the Riccati recursion accurate.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from torchspock.cones import CurvedCone, Nonnegative, Zero
from torchspock.linalg.node_operator import product
from torchspock.solver.directions.newton.constants import CONE_ROUNDING
from torchspock.solver.rows import Block
from torchspock.solver.system import Point, System


@dataclass
class RowState:
    """Flat `(num_rows, batch)` buffers, of which each part uses its own rows."""

    slack: Tensor
    dual: Tensor
    targets: Tensor
    """Each pair's product on the central path, over the barrier weight."""
    values: Tensor
    padding: Tensor
    weights: Tensor
    shifted: Tensor
    """`values + offset - slack`, to which the caller adds `L d_primal`."""
    pull: Tensor
    """`dual - W shifted`, for the right-hand side."""

    def cut(self, span: slice, cone_size: int | None = None) -> "RowState":
        parts = [tensor[span] for tensor in vars(self).values()]
        return RowState(*(part if cone_size is None else part.view(-1, cone_size, part.shape[1]) for part in parts))


class _Part(ABC):
    def __init__(self, state: RowState) -> None:
        self.state = state

    @abstractmethod
    def gap(self) -> Tensor | float: ...

    @abstractmethod
    def linearise(self) -> None: ...

    @abstractmethod
    def aim(self, target: Tensor | None, weight: Tensor | None) -> None:
        """Fill `shifted` and `pull`: for the predictor without a `target`, and else for the corrector."""

    @abstractmethod
    def respond(self) -> tuple[Tensor, Tensor]:
        """Read the step from `shifted`, and give the inverse of its greatest length, for the slack and for the dual."""

    def step_parts(self) -> list[Tensor]:
        """The tensors that hold the step."""
        return [self.state.shifted]

    @abstractmethod
    def advance(self, slack_length: Tensor, dual_length: Tensor) -> None: ...


class _Inequalities(_Part):
    """Steps are kept relative, which saves passes: `shifted` ends as `-d_dual / dual`."""

    def __init__(self, state: RowState) -> None:
        super().__init__(state)
        self._products, self._padded, self._centring = (torch.empty_like(state.slack) for _ in range(3))
        self._is_corrector = False
        self._one = state.slack.new_ones(())

    def gap(self) -> Tensor:
        return torch.mul(self.state.slack, self.state.dual, out=self._products).sum(0)

    def linearise(self) -> None:
        state = self.state
        torch.div(state.dual, torch.add(state.slack, state.padding, out=self._padded), out=state.weights)

    def aim(self, target: Tensor | None, weight: Tensor | None) -> None:
        state, centring = self.state, self._centring
        self._is_corrector = target is not None
        if target is None or weight is None:
            state.shifted.copy_(state.values)
        else:
            second_order = state.shifted.addcmul_(state.shifted, state.shifted, value=-1)
            torch.div(state.targets, self._products, out=centring).mul_(target)
            centring.addcmul_(second_order, weight, value=-1)
            torch.addcmul(state.values, state.slack, centring, value=-1, out=state.shifted)
        torch.addcmul(state.dual, state.weights, state.shifted, value=-1, out=state.pull)

    def respond(self) -> tuple[Tensor, Tensor]:
        dual_fall = self.state.shifted.div_(self._padded)
        slack_ratio = self._centring.add_(dual_fall) if self._is_corrector else dual_fall
        return 1 - slack_ratio.amin(0), dual_fall.amax(0)

    def step_parts(self) -> list[Tensor]:
        return [self.state.shifted, self._centring]

    def advance(self, slack_length: Tensor, dual_length: Tensor) -> None:
        state = self.state
        state.slack.mul_(torch.addcmul(1 - slack_length, self._centring, slack_length, out=self._centring))
        state.dual.mul_(torch.addcmul(self._one, state.shifted, dual_length, value=-1, out=state.shifted))


class _Equalities(_Part):
    """The slack is zero and the dual is free. Here `padding` is the inverse weight itself."""

    def gap(self) -> float:
        return 0.0

    def linearise(self) -> None:
        torch.reciprocal(self.state.padding, out=self.state.weights)

    def aim(self, target: Tensor | None, weight: Tensor | None) -> None:
        state = self.state
        torch.addcmul(state.dual, state.weights, state.shifted.copy_(state.values), value=-1, out=state.pull)

    def respond(self) -> tuple[Tensor, Tensor]:
        return (none := torch.zeros_like(self.state.shifted.mul_(self.state.weights)[0])), none

    def advance(self, slack_length: Tensor, dual_length: Tensor) -> None:
        self.state.dual.addcmul_(self.state.shifted, dual_length, value=-1)


class _Curved(_Part):
    def __init__(self, state: RowState, cone: CurvedCone) -> None:
        super().__init__(state)
        self._cone = cone

    def gap(self) -> Tensor:
        products = self.state.slack * self.state.dual
        # Below this weight, a pair's distance from the curved boundary is rounding error.
        self._least = products.abs().sum(1, keepdim=True).mul_(CONE_ROUNDING * torch.finfo(products.dtype).eps)
        return products.sum(1, keepdim=True).sub_(self._least, alpha=self._cone.degree).clamp_min_(0).sum((0, 1))

    def linearise(self) -> None:
        state = self.state
        self.linearisation = self._cone.linearise(state.slack, state.dual, state.padding[:, :1])

    def aim(self, target: Tensor | None, weight: Tensor | None) -> None:
        state, self._offset = self.state, self.state.slack
        if target is not None and weight is not None:
            self._offset = self.linearisation.offset(
                torch.addcmul(self._least, target, state.targets[:, :1]), self._d_slack, self._d_dual, weight
            )
        torch.add(state.values, self._offset - state.slack, out=state.shifted)
        torch.sub(state.dual, self.linearisation.weigh(state.shifted), out=state.pull)

    def respond(self) -> tuple[Tensor, Tensor]:
        state = self.state
        self._d_dual = self.linearisation.weigh(state.shifted).neg_()
        self._d_slack = (state.shifted - self._offset).addcmul_(self.linearisation.compliance, self._d_dual)
        return (both := self._cone.max_step(state.slack, state.dual, self._d_slack, self._d_dual).reciprocal()), both

    def step_parts(self) -> list[Tensor]:
        return [self._d_slack, self._d_dual]

    def advance(self, slack_length: Tensor, dual_length: Tensor) -> None:
        self.state.slack.addcmul_(self._d_slack, slack_length)
        self.state.dual.addcmul_(self._d_dual, dual_length)


class Complementarity:
    """All the rows of a point, whose slack and dual it changes in place."""

    def __init__(self, system: System, point: Point, targets: Tensor) -> None:
        rows = system.rows
        self.state = RowState(point.slack, point.dual, targets, *(torch.empty_like(point.slack) for _ in range(5)))
        self.curved = {block: _Curved(self.state.cut(block.span, cone.size), cone) for block, cone in rows.curved}
        self._parts: dict[_Part, bool] = {part: block.sign > 0 for block, part in self.curved.items()}
        """Whether each part belongs to a risk."""
        for (cone, is_risk), group in groupby(rows.blocks, lambda block: (type(block.cone), block.sign > 0)):
            spans = [block.span for block in group]
            if kind := {Nonnegative: _Inequalities, Zero: _Equalities}.get(cone):
                self._parts[kind(self.state.cut(slice(spans[0].start, spans[-1].stop)))] = is_risk
        self._equalities = rows.equalities
        self._weights = system.block_views(self.state.weights)
        self._zero = point.primal.new_zeros(point.primal.shape[1])

    def gap(self) -> Tensor:
        """`slack . dual`, `(batch,)`. Call it before each step."""
        total = self._zero
        for part in self._parts:
            total = total + part.gap()
        return total

    def linearise(self) -> dict[Block, Tensor]:
        """Each block's `W`, as in `linalg.curvature.weigh`."""
        for part in self._parts:
            part.linearise()
        for block, curved in self.curved.items():
            self._weights[block] = curved.linearisation.weights.unflatten(0, (block.count, -1))
        return self._weights

    def weigh(self, rows: Tensor) -> Tensor:
        """`W rows`, for a flat vector."""
        weighted = self.state.weights * rows
        for block, curved in self.curved.items():
            block.cones(weighted).copy_(product(curved.linearisation.weights, block.cones(rows)))
        return weighted

    def compliance(self) -> Tensor:
        """What the cap adds to the inverse of `W`, as a flat vector. It is arbitrary where `W` is zero."""
        compliance = (self.state.padding / self.state.dual).nan_to_num_(0, 0, 0)
        compliance[self._equalities] = self.state.padding[self._equalities]
        for block, curved in self.curved.items():
            block.cones(compliance).copy_(curved.linearisation.compliance)
        return compliance

    def aim(self, target: Tensor | None = None, weight: Tensor | None = None) -> Tensor:
        for part in self._parts:
            part.aim(target, weight)
        return self.state.pull

    def max_step(self) -> Tensor:
        """The longest steps that stay inside the cones, up to 2: the minimiser's and the maximiser's, `(2, batch)`."""
        inverses = [self._zero + 0.5, self._zero + 0.5]
        for part, is_risk in self._parts.items():
            slack, dual = part.respond()
            inverses[is_risk].clamp_min_(slack)
            inverses[not is_risk].clamp_min_(dual)
        return torch.stack(inverses).reciprocal_()

    def step_parts(self) -> list[Tensor]:
        return [tensor for part in self._parts for tensor in part.step_parts()]

    def advance(self, lengths: Tensor) -> None:
        """The minimiser owns the constraints' slacks and the risks' duals, and the maximiser the rest."""
        pair = lengths.unbind()
        for part, is_risk in self._parts.items():
            part.advance(pair[is_risk], pair[not is_risk])


def degree(system: System, targets: Tensor) -> Tensor:
    """The gap at a barrier weight of 1, `(batch|1,)`."""
    rows = system.rows
    total = targets[rows.inequalities].sum(0)
    for block, cone in rows.curved:
        total = total + cone.degree / cone.size * targets[block.span].sum(0)
    return total.clamp_min(torch.finfo(total.dtype).eps)
