"""A second device for machines that have none.

Its tensors are meta tensors, each with its numbers kept aside on the CPU. So the real code takes its real branches,
while every operation is held to the rules of CUDA, and every wait for the device is counted.
"""

from collections import Counter
from contextlib import contextmanager
from functools import cache
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchspock.model.tree.index import tree_index
from torchspock.solver.solver import SOLVERS

DEVICE = torch.device("meta")
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TRANSFERS = {"_to_copy", "copy_", *_INDEXING}
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount", "repeat_interleave"),
    *("_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq"),
}


def _map(change, value):
    return type(value)([_map(change, item) for item in value]) if isinstance(value, list | tuple) else change(value)


def _to_host(value):
    if not isinstance(value, torch.Tensor) or not value.is_meta:
        return value
    if value.numel() == 0:
        return torch.empty(value.shape, dtype=value.dtype)
    numbers = value.untyped_storage().numbers
    return torch.empty(0, dtype=value.dtype).set_(numbers, value.storage_offset(), value.shape, value.stride())


def _to_device(value):
    if not isinstance(value, torch.Tensor):
        return value
    there = torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device=DEVICE)
    there.untyped_storage().numbers = value.untyped_storage()
    return there


@cache
def _kind(func):
    if torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), "CompositeImplicitAutograd"):
        return "composite"
    if func.is_view or torch.Tag.inplace_view in func.tags or func is torch.ops.aten._unsafe_view.default:
        return "view"
    return "writing" if func._schema.is_mutable else "making"


def _check_devices(func, name, args, tensors):
    if name in _INDEXING and args[0].is_meta:
        tensors = [value for value in args[2:] if isinstance(value, torch.Tensor)]
    takes_scalars = torch.Tag.pointwise in func.tags or name in _INDEXING | {"fill_", "masked_fill_"}
    is_written_on_host = name.endswith("_") and args[0].is_cpu
    if is_written_on_host or any(tensor.is_cpu and (tensor.ndim or not takes_scalars) for tensor in tensors):
        raise RuntimeError(f"{func} mixes devices")


class _Device(TorchDispatchMode):
    def __init__(self, has_float64):
        super().__init__()
        self.has_float64 = has_float64
        self.waits = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, kind = kwargs or {}, _kind(func)
        if func is torch.ops.aten._efficientzerotensor.default:  # it has no storage to keep aside
            func = torch.ops.aten.zeros.default
        if kind == "view":
            return func(*args, **kwargs)
        if kind == "composite":  # inference mode hands these over whole
            with self:
                return func._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        given = [item for arg in (*args, *kwargs.values()) for item in (arg if isinstance(arg, list) else [arg])]
        tensors, target = [item for item in given if isinstance(item, torch.Tensor)], kwargs.get("device")
        name, on_host = func.overloadpacket.__name__, [tensor for tensor in tensors if tensor.is_cpu]
        if len(on_host) == len(tensors) and target != DEVICE:
            return func(*args, **kwargs)
        if 0 < len(on_host) < len(tensors) and name != "copy_":
            _check_devices(func, name, args, tensors)

        is_to_device = args[0].is_meta if name == "copy_" else target in (None, DEVICE)
        has_mask = name in _INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
        is_upload = name in _TRANSFERS and any(tensor.ndim for tensor in on_host)
        self.waits[name] += name in _WAITING or has_mask or is_upload or not is_to_device

        options = {key: "cpu" if key == "device" else _map(_to_host, value) for key, value in kwargs.items()}
        result = func(*_map(_to_host, args), **options)
        if kind == "making":
            if is_to_device and not self.has_float64 and getattr(result, "dtype", None) == torch.float64:
                raise TypeError(f"{func} makes float64, which this device does not have")
            return _map(_to_device, result) if is_to_device else result
        outputs = [kwargs[argument.name] for argument in func._schema.arguments if argument.is_out] or [args[0]]
        return outputs[0] if len(outputs) == 1 else tuple(outputs)


@contextmanager
def pretend_device(has_float64=True):
    """Make `DEVICE` work. Gives a `Counter` of the operations at which the host would wait."""

    def uploading(construct):
        # These drop their numbers before any dispatch mode sees them.
        def construct_on_host(data, *arguments, device=None, **options):
            made = construct(data, *arguments, **options)
            return made if device is None else made.to(device)

        return construct_on_host

    def new_tensor(like, data, **options):
        return torch.tensor(data, **{"dtype": like.dtype, "device": like.device, **options})

    tree_index.cache_clear()  # it may hold ordinary meta tensors
    SOLVERS.clear()
    constructors = {name: uploading(getattr(torch, name)) for name in ("tensor", "as_tensor")}
    with (
        mock.patch.multiple(torch, **constructors),
        mock.patch.object(torch.Tensor, "new_tensor", new_tensor),
        _Device(has_float64) as mode,
    ):
        yield mode.waits
