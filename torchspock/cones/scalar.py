"""Elementwise equations that the curved cones solve."""

from collections.abc import Callable

import torch
from torch import Tensor

# Below this many elements an operation costs the same whatever its size, so trying more points at once is free.
_FEW_ELEMENTS = 2048


def positive_root(difference: Tensor, root_weight: Tensor) -> tuple[Tensor, Tensor]:
    """Give `t > 0` with `t - root_weight**2 / t = difference`, and `t + root_weight**2 / t`, free of cancellation."""
    total = torch.hypot(difference, 2 * root_weight)
    larger = (total + difference.abs()) / 2
    return torch.where(difference > 0, larger, root_weight * (root_weight / larger)), total


def bisect(is_below: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Narrow each interval by `2**bits` around the point where `is_below` turns from true to false.

    `is_below` is given points with one more leading axis than `low`, strictly between the ends. They come from one
    lattice however many are tried at once, so a sample's result does not depend on the size of its batch.
    """
    if low.numel() * 4 <= _FEW_ELEMENTS:
        bits_per_round = 4
    elif low.numel() <= _FEW_ELEMENTS:
        bits_per_round = 2
    else:
        bits_per_round = 1
    counts = torch.arange(1, 2**bits_per_round, dtype=low.dtype, device=low.device).view(-1, *[1] * low.ndim)
    width = high - low
    fraction = torch.zeros_like(low)
    spacing = 1.0
    for done in range(0, bits, bits_per_round):
        new_bits = min(bits_per_round, bits - done)
        spacing /= 2**new_bits
        points = torch.addcmul(low, width, fraction.add(counts[: 2**new_bits - 1], alpha=spacing))
        fraction = fraction.add(is_below(points).sum(0), alpha=spacing)
    return torch.addcmul(low, width, fraction), torch.addcmul(low, width, fraction + spacing)
