"""Judges torchspock's solution of one instance against the reference, by the accuracy that the library promises."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

import torchspock as ts
from benchmarks.references import nested
from benchmarks.references import reference as references
from benchmarks.references.conic_model import Units
from benchmarks.references.program import Program
from benchmarks.references.reference import Reference
from benchmarks.workloads.instance import Datum, Instance


@dataclass(frozen=True)
class Accuracy:
    """The errors allowed: in the value, relative; in `u0`, over the input's range; in constraints, over their scale."""

    value: float = 1e-5
    u0: float = 1e-4
    violation: float = 1e-6


PROMISED = Accuracy()


class Verdict(StrEnum):
    MATCH = "match"
    """Solved by both, within the accuracy."""
    NO_SOLUTION = "no solution"
    """Both find it infeasible, or both unbounded."""
    ARBITRATED = "arbitrated"
    """Only `u0` differs by more than the accuracy, and ours is no worse a first input than the reference's."""
    BORDERLINE = "borderline"
    """Infeasible by less than the accuracy: the reference refuses it, and our trajectory is within it."""
    UNCHECKED = "unchecked"
    """The reference failed, and nothing is wrong with our answer on its own."""
    UNSOLVED = "unsolved"
    """Ours stopped without an answer."""
    WRONG = "wrong"


@dataclass(frozen=True)
class Comparison:
    """Errors are NaN where there is nothing to measure."""

    verdict: Verdict
    status: str
    reference_status: str
    value_error: float = np.nan
    u0_error: float = np.nan
    violation: float = np.nan

    @property
    def passed(self) -> bool:
        return self.verdict in (Verdict.MATCH, Verdict.NO_SOLUTION, Verdict.ARBITRATED, Verdict.BORDERLINE)

    def row(self) -> dict[str, object]:
        return {name.replace("_", " "): value for name, value in vars(self).items()}


def compare(
    instance: Instance,
    solution: ts.Solution,
    reference: Reference | None = None,
    *,
    index: int | None = None,
    accuracy: Accuracy = PROMISED,
) -> Comparison:
    """Compares `solution`, or its sample `index`, with the reference, which is solved here if it is not given."""
    if index is not None:
        instance, solution = instance.sample(index), solution[index]
    reference = reference or references.solve(instance)
    status = ts.Status(int(solution.status)).name.lower()
    if status != "solved":
        return Comparison(judge_refusal(status, reference.status), status, reference.status)

    program = Program(instance)
    x, u, value = (one.detach().cpu().double().numpy() for one in (solution.x, solution.u, solution.value))
    result = Comparison(Verdict.WRONG, status, reference.status, violation=nested.violation(program, x, u))
    if not result.violation <= accuracy.violation or reference.status == "unbounded":
        return result

    # The trajectory must attain the value, as well as the value be right.
    values = [float(value), nested.nested_value(program, x, u)]
    if reference.status != "solved":
        error = abs(values[0] - values[1]) / value_scale(program, values[1], x, u)
        verdict = Verdict.BORDERLINE if reference.status == "infeasible" else Verdict.UNCHECKED
        return replace(result, value_error=error, verdict=verdict if error <= accuracy.value else Verdict.WRONG)

    scale = value_scale(program, reference.value, *reference.plan)
    result = replace(
        result,
        value_error=float(np.abs(np.subtract(values, reference.value)).max() / scale),
        u0_error=float((np.abs(u[0] - reference.u0) / _input_range(program, reference)).max()),
    )
    if not result.value_error <= accuracy.value:
        return result
    if result.u0_error <= accuracy.u0:
        return replace(result, verdict=Verdict.MATCH)
    # The value is flat at its minimum, so that telling two first inputs apart takes a far finer threshold.
    if regret(instance, u[0], reference) <= 1e-2 * accuracy.u0**2 * scale:
        return replace(result, verdict=Verdict.ARBITRATED)
    return result


def regret(instance: Instance, u0: np.ndarray, reference: Reference) -> float:
    """How much more the reference's value is with `u0` pinned than with its own first input. NaN if either fails."""
    lower, upper = _first_bounds(instance)
    ours, theirs = (references.solve(instance.replace(u0=one.clip(lower, upper))) for one in (u0, reference.u0))
    return ours.value - (theirs.value if theirs.status == "solved" else reference.value)


def value_scale(program: Program, value: float, x: np.ndarray, u: np.ndarray) -> float:
    """`abs(value)`, unless its terms cancel or are all near zero, when no solver could be held to it."""
    magnitude = program.tree.horizon * Units.at(program, nested.join(x, u)).cost
    return max(abs(value), 1e-2 * magnitude, 1e-6 * Units.guess(program).cost)


def judge_refusal(status: str, reference_status: str) -> Verdict:
    """The verdict on a status other than "solved"."""
    if status not in ("infeasible", "unbounded"):
        return Verdict.UNSOLVED
    if reference_status == "failed":
        return Verdict.UNCHECKED
    return Verdict.NO_SOLUTION if status == reference_status else Verdict.WRONG


def _first_bounds(instance: Instance) -> tuple[np.ndarray, np.ndarray]:
    root = np.zeros(1, dtype=int)
    lower, upper = (
        instance.data.get("u_min", Datum(np.array(-np.inf))),
        instance.data.get("u_max", Datum(np.array(np.inf))),
    )
    return lower.at(instance.tree, root)[0], upper.at(instance.tree, root)[0]


def _input_range(program: Program, reference: Reference) -> np.ndarray:
    """The width of the first input's box, or where it has none, twice the input's scale."""
    lower, upper = _first_bounds(program.instance)
    size = nested.sizes(program, nested.join(*reference.plan))[program.first_input]
    return np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 2 * size)
