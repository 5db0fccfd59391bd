"""The interior-point algebra of each kind of row: weights, right-hand sides and step lengths.

A step obeys `d_dual = -W (values + offset - slack + L d_primal)`. `W` is capped by adding a small `floor` to each
slack. That is a proximal term on the duals: it moves no solution, and keeps the Riccati recursion accurate.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.cones import CurvedCone
from torchspock.linalg.node_operator import product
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
    floor: Tensor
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
    def aim(self, target: Tensor | None, damping: Tensor | None) -> None:
        """Fill `shifted` and `pull`: for the predictor without a `target`, and else for the corrector."""

    @abstractmethod
    def respond(self) -> Tensor:
        """Read the step from `shifted`, and give the inverse of its greatest length."""

    def step_parts(self) -> list[Tensor]:
        """The tensors that hold the step."""
        return [self.state.shifted]

    @abstractmethod
    def advance(self, length: Tensor) -> None: ...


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
        torch.div(state.dual, torch.add(state.slack, state.floor, out=self._padded), out=state.weights)

    def aim(self, target: Tensor | None, damping: Tensor | None) -> None:
        state, centring = self.state, self._centring
        self._is_corrector = target is not None
        if target is None or damping is None:
            state.shifted.copy_(state.values)
        else:
            second_order = state.shifted.addcmul_(state.shifted, state.shifted, value=-1)
            torch.div(state.targets, self._products, out=centring).mul_(target)
            centring.addcmul_(second_order, damping, value=-1)
            torch.addcmul(state.values, state.slack, centring, value=-1, out=state.shifted)
        torch.addcmul(state.dual, state.weights, state.shifted, value=-1, out=state.pull)

    def respond(self) -> Tensor:
        dual_fall = self.state.shifted.div_(self._padded)
        slack_ratio = self._centring.add_(dual_fall) if self._is_corrector else dual_fall
        return torch.maximum(dual_fall.amax(0), 1 - slack_ratio.amin(0))

    def step_parts(self) -> list[Tensor]:
        return [self.state.shifted, self._centring]

    def indecision(self, sizes: Tensor, shares: Tensor, cost: Tensor) -> Tensor:
        """The most that the smaller member of a pair is above zero, relative to its size, `(batch,)`."""
        state = self.state
        duals = torch.mul(state.dual, sizes, out=state.pull).div_(shares).div_(cost)
        return duals.clamp_max_(torch.div(state.slack, sizes, out=state.shifted)).amax(0)

    def advance(self, length: Tensor) -> None:
        state = self.state
        state.slack.mul_(torch.addcmul(1 - length, self._centring, length, out=self._centring))
        state.dual.mul_(torch.addcmul(self._one, state.shifted, length, value=-1, out=state.shifted))


class _Equalities(_Part):
    """The slack is zero and the dual is free. Here `floor` is the inverse weight itself."""

    def gap(self) -> float:
        return 0.0

    def linearise(self) -> None:
        torch.reciprocal(self.state.floor, out=self.state.weights)

    def aim(self, target: Tensor | None, damping: Tensor | None) -> None:
        state = self.state
        torch.addcmul(state.dual, state.weights, state.shifted.copy_(state.values), value=-1, out=state.pull)

    def respond(self) -> Tensor:
        return torch.zeros_like(self.state.shifted.mul_(self.state.weights)[0])

    def advance(self, length: Tensor) -> None:
        self.state.dual.addcmul_(self.state.shifted, length, value=-1)


class _Curved(_Part):
    def __init__(self, state: RowState, cone: CurvedCone) -> None:
        super().__init__(state)
        self._cone = cone

    def gap(self) -> Tensor:
        return (self.state.slack * self.state.dual).sum((0, 1))

    def linearise(self) -> None:
        state = self.state
        self.linearisation = self._cone.linearise(state.slack, state.dual, state.floor[:, :1])

    def aim(self, target: Tensor | None, damping: Tensor | None) -> None:
        state, self._offset = self.state, self.state.slack
        if target is not None and damping is not None:
            self._offset = self.linearisation.offset(
                target * state.targets[:, :1], self._d_slack, self._d_dual, damping
            )
        torch.add(state.values, self._offset - state.slack, out=state.shifted)
        torch.sub(state.dual, self.linearisation.weigh(state.shifted), out=state.pull)

    def respond(self) -> Tensor:
        state = self.state
        self._d_dual = self.linearisation.weigh(state.shifted).neg_()
        self._d_slack = (state.shifted - self._offset).addcmul_(self.linearisation.compliance, self._d_dual)
        return self._cone.max_step(state.slack, state.dual, self._d_slack, self._d_dual).reciprocal()

    def step_parts(self) -> list[Tensor]:
        return [self._d_slack, self._d_dual]

    def advance(self, length: Tensor) -> None:
        self.state.slack.addcmul_(self._d_slack, length)
        self.state.dual.addcmul_(self._d_dual, length)


class Complementarity:
    """All the rows of a point, whose slack and dual it changes in place."""

    def __init__(self, system: System, point: Point, targets: Tensor) -> None:
        rows = system.rows
        self.state = RowState(point.slack, point.dual, targets, *(torch.empty_like(point.slack) for _ in range(5)))
        self.inequalities = _Inequalities(self.state.cut(rows.inequalities)) if rows.inequalities.stop else None
        self.curved = {block: _Curved(self.state.cut(block.span, cone.size), cone) for block, cone in rows.curved}
        self._parts: list[_Part] = [self.inequalities] if self.inequalities else []
        if rows.equalities.stop > rows.equalities.start:
            self._parts.append(_Equalities(self.state.cut(rows.equalities)))
        self._parts += self.curved.values()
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
        compliance = (self.state.floor / self.state.dual).nan_to_num_(0, 0, 0)
        compliance[self._equalities] = self.state.floor[self._equalities]
        for block, curved in self.curved.items():
            block.cones(compliance).copy_(curved.linearisation.compliance)
        return compliance

    def aim(self, target: Tensor | None = None, damping: Tensor | None = None) -> Tensor:
        for part in self._parts:
            part.aim(target, damping)
        return self.state.pull

    def max_step(self) -> Tensor:
        """The longest step that stays inside the cones, `(batch,)`, up to 2."""
        inverse = self._zero + 0.5
        for part in self._parts:
            inverse.clamp_min_(part.respond())
        return inverse.reciprocal_()

    def make_step_finite(self) -> None:
        for part in self._parts:
            for tensor in part.step_parts():
                tensor.nan_to_num_(0, 0, 0)

    def advance(self, length: Tensor) -> None:
        for part in self._parts:
            part.advance(length)


def degree(system: System, targets: Tensor) -> Tensor:
    """The gap at a barrier weight of 1, `(batch|1,)`."""
    rows = system.rows
    total = targets[rows.inequalities].sum(0)
    for block, cone in rows.curved:
        total = total + cone.degree / cone.size * targets[block.span].sum(0)
    return total.clamp_min(torch.finfo(total.dtype).eps)
