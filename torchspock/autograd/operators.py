"""The registered operators that stand for the two passes in a compiled or exported graph.

A graph needs shapes that no value decides, but which rows exist does depend on values. So the iterate is padded to a
length that the structure bounds.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchspock.autograd.backward import backward_pass
from torchspock.autograd.call import Call
from torchspock.autograd.description import Description
from torchspock.autograd.forward import forward_pass
from torchspock.autograd.outputs import NUM_DIFFERENTIABLE, split_outputs
from torchspock.autograd.padding import padded_lengths
from torchspock.reporting.reporter import Reporter
from torchspock.solver.iterate import Iterate
from torchspock.solver.results import Results
from torchspock.support.precision import plain_arithmetic

_TOO_LONG = -1
"""The code of an iterate that did not fit, and is found again for the backward pass."""
# Both operators read on the host, which a CUDA graph cannot capture. torch 2.7 has no tag for that.
_OPTIONS: dict[str, Any] = {"tags": [torch.Tag.cudagraph_unsafe]} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
_MARKS: WeakKeyDictionary[torch.UntypedStorage, Tensor] = WeakKeyDictionary()
"""The `gradient_failed` that each solve gave its caller, by the storage of its iterate's `code`.

torch cannot compile a backward pass that declares a write to an output of the forward pass. So a failed gradient is
reported beside the graph, as its warning is, and the operator changes none of its arguments.
"""


class _Summary(NamedTuple):
    """The `Results` of shape `(batch,)`, with which the backward pass reports a failed gradient."""

    value: Tensor
    status: Tensor
    iterations: Tensor
    operator_calls: Tensor
    residual: Tensor
    gradient_failed: Tensor


@contextmanager
def _call_of(
    data: Sequence[Tensor], batch_shape: Sequence[int], tree: str, text: str
) -> Iterator[tuple[Call, Reporter]]:
    description = Description.of(data, tree, text)
    binding = description.binding(data, batch_shape)
    reporter = Reporter(binding, description.settings, None)
    with plain_arithmetic(data[0]):
        yield Call.of(binding, reporter, description.is_warm_old, reports_at_once=True), reporter


def _empty_outputs(
    data: Sequence[Tensor], warm: Sequence[Tensor], batch_shape: Sequence[int], tree: str, text: str
) -> list[Tensor]:
    """Give the outputs of `solve` with their shapes and dtypes, and no values."""
    description = Description.of(data, tree, text)
    structure = description.structure
    x0 = data[description.names.index("x0")]
    batch = math.prod(batch_shape)
    lengths = padded_lengths(structure)
    compute_dtype = description.settings.compute_dtype

    def empty(*shape: int, dtype: torch.dtype | None = x0.dtype) -> Tensor:
        return x0.new_empty(batch, *shape, dtype=dtype)

    results = Results(
        value=empty(),
        x=empty(structure.tree.num_nodes, structure.num_states),
        u=empty(structure.tree.num_nonleaf, structure.num_inputs),
        risk_weights=empty(structure.tree.num_nodes),
        status=empty(dtype=torch.int64),
        iterations=empty(dtype=torch.int64),
        operator_calls=empty(dtype=torch.int64),
        residual=empty(),
        gradient_failed=empty(dtype=torch.bool),
    )
    iterate = Iterate(
        primal=empty(lengths.primal, dtype=compute_dtype),
        slack=empty(lengths.rows, dtype=compute_dtype),
        dual=empty(lengths.rows, dtype=compute_dtype),
        is_solved=empty(dtype=torch.bool),
        code=empty(dtype=torch.int64),
    )
    return [*results, *iterate]


def _pad(iterate: Iterate, out: Iterate) -> None:
    """Copy `iterate` to the start of `out`, or mark `out` as `_TOO_LONG` if it does not fit."""
    pairs = [(iterate.primal, out.primal), (iterate.slack, out.slack), (iterate.dual, out.dual)]
    has_room = all(part.numel() <= padded.numel() for part, padded in pairs)
    for part, padded in pairs:
        padded.zero_()
        if has_room:
            padded[:, : part.shape[1]] = part
    out.is_solved.copy_(iterate.is_solved)
    out.code.copy_(iterate.code if has_room else torch.tensor(_TOO_LONG))


@torch.library.custom_op("torchspock::solve", mutates_args=(), **_OPTIONS)
def solve(data: list[Tensor], warm: list[Tensor], batch_shape: list[int], tree: str, text: str) -> list[Tensor]:
    """Solve, and give the fields of `Results` and then of `Iterate`. `warm` is an iterate, or is empty."""
    outputs = _empty_outputs(data, warm, batch_shape, tree, text)
    if 0 in batch_shape:
        return outputs
    with _call_of(data, batch_shape, tree, text) as (call, _):
        results, iterate = forward_pass(call, data, Iterate(*warm) if warm else None)
    out_results, out_iterate = split_outputs(outputs)
    for out, part in zip(out_results, results, strict=True):
        out.copy_(part)
    _pad(iterate, out_iterate)
    # `data` has a version counter of its own, so a mark does not spoil the graph for a second backward pass.
    _MARKS[out_iterate.code.untyped_storage()] = out_results.gradient_failed.data
    return outputs


@torch.library.custom_op("torchspock::solve_backward", mutates_args=(), **_OPTIONS)
def solve_backward(
    data: list[Tensor],
    wanted: list[bool],
    iterate: list[Tensor],
    upstream: list[Tensor],
    summary: list[Tensor],
    batch_shape: list[int],
    tree: str,
    text: str,
) -> list[Tensor]:
    """Give the gradients of the `wanted` data. `summary` has the `Results` of shape `(batch,)`."""
    if 0 in batch_shape:
        return [torch.zeros_like(part) for part in _empty_gradients(data, wanted)]
    point = Iterate(*iterate)
    results = _Summary(*summary)
    with _call_of(data, batch_shape, tree, text) as (call, reporter):
        marks = _MARKS.get(point.code.untyped_storage())
        if marks is None:
            marks = results.gradient_failed.clone()
        reporter.remember(results._replace(gradient_failed=marks))
        if point.code[0] == _TOO_LONG:
            _, point = forward_pass(replace(call, observer=None, on_results=None), data, None)
        # A graph has zeros for the gradients that eager mode leaves out.
        is_given = torch.stack([part.any() for part in upstream]).tolist()
        given = [part if holds else None for part, holds in zip(upstream, is_given, strict=True)]
        with torch.inference_mode(False):  # this turns autograd, which an operator runs without, on again
            found = backward_pass(call, data, wanted, point, given) if any(is_given) else None
    outputs = _empty_gradients(data, wanted)
    if not found:
        return [out.zero_() for out in outputs]
    return [out.copy_(part) for out, part in zip(outputs, found, strict=True)]


def _empty_gradients(data: Sequence[Tensor], wanted: Sequence[bool], *_: Any) -> list[Tensor]:
    return [part.new_empty(part.shape) for part, is_wanted in zip(data, wanted, strict=True) if is_wanted]


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    data, warm, ctx.batch_shape, ctx.tree, ctx.text = inputs
    ctx.num_data = len(data)
    ctx.num_warm = len(warm)
    ctx.mark_non_differentiable(*output[NUM_DIFFERENTIABLE:])
    results, iterate = split_outputs(output)
    # The caller may change the results in place.
    copied = results.value, results.status, results.iterations, results.operator_calls, results.residual
    ctx.save_for_backward(*data, *(part.detach().clone() for part in copied), results.gradient_failed, *iterate)


def _backward(ctx: Any, gradients: list[Tensor]) -> tuple[Any, ...]:
    saved = iter(ctx.saved_tensors)
    data = list(islice(saved, ctx.num_data))
    summary = _Summary(*islice(saved, len(_Summary._fields)))
    iterate = list(saved)
    wanted = list(ctx.needs_input_grad[0])
    upstream = list(gradients[:NUM_DIFFERENTIABLE])
    # The operator gets a copy of the marks. Since that depends on each upstream gradient, a compiler must keep the
    # caller's marks until this pass, and cannot give their memory to another tensor.
    is_given = torch.stack([part.any() for part in upstream]).any()
    marks = torch.where(is_given, summary.gradient_failed, summary.gradient_failed)
    summary = summary._replace(gradient_failed=marks)
    found = iter(solve_backward(data, wanted, iterate, upstream, list(summary), ctx.batch_shape, ctx.tree, ctx.text))
    on_data = [next(found) if is_wanted else None for is_wanted in wanted]
    on_warm = [None] * ctx.num_warm
    on_batch_shape: Any = None if len(ctx.batch_shape) else []  # torch takes an empty one for a list of tensors
    return on_data, on_warm, on_batch_shape, None, None


solve.register_fake(_empty_outputs)
solve_backward.register_fake(_empty_gradients)
solve.register_autograd(_backward, setup_context=_setup_context)
