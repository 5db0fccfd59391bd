"""Every private name of torch that the library uses, each with the reason that no public one will do."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

# `torch.func` and `torch.export` take only the containers of this registry, which has no public name.
from torch.utils._pytree import GetAttrKey, register_pytree_node


def register_container(
    kind: type, name: str, flatten: Callable[..., Any], unflatten: Callable[..., Any], dump: Any, load: Any
) -> None:
    """Register a pytree. `flatten` gives tensors by name and a context, which `dump` and `load` keep as JSON."""

    def plain(container: Any) -> tuple[list[Any], Any]:
        parts, context = flatten(container)
        return list(parts.values()), context

    def with_keys(container: Any) -> tuple[list[Any], Any]:
        parts, context = flatten(container)
        return [(GetAttrKey(key), part) for key, part in parts.items()], context

    options = {"to_dumpable_context": dump, "from_dumpable_context": load, "flatten_with_keys_fn": with_keys}
    register_pytree_node(kind, plain, unflatten, serialized_type_name=name, **options)


def is_compiler_loaded() -> bool:
    """Say whether anything has imported the compiler. No public name tells without importing it."""
    return "torch._dynamo" in sys.modules


def without_mutation_tracking() -> AbstractContextManager[Any]:
    """Hide the solver's own buffers from `allow_mutation_on_saved_tensors`, which fails on inference tensors.

    Nothing public tells whether that is on, or suspends it.
    """
    if not getattr(torch.autograd.graph, "_allow_mutation_on_saved_tensors_enabled", False):
        return nullcontext()
    from torch.utils._python_dispatch import _disable_current_modes

    return _disable_current_modes()


Switches = dict[tuple[str, str], str]
"""Values of torch's `fp32_precision` switches, by back end and operation."""


def set_matmul_switches(switches: Switches) -> None:
    """Set each switch. The public name for all of mkldnn's operations sets the generic switch instead."""
    for (backend, operation), value in switches.items():
        torch._C._set_fp32_precision_setter(backend, operation, value)


def own_matmul_switches() -> Switches:
    """Give the switches of matrix products as they were set, with "none" for one that follows a wider switch.

    torch shows only the value in force, so the wider switches are cleared for a moment, from the widest down.
    """
    wider: Switches = {}
    try:
        for key in (("generic", "all"), ("cuda", "all"), ("mkldnn", "all")):
            wider[key] = torch._C._get_fp32_precision_getter(*key)
            set_matmul_switches({key: "none"})
        return {key: torch._C._get_fp32_precision_getter(*key) for key in (("cuda", "matmul"), ("mkldnn", "matmul"))}
    finally:
        set_matmul_switches(wider)
