"""The autograd Functions: the solve, and its derivatives up to the second.

The derivative of each is made of the others. With `g` for gradients of the results and `t` for tangents of the data,
they are the gradient `V(g)`, the tangent `J(t)` and the Hessian product `H(g, t)`.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce, wraps
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchspock.autograd.backward import backward_pass
from torchspock.autograd.call import Call
from torchspock.autograd.directional import curvature_pass, tangent_pass
from torchspock.autograd.folding import Fold
from torchspock.autograd.forward import forward_pass
from torchspock.autograd.one_by_one import is_in_older_vmap, one_by_one
from torchspock.solver.iterate import Iterate
from torchspock.solver.results import Results
from torchspock.support.precision import plain_arithmetic

_NUM_ITERATE = len(Iterate._fields)
_NUM_RESULTS = len(Results._fields)
_NUM_DIFFERENTIABLE = 3
Parts = Sequence[Tensor | None]


def never_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `torch.compiler.disable`, which would spend seconds importing the compiler for users who never compile."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        # The compiler may run this frame as it is, and still trace those that it calls.
        if torch.compiler.is_dynamo_compiling() or "torch._dynamo" in sys.modules:
            from torchspock.autograd.tracing import outside_the_graph

            return outside_the_graph(function, *arguments, **keywords)
        return function(*arguments, **keywords)

    return call


class _Point(NamedTuple):
    """What derivatives are taken at."""

    call: Call
    iterate: Sequence[Tensor]
    data: Sequence[Tensor]

    def derivative(self, upstream: Parts | None, tangents: Parts | None, wanted: Sequence[bool] | None) -> list[Any]:
        """`V` without `tangents`, `J` without `upstream`, and else `H`. What is zero, or is not `wanted`, is `None`."""
        is_needed = [True] * _NUM_DIFFERENTIABLE if wanted is None else wanted
        is_zero = any(parts is not None and all(part is None for part in parts) for parts in (upstream, tangents))
        if is_zero or not any(is_needed):
            return [None] * len(is_needed)
        job = _Job(self.call, upstream is not None, tangents is not None, wanted)
        data = self.data
        upstream = upstream or [None] * _NUM_DIFFERENTIABLE
        tangents = tangents or [None] * len(data)

        def apply(*directions: Tensor | None) -> Sequence[Tensor]:
            held: Sequence[Any] = [*data, *directions[:_NUM_DIFFERENTIABLE]]
            if job.has_upstream and job.has_tangents:
                held = [part if part is None else _LastDerivative.apply(part) for part in held]
            return Derivative.apply(job, *self.iterate, *held, *directions[_NUM_DIFFERENTIABLE:])

        directions = [*upstream, *tangents]
        if any(map(is_in_older_vmap, directions)):
            dtype = reduce(torch.promote_types, [part.dtype for part in data])
            found = iter(one_by_one(apply, directions, dtype))
        else:
            found = iter(apply(*directions))
        return [next(found) if holds else None for holds in is_needed]


class Solve(torch.autograd.Function):
    """`(call, *warm iterate, *data) -> (*results, *iterate)`."""

    @staticmethod
    def forward(call: Call, *tensors: Any) -> tuple[Tensor, ...]:
        warm = tensors[:_NUM_ITERATE]
        data = tensors[_NUM_ITERATE:]
        with plain_arithmetic(data[0]):
            results, iterate = forward_pass(call, data, None if warm[0] is None else Iterate(*warm))
        return (*results, *iterate)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[_NUM_DIFFERENTIABLE:])
        _save(ctx, *output[_NUM_RESULTS:], *inputs[1 + _NUM_ITERATE :])

    @staticmethod
    @never_compiled
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        wanted = ctx.needs_input_grad[1 + _NUM_ITERATE :]
        point = _Point(ctx.call, saved[:_NUM_ITERATE], saved[_NUM_ITERATE:])
        return (None,) * (1 + _NUM_ITERATE) + tuple(point.derivative(upstream[:_NUM_DIFFERENTIABLE], None, wanted))

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        point = _Point(ctx.call, ctx.saved_tensors[:_NUM_ITERATE], ctx.saved_tensors[_NUM_ITERATE:])
        found = point.derivative(None, tangents[1 + _NUM_ITERATE :], None)
        return (*found, *[None] * (_NUM_RESULTS + _NUM_ITERATE - _NUM_DIFFERENTIABLE))

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], call: Call, *tensors: Any) -> tuple[Any, Any]:
        data = tensors[_NUM_ITERATE:]
        dims = in_dims[1 + _NUM_ITERATE :]
        fold = Fold(call, data, dims, info.batch_size)
        warm = map(fold.batch, tensors[:_NUM_ITERATE], in_dims[1:])
        call = fold.call(call, [dim is not None for dim in dims])
        call.notes.is_mapped = True
        outputs = Solve.apply(call, *warm, *fold.data(call, data, dims))
        return tuple(map(fold.undo, outputs)), (0,) * len(outputs)


def _save(ctx: Any, *tensors: Tensor | None) -> None:
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


@dataclass(frozen=True)
class _Job:
    call: Call
    has_upstream: bool
    has_tangents: bool
    wanted: Sequence[bool] | None

    def parts(self, arguments: Sequence[Any]) -> tuple[Sequence[Any], ...]:
        """Those of a `Derivative`'s tensors, or of anything that goes with them: iterate, data, upstream, tangents."""
        data = _NUM_ITERATE + len(self.call.binding.tensors)
        upstream = data + _NUM_DIFFERENTIABLE
        return arguments[:_NUM_ITERATE], arguments[_NUM_ITERATE:data], arguments[data:upstream], arguments[upstream:]


class Derivative(torch.autograd.Function):
    """`(job, *iterate, *data, *upstream, *tangents) -> V, J or H`."""

    @staticmethod
    def forward(job: _Job, *tensors: Any) -> tuple[Tensor, ...]:
        point, data, upstream, tangents = job.parts(tensors)
        with plain_arithmetic(data[0]):
            if job.wanted is None:
                found = tangent_pass(job.call, data, Iterate(*point), tangents)
            elif job.has_tangents:
                found = curvature_pass(job.call, data, job.wanted, Iterate(*point), upstream, tangents)
            else:
                found = backward_pass(job.call, data, job.wanted, Iterate(*point), upstream)
            # Forward mode cannot give a tangent to every view.
            return tuple(part.clone(memory_format=torch.contiguous_format) for part in found)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.job = inputs[0]
        ctx.set_materialize_grads(False)
        _save(ctx, *inputs[1:])

    @staticmethod
    @never_compiled
    def backward(ctx: Any, *given: Tensor | None) -> Any:
        job = ctx.job
        iterate, data, upstream, tangents = job.parts(ctx.saved_tensors)
        point = _Point(job.call, iterate, data)
        _, wants_data, wants_upstream, wants_tangents = job.parts(ctx.needs_input_grad[1:])
        on_data = [None] * len(data)
        on_upstream = [None] * _NUM_DIFFERENTIABLE
        on_tangents = [None] * len(data)
        if not job.has_upstream:
            on_data = point.derivative(given, tangents, wants_data)
            on_tangents = point.derivative(given, None, wants_tangents)
            return None, *[None] * _NUM_ITERATE, *on_data, *on_upstream, *on_tangents
        parts = iter(given)
        direction = [next(parts) if is_wanted else None for is_wanted in job.wanted]
        if job.has_tangents:  # `_LastDerivative` stands guard over the other two
            on_tangents = point.derivative(upstream, direction, wants_tangents)
        else:
            on_data = point.derivative(upstream, direction, wants_data)
            if any(wants_upstream):
                found = point.derivative(None, direction, None)
                on_upstream = [part if holds else None for part, holds in zip(found, wants_upstream, strict=True)]
        return None, *[None] * _NUM_ITERATE, *on_data, *on_upstream, *on_tangents

    @staticmethod
    def jvp(ctx: Any, _: None, *moves: Tensor | None) -> Any:
        job = ctx.job
        iterate, data, upstream, _ = job.parts(ctx.saved_tensors)
        point = _Point(job.call, iterate, data)
        _, of_data, of_upstream, of_tangents = job.parts(moves)
        if job.has_tangents and any(part is not None for part in of_data):
            raise NotImplementedError("torchspock has no forward mode over forward mode: use torch.func.hessian")
        if job.has_tangents:
            terms = [point.derivative(upstream if job.has_upstream else None, of_tangents, job.wanted)]
        else:
            terms = [point.derivative(of_upstream, None, job.wanted), point.derivative(upstream, of_data, job.wanted)]
        needed = (
            own
            for own, holds in zip(zip(*terms, strict=True), job.wanted or [True] * _NUM_DIFFERENTIABLE, strict=True)
            if holds
        )
        return tuple(
            reduce(torch.add, found) if (found := [part for part in own if part is not None]) else None
            for own in needed
        )

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], job: _Job, *tensors: Any) -> tuple[Any, Any]:
        iterate, data, upstream, tangents = job.parts(tensors)
        dims = job.parts(in_dims[1:])
        fold = Fold(job.call, data, dims[1], info.batch_size)
        wanted = job.wanted or [False] * len(data)
        # Each mapped index has its own gradient and its own tangent, also for data that the indices share.
        is_own = [
            holds or (dim, other) != (None, None) for holds, dim, other in zip(wanted, dims[1], dims[3], strict=True)
        ]
        call = fold.call(job.call, is_own)
        outputs = Derivative.apply(
            replace(job, call=fold.sharing_one_solve(call) if dims[0][0] is None else call),
            *map(fold.batch, iterate, dims[0]),
            *fold.data(call, data, dims[1]),
            *map(fold.batch, upstream, dims[2]),
            *fold.data(call, tangents, dims[3]),
        )
        names: list[str | None] = [name for name, holds in zip(call.binding.tensors, wanted, strict=True) if holds]
        return tuple(map(fold.undo, outputs, names or [None] * len(outputs))), (0,) * len(outputs)


class _LastDerivative(torch.autograd.Function):
    """The identity. Autograd runs its derivative only if a third one is really asked for."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.view_as(tensor)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Nothing is needed."""

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise NotImplementedError("torchspock has first and second derivatives, and no third")

    jvp = backward
