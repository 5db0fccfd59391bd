"""Judges torchspock's solutions of a hard batch in the units of its clean form, where no far limit has a say."""

from collections.abc import Sequence

import numpy as np

import torchspock as ts
from benchmarks.references import clean, nested
from benchmarks.references.comparison import PROMISED, Accuracy, Comparison, Verdict, judge_refusal
from benchmarks.references.program import Program
from benchmarks.references.reference import Reference
from benchmarks.workloads.hard_batches import HardBatch


def check_batch(
    batch: HardBatch, solution: ts.Solution, references: Sequence[Reference], accuracy: Accuracy = PROMISED
) -> list[Comparison]:
    """Judges each sample of `solution`, which is of `batch.stated`, by its reference, which is of `batch.clean`."""
    x, u, value = (one.detach().cpu().double().numpy() for one in (solution.x, solution.u, solution.value))
    x, u, value = x / batch.scales.x[:, None], u / batch.scales.u[:, None], value / batch.scales.cost
    statuses = [ts.Status(one).name.lower() for one in solution.status.tolist()]
    return [
        _check_plan(Program(batch.clean.sample(i)), x[i], u[i], value[i], reference, accuracy)
        if status == "solved"
        else Comparison(judge_refusal(status, reference.status), status, reference.status)
        for i, (status, reference) in enumerate(zip(statuses, references, strict=True))
    ]


def _check_plan(
    program: Program, x: np.ndarray, u: np.ndarray, value: float, reference: Reference, accuracy: Accuracy
) -> Comparison:
    violation = clean.violation(program, x, u)
    if not np.isfinite(violation) or reference.status in ("infeasible", "unbounded"):
        return Comparison(Verdict.WRONG, "solved", reference.status, violation=violation)

    values = np.array([value, nested.nested_value(program, x, u)])
    if reference.status == "solved":
        verdict, size = Verdict.MATCH, clean.value_size(program, reference.value, *reference.plan)
        values = np.append(values, reference.value)
    else:
        verdict, size = Verdict.UNCHECKED, clean.value_size(program, values[1], x, u)
    error = float(np.ptp(values) / size)
    is_right = error <= accuracy.value and violation <= accuracy.violation
    return Comparison(verdict if is_right else Verdict.WRONG, "solved", reference.status, error, violation=violation)
