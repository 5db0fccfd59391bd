"""The gradient of a loss in the data, by one attempt."""

import torch
from torch import Tensor

from torchspock.model.standard_form import StandardForm
from torchspock.sensitivity.attempts import Attempt
from torchspock.sensitivity.data_gradients import DataGradients, needs_costates
from torchspock.sensitivity.linearised import Linearised, Response
from torchspock.sensitivity.variables import Variables

# An entry takes part in a move along a tie if it has this share of it, in branches that have a weight.
_PAID = 1e-5


def _jumps(linearised: Linearised, response: Response, move: Variables) -> Tensor:
    """Give booleans, `(num_nodes, size, batch)`, for the entries whose price at their stage breaks the tie of `move`.

    They are false in a sample whose plan also curves, since its prices then have a finite gradient beside the jump.
    """
    system = linearised.system
    layout = system.layout
    reach = (layout.z(move.primal) / linearised.scales.variables).abs_()
    paid = reach * (layout.mass(linearised.point.primal) / system.nominal).clamp_max_(1)
    is_paid = system.topology.stage_totals(paid) > _PAID * reach.amax((0, 1))
    is_rigid = ~layout.z(response.change.primal).any((0, 1))
    return torch.nn.functional.pad(is_paid & is_rigid, (0, 0, 1, 0))


class Gradient:
    """The gradient for the samples that are `is_valid`, `(batch,)`. The others contribute zero."""

    def __init__(
        self, attempt: Attempt, on_value: Tensor | None, force: Tensor | None, form: StandardForm | None
    ) -> None:
        """`on_value` and `force` are the loss's gradients in the value and in the plan. `form` says what is wanted."""
        linearised = attempt.linearised
        system = attempt.system
        solution = linearised.solution(on_value is not None or (form is not None and needs_costates(form)))
        is_valid = attempt.is_sound()
        if solution.costates is not None:
            is_valid = is_valid & solution.costates.sum((0, 1)).isfinite()
        response = linearised.adjoint(force)
        is_valid = is_valid & response.is_accepted

        self._of_ties = None
        jumps = None
        if form is not None and (move := response.along_tie) is not None:
            # Data that multiply the plan also feel the barrier's own multipliers, as they work against the move.
            slope = linearised.path_slope
            assert slope is not None
            is_valid = is_valid & (slope.is_accepted | ~move.primal.any(0))
            jumps = _jumps(linearised, response, move)
            multipliers = slope.change.sides(system)[1]
            system.layout.z(multipliers.primal).copy_(system.layout.z(solution.primal))
            self._of_ties = DataGradients(system, multipliers, move.sides(system)[0], None, is_valid, jumps)
        self._main = DataGradients(system, solution, response.change, on_value, is_valid, jumps)
        self._may_be_flat = linearised.may_tie and force is not None and bool(force.any())
        self.is_valid = is_valid
        self.root = self._main.root

    def of(self, form: StandardForm) -> list[tuple[Tensor, Tensor]]:
        """Give each tensor of `form` that requires a gradient, with a part of that gradient."""
        return self._main.of(form) + (self._of_ties.of(form) if self._of_ties else [])

    def flatness(self, form: StandardForm, pairs: list[tuple[Tensor, Tensor]]) -> list[bool]:
        """Say for each price among the `pairs` from `of` whether its gradient is zero because the problem is linear."""
        prices = [seed for tensor, seed in pairs if any(tensor is cost.linear for cost in form.costs)]
        if not (self._may_be_flat and self.is_valid.any()):
            return [] if self._may_be_flat else [False]
        return [not seed.any() for seed in prices]  # the host waits for the device here
