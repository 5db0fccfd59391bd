"""Which back end a system gets, by a model of the time of one Newton step: a factorisation and two solves.

It was fitted to timings of random shapes on one CPU. The speed of other devices is assumed, and not measured.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from torchspock.linalg.backend import Backend
from torchspock.linalg.condensed.levels import Shape
from torchspock.linalg.condensed.subtrees import Condensed
from torchspock.linalg.derived import Derived
from torchspock.linalg.layout import Layout
from torchspock.linalg.riccati.mixed import Mixed
from torchspock.linalg.riccati.recursion import Riccati, is_wide, prefers_interleaved
from torchspock.linalg.topology import Topology
from torchspock.model.standard_form import StandardForm
from torchspock.support.caches import remembered

# A level's matrix loses about the square of its dynamics' growth in accuracy.
_GROWTH = {torch.float64: 200.0, torch.float32: 4.0}
# Past these, merging is never worth its set-up: the entries of all blocks, a level's stages, and a subtree's states.
_MOST_ENTRIES = 1 << 19
_MOST_STAGES = 64
_MOST_STATES = 400
# Batched LU factorisations of larger matrices can hang in MKL's threads.
_MOST_PIVOTED = 128


class _Speed(NamedTuple):
    """The time of a torch call, and that of the arithmetic, over those of the CPU that the model was fitted on."""

    calls: float
    work: float


_CPU = _Speed(1.0, 1.0)
_ACCELERATOR = _Speed(2.5, 0.05)


def _recursion_time(shape: Shape, speed: _Speed) -> float:
    """Estimate the time of a Newton step with the recursion, in microseconds."""
    topology = shape.topology
    size = shape.size
    is_scalar = all(risk.balanced and risk.variables == 1 for risk in shape.risks)
    calls = sum(not each.is_chain for each in topology.siblings) * (
        80 if not shape.risks else 220 if is_scalar else 1500
    )
    if prefers_interleaved(size, shape.batch):
        calls += 60 + topology.horizon * (10 + 26 * shape.num_inputs)
        work = 2.7 + shape.batch * size**2 * (2.6e-3 + 2.5e-4 * size)
    else:
        calls += 90 + topology.horizon * (45 if shape.num_inputs == 1 else 70)
        work = 0.5 + shape.batch * (0.2 + 0.015 * size**2)
    return calls * speed.calls + topology.num_nodes * work * speed.work


def _level_time(shape: Shape, speed: _Speed, count: int, slots: int, deciding: int, extras: np.ndarray) -> float:
    """Estimate the time of `count` subtrees, whose branching adds the `extras`: elements, and then variables."""
    size = shape.element_size
    elements = slots + extras[0]
    own = shape.num_inputs * deciding + extras[1]
    rows = size * elements
    width = 1 + shape.num_states + own
    is_pivoted = extras[1] > 0
    if is_pivoted and own > _MOST_PIVOTED:
        return math.inf
    entries = rows * (size + width) + 4 * width**2
    products = rows * width * (size + width) + 2 * own * width**2
    work = shape.batch * (0.6 + 3e-3 * entries + 4e-5 * products)
    work += (1 if shape.is_shared else shape.batch) * (0.6 * elements + 2.3e-3 * rows * width)
    return (150 if is_pivoted else 75) * speed.calls + count * work * speed.work


def _extras(shape: Shape) -> np.ndarray:
    """Give the elements and the variables that each node's children add, `(2, num_nonleaf)`."""
    parents = shape.topology.host_parents
    extras = np.zeros((2, shape.topology.num_nonleaf))
    np.add.at(extras[0], parents[shape.branching_children()], 1)
    for risk in shape.risks:
        owners = parents[risk.units()[:, 0]]
        np.add.at(extras.T, owners, [1, risk.variables])
        extras[1, np.unique(owners)] += risk.variables * risk.balanced
    return extras


@remembered(256)
def quickest_cuts(shape: Shape, most_stages: int, is_forced: bool = False) -> tuple[int, ...] | None:
    """Give the stages at which levels of at most so many begin and end.

    It is `None` if the subtrees are too large, or if the recursion is quicker and merging is not `is_forced`.
    """
    topology = shape.topology
    speed = _CPU if topology.parents.is_cpu else _ACCELERATOR
    extras = _extras(shape)
    horizon = topology.horizon
    best: list[tuple[float, tuple[int, ...]]] = [(0.0, (0,)), *[(math.inf, ())] * horizon]
    for first in range(horizon):
        count = topology.offsets[first + 1] - topology.offsets[first]
        owners = np.arange(count)
        slots = np.ones(count)
        added = np.zeros((2, count))
        for last in range(first + 1, min(horizon, first + most_stages) + 1):
            parents, children = topology.stages[last - 1 : last + 1]
            deciding = slots.max()
            np.add.at(added.T, owners, extras.T[parents])
            owners = owners[topology.host_parents[children] - parents.start]
            slots += np.bincount(owners, minlength=count)
            if (most := slots.max()) * (1 + shape.num_states) > _MOST_STATES:
                break
            deciding = most if last == horizon and shape.leaf_inputs else deciding
            time = best[first][0] + _level_time(shape, speed, count, most, deciding, added.max(1))
            best[last] = min(best[last], (time, (*best[first][1], last)))
    return best[-1][1] if best[-1][0] < (math.inf if is_forced else _recursion_time(shape, speed)) else None


def _stages_allowed(cuts: tuple[int, ...], growths: Callable[[], list[float]], limit: float) -> int | None:
    """Give how many stages would keep the growth of every level within the `limit`, or `None` if it already is."""
    allowed = [
        (last - first) * math.log(limit) / math.log(growth) if growth < math.inf else (last - first) / 2
        for (first, last), growth in zip(pairwise(cuts), growths(), strict=True)
        if not growth <= limit
    ]
    return int(min(allowed)) if allowed else None


def _condensed(
    form: StandardForm, topology: Topology, layout: Layout, derived: Derived, is_forced: bool
) -> Condensed | None:
    """Give the quickest levels that the dynamics' growth allows, or `None` as for `quickest_cuts`."""
    shape = Shape.of(form, topology)
    most_stages = _MOST_STAGES
    while (most_stages > 1 or is_forced) and (cuts := quickest_cuts(shape, most_stages, is_forced)):
        condensed = Condensed(form, layout, shape, cuts, derived)
        allowed = derived(_stages_allowed, cuts, condensed.bind_growths(), _GROWTH[form.root.dtype])
        if allowed is None or most_stages == 1:
            return condensed
        most_stages = max(1, min(allowed, most_stages - 1))
    return None


def choose_backend(form: StandardForm, topology: Topology, layout: Layout, name: str, derived: Derived) -> Backend:
    """Set up the back end that `Settings.backend` gives this `name`."""
    if name == "condensed":
        if forced := _condensed(form, topology, layout, derived, is_forced=True):
            return forced
        raise ValueError('backend must not be "condensed" for a node with this many children and states: use "auto"')
    if name == "riccati":
        return Riccati(form, topology, layout, derived=derived)
    assert name == "auto"
    if is_wide(form):
        return (Mixed if form.root.dtype == torch.float64 else Riccati)(form, topology, layout)
    is_small = topology.num_nodes * layout.size**2 * form.batch_size <= _MOST_ENTRIES
    condensed = _condensed(form, topology, layout, derived, is_forced=False) if is_small else None
    return condensed or Riccati(form, topology, layout, derived=derived)
