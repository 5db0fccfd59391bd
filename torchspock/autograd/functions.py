"""The autograd Functions: the solve, and its derivatives up to the second.

The derivative of each is made of the others. With `g` for gradients of the results and `t` for tangents of the data,
they are the gradient `V(g)`, the tangent `J(t)` and the Hessian product `H(g, t)`.
"""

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
from torchspock.autograd.outputs import NUM_DIFFERENTIABLE, split_outputs
from torchspock.solver.iterate import Iterate
from torchspock.solver.results import Results
from torchspock.support.precision import plain_arithmetic
from torchspock.support.torch_private import is_compiler_loaded

_NUM_ITERATE = len(Iterate._fields)
_NUM_OUTPUTS = len(Results._fields) + _NUM_ITERATE
Parts = Sequence[Tensor | None]


def never_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Act as `torch.compiler.disable`, without its seconds of importing the compiler for users who never compile."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        # The compiler may run this frame as it is, and still trace those that it calls.
        if torch.compiler.is_dynamo_compiling() or is_compiler_loaded():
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
        """Give `V` without `tangents`, `J` without `upstream`, and else `H`.

        What is zero, or is not `wanted`, is `None`.
        """
        is_needed = [True] * NUM_DIFFERENTIABLE if wanted is None else wanted
        is_zero = any(parts is not None and all(part is None for part in parts) for parts in (upstream, tangents))
        if is_zero or not any(is_needed):
            return [None] * len(is_needed)
        job = _Job(self.call, upstream is not None, tangents is not None, wanted)
        data = self.data
        upstream = upstream or [None] * NUM_DIFFERENTIABLE
        tangents = tangents or [None] * len(data)

        def apply(*directions: Tensor | None) -> Sequence[Tensor]:
            held: Sequence[Any] = [*data, *directions[:NUM_DIFFERENTIABLE]]
            if job.has_upstream and job.has_tangents:
                held = [part if part is None else _LastDerivative.apply(part) for part in held]
            return Derivative.apply(job, *self.iterate, *held, *directions[NUM_DIFFERENTIABLE:])

        directions = [*upstream, *tangents]
        if any(map(is_in_older_vmap, directions)):
            dtype = reduce(torch.promote_types, [part.dtype for part in data])
            found = iter(one_by_one(apply, directions, dtype))
        else:
            found = iter(apply(*directions))
        return [next(found) if holds else None for holds in is_needed]


class _SolveInputs(NamedTuple):
    """The tensors that `Solve` takes, or anything that torch gives for each of them, such as a tangent."""

    iterate: Sequence[Any]
    data: Sequence[Any]

    @classmethod
    def of(cls, flat: Sequence[Any]) -> "_SolveInputs":
        return cls(flat[:_NUM_ITERATE], flat[_NUM_ITERATE:])


class Solve(torch.autograd.Function):
    """Solve a batch, as a Function: `Solve.apply(call, *warm, *data)` gives `(*results, *iterate)`.

    - `call` holds all that is not a tensor.
    - `warm` is the fields of an earlier solve's `Iterate`, or a `None` for each. It gets no gradient.
    - `data` is the tensors of `call.binding`, in its order. Those in `binding.batched` have one batch axis, first.
    - The outputs are the fields of `Results` and of `Iterate`, each with one batch axis, first.

    Only `value`, `x` and `u` are differentiable. Their derivatives come from the optimality conditions at the iterate,
    so only that and the data are saved, and none of the solver's steps. Reverse mode, forward mode and `vmap` work, as
    do second derivatives, except by forward mode twice. A third derivative raises `NotImplementedError`.

    For a `binding` of the data, and its `reporter`:

        call = Call.of(binding, reporter, is_warm_old=False, reports_at_once=True)
        cold = [None] * len(Iterate._fields)
        results, iterate = split_outputs(Solve.apply(call, *cold, *binding.tensors.values()))
        results.value.sum().backward()
    """

    @staticmethod
    def forward(call: Call, *tensors: Any) -> tuple[Tensor, ...]:
        given, data = _SolveInputs.of(tensors)
        warm = Iterate(*given)
        with plain_arithmetic(data[0]):
            results, iterate = forward_pass(call, data, None if warm.primal is None else warm)
        return (*results, *iterate)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[NUM_DIFFERENTIABLE:])
        _, iterate = split_outputs(output)
        _save(ctx, *iterate, *_SolveInputs.of(tensors).data)

    @staticmethod
    @never_compiled
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        point = _Point(ctx.call, *_SolveInputs.of(ctx.saved_tensors))
        _, *needs_grad = ctx.needs_input_grad
        on_data = point.derivative(upstream[:NUM_DIFFERENTIABLE], None, _SolveInputs.of(needs_grad).data)
        return None, *[None] * _NUM_ITERATE, *on_data

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Any) -> Any:
        point = _Point(ctx.call, *_SolveInputs.of(ctx.saved_tensors))
        found = point.derivative(None, _SolveInputs.of(tangents).data, None)
        return (*found, *[None] * (_NUM_OUTPUTS - NUM_DIFFERENTIABLE))

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], call: Call, *tensors: Any) -> tuple[Any, Any]:
        inputs = _SolveInputs.of(tensors)
        dims = _SolveInputs.of(in_dims[1:])
        fold = Fold(call, inputs.data, dims.data, info.batch_size)
        warm = map(fold.batch, inputs.iterate, dims.iterate)
        call = fold.call(call, [dim is not None for dim in dims.data])
        call.notes.is_mapped = True
        outputs = Solve.apply(call, *warm, *fold.data(call, inputs.data, dims.data))
        return tuple(map(fold.undo, outputs)), (0,) * len(outputs)


def _save(ctx: Any, *tensors: Tensor | None) -> None:
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


class _DerivativeInputs(NamedTuple):
    """The tensors that `Derivative` takes, or anything that torch gives for each of them."""

    iterate: Sequence[Any]
    data: Sequence[Any]
    upstream: Sequence[Any]
    tangents: Sequence[Any]


@dataclass(frozen=True)
class _Job:
    """Which derivative is to be taken."""

    call: Call
    has_upstream: bool
    has_tangents: bool
    wanted: Sequence[bool] | None
    """The data whose part of `V` or `H` is wanted. It is `None` for `J`."""

    def parts(self, flat: Sequence[Any]) -> _DerivativeInputs:
        """Give names to the groups of `Derivative`'s tensors."""
        data_end = _NUM_ITERATE + len(self.call.binding.tensors)
        upstream_end = data_end + NUM_DIFFERENTIABLE
        return _DerivativeInputs(
            flat[:_NUM_ITERATE], flat[_NUM_ITERATE:data_end], flat[data_end:upstream_end], flat[upstream_end:]
        )


class Derivative(torch.autograd.Function):
    """`Derivative.apply(job, *iterate, *data, *upstream, *tangents)` gives `V`, `J` or `H`, as the `job` says."""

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
        on_upstream = [None] * NUM_DIFFERENTIABLE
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
        is_needed = job.wanted or [True] * NUM_DIFFERENTIABLE
        by_output = zip(*terms, strict=True)
        return tuple(_sum(parts) for parts, holds in zip(by_output, is_needed, strict=True) if holds)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], job: _Job, *tensors: Any) -> tuple[Any, Any]:
        inputs = job.parts(tensors)
        dims = job.parts(in_dims[1:])
        fold = Fold(job.call, inputs.data, dims.data, info.batch_size)
        wanted = job.wanted or [False] * len(inputs.data)
        # Each mapped index has its own gradient and its own tangent, also for data that the indices share.
        is_own = [
            is_wanted or datum_dim is not None or tangent_dim is not None
            for is_wanted, datum_dim, tangent_dim in zip(wanted, dims.data, dims.tangents, strict=True)
        ]
        call = fold.call(job.call, is_own)
        shares_one_solve = Iterate(*dims.iterate).primal is None
        outputs = Derivative.apply(
            replace(job, call=fold.sharing_one_solve(call) if shares_one_solve else call),
            *map(fold.batch, inputs.iterate, dims.iterate),
            *fold.data(call, inputs.data, dims.data),
            *map(fold.batch, inputs.upstream, dims.upstream),
            *fold.data(call, inputs.tangents, dims.tangents),
        )
        names: list[str | None] = [name for name, holds in zip(call.binding.tensors, wanted, strict=True) if holds]
        return tuple(map(fold.undo, outputs, names or [None] * len(outputs))), (0,) * len(outputs)


def _sum(parts: Parts) -> Tensor | None:
    """Add the `parts` up, with `None` for zero."""
    given = [part for part in parts if part is not None]
    return reduce(torch.add, given) if given else None


class _LastDerivative(torch.autograd.Function):
    """The identity. Autograd runs its derivative only if a third one is really asked for."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.view_as(tensor)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Save nothing."""

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise NotImplementedError("torchspock has first and second derivatives, and no third")

    jvp = backward
