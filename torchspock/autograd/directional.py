"""Derivatives along a direction of the data: of the results, and of their gradient.

With `y` for all variables and `L` for the Lagrangian, the solution's tangent solves `K dy = -d(grad_y L)`. The gradient
is that of `a . grad_y L + (the value's gradient) L` in the data, for the adjoint `a`. Its own tangent needs that of
`a`, which is one more solve with the same `K`.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchspock.autograd.adjoint import Offsets, Variables
from torchspock.autograd.backward import as_leaves
from torchspock.autograd.bending import Move, bending
from torchspock.autograd.call import Call
from torchspock.autograd.iterate import Iterate
from torchspock.autograd.lagrangian import lagrangian
from torchspock.autograd.linearised import Linearised
from torchspock.autograd.preparation import Prepared, borrowed
from torchspock.autograd.results import plan_of
from torchspock.model.lowering import Lowered, lower
from torchspock.settings import Settings
from torchspock.standard_form import StandardForm

Direction = list[tuple[Tensor, Tensor]]
"""Leaves of a graph, each with its tangent."""


def _gradients(scalar: Tensor, leaves: Sequence[Tensor], create_graph: bool = False) -> list[Tensor]:
    if not scalar.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    options: dict[str, Any] = {"retain_graph": True, "allow_unused": True, "materialize_grads": True}
    return list(torch.autograd.grad(scalar, leaves, create_graph=create_graph, **options))


def _along(scalar: Tensor, direction: Direction) -> Tensor:
    """The derivative of `scalar`, with a graph."""
    slopes = _gradients(scalar, [leaf for leaf, _ in direction], create_graph=True)
    return sum(
        ((slope * tangent).sum().to(scalar) for slope, (_, tangent) in zip(slopes, direction, strict=True)),
        0 * scalar.detach(),
    )


class _Piece:
    """The Lagrangian of a piece at its solution, with a graph, and the solution's tangent along the `direction`."""

    def __init__(
        self,
        settings: Settings,
        lowered: Lowered,
        prepared: Prepared,
        iterate: Iterate,
        form: StandardForm,
        direction: Direction,
    ) -> None:
        self.lowered, self.samples, self._direction = lowered, prepared.samples, direction
        with torch.inference_mode():
            self._linearised = Linearised.at(settings, prepared, iterate.part(prepared.samples))
            solution, is_sound = self._linearised.solution(with_costates=True)
        self.is_valid = self._linearised.is_solved & is_sound
        self._leaves = [part.requires_grad_() for part in self._valid(solution)]
        self._values = lagrangian(prepared.system, prepared.own_part(form), Variables(*self._leaves))
        weights = self.is_valid.to(self._values.dtype).requires_grad_()
        *change, self.value_tangent = _gradients(
            _along((weights * self._values).sum(), direction), [*self._leaves, weights]
        )
        self.tangent, self._tangent_rows = self._solve(change)

    @property
    def has_failed(self) -> Tensor:
        return self._linearised.is_solved & ~self.is_valid

    def _valid(self, variables: Variables) -> list[Tensor]:
        """Copies that may enter a graph."""
        return [torch.where(self.is_valid, part, 0) for part in vars(variables).values()]

    def _solve(self, change: Sequence[Tensor], bent: Move | None = None) -> tuple[Variables, Tensor]:
        """The change of the variables that undoes a `change` of the Lagrangian's gradient, and that of the rows."""
        system = self._linearised.system
        with torch.inference_mode():
            on_primal, on_dual, on_costates = (torch.where(self.is_valid, part, 0) for part in change)
            rows = torch.where(system.rows.is_risk, on_dual, -on_dual)
            if bent is not None:
                on_slack, added = (torch.where(self.is_valid, part, 0) for part in bent)
                on_primal, rows = on_primal + system.rows.gradient(added, 1), rows - on_slack
            root, drift = on_costates[0, 1 : 1 + len(system.form.root)], on_costates[1:, : 1 + system.form.num_states]
            found, is_settled = self._linearised.equations.solve(on_primal, False, Offsets(rows, root, drift))
            if bent is not None:
                found.dual += added
            # A tangent that arrives as NaN is the caller's.
            is_callers = ~(change[0].sum(0) + change[1].sum(0) + change[2].sum((0, 1))).isfinite()
            moved = system.rows.add(rows.clone(), found.primal)
        self.is_valid = self.is_valid & (is_settled | is_callers)
        return found, moved

    def _with(self, variables: Variables) -> Direction:
        return list(zip(self._leaves, self._valid(variables), strict=True))

    def gradient_tangent(self, upstream: Sequence[Tensor | None]) -> Tensor:
        """A scalar whose gradient in the data is that tangent, given the gradients of the value, `x` and `u`."""
        on_value, *on_plan = (part if part is None else part[self.samples] for part in upstream)
        linearised, total, result = self._linearised, self._values.sum(), self._values.new_zeros(())
        if any(part is not None for part in on_plan):
            with torch.inference_mode():
                adjoint, is_settled = linearised.adjoint(self.lowered, on_plan, root_only=False)
                system, equations = linearised.system, linearised.equations
                adjoint_rows = system.rows.add(torch.zeros_like(adjoint.dual), adjoint.primal)
                moves = (adjoint_rows, adjoint.dual), (self._tangent_rows, self.tangent.dual)
                bent = bending(system, system.workspace.point, equations.scales.rows, moves, linearised.is_central)
            self.is_valid = self.is_valid & is_settled
            for _ in range(2):  # again if a sample fails in the last solve, since it must then add nothing
                was_valid = self.is_valid
                result = _along(_along(total, self._with(adjoint)), self._with(self.tangent) + self._direction)
                adjoint_tangent, _ = self._solve(_gradients(result, self._leaves), bent)
                if torch.equal(was_valid, self.is_valid):
                    break
            result = result + _along(total, self._with(adjoint_tangent))
        if on_value is not None:
            weighted = (torch.where(self.is_valid, on_value.to(total), 0) * self._values).sum()
            result = result + _along(weighted, self._with(self.tangent) + self._direction)
        return result


def _pieces(
    call: Call, leaves: Sequence[Tensor], iterate: Iterate, tangents: Sequence[Tensor | None]
) -> Iterator[_Piece]:
    """Once they have all been used, the samples that failed are reported."""
    settings, binding, unsettled = call.settings, call.bound(leaves), []
    form = lower(binding, settings.compute_dtype).form
    direction = [
        (leaf, tangent.detach().clone()) for leaf, tangent in zip(leaves, tangents, strict=True) if tangent is not None
    ]
    with borrowed(binding, settings) as setup:
        for prepared in setup.pieces(Settings(compute_dtype=settings.compute_dtype), keeps_graph=True):
            yield (piece := _Piece(settings, setup.lowered, prepared, iterate, form, direction))
            unsettled.append(piece.has_failed)
    call.on_unsettled(torch.cat(unsettled), partial(plan_of, setup.lowered, call.binding, iterate))


def tangent_pass(
    call: Call, tensors: Sequence[Tensor], iterate: Iterate, tangents: Sequence[Tensor | None]
) -> list[Tensor]:
    """The tangents of the value, `x` and `u`, given those of the `tensors`."""
    parts, tree = [], call.binding.structure.tree
    with torch.inference_mode(False), torch.enable_grad():
        for piece in _pieces(call, as_leaves(tensors, [part is not None for part in tangents]), iterate, tangents):
            lowered = piece.lowered
            size = 1 + lowered.form.num_states + lowered.form.num_inputs
            z = piece.tangent.primal[: tree.num_nodes * size].unflatten(0, (-1, size))[:, 1:]
            own = piece.value_tangent, z[:, lowered.state_columns], z[: tree.num_nonleaf, lowered.input_columns]
            parts.append([torch.where(piece.is_valid, part, 0).movedim(-1, 0) for part in own])
    return [torch.cat(own).to(call.binding.dtype) for own in zip(*parts, strict=True)]


def curvature_pass(
    call: Call,
    tensors: Sequence[Tensor],
    wanted: Sequence[bool],
    iterate: Iterate,
    upstream: Sequence[Tensor | None],
    tangents: Sequence[Tensor | None],
) -> list[Tensor]:
    """The tangents of what `backward_pass` gives, with `upstream` held. It is a product with a symmetric Hessian."""
    with torch.inference_mode(False), torch.enable_grad():
        leaves = as_leaves(
            tensors, [is_wanted or part is not None for is_wanted, part in zip(wanted, tangents, strict=True)]
        )
        inputs = [leaf for leaf, is_wanted in zip(leaves, wanted, strict=True) if is_wanted]
        totals = [torch.zeros_like(leaf) for leaf in inputs]
        for piece in _pieces(call, leaves, iterate, tangents):
            for total, part in zip(totals, _gradients(piece.gradient_tangent(upstream), inputs), strict=True):
                total += part
    return totals
