"""The cones whose rows are independent of each other."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.cones.base import Cone, checked_size


@dataclass(frozen=True)
class Zero(Cone):
    """`size` rows that equal zero. There may be none."""

    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checked_size(self, least=0))

    def project(self, vectors: Tensor) -> Tensor:
        return torch.zeros_like(vectors)


@dataclass(frozen=True)
class Nonnegative(Cone):
    """`size` rows that are at least zero. There may be none."""

    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checked_size(self, least=0))

    def project(self, vectors: Tensor) -> Tensor:
        return vectors.clamp(min=0)
