"""The random directions along which gradients are checked, and the random losses that they are gradients of."""

from collections.abc import Collection
from dataclasses import dataclass
from zlib import crc32

import numpy as np

from benchmarks.references.nested import join
from benchmarks.references.program import Program
from benchmarks.workloads.instance import Datum, Instance

Moves = dict[str, np.ndarray]
"""Two directions, as the change of "x0" and of each datum by its path: `(size, 2, ...)`, or `(2, ...)` for a sample."""

PRICES = ("q", "r", "q_N")
DYNAMICS = ("A", "B")
LIMITS = ("x_min", "x_max", "u_min", "u_max", "lower", "upper")
_VECTORS = ("c", "x_ref", "u_ref", *PRICES, *LIMITS)
_OTHERS = ("Q", "R", "Q_N", "probabilities", "level", "weight", "radius", *DYNAMICS)


@dataclass(frozen=True)
class Loss:
    """The loss is `value` times the value, plus `plan`, `(num_variables,)`, times the plan, in clean units."""

    name: str
    value: float
    plan: np.ndarray


def name_of(path: str) -> str:
    return path.rpartition(".")[2]


def movable_paths(batch: Instance, *, shared_too: bool) -> list[str]:
    """Returns the paths of the data to move. To move a shared datum makes it each sample's own."""
    return [
        path
        for path, datum in batch.paths().items()
        if name_of(path) in (*_VECTORS, *_OTHERS) and (datum.batched or (shared_too and datum.array.ndim > 0))
    ]


def draw_moves(batch: Instance, x_unit: np.ndarray, paths: Collection[str], seed: int, *, keeps_ties: bool) -> Moves:
    """Returns directions in the start, whose unit is `x_unit`, `(size, nx)`, and in those of `paths` that `batch` has.

    Data move in proportion to themselves, which keeps their zeros, their signs and the ties between events. So a batch
    and its clean form get the same directions, each in its own units.
    """
    size = len(batch.x0)

    def shares(key: str, *shape: int) -> np.ndarray:
        return np.random.default_rng([6, seed, crc32(key.encode())]).uniform(-1, 1, (size, 2, *shape))

    def move(path: str, given: np.ndarray) -> np.ndarray:
        name = name_of(path)
        ones = [1] * (given.ndim - 2)
        if name in LIMITS:
            # Both sides of a box move alike, which keeps equalities. In every other sample all limits do, which keeps
            # repeated rows repeated.
            is_box = name not in ("lower", "upper")
            own = shares(path[:-3], *ones[1:], given.shape[-1]) if is_box else shares(path[:-5], *ones)
            is_joint = (np.arange(size) % 2).reshape(size, 1, *ones)
            return np.where(np.isfinite(given), given, 0) * np.where(is_joint, shares("limits", *ones), own)
        if name == "probabilities":
            tilt = shares(path, given.shape[-1])
            return given * (tilt - (given * tilt).sum(-1, keepdims=True))
        if "risk." in path:
            return given * shares(path, *ones) * np.abs(1 - given).clip(max=1)
        if name in DYNAMICS:
            # A change of the dynamics compounds over the stages.
            return given * shares(path, *ones[2:], *given.shape[-2:]) / batch.tree.horizon
        if name in _VECTORS and not (keeps_ties and name in PRICES):
            return given * shares(path, *ones[1:], given.shape[-1])
        return given * shares(path, *ones)

    moves = {path: move(path, _each(datum, size)[:, None]) for path, datum in batch.paths().items() if path in paths}
    return {"x0": x_unit[:, None] * shares("x0", batch.nx), **moves}


def moved(batch: Instance, moves: Moves, steps: np.ndarray) -> Instance:
    """Returns the batch, or the single sample, that lies `steps`, `(size, 2)` or `(2,)`, along `moves`."""
    is_batch = steps.ndim == 2
    data = batch.paths()
    for path, move in moves.items():
        change = np.einsum("nk,nk...->n..." if is_batch else "k,k...->...", steps, move)
        if path == "x0":
            batch = batch.replace(x0=batch.x0 + change)
        else:
            batch = batch.override(path, data[path].array + change, batched=is_batch)
    return batch


def select(moves: Moves, samples: int | np.ndarray) -> Moves:
    return {path: move[samples] for path, move in moves.items()}


def draw_losses(sample: Instance, value: float, rng: np.random.Generator) -> list[Loss]:
    """Returns losses that mix the value with less and less of the plan, so that one of them is unique.

    They are on the whole plan, if the risk weighs every branch; on `u0`; on the states of stage 1, which twin inputs
    do not change; on those of stage 2; and on the value alone. A large `value` is scaled so as not to drown the rest.
    """
    program = Program(sample)
    stages = sample.tree.stages.numpy()[:, None]
    x, u = program.split(rng.normal(size=sample.num_variables))
    x = x * program.probabilities[:, None]
    u = u * program.probabilities[program.nonleaf, None]
    first = u * (stages[program.nonleaf] == 0)
    plans = {
        "plan": join(x, u) / np.sqrt(sample.tree.horizon) + join(0 * x, first),
        "u0": join(0 * x, first),
        "x1": join(x * (stages == 1), 0 * u),
        "x2": join(x * (stages == 2), 0 * u),
        "value": join(0 * x, 0 * u),
    }
    if sample.risk.kind not in ("Expectation", "MeanAVaR"):
        del plans["plan"]
    return [Loss(name, 1 / max(abs(value), 1), plan) for name, plan in plans.items() if plan.any() or name == "value"]


def _each(datum: Datum, size: int) -> np.ndarray:
    return datum.array if datum.batched else np.broadcast_to(datum.array, (size, *datum.array.shape))
