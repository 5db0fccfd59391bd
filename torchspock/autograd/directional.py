"""Forward mode and second derivatives, on plain tensors whose first axis is the batch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchspock.autograd.backward import as_leaves
from torchspock.autograd.call import Call
from torchspock.autograd.chunks import ChunkAttempt, differentiate
from torchspock.sensitivity.tangent import Direction, Tangent, gradients
from torchspock.solver.iterate import Iterate


def _direction(leaves: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Direction:
    pairs = zip(leaves, tangents, strict=True)
    return [(leaf, tangent.detach().clone()) for leaf, tangent in pairs if tangent is not None]


def tangent_pass(
    call: Call, tensors: Sequence[Tensor], iterate: Iterate, tangents: Sequence[Tensor | None]
) -> list[Tensor]:
    """Give the tangents of the value, `x` and `u`, given those of the `tensors`."""
    structure = call.binding.structure
    tree = structure.tree
    shapes = (), (tree.num_nodes, structure.num_states), (tree.num_nonleaf, structure.num_inputs)
    with torch.inference_mode(False), torch.enable_grad():
        totals = [iterate.primal.new_zeros(len(iterate.primal), *shape, dtype=call.binding.dtype) for shape in shapes]
        leaves = as_leaves(tensors, [part is not None for part in tangents])
        direction = _direction(leaves, tangents)

        def work(chunk: ChunkAttempt) -> Tensor:
            tangent = Tangent(chunk.attempt, chunk.own_form(), direction)
            z = chunk.attempt.system.layout.z(tangent.change.primal)
            x = z[:, chunk.lowered.state_columns]
            u = z[: tree.num_nonleaf, chunk.lowered.input_columns]
            for total, part in zip(totals, (tangent.value, x, u), strict=True):
                total[chunk.samples] += torch.where(tangent.is_valid, part, 0).movedim(-1, 0)
            return tangent.is_valid

        differentiate(call, leaves, iterate, work, keeps_graph=True)
    return totals


def curvature_pass(
    call: Call,
    tensors: Sequence[Tensor],
    wanted: Sequence[bool],
    iterate: Iterate,
    upstream: Sequence[Tensor | None],
    tangents: Sequence[Tensor | None],
) -> list[Tensor]:
    """Give the tangents of what `backward_pass` gives, with `upstream` held: a product with a symmetric Hessian."""
    with torch.inference_mode(False), torch.enable_grad():
        is_leaf = [is_wanted or part is not None for is_wanted, part in zip(wanted, tangents, strict=True)]
        leaves = as_leaves(tensors, is_leaf)
        inputs = [leaf for leaf, is_wanted in zip(leaves, wanted, strict=True) if is_wanted]
        totals = [torch.zeros_like(leaf) for leaf in inputs]
        direction = _direction(leaves, tangents)

        def work(chunk: ChunkAttempt) -> Tensor:
            tangent = Tangent(chunk.attempt, chunk.own_form(), direction)
            with torch.inference_mode():
                own = chunk.own_upstream(upstream)
            for total, part in zip(totals, gradients(tangent.of_gradient(*own), inputs), strict=True):
                total += part
            return tangent.is_valid

        differentiate(call, leaves, iterate, work, keeps_graph=True)
    return totals
