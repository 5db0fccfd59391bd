"""Reference answers kept on disk, under a key that changes with the instance and with the reference's code."""

import hashlib
import os
import pickle
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import numpy as np

from benchmarks.references import clean, reference, sensitivity
from benchmarks.references.differences import Slope
from benchmarks.references.probes import Loss, Moves
from benchmarks.references.reference import Reference
from benchmarks.workloads.instance import Instance

Result = TypeVar("Result")

_ROOT = Path(__file__).parents[2]
_SOURCES = (
    *(f"references/{name}.py" for name in ("clean", "conic_model", "nested", "program", "reference", "risk_duals")),
    "workloads/instance.py",
    "workloads/conic_risks.py",
)
_SLOPE_SOURCES = (*_SOURCES, *(f"references/{name}.py" for name in ("differences", "probes", "sensitivity")))


def cached_reference(instance: Instance, out: Path, *, polish: bool = True) -> Reference:
    return _cached(partial(reference.solve, polish=polish), f"polish={polish}", instance, out)


def cached_clean_reference(instance: Instance, out: Path) -> Reference:
    return _cached(clean.solve, "clean", instance, out)


def cached_slope(instance: Instance, moves: Moves, losses: Sequence[Loss], out: Path) -> tuple[Loss | None, Slope]:
    arrays = [*moves.values(), *(np.append(loss.plan, loss.value) for loss in losses)]
    method = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
    return _cached(lambda one: sensitivity.solve(one, moves, losses), method, instance, out, _SLOPE_SOURCES)


@cache
def source_digest(*patterns: str) -> str:
    """A digest of the project's files that match `patterns`, and of the versions of the reference solvers."""
    sources = b"".join(path.read_bytes() for pattern in patterns for path in sorted(_ROOT.glob(pattern)))
    return hashlib.sha256(sources + (version("clarabel") + version("highspy")).encode()).hexdigest()[:16]


def remembered(path: Path, compute: Callable[[], Result]) -> Result:
    """What `compute` returned when it last ran for `path`. A run that is cut short leaves no partial file there."""
    if path.exists():
        return pickle.loads(path.read_bytes())
    result = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}.part")
    unfinished.write_bytes(pickle.dumps(result))
    unfinished.replace(path)
    return result


def _cached(
    solve: Callable[[Instance], Result], method: str, instance: Instance, out: Path, sources: Sequence[str] = _SOURCES
) -> Result:
    folder = out / "references" / source_digest(*(f"benchmarks/{name}" for name in sources))
    return remembered(folder / f"{_key(instance, method)}.pickle", partial(solve, instance))


def _key(instance: Instance, method: str) -> str:
    """Made of the numbers themselves, since the pickle of a tensor differs from run to run."""
    tree, paths = instance.tree, instance.paths()
    arrays = [tree.parents, tree.conditional, tree.events, instance.x0, instance.u0]
    numbers = [np.asarray(one) for one in (*arrays, *(datum.array for datum in paths.values())) if one is not None]
    terms = [(one.kind, one.options) for one in (instance.risk, *instance.constraints, *instance.penalties)]
    layout = [method, [(path, datum.over) for path, datum in paths.items()], [one.shape for one in numbers], terms]
    return hashlib.sha256(pickle.dumps(layout) + b"".join(one.tobytes() for one in numbers)).hexdigest()[:32]
