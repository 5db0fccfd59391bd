"""Finds the rows of which only rounding is left, such as `0 u <= -7e-18`.

The solver holds each row against its own terms, so it would take such a row for a limit in tiny units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchspock.model.standard_form import NodeMatrix
from torchspock.model.tables import Table

_MATRICES = ("G_x", "G_u", "G_v")
# Rounding leaves these shares of a term's unit. The coefficients' is strict, since a small one may be meant.
_COEFFICIENT_SHARE = 1e-15
_OFFSET_SHARE = {torch.float64: 1e-12, torch.float32: 3e-6}


@dataclass(frozen=True)
class Rounding:
    """The largest coefficient and the largest offset that are rounding in one term. Each is `(batch|1,)`."""

    coefficient: Tensor
    offset: Tensor

    def is_empty(self, matrix: NodeMatrix, offset: Tensor, size: int = 1) -> Tensor:
        """Give booleans, `(count|1, rows, batch|1)`, that are true for each run of `size` rows that is all rounding."""
        is_flat = matrix.table.detach().abs().amax(2) <= self.coefficient
        if matrix.index is not None:
            is_flat = is_flat.index_select(0, matrix.index)
        is_empty = is_flat & (offset.detach().abs() <= self.offset)
        if size == 1:
            return is_empty
        by_cone = is_empty.unflatten(1, (-1, size))
        return by_cone.all(2, keepdim=True).expand_as(by_cone).flatten(1, 2)


def roundings(terms: Mapping[str, Mapping[str, Table]], given: Mapping[str, Tensor]) -> dict[str, Rounding]:
    """Give the `Rounding` of each term that has a matrix.

    `terms` has each term's tables under the prefix of its names. `given` has the tensors in the user's own dtypes.
    """
    peaks = {}
    for prefix, data in terms.items():
        matrices = [data[name].values for name in _MATRICES if name in data and data[name].values.numel()]
        if matrices:
            peaks[prefix] = reduce(torch.maximum, [matrix.detach().abs().amax((0, 1, 2)) for matrix in matrices])
    if not peaks:
        return {}
    # A term with no coefficient at all has no unit of its own.
    common = reduce(torch.maximum, peaks.values())
    common = common.masked_fill(common == 0, 1)
    found = {}
    for prefix, peak in peaks.items():
        # The cap keeps a row in large units from making rounding of an ordinary one.
        unit = torch.where(peak > 0, peak, common).clamp_max(1)
        of_all = _precision([unit, *(given[prefix + name] for name in terms[prefix])])
        found[prefix] = Rounding(_COEFFICIENT_SHARE * unit, _OFFSET_SHARE[of_all] * unit)
    return found


def _precision(tensors: Sequence[Tensor]) -> torch.dtype:
    return torch.float64 if all(tensor.dtype == torch.float64 for tensor in tensors) else torch.float32
