"""The lists of cones that users write."""

from __future__ import annotations

from collections.abc import Sequence

from torchspock.cones import Nonnegative, Zero
from torchspock.cones.base import Cone


def as_cones(name: str, cones: Cone | Sequence[Cone]) -> tuple[Cone, ...]:
    """Check one cone, or a list of them, and give a tuple."""
    listed = tuple(cones) if isinstance(cones, (list, tuple)) else (cones,)
    checked = tuple(cone for cone in listed if isinstance(cone, Cone))
    if len(checked) < len(listed):
        raise ValueError(f"{name} must be a list of Zero, Nonnegative, SecondOrder or Exponential, but is {cones!r}")
    return checked


def cone_runs(cones: Sequence[Cone]) -> list[tuple[Cone, slice]]:
    """Give each run of neighbouring cones that the solver can treat at once, with its rows. Empty cones are dropped."""
    runs: list[tuple[Cone, slice]] = []
    stop = 0
    for cone in cones:
        if cone.size == 0:
            continue
        start = stop
        stop = stop + cone.size
        if runs and isinstance(cone, Zero | Nonnegative) and type(cone) is type(runs[-1][0]):
            start = runs.pop()[1].start
            cone = type(cone)(stop - start)
        elif runs and cone == runs[-1][0]:
            start = runs.pop()[1].start
        runs.append((cone, slice(start, stop)))
    return runs
