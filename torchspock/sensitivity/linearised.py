"""The optimality conditions of some samples, factorised at their solution. Every derivative solves with them."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchspock.sensitivity.conditions import Conditions
from torchspock.sensitivity.refinement import Refinement
from torchspock.sensitivity.roughness import is_near, may_be_rough, newton_load
from torchspock.sensitivity.ties import TieBarrier
from torchspock.sensitivity.variables import Load, Variables
from torchspock.solver.active_set import ActiveSet
from torchspock.solver.kkt import KKT
from torchspock.solver.scaling.sizes import Scaling
from torchspock.solver.system import Point, System
from torchspock.solver.ties import may_tie

# A part of a result that is this far below its load is rounding.
_NOTHING = {torch.float64: 1e-5, torch.float32: 1e-3}
# A result this far above its load meets no curvature that the costs give it.
_TRACE = {torch.float64: 1e6, torch.float32: 1e3}
# A first attempt has not looked for ties, and leaves a result this far above its load to one that does.
_SUSPECT = 100.0


@dataclass
class Response:
    """What balances a load. The masks are `(batch,)`."""

    change: Variables
    is_accepted: Tensor
    along_tie: Variables | None = None
    """The move along a tie that the barrier alone resists, which `change` leaves out. It is as large as the inverse of
    the barrier's weight, and zero for a sample whose load pushes along no tie."""


class Linearised:
    """It lives in inference mode, and in the workspace of its system."""

    def __init__(
        self,
        system: System,
        scaling: Scaling,
        point: Point,
        is_first: bool,
        is_smoothed: Tensor | None = None,
        is_tied: Tensor | None = None,
    ) -> None:
        """A sample that `is_smoothed` is linearised just at its `point`. One that `is_tied` follows the centre."""
        self.system = system
        self.point = point
        self._is_first = is_first
        self.is_smoothed = is_smoothed
        self._may_tie = may_tie(system, scaling)
        self.may_tie = bool(self._may_tie.any())  # the host waits for the device here
        # A later attempt in float64 has been given the most exact solution that there is.
        can_be_finer = is_first or point.primal.dtype == torch.float32
        self.is_checked = can_be_finer and bool(may_be_rough(system, scaling).any())
        active_set = ActiveSet(system, scaling, point, is_hard=self.may_tie)
        self._active_set = active_set
        self.scales = active_set.scales
        at = system.workspace
        if is_smoothed is not None:
            at.load(point.where(is_smoothed, at.point))
        system.kept(KKT).find_descent()
        self._is_held = active_set.is_weightless if is_tied is None else active_set.is_weightless & ~is_tied
        # Under a loss on a branch of no weight, the adjoint there grows as the inverse of that weight. Its pull on the
        # probabilities cancels exactly, but the rounding would swamp those of siblings that tie.
        at.costs.drop_slopes(self._is_held)
        self._barrier = None if is_tied is None else TieBarrier(system, scaling, active_set, point, is_tied)
        self._factor(is_tied)
        self.path_slope: Response | None = None
        """What the barrier adds to the multipliers of the tied samples, which a move `along_tie` works against."""
        if self._barrier is not None:
            self.path_slope = self.solve_whole(self._barrier.own_load(self._conditions))
            self._barrier.lift_masses(self.path_slope.change)
            self._factor(is_tied)

    def _factor(self, is_tied: Tensor | None) -> None:
        tether = None if self._barrier is None else self._barrier.tether
        compliance = self._active_set.factor(tether, is_tied)
        self._conditions = Conditions(self.system, self.scales, compliance, tether)
        self._refinement = Refinement(self.system, self._conditions, self.scales, self._is_first)

    def solution(self, with_costates: bool) -> Variables:
        """Give the point, and if asked its own multipliers of the dynamics."""
        if not with_costates:
            return Variables(self.point.primal, self.point.dual, None)
        system = self.system
        kkt = system.kept(KKT)
        kkt.pairs.state.pull.copy_(self.point.dual)
        kkt.load()
        # The sweep would answer a branch of no weight with other inputs, and so with another cost.
        cost_to_go = system.accumulate(system.layout.mass(system.backend.rhs.neg_()).squeeze(1))
        costates = system.backend.costates(system.backend.rhs)
        costates[:, 0] = cost_to_go
        return Variables(self.point.primal, self.point.dual, costates)

    def solve(self, load: Load) -> Response:
        """Give the change that balances `load`. The conditions are symmetric, so it is an adjoint or a tangent."""
        if self._barrier is not None:
            return Response(*self._barrier.solve(self._refinement, self._conditions, load))
        change, is_accepted = self._refinement.solve(load)
        if self.is_checked:
            is_accepted &= self._is_near(change, self._conditions.size(load)) | ~load.is_finite()
        return Response(change, is_accepted)

    @cached_property
    def _newton_step(self) -> tuple[Variables, Tensor]:
        return self._refinement.solve(newton_load(self.system))

    def _is_near(self, change: Variables, size: Tensor) -> Tensor:
        step, is_accepted = self._newton_step
        is_accepted = is_accepted & is_near(
            self.system, self._active_set, self.point, step, change, size, self._is_first
        )
        return is_accepted if self.is_smoothed is None else is_accepted | self.is_smoothed

    def solve_whole(self, load: Load) -> Response:
        """Do `solve` for a load as small as the barrier's forces, whose move along a tie is finite and is kept."""
        return Response(*self._refinement.solve(load))

    def adjoint(self, force: Tensor | None) -> Response:
        """Do `solve` for a loss whose gradient is `force`, in the `Layout`.

        What a linear problem makes zero is exact.
        """
        layout = self.system.layout
        if force is None:
            zeros = torch.zeros_like(self.point.primal)
            nothing = Variables(zeros, torch.zeros_like(self.point.dual), layout.nodes(zeros))
            return Response(nothing, torch.ones_like(self._may_tie))
        load = Load(force)
        response = self.solve(load)
        if not self.may_tie:
            return response
        size = self._conditions.size(load)
        primal = response.change.primal
        moves = layout.z(primal)
        reach = (moves / self.scales.variables).abs_()
        is_rigid = self._may_tie & (reach.amax((0, 1)) <= _NOTHING[force.dtype] * size)
        moves.masked_fill_(is_rigid, 0)
        primal.masked_fill_(is_rigid & (primal.abs().amax(0) <= _NOTHING[force.dtype] * size), 0)
        # The plan on a branch of no weight is centred, which holding its mass does not allow for.
        is_centred = self._may_tie & (layout.z(force).ne(0) & self._is_held).flatten(0, 1).any(0)
        if self._barrier is None:
            # A curved cone that is free keeps a trace of curvature, which must not stand in for a tie's barrier.
            reach = reach.mul_(layout.mass(self.point.primal)).amax((0, 1))
            most = _SUSPECT if self._is_first else _TRACE[force.dtype]
            is_centred |= self._may_tie & (reach > most * size)
        if self.is_smoothed is not None:
            is_centred &= ~self.is_smoothed
        return replace(response, is_accepted=response.is_accepted & ~is_centred)
