"""One place that knows of everything that the library keeps between calls."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

CLEARERS: list[Callable[[], None]] = []
"""What empties each cache."""


def remembered(count: int) -> Callable[[Function], Function]:
    """Make a decorator that keeps a function's last `count` results until `clear_cache` is called."""

    def decorate(function: Function) -> Function:
        cached = lru_cache(maxsize=count)(function)
        CLEARERS.append(cached.cache_clear)
        return cast(Function, cached)

    return decorate


def clear_cache() -> None:
    """Free whatever the library keeps between calls. The next call of each problem sets its solver up again."""
    for clear in CLEARERS:
        clear()
