"""A risk given by any conic set of distributions."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchspock.cones import Nonnegative, Zero
from torchspock.cones.base import Cone
from torchspock.model.cone_lists import as_cones, cone_runs
from torchspock.model.data import Data, broadcast_batch, to_tensor
from torchspock.model.fields import Home
from torchspock.model.risks.base import Risk
from torchspock.model.standard_form import RiskRows, RiskSet
from torchspock.model.tables import Table, join, widen
from torchspock.model.tree.index import TreeIndex

BUILT_RANKS = {"E": 2, "F": 2, "b": 1}
_OFFSET_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class ConicRisk(Risk):
    """The distributions `mu` for which some `nu` puts `b - E mu - F nu` in a product of cones.

    `build(p)` gets a node's nominal probabilities, float64 `(n,)`, and returns `(E, F, b, cones)`: `E` is `(rows, n)`,
    `F` is `(rows, k)` or `None`, and `b` is `(rows,)`. Any leading axes are batch axes. Gradients reach the tensors
    that `build` uses. `mu` is always a distribution, so the rows need not say so. An only child needs no set.
    """

    build: Callable[[Tensor], tuple[Data, Data, Data, Sequence[Cone]]]

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise ValueError(f"ConicRisk's build must be a function of p, but is {self.build!r:.80}")

    def risk_sets(
        self, data: Mapping[str, Table], index: TreeIndex, conditional: Tensor, live: Tensor | None
    ) -> tuple[RiskSet, ...]:
        raise TypeError("a ConicRisk has no sets until `call_build` has given it its matrices")

    def call_build(self, distributions: Sequence[Tensor], axis: str | None) -> tuple[BuiltConicRisk, dict[str, Tensor]]:
        """Build the set of each of the `distributions`, one `(..., kinds, n)` for each number of children.

        `axis` is what the problem's own probabilities vary with, if it has any. The tensors are named as "E[3]" for
        nodes with 3 children, and are `(..., kinds, *own shape)`.
        """
        tensors = {}
        cones = {}
        for given in distributions:
            batch = given.shape[:-2]
            kinds = given.shape[-2]
            size = operator.index(given.shape[-1])
            p = given.reshape(-1, size)
            # An empty batch still needs the shapes.
            built, cones[size] = self._build_all(p if p.shape[0] else p.new_full((1, size), 1 / size))
            for name, values in built.items():
                values = values[: p.shape[0]].unflatten(0, (math.prod(batch), kinds))
                tensors[f"{name}[{size}]"] = _merge_batches(name, values, batch)
        return BuiltConicRisk(tuple(cones.items()), axis), tensors

    def _build_all(self, distributions: Tensor) -> tuple[dict[str, Tensor], tuple[Cone, ...]]:
        """Give the stacked results for distributions `(count, n)`."""
        seen: list[tuple[Cone, ...]] = []

        def build(p: Tensor) -> dict[str, Tensor]:
            tensors, cones = _checked(self.build(p), p)
            seen.append(cones)
            return tensors

        if len(distributions) > 1:
            try:
                return torch.vmap(build)(distributions), seen[0]
            except RuntimeError:
                # `build` reads the values of `p`, or writes them into a tensor. A true error recurs in the loop.
                seen.clear()
        results = [build(p) for p in distributions]
        shapes = [{name: tensor.shape for name, tensor in result.items()} for result in results]
        if any(cones != seen[0] for cones in seen) or any(shape != shapes[0] for shape in shapes):
            raise ValueError("ConicRisk's build must return the same cones and shapes for every p of the same length")
        return {name: torch.stack([result[name] for result in results]) for name in results[0]}, seen[0]


def _checked(result: Any, p: Tensor) -> tuple[dict[str, Tensor], tuple[Cone, ...]]:
    if not isinstance(result, (tuple, list)) or len(result) != 4:
        raise ValueError(f"ConicRisk's build must return (E, F, b, cones), but returned {result!r:.80}")
    cones = as_cones("ConicRisk's cones", result[3])
    rows = sum(cone.size for cone in cones)
    tensors = {}
    for name, datum in zip(BUILT_RANKS, result[:3], strict=True):
        if name == "F" and datum is None:
            continue
        tensor = to_tensor(f"ConicRisk's {name}", datum).to(p.dtype).to(p.device)
        own = {"E": (rows, len(p)), "F": (rows, *tensor.shape[-1:]), "b": (rows,)}[name]
        if tensor.shape[-BUILT_RANKS[name] :] != own:
            expected = {"E": f"({rows}, {len(p)})", "F": f"({rows}, k)", "b": f"({rows},)"}[name]
            raise ValueError(
                f"ConicRisk's {name} must have shape {expected}, for cones with {rows} rows and {len(p)} children, "
                f"but has shape {tuple(tensor.shape)}"
            )
        tensors[name] = tensor
    return tensors, cones


def _merge_batches(name: str, values: Tensor, batch: Sequence[int]) -> Tensor:
    """Reshape `(flat batch of p, kinds, *batch of build, *own)` to `(*both batches broadcast, kinds, *own)`."""
    inner = values.shape[2 : values.ndim - BUILT_RANKS[name]]
    if not inner:
        return values.reshape(*batch, *values.shape[1:])
    broadcast_batch({"probabilities": batch, f"ConicRisk's {name}": inner})
    first, second = (torch.arange(math.prod(shape), device=values.device).reshape(shape) for shape in (batch, inner))
    flat = values.flatten(2, 1 + len(inner)).movedim(2, 1).flatten(0, 1)
    samples = first * math.prod(inner) + second
    return flat.index_select(0, samples.flatten()).unflatten(0, samples.shape)


@dataclass(frozen=True)
class BuiltConicRisk(Risk):
    """A `ConicRisk` whose matrices are among the tensors of a binding."""

    cones: tuple[tuple[int, tuple[Cone, ...]], ...]
    """Each number of children, with its cones."""
    axis: str | None

    def risk_sets(
        self, data: Mapping[str, Table], index: TreeIndex, conditional: Tensor, live: Tensor | None
    ) -> tuple[RiskSet, ...]:
        sets = []
        for size, cones in self.cones:
            children = index.families(index.nodes(Home.INPUTS))[size].children
            distinct, kinds = index.distinct_families(size, self.axis)
            built = {name: data[f"{name}[{size}]"].values[0] for name in BUILT_RANKS if f"{name}[{size}]" in data}
            if len(distinct) > 1:
                built = {name: values.index_select(0, kinds) for name, values in built.items()}
            p = conditional[distinct if len(distinct) == 1 else children]
            sets.append(_conic_set(children, p, None if live is None else live[children], built, cones))
        return tuple(sets)


def _conic_set(
    children: Tensor, p: Tensor, live: Tensor | None, built: Mapping[str, Tensor], cones: Sequence[Cone]
) -> RiskSet:
    """Build the set in the variables `(w, nu)`, with `mu = p + shift w`. `p` and `live` are `(units|1, n, batch|1)`."""
    size = children.shape[1]
    E = built["E"]
    b = built["b"]
    # Each `w` moves mass from the likeliest child, which can always occur, to one of the others.
    siblings = torch.arange(size, device=p.device)[:, None, None]
    likeliest = p.argmax(1)[:, None, None]
    others = siblings[:-1, 0] + (siblings[:-1, 0] >= likeliest)
    moves = (siblings == others).to(p.dtype) - (siblings == likeliest).to(p.dtype)
    if live is not None:
        moving = ((siblings == others) & live[:, :, None]).any(1, keepdim=True)
        moves = moves * moving
    matrix = -torch.einsum("urnb,unwb->urwb", E, moves)
    if "F" in built:
        matrix = join([matrix, -built["F"]], 2)
    variables = matrix.shape[2]
    shift = widen(moves, 2, 0, variables)
    nominal = E * p[:, None]
    offset = b - nominal.sum(2)
    rounding = _OFFSET_ROUNDING * (b.abs() + nominal.abs().sum(2)).detach()

    # The last rows are `mu >= 0`.
    matrix = join([matrix, shift], 1)
    offset = join([offset, p], 1)
    rounding = join([rounding, torch.zeros_like(p)], 1)
    parts = []
    for cone, rows in cone_runs([*cones, Nonnegative(size)]):
        active = None
        if isinstance(cone, Zero | Nonnegative):
            # A row without variables that holds, such as `sum(mu) == 1`, would leave the set no interior.
            error = offset[:, rows].abs() if isinstance(cone, Zero) else -offset[:, rows]
            active = (matrix[:, rows] != 0).any(2) | (error > rounding[:, rows])
        parts.append(RiskRows(cone, matrix[:, rows], offset[:, rows], active))
    if live is not None:
        # The `w` of a child that cannot occur moves nothing, and is kept in [-1, 1].
        box = torch.eye(size - 1, variables, dtype=p.dtype, device=p.device)[None, :, :, None]
        idle = ~moving[:, 0].repeat(1, 2, 1)
        parts.append(
            RiskRows(Nonnegative(2 * size - 2), torch.cat([box, -box], 1), p.new_ones(1, 2 * size - 2, 1), idle)
        )
    return RiskSet(children, shift, _without_idle_masks(parts), p.new_zeros(1, variables, 1), balanced=False)


def _without_idle_masks(parts: list[RiskRows]) -> tuple[RiskRows, ...]:
    """Drop the rows that are never active, and the masks that are always true."""
    counts = iter(torch.stack([part.active.sum() for part in parts if part.active is not None]).tolist())
    kept = []
    for part in parts:
        if part.active is None:
            kept.append(part)
            continue
        count = next(counts)
        if count:
            kept.append(RiskRows(part.cone, part.matrix, part.offset) if count == part.active.numel() else part)
    return tuple(kept)
