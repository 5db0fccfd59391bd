"""Keeps what a call has built for the next call with the same problem, from whatever start.

Nothing here can go stale: an entry is built from its own copy of the data, and is found by comparing their values. A
call takes its entry out while it works, so threads, and a solve within a callback, never share buffers.
"""

import threading
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchspock.model.binding import Binding

Built = TypeVar("Built")

# How many entries there may be, and what they may hold together.
_MOST_ENTRIES = 4
_MOST_BYTES = 128 << 20


@dataclass
class Key:
    """A binding without the values of its start."""

    description: tuple[Any, ...]
    numbers: Tensor

    @classmethod
    def of(cls, binding: Binding, options: object) -> "Key":
        structure = binding.structure
        tensors = binding.tensors
        terms = [(type(term), vars(term)) for term in (structure.risk, *structure.constraints, *structure.penalties)]
        kinds = [(name, tensor.dtype, tensor.shape) for name, tensor in tensors.items()]
        # With a pinned input, the start decides some rows.
        numbers = torch.cat([tensor.reshape(-1) for name, tensor in tensors.items() if name != "x0" or "u0" in tensors])
        return cls((numbers.device, options, kinds, binding.batched, structure.tree, structure.slots, terms), numbers)

    def matches(self, other: "Key") -> bool:
        # The host waits for the device here.
        return self.description == other.description and torch.equal(self.numbers, other.numbers)


class Shelf(Generic[Built]):
    """The few entries that were last put back."""

    def __init__(self) -> None:
        self._entries: list[tuple[Key, Built, int]] = []
        self._lock = threading.Lock()

    def take(self, key: Key) -> Built | None:
        with self._lock:
            for place in reversed(range(len(self._entries))):
                if self._entries[place][0].matches(key):
                    return self._entries.pop(place)[1]
        return None

    def put(self, key: Key, built: Built, num_bytes: int) -> None:
        if num_bytes > _MOST_BYTES:
            return
        with self._lock:
            self._entries.append((key, built, num_bytes))
            while len(self._entries) > _MOST_ENTRIES or sum(entry[2] for entry in self._entries) > _MOST_BYTES:
                del self._entries[0]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
