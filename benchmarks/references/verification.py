"""Checks solvers' answers against the problem itself and against each other, where a reference would take too long."""

from collections.abc import Mapping

import numpy as np

from benchmarks.harness.contenders import Answer, Clarabel, Task
from benchmarks.references import nested
from benchmarks.references.program import Program
from benchmarks.workloads.instance import Instance

OK = "ok"


def verify(
    instance: Instance, starts: np.ndarray, answers: Mapping[str, Answer], tol: float = 1e-4, most: int = 16
) -> dict[str, str]:
    """`OK` or the fault, for each solver. An answer may cover only the first few starts.

    Every sample must be solved. The first `most` trajectories must be feasible to `tol` and attain their values. No
    value may exceed that of another answer which passed those checks by more than `tol`, relative.
    """
    program = Program(instance)
    faults = {name: _own_fault(program, starts[:most], answer, tol) for name, answer in answers.items()}
    sound = {name: answers[name].value for name, fault in faults.items() if fault == OK}
    best = np.full(len(starts), np.inf)
    for value in sound.values():
        best[: len(value)] = np.minimum(best[: len(value)], value)
    for name, value in sound.items():
        excess = ((value - best[: len(value)]) / _scale(value)).max()
        if excess > tol:
            faults[name] = f"value {excess:.0e} above the best"
    return faults


def verify_by_clarabel(instance: Instance, starts: np.ndarray, answer: Answer) -> str:
    """`verify` for a lone answer, whose first value is held against Clarabel's."""
    theirs = Clarabel(Task(instance, tol=1e-8))(starts[:1])
    faults = verify(instance, starts, {"ours": answer, "Clarabel": theirs})
    return f"Clarabel: {faults['Clarabel']}" if faults["ours"] == OK != faults["Clarabel"] else faults["ours"]


def gradient_gap(ours: Answer, theirs: Answer) -> float:
    """The distance between two batches of gradients, relative to the larger. NaN if there are none."""
    if ours.gradient is None or theirs.gradient is None:
        return np.nan
    # A saturated input has a zero gradient, from which any rounding error is infinitely far.
    size = max(float(np.linalg.norm(ours.gradient)), float(np.linalg.norm(theirs.gradient)), 1e-2)
    return float(np.linalg.norm(ours.gradient - theirs.gradient) / size)


def _scale(values: np.ndarray) -> np.ndarray:
    """A value near zero is judged at the scale of its batch."""
    return np.maximum(np.abs(values), max(0.1 * np.median(np.abs(values)), np.finfo(float).tiny))


def _own_fault(program: Program, starts: np.ndarray, answer: Answer, tol: float) -> str:
    if not answer.solved.all():
        return f"{np.count_nonzero(~answer.solved)} of {len(answer.solved)} unsolved"
    if answer.gradient is not None and not np.isfinite(answer.gradient).all():
        return "gradient not finite"
    for x0, x, u, value, scale in zip(starts, answer.x, answer.u, answer.value, _scale(answer.value), strict=False):
        if not (violation := nested.violation(program, x, u, x0)) <= tol:
            return f"constraints violated by {violation:.0e}"
        if not (error := abs(nested.nested_value(program, x, u) - value) / scale) <= tol:
            return f"value {error:.0e} from its trajectory's"
    return OK
