"""Warns of a column `(n, 1)` that looks meant as a vector, and is read as a batch of scalars."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

from torchspock.model.fields import Slot
from torchspock.support.caller import depth_of_caller


def warn_of_columns(slots: Mapping[str, Slot], batch_shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Warn of each column whose batch no other datum has. Two columns, such as two bounds, do not excuse each other."""
    columns = [name for name, batch in batch_shapes.items() if _is_column(slots[name], batch)]
    for name in columns:
        batch = batch_shapes[name]
        slot = slots[name]
        if not any(other not in columns and shape[-1] == batch[-1] for other, shape in batch_shapes.items()):
            shape = (*batch, *slot.given)
            size = slot.own[0]
            warnings.warn(
                f"{name} has shape {shape}, and is read as a batch of {size} scalars, each for all {size} entries, "
                f"though nothing else in the call has that batch. For one vector of {size} entries, give it the shape "
                f"{shape[:-1]}. If the batch is meant, expand it to {(*shape[:-1], size)}",
                stacklevel=depth_of_caller(),
            )


def _is_column(slot: Slot, batch: tuple[int, ...]) -> bool:
    """Say whether the tensor is a batch of scalars that, without its last axis, would be a vector longer than 1."""
    if len(slot.own) != 1 or slot.own == (1,) or slot.given[bool(slot.axis) :] != (1,):
        return False
    vector = (*slot.given[:-1], *slot.own)
    return (*batch, *slot.given[:-1])[-len(vector) :] == vector
