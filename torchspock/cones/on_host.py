"""Runs a cone's float64 arithmetic on the host, for a device that has none."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchspock.cones.base import Linearisation
from torchspock.support.precision import widest_dtype

Method = TypeVar("Method", bound=Callable[..., Any])


class _Remote(Linearisation):
    def __init__(self, on_host: Linearisation, device: torch.device) -> None:
        self._on_host = on_host
        self._device = device
        for name in ("slack", "dual", "compliance", "weights"):
            setattr(self, name, getattr(on_host, name).to(device))

    def offset(self, *tensors: Tensor) -> Tensor:
        return self._on_host.offset(*(tensor.cpu() for tensor in tensors)).to(self._device)


def needs_float64(method: Method) -> Method:
    """Run a cone's method, whose arguments are all tensors, on the host if their device has no float64."""

    @wraps(method)
    def run(cone: object, *tensors: Tensor) -> Any:
        device = tensors[0].device
        if widest_dtype(device) == torch.float64:
            return method(cone, *tensors)
        result = method(cone, *(tensor.cpu() for tensor in tensors))
        if isinstance(result, Linearisation):
            return _Remote(result, device)
        return tuple(part.to(device) for part in result) if isinstance(result, tuple) else result.to(device)

    return cast(Method, run)
