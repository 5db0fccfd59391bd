"""The answer to a clean problem, one whose numbers are of order 1: by HiGHS if it is linear, and else by Clarabel."""

import cvxpy as cp
import numpy as np

from benchmarks.references import nested, reference
from benchmarks.references.conic_model import ConicModel, Units
from benchmarks.references.program import Program
from benchmarks.references.reference import Reference
from benchmarks.workloads.instance import Instance

LEAST_VALUE = 0.1
"""The size of a value whose terms all vanish, as at rest. The nearest limits of a clean problem are about as far."""
_POLYHEDRAL_RISKS = ("Expectation", "WorstCase", "AVaR", "MeanAVaR", "TotalVariation")
_HIGHS = {
    **dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), 1e-9),
    "small_matrix_value": 1e-12,
    "threads": 1,
}


def solve(instance: Instance) -> Reference:
    """Solves one unbatched instance. It has "failed" unless its plan is feasible and attains its value."""
    program = Program(instance)
    units = Units(np.ones(instance.num_variables), 1.0)
    model, status = ConicModel(program, units), None
    for options in [_HIGHS] if is_linear(program) else reference.ATTEMPTS:
        status = _run(model, options)
        if status in reference.SOLVED and _is_sound(answer := reference.answer_of(model), program):
            return answer
        if status in cp.settings.INF_OR_UNB:
            break
    # An unbounded direction proves nothing without a feasible point, so the constraints alone decide.
    bare = _run(ConicModel(program, units, costs=False), _HIGHS if is_linear(program) else {})
    if bare == cp.INFEASIBLE:
        return Reference("infeasible")
    is_unbounded = bare == cp.OPTIMAL and status in (cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED)
    return Reference("unbounded" if is_unbounded else "failed")


def is_linear(program: Program) -> bool:
    return (
        program.instance.risk.kind in _POLYHEDRAL_RISKS
        and not any(cost.squared for cost in program.costs)
        and all(one.cone in ("Zero", "Nonnegative") for one in program.constraints)
    )


def violation(program: Program, x: np.ndarray, u: np.ndarray) -> float:
    """The largest violation of a row, over the largest of its own terms, with each variable counted as at least 1."""
    return nested.violation(program, x, u, size=np.abs(nested.join(x, u)).clip(1))


def value_size(program: Program, value: float, x: np.ndarray, u: np.ndarray) -> float:
    """What an error in the value is held against: the value, or the expected size of its terms if they cancel."""
    terms = nested.node_costs(program, nested.join(x, u), absolute=True) @ program.probabilities
    return max(abs(value), float(terms), LEAST_VALUE)


def _run(model: ConicModel, options: dict[str, float]) -> str | None:
    if options is not _HIGHS:
        return reference.run_clarabel(model, (options,))
    try:
        model.problem.solve(cp.HIGHS, **options)
    except cp.SolverError:
        return None
    return model.problem.status


def _is_sound(answer: Reference, program: Program) -> bool:
    """Whether the answer's own errors are a tenth of those that it is used to detect."""
    x, u = answer.plan
    error = abs(nested.nested_value(program, x, u) - answer.value) / value_size(program, answer.value, x, u)
    return error <= 1e-6 and violation(program, x, u) <= 1e-7
