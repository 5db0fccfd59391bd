"""Finds out whether a `torch.func` transform is running, which no public name of torch tells."""

from typing import Any

import torch


class _Probe(torch.autograd.Function):
    """With no `setup_context`, it is refused by every `torch.func` transform."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def meets_transform() -> bool:
    """Say whether a transform is running, outside any trace."""
    try:
        _Probe.apply()
    except RuntimeError:
        return True
    return False
