"""Keeps a few solvers between calls, by their structure.

A call takes its solver out while it works, so threads, and a solve within a callback, never share buffers.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from torchspock.model.binding import Binding
from torchspock.settings import Settings

Item = TypeVar("Item")

# How many entries there may be, and what they may hold together.
_MOST_SOLVERS = 4
_MOST_BYTES = 128 << 20
# A network and its target take turns on one structure, and should not overwrite each other's numbers.
_MOST_ALIKE = 2


def structure_of(binding: Binding, settings: Settings) -> object:
    """Give all that a solver is set up for: a binding without its values, and the settings that shape it."""
    structure = binding.structure
    terms = [(type(term), vars(term)) for term in (structure.risk, *structure.constraints, *structure.penalties)]
    kinds = [(name, tensor.dtype, tensor.shape) for name, tensor in binding.tensors.items()]
    options = settings.compute_dtype, settings.backend
    return binding.device, options, kinds, binding.batched, structure.tree, structure.slots, terms


@dataclass
class _Entry(Generic[Item]):
    structure: object
    item: Item
    num_bytes: int


class Shelf(Generic[Item]):
    """The few items that were last put back."""

    def __init__(self) -> None:
        self._entries: list[_Entry[Item]] = []
        self._lock = threading.Lock()

    def take(self, structure: object, is_preferred: Callable[[Item], bool]) -> Item | None:
        """Remove and give a preferred item of this structure, or else its oldest if there is no room for another."""
        with self._lock:
            alike = [place for place, entry in enumerate(self._entries) if entry.structure == structure]
            for place in reversed(alike):
                if is_preferred(self._entries[place].item):
                    return self._entries.pop(place).item
            # Room is kept for another only where one costs little.
            if len(alike) >= _MOST_ALIKE or (alike and self._entries[alike[0]].num_bytes * _MOST_SOLVERS > _MOST_BYTES):
                return self._entries.pop(alike[0]).item
        return None

    def put(self, structure: object, item: Item, num_bytes: int) -> None:
        if num_bytes > _MOST_BYTES:
            return
        with self._lock:
            self._entries.append(_Entry(structure, item, num_bytes))
            while len(self._entries) > _MOST_SOLVERS or sum(each.num_bytes for each in self._entries) > _MOST_BYTES:
                del self._entries[0]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
