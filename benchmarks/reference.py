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

from benchmarks import nested
from benchmarks.conic_model import ConicModel, Units
from benchmarks.instance import Instance
from benchmarks.program import Program

_SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
# Clarabel aims at the first tolerances, and calls an answer inaccurate if it stalls within the reduced ones.
_TOLERANCES = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11),
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-7),
}
_RETRIES = (
    {},
    {"max_step_fraction": 0.9, "equilibrate_enable": False},
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-10},
    dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-8),
    dict.fromkeys(_TOLERANCES, 1e-6),
)


@dataclass(frozen=True)
class Reference:
    """`status` is "failed" when Clarabel could not decide. The numbers are there only when it is "solved"."""

    status: Literal["solved", "infeasible", "unbounded", "failed"]
    value: float = np.nan
    x: np.ndarray | None = None
    u: np.ndarray | None = None

    @property
    def u0(self) -> np.ndarray | None:
        return None if self.u is None else self.u[0]


def solve(instance: Instance, *, polish: bool = True) -> Reference:
    """Solves one unbatched instance. Without `polish` it is about twice as fast, and `u0` is good to about 1e-4."""
    program = Program(instance)
    model = ConicModel(program, Units.guess(program))
    status = _run(model)
    if status not in _SOLVED:
        # Badly scaled costs can make a feasible problem look infeasible, so the constraints alone decide.
        bare = ConicModel(program, model.units, costs=False)
        if _run(bare) == cp.INFEASIBLE:
            return Reference("infeasible")
        if bare.problem.status not in _SOLVED:
            return Reference("failed")
        model = ConicModel(program, Units.at(program, _point(bare)))
        status = _run(model)
        if status not in _SOLVED:
            return Reference("unbounded" if status == cp.UNBOUNDED else "failed")

    units = Units.at(program, _point(model))
    if not 1 / 30 < units.cost / model.units.cost < 30:
        # A value of zero has no unit, so do not follow it all the way down.
        rescaled = ConicModel(program, Units(units.z, max(units.cost, 1e-8 * model.units.cost)))
        model = rescaled if _run(rescaled) in _SOLVED else model
    if polish:
        model = _polished(model)
    return Reference("solved", _value(model), *program.split(_point(model)))


def _polished(model: ConicModel) -> ConicModel:
    """Takes steps of sequential quadratic programming, for as long as they do no harm and `u0` still moves."""
    program, first = model.program, model.program.first_input
    for _ in range(3):
        step = ConicModel(program, model.units, tangents=model.tangents())
        if _run(step) not in _SOLVED:
            break
        trajectory = program.split(_point(step))
        # A step's value is that of the tangents, and is right only if the true costs agree with it.
        mismatch = abs(nested.nested_value(program, *trajectory) - _value(step))
        if (
            not mismatch <= 1e-7 * model.units.cost * program.tree.horizon
            or nested.violation(program, *trajectory) > 1e-7
        ):
            break
        model, moved = step, np.abs(step.z.value[first] - model.z.value[first]).max()
        if moved < 1e-5:
            break
    return model


def _run(model: ConicModel) -> str | None:
    for changes in _RETRIES:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                model.problem.solve(cp.CLARABEL, warm_start=False, max_threads=1, **{**_TOLERANCES, **changes})
        except cp.SolverError:
            continue
        if model.problem.status in (*_SOLVED, cp.INFEASIBLE, cp.UNBOUNDED):
            return model.problem.status
    return None


def _point(model: ConicModel) -> np.ndarray:
    return model.z.value * model.units.z


def _value(model: ConicModel) -> float:
    return float(model.risk.value) * model.units.cost
