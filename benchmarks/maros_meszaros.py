"""Solves a folder of Maros-Meszaros QPs as problems of one stage, and checks the results with Clarabel."""

from collections import Counter
from functools import partial
from pathlib import Path

import clarabel
import numpy as np
import scipy.sparse as sp
import torch

import torchspock as ts
from benchmarks.harness.report import Report, Row, command_line, plot_bars, positive, progress
from benchmarks.harness.timing import timed
from benchmarks.references.comparison import PROMISED, Verdict, judge_refusal
from benchmarks.workloads.quadratic_programs import QuadraticProgram

REQUIRED_SHARE = 0.95
_STATUSES = {"Solved": "solved", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}


def solve_by_clarabel(program: QuadraticProgram) -> tuple[str, float, int]:
    """The status, as in `Reference`, the value and the steps, at the tightest of three tolerances that decides."""
    A, lower, upper = program.A, program.lower, program.upper
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    rows, b = np.vstack([A[equal], A[above], -A[below]]), np.concatenate([upper[equal], upper[above], -lower[below]])
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for tolerance in (1e-10, 1e-9, 1e-8):
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        solver = clarabel.DefaultSolver(
            sp.csc_matrix(np.triu(program.P)), program.q, sp.csc_matrix(rows), b, cones, settings
        )
        found = solver.solve()
        if str(found.status) in _STATUSES:
            break
    return _STATUSES.get(str(found.status), "failed"), found.obj_val, found.iterations


def judge(program: QuadraticProgram, solution: ts.Solution, their_status: str, their_value: float) -> Row:
    """The verdict and the errors. The value's is relative, or absolute for a value below 1."""
    status = ts.Status(int(solution.status)).name.lower()
    if status != "solved":
        return {"verdict": judge_refusal(status, their_status), "status": status}
    z = solution.u0.cpu().numpy()
    values = [float(solution.value), program.value(z), *([their_value] if their_status == "solved" else [])]
    error, violation = float(np.ptp(values)) / max(abs(values[-1]), 1), program.violation(z)
    verdict = {"solved": Verdict.MATCH, "failed": Verdict.UNCHECKED}.get(their_status, Verdict.WRONG)
    if not (error <= PROMISED.value and violation <= PROMISED.violation):
        verdict = Verdict.WRONG
    return {"verdict": verdict, "status": status, "value error": error, "violation": violation}


def measure(path: Path, settings: ts.Settings, device: str) -> list[Row]:
    """A row for each way to write no bound."""
    stated = QuadraticProgram.load(path)
    clean, rows = stated.with_infinities(), []
    status, value, steps = solve_by_clarabel(clean)
    for form, program in {"1e20": stated, "inf": clean}.items():
        x0 = torch.zeros(1, dtype=torch.float64, device=device)
        solution, seconds = timed(partial(ts.solve, program.problem(), x0, settings=settings))
        row = {"problem": program.name, "variables": len(program.q), "no bound": form}
        effort = {"steps": int(solution.iterations), "Clarabel's steps": steps, "seconds": seconds}
        rows.append(row | effort | judge(clean, solution, status, value))
    return rows


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("folder", type=Path, help="holds .mat files with P, q, r, A, l and u")
    parser.add_argument("--max-iterations", type=positive, help="for each problem, in place of the solver's default")
    parser.add_argument("--time-limit", type=float, help="seconds for each problem")
    arguments = parser.parse_args()
    if not (paths := sorted(arguments.folder.glob("*.mat"))):
        parser.error(f"{arguments.folder} holds no .mat file")
    settings = ts.Settings(
        max_iterations=arguments.max_iterations, time_limit=arguments.time_limit, on_failure="ignore"
    )
    report = Report("maros_meszaros", arguments)
    report.text(
        "Each problem is solved with 1e20 for no bound, as in its file, and with `inf`, which Clarabel gets too. "
        f"A match has a value within {PROMISED.value:g} of Clarabel's and of its plan's, and keeps each row to "
        f"{PROMISED.violation:g} of its terms."
    )
    rows = [row for path in progress(paths, "problems") for row in measure(path, settings, arguments.device)]
    report.table("Problems", rows)
    summary = []
    for form in ("1e20", "inf"):
        counts = Counter(row["verdict"] for row in rows if row["no bound"] == form)
        right = counts[Verdict.MATCH] + counts[Verdict.NO_SOLUTION]
        others = {str(one): counts[one] for one in (Verdict.UNSOLVED, Verdict.UNCHECKED, Verdict.WRONG)}
        summary.append({"no bound": form, "right": right, **others})
        report.require(counts[Verdict.WRONG] == 0, f"wrong with {form}: {counts[Verdict.WRONG]}")
        report.require(right >= REQUIRED_SHARE * len(paths), f"fewer than {REQUIRED_SHARE:.0%} are right with {form}")
    report.table("Verdicts", summary)
    plot_bars(report.axes()[0], rows[::2], "problem", ["steps", "Clarabel's steps"], "steps, with 1e20 for no bound")
    report.finish()


if __name__ == "__main__":
    main()
