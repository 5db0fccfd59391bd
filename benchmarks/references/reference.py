"""The answer to an instance by CVXPY and Clarabel, as accurately as they can give it.

A conic solver finds the value well, but the inputs only to about the square root of its tolerance, and it fails on
badly scaled data. So the model is solved again in the units of its first answer if they were far off, and then polished
by quadratic programs, whose minimisers Clarabel finds to its full tolerance.
"""

import warnings
from dataclasses import dataclass
from typing import Literal

import cvxpy as cp
import numpy as np

from benchmarks.references import nested
from benchmarks.references.conic_model import ConicModel, Units
from benchmarks.references.program import Program
from benchmarks.workloads.instance import Instance

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
# Clarabel aims at the first tolerances, and calls an answer inaccurate if it stalls within the reduced ones.
TOLERANCES = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11),
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-7),
}
ATTEMPTS: tuple[dict[str, float], ...] = (
    {},
    {"max_step_fraction": 0.9, "equilibrate_enable": False},
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-10},
    dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-8),
)
_ROUGH = tuple(dict.fromkeys(TOLERANCES, tolerance) for tolerance in (1e-6, 1e-4))


@dataclass(frozen=True)
class Reference:
    """`status` is "failed" when the solver could not decide. The numbers are there only when it is "solved"."""

    status: Literal["solved", "infeasible", "unbounded", "failed"]
    value: float = np.nan
    x: np.ndarray | None = None
    u: np.ndarray | None = None

    @property
    def plan(self) -> tuple[np.ndarray, np.ndarray]:
        if self.x is None or self.u is None:
            raise ValueError(f"a reference that is {self.status} has no plan")
        return self.x, self.u

    @property
    def u0(self) -> np.ndarray:
        return self.plan[1][0]


def solve(instance: Instance, *, polish: bool = True) -> Reference:
    """Solves one unbatched instance. Without `polish` it is about twice as fast, and `u0` is less exact."""
    program = Program(instance)
    model = ConicModel(program, Units.guess(program))
    status = run_clarabel(model)
    if status not in SOLVED:
        # Badly scaled costs can make a feasible problem look infeasible, so the constraints alone decide.
        bare = ConicModel(program, model.units, costs=False)
        if (status := run_clarabel(bare)) not in SOLVED:
            return Reference("infeasible" if status == cp.INFEASIBLE else "failed")
        model = ConicModel(program, Units.at(program, _point(bare)))
        status = run_clarabel(model)
    if status == cp.UNBOUNDED:
        return Reference("unbounded")

    if status in SOLVED:
        model = _rescaled(model)
        return answer_of((_polished(model) if polish else None) or model)
    # A rough answer is still a good start for polishing, but is not trusted without it.
    polished = _polished(model) if run_clarabel(model, _ROUGH) in SOLVED else None
    return answer_of(polished) if polished else Reference("failed")


def answer_of(model: ConicModel) -> Reference:
    """The value and the plan of a model that has been solved."""
    return Reference("solved", _value(model), *model.program.split(_point(model)))


def feasibility(instance: Instance, starts: np.ndarray) -> list[str]:
    """For each start, what the constraints alone are: "feasible", "infeasible" or "undecided"."""
    program, x0, verdicts = Program(instance), cp.Parameter(instance.nx), []
    model = ConicModel(program, Units.guess(program), x0=x0, costs=False)
    for x0.value in starts:
        status = run_clarabel(model)
        if status in SOLVED and nested.violation(program, *program.split(_point(model)), x0.value) <= 1e-8:
            verdicts.append("feasible")
        else:
            verdicts.append("infeasible" if status == cp.INFEASIBLE else "undecided")
    return verdicts


def _rescaled(model: ConicModel) -> ConicModel:
    units = Units.at(model.program, _point(model))
    if 1 / 30 < units.cost / model.units.cost < 30:
        return model
    # A value of zero has no unit, so do not follow it all the way down.
    rescaled = ConicModel(model.program, Units(units.z, max(units.cost, 1e-8 * model.units.cost)))
    return rescaled if run_clarabel(rescaled) in SOLVED else model


def _polished(model: ConicModel) -> ConicModel | None:
    """The last sound step of sequential quadratic programming, taken until `u0` stops moving."""
    program, first, sound = model.program, model.program.first_input, None
    for _ in range(5):
        step = ConicModel(program, model.units, tangents=model.tangents())
        if run_clarabel(step) not in SOLVED:
            break
        # A step's value is that of the tangents, and is right only if the true costs agree with it.
        x, u = program.split(_point(step))
        mismatch = abs(nested.nested_value(program, x, u) - _value(step)) / (model.units.cost * program.tree.horizon)
        if mismatch <= 1e-7 and nested.violation(program, x, u) <= 1e-7:
            sound = step
            if np.abs((_point(step) - _point(model)) / model.units.z)[first].max() < 1e-5:
                break
        model = step
    return sound


def run_clarabel(model: ConicModel, attempts: tuple[dict[str, float], ...] = ATTEMPTS) -> str | None:
    """CVXPY's status after the first of `attempts` that decides, or `None`."""
    for changes in attempts:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                model.problem.solve(cp.CLARABEL, warm_start=False, max_threads=1, **{**TOLERANCES, **changes})
        except cp.SolverError:
            continue
        if model.problem.status in (*SOLVED, cp.INFEASIBLE, cp.UNBOUNDED):
            return model.problem.status
    return None


def _point(model: ConicModel) -> np.ndarray:
    return model.z.value * model.units.z


def _value(model: ConicModel) -> float:
    return float(np.asarray(model.risk.value)) * model.units.cost
