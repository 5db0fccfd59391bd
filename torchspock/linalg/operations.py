"""Work that is bound to its buffers once, and then run at every step.

On a small problem a view costs as much as a product. So a method named `bind_...` makes the views, and gives an
`Operation` that does the arithmetic alone. An operation must not hold the object that keeps it: the cycle would keep
the buffers alive until the garbage collector next ran.
"""

from collections.abc import Callable, Iterable

from torch import Tensor

Operation = Callable[[], object]


def sequence(operations: Iterable[Operation]) -> Operation:
    """Give one operation that runs the others."""
    steps = tuple(operations)

    def run() -> None:
        for step in steps:
            step()

    return steps[0] if len(steps) == 1 else run


def grouped(flat: Tensor, start: int, count: int, width: int, pitch: int | None = None) -> Tensor:
    """Give the view `(count, width, batch)` of the rows of `flat` from `start` on, with `pitch` rows between groups."""
    down, across = flat.stride()
    strides = down * (width if pitch is None else pitch), down, across
    return flat.as_strided((count, width, flat.shape[1]), strides, flat.storage_offset() + start * down)
