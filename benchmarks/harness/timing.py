"""Medians of repeated calls."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

Result = TypeVar("Result")


def timed(call: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def race(
    calls: Mapping[str, Callable[[], Result]], repeats: int, budget: float
) -> tuple[dict[str, Result], dict[str, float]]:
    """Each call's first result, and its median time over up to `repeats` further calls.

    The calls take turns, so that a drift in the machine's speed reaches them all. One drops out when it has used
    `budget` seconds; if its first call alone does, that is its time.
    """
    first = {name: timed(call) for name, call in calls.items()}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            if first[name][1] + sum(times[name]) < budget:
                times[name].append(timed(call)[1])
    results = {name: result for name, (result, _) in first.items()}
    return results, {name: statistics.median(times[name] or [first[name][1]]) for name in calls}
