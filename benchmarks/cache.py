"""Reference answers kept on disk, under a key that changes with the instance and with the reference's code."""

import hashlib
import pickle
from functools import cache
from pathlib import Path

import clarabel
import numpy as np

from benchmarks import reference
from benchmarks.instance import Instance

_SOURCES = ("instance", "program", "nested", "conic_risks", "risk_duals", "conic_model", "reference")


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
    sources = b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in _SOURCES)
    return hashlib.sha256(sources + clarabel.__version__.encode()).digest()
