"""The precision of the solver's arithmetic, whatever the device offers and the user has switched on."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchspock.support.torch_private import own_matmul_switches, set_matmul_switches, without_mutation_tracking

# From torch 2.9 on, each back end has its own switch, beside the older one that they all share.
_HAS_SWITCHES = hasattr(torch.backends, "fp32_precision")


def widest_dtype(device: torch.device) -> torch.dtype:
    """Give float64, or float32 on a device that refuses it."""
    if device.type in ("cpu", "cuda") or torch.compiler.is_compiling():
        return torch.float32 if device.type == "mps" else torch.float64
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def _are_products_rounded() -> bool:
    if not _HAS_SWITCHES:
        return torch.get_float32_matmul_precision() != "highest"
    switches = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    return any(switch.fp32_precision not in ("none", "ieee") for switch in switches)


def _stop_rounding_products() -> Callable[[], None]:
    """Switch float32 products to full precision, and give the function that switches them back."""
    switches = own_matmul_switches() if _HAS_SWITCHES else {}
    try:
        shared = torch.get_float32_matmul_precision()
    except RuntimeError:
        # torch hides the older switch while a newer one contradicts it.
        set_matmul_switches(dict.fromkeys(switches, "ieee"))
        shared = torch.get_float32_matmul_precision()
    # This sets the older switch and the newer ones together, so torch finds no mix of them.
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(shared)
        set_matmul_switches(switches)

    return restore


class _FullProducts:
    """The switches belong to the whole process, so only the last block to end, in any thread, puts them back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._num_blocks = 0
        self._restore: Callable[[], None] | None = None

    def __enter__(self) -> None:
        with self._lock:
            if _are_products_rounded():
                self._restore = _stop_rounding_products()
            self._num_blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._num_blocks -= 1
            if self._num_blocks == 0 and self._restore is not None:
                # If they are rounded again, the user has made a newer choice meanwhile.
                if not _are_products_rounded():
                    self._restore()
                self._restore = None


_FULL_PRODUCTS = _FullProducts()


@contextmanager
def plain_arithmetic(like: Tensor) -> Iterator[None]:
    """Keep autocast, TF32 and bfloat16 products out of a block that computes on the device of `like`.

    A float64 solve needs this too, since it factorises wide blocks in float32.
    """
    kind = like.device.type if torch.amp.is_autocast_available(like.device.type) else "cpu"
    with torch.autocast(kind, enabled=False), without_mutation_tracking(), _FULL_PRODUCTS:
        yield
