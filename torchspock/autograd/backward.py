"""The backward pass, on plain tensors whose first axis is the batch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchspock.autograd.adjoint import Adjoint, Variables
from torchspock.autograd.call import Call
from torchspock.autograd.data_gradients import DataGradients, needs_costates
from torchspock.autograd.iterate import Iterate
from torchspock.autograd.linearisation_point import polished, smoothed
from torchspock.autograd.preparation import Prepared, prepare
from torchspock.standard_form import StandardForm


class BackwardPass:
    """Solves the adjoint equations at a call's solution, and carries the result to the call's data."""

    def __init__(self, call: Call) -> None:
        self.call, self.settings, self.on_unsettled = call, call.settings, call.on_unsettled

    def gradients(
        self, tensors: Sequence[Tensor], wanted: Sequence[bool], iterate: Iterate, upstream: Sequence[Tensor | None]
    ) -> list[Tensor]:
        """The gradients of the `wanted` tensors, given those of the value, `x` and `u`."""
        prepared, self.call.notes.prepared = self.call.notes.prepared, None
        names = [name for name, is_wanted in zip(self.call.binding.tensors, wanted, strict=True) if is_wanted]
        leaves = [tensor.detach().requires_grad_(is_wanted) for tensor, is_wanted in zip(tensors, wanted, strict=True)]
        inputs = [leaf for leaf in leaves if leaf.requires_grad]
        with torch.inference_mode():
            prepared = prepared or prepare(self.call.bound(tensors), self.settings.compute_dtype)
        # The start goes into the standard form as it is, so its gradient needs no graph.
        form = None
        if names != ["x0"]:
            form = prepared.differentiable_form(self.call.bound(leaves), self.settings.compute_dtype)
        with torch.inference_mode():
            gradients = self._differentiate(prepared, iterate, upstream, form)
            pairs = [] if form is None else gradients.of(form)
        if form is None:
            on_start = gradients.root()[prepared.lowered.state_columns].T
            return [on_start.sum_to_size(inputs[0].shape).to(inputs[0].dtype, copy=True)]
        outputs, seeds = [tensor for tensor, _ in pairs], [gradient.clone() for _, gradient in pairs]
        if not outputs:
            return [torch.zeros_like(leaf) for leaf in inputs]
        return list(torch.autograd.grad(outputs, inputs, seeds, allow_unused=True, materialize_grads=True))

    def _differentiate(
        self, prepared: Prepared, iterate: Iterate, upstream: Sequence[Tensor | None], form: StandardForm | None
    ) -> DataGradients:
        system, lowered, settings = prepared.system, prepared.lowered, self.settings
        point, is_settled = prepared.shifted(iterate.point(settings.compute_dtype), -1), iterate.is_solved
        if settings.directions != "newton" or settings.tolerance > settings.default_tolerance:
            point, is_settled = polished(system, prepared.scaling, point, iterate.is_solved, settings)
        is_central = None
        if settings.smoothing > 0 and system.rows.length > 0:
            point, is_central = smoothed(system, prepared.scaling, point, settings)
        equations = Adjoint(system, prepared.scaling, point, is_central)
        on_value, on_x, on_u = (None if part is None else part.movedim(0, -1).to(point.primal) for part in upstream)
        with_costates = form is not None and needs_costates(form)
        costates = equations.costates() if with_costates or on_value is not None else None
        solution = Variables(point.primal, point.dual, costates)
        gradient = torch.zeros_like(point.primal)
        if on_x is None and on_u is None:
            adjoint = Variables(gradient, torch.zeros_like(point.dual), system.layout.nodes(gradient))
        else:
            z = system.layout.nodes(gradient)[:, 1:]
            if on_x is not None:
                z[:, lowered.state_columns] = on_x
            if on_u is not None:
                z[: len(on_u), lowered.input_columns] = on_u
            adjoint, is_refined = equations.solve(gradient.masked_fill_(~iterate.is_solved, 0), root_only=form is None)
            # A gradient that arrives as NaN is the caller's, and passes through as it does in any layer.
            is_settled = is_settled & (is_refined | ~gradient.sum(0).isfinite())
        if costates is not None:
            is_settled = is_settled & costates.sum((0, 1)).isfinite()
        self.on_unsettled(iterate.is_solved & ~is_settled)
        return DataGradients(system, solution, adjoint, on_value, iterate.is_solved & is_settled)
