"""The point that a solve hands to its backward pass, and to a later solve as a warm start."""

import zlib
from typing import NamedTuple

import torch
from torch import Tensor

from torchspock.solver.system import Point, System


def layout_code(layout: object) -> int:
    """Equal for two calls whose iterates mean the same."""
    return zlib.crc32(repr(layout).encode())


class Iterate(NamedTuple):
    """The solver's own point for each sample, `(batch, length)`, and whether it is a solution, `(batch,)`.

    Pickled solutions hold these fields, so their order and meaning last.
    """

    primal: Tensor
    slack: Tensor
    dual: Tensor
    is_solved: Tensor
    code: Tensor
    """`layout_code`, `(batch,)`. It is a tensor so that a graph can carry it."""

    def part(self, samples: slice) -> "Iterate":
        return self if samples == slice(0, len(self.primal)) else Iterate(*(field[samples] for field in self))

    def point(self, dtype: torch.dtype, system: System) -> Point:
        """Give the point in the solver's layout, `(length, batch)`, and without any padding at the end."""
        lengths = system.layout.length, system.rows.length, system.rows.length
        return Point(*(part.T[:length].to(dtype).contiguous() for part, length in zip(self, lengths, strict=False)))
