"""Each sample's result so far, and what it may still spend."""

import time
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchspock.solver.system import Point


@dataclass(frozen=True)
class Deadline:
    seconds: float | None
    start: float = field(default_factory=time.perf_counter)

    def has_passed(self) -> bool:
        return self.seconds is not None and time.perf_counter() - self.start > self.seconds


def put_samples(target: Point, samples: Tensor, source: Point) -> None:
    """`target[..., samples] = source`."""
    for whole, part in zip(vars(target).values(), vars(source).values(), strict=True):
        whole.index_copy_(1, samples, part)


def empty_like(point: Point) -> Point:
    return Point(*(torch.zeros_like(tensor) for tensor in vars(point).values()))
