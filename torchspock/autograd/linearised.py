"""The optimality conditions of a piece of a batch, factorised at its solution. Every derivative solves with them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchspock.autograd.adjoint import Adjoint, Variables
from torchspock.autograd.iterate import Iterate
from torchspock.autograd.linearisation_point import polished, smoothed
from torchspock.autograd.preparation import Prepared
from torchspock.model.lowering import Lowered
from torchspock.settings import Settings


class Linearised:
    """It lives in inference mode, and in the workspace of its system."""

    def __init__(self, settings: Settings, prepared: Prepared, iterate: Iterate) -> None:
        self._settings, self._iterate, self.is_solved = settings, iterate, iterate.is_solved
        # Merged stages give a gradient to about seven digits, and a tighter tolerance asks for more.
        system = self.system = (
            prepared.system.exact() if settings.tolerance < settings.default_tolerance else prepared.system
        )
        point, self.is_sound = prepared.shifted(iterate.point(settings.compute_dtype, system), -1), iterate.is_solved
        if settings.directions != "newton" or settings.tolerance > settings.default_tolerance:
            point, self.is_sound = polished(system, prepared.scaling, point, iterate.is_solved, settings)
        self.is_central = None
        if settings.smoothing > 0 and system.rows.length > 0:
            point, self.is_central = smoothed(system, prepared.scaling, point, settings)
        self._point, self.equations = point, Adjoint(system, prepared.scaling, point, self.is_central)

    @classmethod
    def at(cls, settings: Settings, prepared: Prepared, iterate: Iterate) -> "Linearised":
        """The last one, if nothing has used the system since and it is of the same solution."""
        last, prepared.linearised = prepared.linearised, None
        is_same = isinstance(last, cls) and last._settings == settings and all(map(torch.equal, last._iterate, iterate))
        prepared.linearised = found = last if isinstance(last, cls) and is_same else cls(settings, prepared, iterate)
        return found

    def solution(self, with_costates: bool) -> tuple[Variables, Tensor]:
        """Also gives the samples for which it is sound."""
        if not with_costates:
            return Variables(self._point.primal, self._point.dual, None), self.is_sound
        costates = self.equations.costates()
        is_finite = costates.sum((0, 1)).isfinite()
        return Variables(self._point.primal, self._point.dual, costates), self.is_sound & is_finite

    def adjoint(self, lowered: Lowered, on_plan: Sequence[Tensor | None], root_only: bool) -> tuple[Variables, Tensor]:
        """That for the gradients of `x` and `u`, whose batch is first, and the samples for which it has settled."""
        layout, gradient = self.system.layout, torch.zeros_like(self._point.primal)
        if all(part is None for part in on_plan):
            return Variables(gradient, torch.zeros_like(self._point.dual), layout.nodes(gradient)), self.is_solved
        for part, columns in zip(on_plan, (lowered.state_columns, lowered.input_columns), strict=True):
            if part is not None:
                layout.z(gradient)[: part.shape[1], columns] = part.movedim(0, -1).to(gradient)
        adjoint, is_settled = self.equations.solve(gradient.masked_fill_(~self.is_solved, 0), root_only)
        # A gradient that arrives as NaN is the caller's, and passes through as it does in any layer.
        return adjoint, is_settled | ~gradient.sum(0).isfinite()
