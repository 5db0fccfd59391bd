"""The backward pass, on plain tensors whose first axis is the batch."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchspock.autograd.call import Call
from torchspock.autograd.data_gradients import DataGradients, needs_costates
from torchspock.autograd.iterate import Iterate
from torchspock.autograd.linearised import Linearised
from torchspock.autograd.preparation import Prepared, borrowed
from torchspock.autograd.results import plan_of
from torchspock.model.lowering import Lowered, lower
from torchspock.settings import Settings
from torchspock.standard_form import StandardForm


def backward_pass(
    call: Call, tensors: Sequence[Tensor], wanted: Sequence[bool], iterate: Iterate, upstream: Sequence[Tensor | None]
) -> list[Tensor]:
    """The gradients of the `wanted` tensors, given those of the value, `x` and `u`."""
    dtype, whole_form = call.settings.compute_dtype, None
    # The start goes into the standard form as it is, so its gradient needs no graph.
    if [name for name, is_wanted in zip(call.binding.tensors, wanted, strict=True) if is_wanted] != ["x0"]:
        tensors = as_leaves(tensors, wanted)
        with torch.enable_grad():
            whole_form = lower(call.bound(tensors), dtype).form
    inputs = [tensor for tensor, is_wanted in zip(tensors, wanted, strict=True) if is_wanted]

    outputs, seeds, unsettled = [], [], []
    with borrowed(call.bound(tensors), call.settings) as setup:
        for prepared in setup.pieces(Settings(compute_dtype=dtype)):
            with torch.enable_grad():
                form = whole_form and prepared.own_part(whole_form)
            own = [part if part is None else part[prepared.samples] for part in upstream]
            with torch.inference_mode():
                gradients, has_failed = _differentiate(call.settings, setup.lowered, prepared, iterate, own, form)
                pairs = gradients.of(form) if form else [(inputs[0], gradients.root()[setup.lowered.state_columns].T)]
            outputs += [tensor for tensor, _ in pairs]
            seeds += [gradient.clone() for _, gradient in pairs]
            unsettled.append(has_failed)
            del prepared, gradients, pairs  # the next piece needs their memory
    call.on_unsettled(torch.cat(unsettled), partial(plan_of, setup.lowered, call.binding, iterate))
    if whole_form is None:
        return [torch.cat(seeds).sum_to_size(inputs[0].shape).to(inputs[0].dtype)]
    if not outputs:
        return [torch.zeros_like(leaf) for leaf in inputs]
    return list(torch.autograd.grad(outputs, inputs, seeds, allow_unused=True, materialize_grads=True))


def as_leaves(tensors: Sequence[Tensor], wanted: Sequence[bool]) -> list[Tensor]:
    """The same numbers, of which the `wanted` begin a graph of their own."""
    own = (tensor.clone() if tensor.is_inference() else tensor for tensor in tensors)
    return [tensor.detach().requires_grad_(is_wanted) for tensor, is_wanted in zip(own, wanted, strict=True)]


def _differentiate(
    settings: Settings,
    lowered: Lowered,
    prepared: Prepared,
    iterate: Iterate,
    upstream: Sequence[Tensor | None],
    form: StandardForm | None,
) -> tuple[DataGradients, Tensor]:
    """Solve the adjoint equations of a piece. Also gives its solved samples for which that failed."""
    linearised, (on_value, *on_plan) = Linearised.at(settings, prepared, iterate.part(prepared.samples)), upstream
    solution, is_sound = linearised.solution(on_value is not None or (form is not None and needs_costates(form)))
    adjoint, is_settled = linearised.adjoint(lowered, on_plan, root_only=form is None)
    is_valid, on_value = (
        linearised.is_solved & is_sound & is_settled,
        on_value if on_value is None else on_value.to(adjoint.primal),
    )
    return DataGradients(prepared.system, solution, adjoint, on_value, is_valid), linearised.is_solved & ~is_valid
