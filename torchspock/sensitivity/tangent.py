"""Derivatives along a direction of the data: of the results, and of their gradient.

With `y` for all variables and `L` for the Lagrangian, the solution's tangent solves `K dy = -d(grad_y L)`. The gradient
is that of `a . grad_y L + (the value's gradient) L` in the data, for the adjoint `a`. Its own tangent needs that of
`a`, which is one more solve with the same `K`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchspock.model.standard_form import StandardForm
from torchspock.sensitivity.attempts import Attempt
from torchspock.sensitivity.lagrangian import lagrangian
from torchspock.sensitivity.linearised import Response
from torchspock.sensitivity.second_order import Move, second_order_correction
from torchspock.sensitivity.variables import Load, Variables

Direction = list[tuple[Tensor, Tensor]]
"""Leaves of a graph, each with its tangent."""


def gradients(scalar: Tensor, leaves: Sequence[Tensor], create_graph: bool = False) -> list[Tensor]:
    """Give the gradient of `scalar` in each leaf, with zeros where it has none, and keep its graph."""
    if not scalar.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    options: dict[str, Any] = {"retain_graph": True, "allow_unused": True, "materialize_grads": True}
    return list(torch.autograd.grad(scalar, leaves, create_graph=create_graph, **options))


def _along(scalar: Tensor, direction: Direction) -> Tensor:
    """Give the derivative of `scalar`, with a graph."""
    slopes = gradients(scalar, [leaf for leaf, _ in direction], create_graph=True)
    return sum(
        ((slope * tangent).sum().to(scalar) for slope, (_, tangent) in zip(slopes, direction, strict=True)),
        0 * scalar.detach(),
    )


class Tangent:
    """The tangents of the `value` and of the solution, `change`, for the samples that are `is_valid`, `(batch,)`."""

    def __init__(self, attempt: Attempt, form: StandardForm, direction: Direction) -> None:
        """`form` has the values of the attempt's, and a graph from the leaves of the `direction`."""
        self._system = attempt.system
        self._direction = direction
        with torch.inference_mode():
            self._linearised = attempt.linearised
            solution = self._linearised.solution(with_costates=True)
            is_sound = attempt.is_sound(for_tangent=True)
        assert solution.costates is not None
        self.is_valid = is_sound & solution.costates.sum((0, 1)).isfinite()
        self._leaves = [part.requires_grad_() for part in self._valid(solution)]
        self._values = lagrangian(self._system, form, Variables(*self._leaves))
        weights = self.is_valid.to(self._values.dtype).requires_grad_()
        slope = _along((weights * self._values).sum(), direction)
        *change, self.value = gradients(slope, [*self._leaves, weights])
        self.change, self._rows = self._solve(change)
        if self._linearised.path_slope is not None:
            self._follow_barrier(slope, self._linearised.path_slope)

    def _valid(self, variables: Variables) -> list[Tensor]:
        """Give copies that may enter a graph."""
        return [torch.where(self.is_valid, part, 0) for part in vars(variables).values()]

    def _with(self, variables: Variables) -> Direction:
        return list(zip(self._leaves, self._valid(variables), strict=True))

    def _load(self, change: Sequence[Tensor]) -> Load:
        """Give the load of a `change` of the Lagrangian's gradient in the primal, the dual and the costates."""
        form = self._system.form
        on_primal, on_dual, on_costates = (torch.where(self.is_valid, part, 0) for part in change)
        return Load(
            on_primal,
            rows=torch.where(self._system.rows.is_risk, on_dual, -on_dual),
            root=on_costates[0, 1 : 1 + len(form.root)],
            drift=on_costates[1:, : 1 + form.num_states],
        )

    def _solve(self, change: Sequence[Tensor], correction: Move | None = None) -> tuple[Variables, Tensor]:
        """Give the change of the variables that undoes a `change` as for `_load`, and that of the rows."""
        rows = self._system.rows
        with torch.inference_mode():
            load = self._load(change)
            assert load.rows is not None
            if correction is not None:
                on_slack, added = (torch.where(self.is_valid, part, 0) for part in correction)
                load.force += rows.gradient(added, 1)
                load.rows -= on_slack
            response = self._linearised.solve(load)
            if correction is not None:
                response.change.dual += added
            moved = rows.add(load.rows.clone(), response.change.primal)
        self.is_valid = self.is_valid & response.is_accepted
        return response.change, moved

    def _follow_barrier(self, slope: Tensor, path: Response) -> None:
        """Add the move along a tie that comes from the barrier's own multipliers, on data that multiply the plan."""
        with torch.inference_mode():
            multipliers = path.change.sides(self._system)[1]
        self.is_valid = self.is_valid & path.is_accepted
        change = gradients(_along(slope, self._with(multipliers)), self._leaves)
        with torch.inference_mode():
            response = self._linearised.solve_whole(self._load(change))
            self.change = self.change.plus(response.change, torch.ones_like(self.value))
        self.is_valid = self.is_valid & response.is_accepted

    def of_gradient(self, on_value: Tensor | None, force: Tensor | None) -> Tensor:
        """Give a scalar whose gradient in the data is the tangent of the `Gradient` with these arguments."""
        total = self._values.sum()
        result = self._values.new_zeros(())
        if force is not None:
            system = self._system
            with torch.inference_mode():
                response = self._linearised.adjoint(force)
                adjoint = response.change
                adjoint_rows = system.rows.add(torch.zeros_like(adjoint.dual), adjoint.primal)
                moves = (adjoint_rows, adjoint.dual), (self._rows, self.change.dual)
                sizes = self._linearised.scales.rows
                correction = second_order_correction(
                    system, system.workspace.point, sizes, moves, self._linearised.is_smoothed
                )
            self.is_valid = self.is_valid & response.is_accepted
            if response.along_tie is not None:  # the centre's own curvature is not known
                self.is_valid = self.is_valid & ~response.along_tie.primal.any(0)
            for _ in range(2):  # again if a sample fails in the last solve, since it must then add nothing
                was_valid = self.is_valid
                result = _along(_along(total, self._with(adjoint)), self._with(self.change) + self._direction)
                adjoint_tangent, _ = self._solve(gradients(result, self._leaves), correction)
                if torch.equal(was_valid, self.is_valid):
                    break
            result = result + _along(total, self._with(adjoint_tangent))
        if on_value is not None:
            weighted = (torch.where(self.is_valid, on_value, 0) * self._values).sum()
            result = result + _along(weighted, self._with(self.change) + self._direction)
        return result
