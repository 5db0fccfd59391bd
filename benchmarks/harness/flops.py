"""The floating-point work of a call, and the rate at which the machine can do such work."""

from collections.abc import Callable
from typing import Any

import torch
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.harness.timing import race


def product_flops(call: Callable[[], object]) -> int:
    """Twice the multiplications in the matrix products of `call`. Factorisations and elementwise work are left out."""

    def accumulating(_: torch.Size, left: torch.Size, right: torch.Size, **options: Any) -> int:
        return 2 * left.numel() * right[-1]

    # PyTorch's own table lacks the in-place products, in which the solver does most of its work.
    in_place = dict.fromkeys((torch.ops.aten.addmm_, torch.ops.aten.baddbmm_), accumulating)
    with FlopCounterMode(display=False, custom_mapping=in_place) as counter:
        call()
    return counter.get_total_flops()


def gemm_rate(size: int, device: str) -> float:
    """Flops a second in the product of two square float64 matrices."""
    left, right, out = torch.rand(3, size, size, dtype=torch.float64, device=device)
    # Reading an entry waits for the device.
    _, seconds = race({"gemm": lambda: torch.mm(left, right, out=out)[0, 0].item()}, repeats=5, budget=3.0)
    return 2 * size**3 / seconds["gemm"]
