"""Reference answers kept on disk, under a key that changes with the instance and with the reference's code."""

import hashlib
import pickle
from functools import cache
from pathlib import Path

import clarabel
import numpy as np

from benchmarks.references import reference
from benchmarks.workloads.instance import Instance

_SOURCES = ("references/*.py", "workloads/instance.py", "workloads/conic_risks.py")


def cached_reference(instance: Instance, out: Path, *, polish: bool = True) -> reference.Reference:
    key = hashlib.sha256(_code_digest() + pickle.dumps((instance, polish))).hexdigest()[:32]
    path = out / "references" / f"{key}.npz"
    if path.exists():
        with np.load(path) as saved:
            return reference.Reference(str(saved["status"]), float(saved["value"]), saved.get("x"), saved.get("u"))
    answer = reference.solve(instance, polish=polish)
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".part.npz")
    np.savez(unfinished, **{name: value for name, value in vars(answer).items() if value is not None})
    unfinished.replace(path)
    return answer


@cache
def _code_digest() -> bytes:
    paths = (path for pattern in _SOURCES for path in sorted(Path(__file__).parents[1].glob(pattern)))
    sources = b"".join(path.read_bytes() for path in paths)
    return hashlib.sha256(sources + clarabel.__version__.encode()).digest()
