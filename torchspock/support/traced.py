"""What a trace asks about its surroundings. Importing this imports the compiler, so only a trace does."""

import torch

from torchspock.support.transforms import meets_transform


@torch.compiler.assume_constant_result
def trace_is_transformed() -> bool:
    return meets_transform()


@torch.compiler.assume_constant_result
def trace_is_exported() -> bool:
    """Say whether the trace is for `torch.export`. It is asked outside the trace, where torch 2.7 answers truly."""
    return torch.compiler.is_exporting()
