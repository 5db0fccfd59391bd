"""The order of a solve's outputs, which torch takes only as a flat sequence of tensors."""

from collections.abc import Sequence

from torch import Tensor

from torchspock.solver.iterate import Iterate
from torchspock.solver.results import Results

NUM_DIFFERENTIABLE = 3
"""The first outputs have derivatives: `value`, `x` and `u`."""


def split_outputs(outputs: Sequence[Tensor]) -> tuple[Results, Iterate]:
    """Give names to `(*results, *iterate)`."""
    count = len(Results._fields)
    return Results(*outputs[:count]), Iterate(*outputs[count:])
