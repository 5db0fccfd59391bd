"""Checks of the values of data. A bad shared value is an error; a sample's own bad value marks that sample."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchspock.model.data import can_read_values, common_device
from torchspock.model.fields import Field, Slot
from torchspock.model.probabilities import given_probabilities
from torchspock.model.tables import Table, align, join, read_tables
from torchspock.model.tree import ScenarioTree
from torchspock.model.tree.index import tree_index
from torchspock.support.precision import widest_dtype

_FLOAT32_EPS = torch.finfo(torch.float32).eps
_JOINT = ("Q", "S", "R")


class _Check(NamedTuple):
    message: str
    names: tuple[str, ...]
    failed: Tensor
    """Booleans, with the batch last."""
    values: Tensor | None = None
    """What to quote in an error, in the shape of `failed`."""


def check_alone(name: str, field: Field, tensor: Tensor) -> None:
    """Refuse what is wrong with a plain, unbatched datum in any problem."""
    if tensor.ndim <= len(field.shape) and can_read_values() and not tensor.is_meta:
        values = tensor.detach()
        check = _Check(f"{name} must {field.domain.requirement}", (name,), field.domain.violations(values), values)
        if check.failed.any():
            raise _error(check)


def check_shared(
    tree: ScenarioTree, slots: Mapping[str, Slot], tensors: Mapping[str, Tensor], changed: Collection[str]
) -> None:
    """Refuse bad values among the unbatched data that are named in `changed`, or are compared with one that is."""
    if not can_read_values():
        return
    names = set(changed)
    for name, slot in slots.items():
        group = _JOINT if name == "S" else (name, _lower_bound_of(name, slot))
        if not names.isdisjoint(group):
            names.update(other for other in group if other is not None)
    shared = {
        name: tensor
        for name, tensor in tensors.items()
        if name in names and tensor.ndim == len(slots[name].given) and not tensor.is_meta
    }
    if shared:
        is_wide = any(tensor.dtype == torch.float64 for tensor in shared.values())
        device = common_device(list(shared.values()))
        dtype = torch.float64 if is_wide else torch.float32
        device = device if not is_wide or widest_dtype(device) == dtype else torch.device("cpu")
        shared = {name: tensor.detach().to(device) for name, tensor in shared.items()}
        tables = read_tables(slots, shared, (), tree_index(tree, device), dtype)
        find_invalid(slots, shared, tables, ())


def find_invalid(
    slots: Mapping[str, Slot], tensors: Mapping[str, Tensor], tables: Mapping[str, Table], batched: Collection[str]
) -> dict[str, Tensor]:
    """Give each fault's message and the samples, `(batch,)`, whose first fault it is. Raise for shared data."""
    with torch.no_grad():
        checks = list(_checks(slots, tensors, tables))
    # Clean data cost this one wait for the device.
    if not torch.cat([check.failed.reshape(-1) for check in checks]).any():
        return {}
    own = {}
    seen = None
    for check in checks:
        if any(name in batched for name in check.names):
            samples = check.failed.flatten(0, -2).any(0)
            own[check.message] = samples if seen is None else samples & ~seen
            seen = samples if seen is None else seen | samples
    shared = [check for check in checks if check.message not in own]
    failed = torch.stack([check.failed.any() for check in shared] + [mask.any() for mask in own.values()]).tolist()
    if any(failed[: len(shared)]):
        raise _error(shared[failed.index(True)])
    return {message: own[message] for message, found in zip(own, failed[len(shared) :], strict=True) if found}


def replace_invalid(
    slots: Mapping[str, Slot], tables: Mapping[str, Table], batched: Collection[str], invalid: Tensor
) -> dict[str, Table]:
    """Give the tables with harmless constants in place of the invalid samples' own data."""
    names = set(batched)
    if "S" in tables and not names.isdisjoint(_JOINT):
        # A shared S need not suit the Q and R that stand in.
        names.add("S")
    cleaned = dict(tables)
    for name in names:
        values = tables[name].values
        domain = slots[name].field.domain
        harmless = values.new_full((), domain.harmless)
        if domain.semidefinite:
            harmless = harmless * torch.eye(values.shape[1], dtype=values.dtype, device=values.device)[:, :, None]
        cleaned[name] = tables[name].holding(torch.where(invalid, harmless, values))
    return cleaned


def _checks(slots: Mapping[str, Slot], tensors: Mapping[str, Tensor], tables: Mapping[str, Table]) -> Iterator[_Check]:
    """Yield every check, those of a datum alone before those that compare it with others."""
    for name, table in tables.items():
        domain = slots[name].field.domain
        values = table.values
        if name == "probabilities":
            values, sums = given_probabilities(table)
        yield _Check(f"{name} must {domain.requirement}", (name,), domain.violations(values), values)
        if name == "probabilities":
            tolerance = max(1e-5, 2 * torch.finfo(tensors[name].dtype).eps)
            message = "probabilities must sum to 1 over the children of each branching node"
            yield _Check(message, (name,), (sums - 1).abs() > tolerance, sums)
        if domain.semidefinite:
            yield _Check(f"{name} must be positive semidefinite", (name,), _indefinite(values, [tensors[name].dtype]))
    for name, table in tables.items():
        other = _lower_bound_of(name, slots[name])
        if other is not None and other in tables:
            lower, upper = align([tables[other], table])
            yield _Check(f"{other} must not exceed {name}", (other, name), lower.values > upper.values)
    names = tuple(name for name in _JOINT if name in slots)
    if "S" in names and all(name in tables for name in names):
        yield _Check(
            "S must leave the matrix [[Q, S'], [S, R]] positive semidefinite",
            names,
            _indefinite(_joint_matrix(tables), [tensors[name].dtype for name in names]),
        )


def _lower_bound_of(name: str, slot: Slot) -> str | None:
    return None if slot.field.at_least is None else name[: name.rfind(".") + 1] + slot.field.at_least


def _joint_matrix(tables: Mapping[str, Table]) -> Tensor:
    cross = tables["S"]
    _, nu, nx, _ = cross.values.shape
    blocks = [
        tables.get(name) or Table(cross.values.new_zeros(1, size, size, 1), None, cross.nodes, cross.index)
        for name, size in (("Q", nx), ("R", nu))
    ]
    Q, R, S = (table.values for table in align([*blocks, cross]))
    return join([join([Q, S.transpose(1, 2)], 2), join([S, R], 2)], 1)


def _indefinite(matrices: Tensor, dtypes: list[torch.dtype]) -> Tensor:
    """Mark, `(entries, batch)`, the matrices `(entries, size, size, batch)` not semidefinite to `dtypes`' rounding."""
    size = matrices.shape[1]
    formats = [torch.finfo(dtype) for dtype in (*dtypes, matrices.dtype)]
    # Float64 data have often been float32 before, so they get the allowance for one such rounding.
    tolerance = min(0.05, 4 * max(size * max(info.eps for info in formats), math.sqrt(size) * _FLOAT32_EPS))
    matrices = matrices.permute(0, 3, 1, 2) / 2
    symmetric = matrices + matrices.mT
    # Raising each diagonal entry in proportion to itself makes the test independent of the units.
    symmetric.diagonal(0, 2, 3).mul_(1 + tolerance).add_(max(info.tiny for info in formats))
    return torch.linalg.cholesky_ex(symmetric).info.bool()


def _error(check: _Check) -> ValueError:
    if check.values is None:
        return ValueError(check.message)
    return ValueError(f"{check.message}, but got {check.values[check.failed][0].item():.9g}")
