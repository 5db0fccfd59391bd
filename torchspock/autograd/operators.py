"""The registered operators that stand for the two passes in a compiled or exported graph.

A graph needs shapes that no value decides, but which rows exist does depend on values. So the iterate is padded to a
length that the structure bounds.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchspock.autograd.backward import backward_pass
from torchspock.autograd.call import Call
from torchspock.autograd.description import Description
from torchspock.autograd.forward import forward_pass
from torchspock.model.problem import Structure
from torchspock.model.terms.risk_constraint import RiskConstraint
from torchspock.reporting.reporter import Reporter
from torchspock.solver.iterate import Iterate
from torchspock.solver.results import Results
from torchspock.support.precision import plain_arithmetic

_NUM_RESULTS = len(Results._fields)
_TOO_LONG = -1
"""The code of an iterate that did not fit, and is found again for the backward pass."""
# Both operators read on the host, which a CUDA graph cannot capture. torch 2.7 has no tag for that.
_OPTIONS: dict[str, Any] = {"tags": [torch.Tag.cudagraph_unsafe]} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
_MARKS: WeakKeyDictionary[torch.UntypedStorage, Tensor] = WeakKeyDictionary()
"""The `gradient_failed` that each solve gave its caller, by the storage of the last part of its iterate.

torch cannot compile a backward pass that declares a write to an output of the forward pass. So a failed gradient is
reported beside the graph, as its warning is, and the operator changes none of its arguments.
"""


def _capacities(structure: Structure) -> tuple[int, int]:
    """Bounds on the lengths of the primal vector and of the rows, for the library's own terms."""
    tree = structure.tree
    slots = structure.slots
    width = structure.num_states + structure.num_inputs

    def longest(prefix: str) -> int:
        return max([width, *(size for name, slot in slots.items() if name.startswith(prefix) for size in slot.own)])

    boxed = sum(slots[name].own[0] for name in ("x_min", "x_max", "u_min", "u_max") if name in slots)
    rows = min(2 * boxed, 3 * width) + 3 * width * len(structure.penalties)
    rows += sum(3 * longest(f"constraints.{k}.") for k in range(len(structure.constraints)))
    has_rate = any(name.endswith(".previous") for name in slots)
    size = 1 + width + has_rate * structure.num_inputs + width * len(structure.penalties)
    # A RiskConstraint has variables and rows for each child of the largest family, and a ConicPenalty has its own.
    hidden = sum(slot.own[1] for name, slot in slots.items() if name.endswith(".G_v"))
    rows += sum(3 * slot.own[0] for name, slot in slots.items() if name.endswith(".G_v"))
    for k, term in enumerate(structure.constraints):
        if isinstance(term, RiskConstraint):
            count = int(np.bincount(tree._parents[1:]).max()) * slots[f"constraints.{k}.G_x"].own[0]
            hidden = hidden + count
            rows = rows + 2 * count
    size += hidden
    # Every child in a stage that branches has a few rows and variables of the risk, and shares what a ConicRisk built.
    counts = [stop - start for start, stop in zip(tree.stage_offsets, tree.stage_offsets[1:], strict=False)]
    children = sum(count for before, count in zip(counts, counts[1:], strict=False) if count > before)
    built = [slot.own[1:] for name, slot in slots.items() if name.startswith(("risk.E[", "risk.F["))]
    each = 4 + max((math.ceil(max(own) / 2) for own in built), default=0)
    return tree.num_nodes * size + children * each, tree.num_nodes * rows + children * each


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
    description = Description.of(data, tree, text)
    structure = description.structure
    x0 = data[description.names.index("x0")]
    batch = math.prod(batch_shape)
    nodes = structure.tree.num_nodes
    primal, rows = _capacities(structure)
    plan = (), (nodes, structure.num_states), (structure.tree.num_nonleaf, structure.num_inputs), (nodes,)
    kinds = [*((shape, x0.dtype) for shape in plan), *[((), torch.int64)] * 3, ((), x0.dtype), ((), torch.bool)]
    kinds += [((length,), description.settings.compute_dtype) for length in (primal, rows, rows)]
    kinds += [((), torch.bool), ((), torch.int64)]
    return [x0.new_empty(batch, *shape, dtype=dtype) for shape, dtype in kinds]


@torch.library.custom_op("torchspock::solve", mutates_args=(), **_OPTIONS)
def solve(data: list[Tensor], warm: list[Tensor], batch_shape: list[int], tree: str, text: str) -> list[Tensor]:
    """The fields of `Results` and of `Iterate`. `warm` is an iterate, or is empty."""
    outputs = _empty_outputs(data, warm, batch_shape, tree, text)
    if 0 in batch_shape:
        return outputs
    with _call_of(data, batch_shape, tree, text) as (call, _):
        results, iterate = forward_pass(call, data, Iterate(*warm) if warm else None)
    has_room = all(
        part.numel() <= padded.numel() for part, padded in zip(iterate, outputs[_NUM_RESULTS:], strict=False)
    )
    for output, part in zip(outputs, results, strict=False):
        output.copy_(part)
    for padded, part in zip(outputs[_NUM_RESULTS:-2], iterate, strict=False):
        padded.zero_()
        if has_room:
            padded[:, : part.shape[1]] = part
    outputs[-2].copy_(iterate.is_solved)
    outputs[-1].copy_(iterate.code if has_room else torch.tensor(_TOO_LONG))
    # `data` has a version counter of its own, so a mark does not spoil the graph for a second backward pass.
    _MARKS[outputs[-1].untyped_storage()] = outputs[_NUM_RESULTS - 1].data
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
    with _call_of(data, batch_shape, tree, text) as (call, reporter):
        marks = _MARKS.get(iterate[-1].untyped_storage())
        reporter.remember([*summary[:-1], summary[-1].clone() if marks is None else marks])
        point = Iterate(*iterate)
        if iterate[-1][0] == _TOO_LONG:
            point = forward_pass(replace(call, observer=None, on_results=None), data, None)[1]
        # A graph has zeros for the gradients that eager mode leaves out.
        given = [
            part if holds else None
            for part, holds in zip(upstream, torch.stack([part.any() for part in upstream]).tolist(), strict=True)
        ]
        with torch.inference_mode(False):  # this turns autograd, which an operator runs without, on again
            found = backward_pass(call, data, wanted, point, given) if any(part is not None for part in given) else None
    outputs = _empty_gradients(data, wanted)
    return (
        [out.copy_(part) for out, part in zip(outputs, found, strict=True)]
        if found
        else [out.zero_() for out in outputs]
    )


def _empty_gradients(data: Sequence[Tensor], wanted: Sequence[bool], *_: Any) -> list[Tensor]:
    return [part.new_empty(part.shape) for part, is_wanted in zip(data, wanted, strict=True) if is_wanted]


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    data, warm, *ctx.rest = inputs
    ctx.num_data = len(data)
    ctx.num_warm = len(warm)
    ctx.mark_non_differentiable(*output[3:])
    # The caller may change the results in place.
    summary = [part.detach().clone() for part in (output[0], *output[4 : _NUM_RESULTS - 1])]
    ctx.save_for_backward(*data, *summary, *output[_NUM_RESULTS - 1 :])


def _backward(ctx: Any, upstream: list[Tensor]) -> tuple[Any, ...]:
    saved = list(ctx.saved_tensors)
    wanted = list(ctx.needs_input_grad[0])
    data = saved[: ctx.num_data]
    summary = saved[ctx.num_data : -5]
    iterate = saved[-5:]
    # The operator gets a copy of the marks. Since that depends on each upstream gradient, a compiler must keep the
    # caller's marks until this pass, and cannot give their memory to another tensor.
    is_given = torch.stack([part.any() for part in upstream[:3]]).any()
    summary[-1] = torch.where(is_given, summary[-1], summary[-1])
    found = iter(solve_backward(data, wanted, iterate, list(upstream[:3]), summary, *ctx.rest))
    on_data = [next(found) if is_wanted else None for is_wanted in wanted]
    # torch takes an empty batch shape for a list of tensors.
    return on_data, [None] * ctx.num_warm, None if len(ctx.rest[0]) else [], None, None


solve.register_fake(_empty_outputs)
solve_backward.register_fake(_empty_gradients)
solve.register_autograd(_backward, setup_context=_setup_context)
