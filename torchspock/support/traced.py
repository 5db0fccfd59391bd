"""What a trace asks about its surroundings. Importing this imports the compiler, so only a trace does."""

import torch

from torchspock.support.transforms import meets_transform


@torch.compiler.assume_constant_result
def trace_is_transformed() -> bool:
    return meets_transform()


@torch.compiler.assume_constant_result
def trace_is_exported() -> bool:
    """This is asked outside the trace, within which torch 2.7 always says yes."""
    return torch.compiler.is_exporting()
