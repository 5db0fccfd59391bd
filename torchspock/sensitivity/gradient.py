"""The gradient of a loss in the data, by one attempt."""

from torch import Tensor

from torchspock.sensitivity.attempts import Attempt
from torchspock.sensitivity.data_gradients import DataGradients, needs_costates
from torchspock.sensitivity.linearised import Linearised, Response
from torchspock.sensitivity.variables import Variables
from torchspock.standard_form import StandardForm

# A move along a tie changes what is paid for, unless all but this share of it is in branches of no weight.
_PAID = 1e-3


def _is_at_jump(linearised: Linearised, response: Response, move: Variables) -> Tensor:
    """Give the samples, `(batch,)`, whose plan no curvature moves, and jumps if a price breaks the tie of `move`."""
    layout = linearised.system.layout
    reach = (layout.z(move.primal) / linearised.scales.variables).abs_()
    paid = reach * (layout.mass(linearised.point.primal) / linearised.system.nominal).clamp_max_(1)
    is_rigid = ~layout.z(response.change.primal).any((0, 1))
    return is_rigid & (paid.amax((0, 1)) > _PAID * reach.amax((0, 1)))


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
        is_at_jump = None
        if form is not None and (move := response.along_tie) is not None:
            # Data that multiply the plan also feel the barrier's own multipliers, as they work against the move.
            slope = linearised.path_slope
            assert slope is not None
            is_valid = is_valid & (slope.is_accepted | ~move.primal.any(0))
            is_at_jump = _is_at_jump(linearised, response, move)
            multipliers = slope.change.sides(system)[1]
            system.layout.z(multipliers.primal).copy_(system.layout.z(solution.primal))
            self._of_ties = DataGradients(system, multipliers, move.sides(system)[0], None, is_valid, is_at_jump)
        self._main = DataGradients(system, solution, response.change, on_value, is_valid, is_at_jump)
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
