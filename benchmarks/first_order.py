"""The operator calls of "anderson", the paper's own method, and what preconditioning and acceleration contribute."""

import argparse
from typing import Any

import numpy as np

import torchspock as ts
from benchmarks.harness.report import Report, Row, command_line, plot_bars, positive, progress, yes_or_no
from benchmarks.harness.timing import timed
from benchmarks.references.cache import cached_reference
from benchmarks.workloads import families
from benchmarks.workloads.generators import random_shape
from benchmarks.workloads.instance import Instance

RANDOM_TOLERANCE, REQUIRED_SHARE = 1e-3, 0.9
SERVER_TOLERANCE = 1e-5
AUTHORS_CALLS = 571
"""The calls of L that the Julia code of the first SPOCK paper recorded on `server(6, 5)` at that tolerance."""
VARIANTS: dict[str, dict[str, Any]] = {
    "anderson": {"directions": "anderson"},
    "anderson, memory 3": {"directions": "anderson", "memory": 3},
    "anderson, memory 20": {"directions": "anderson", "memory": 20},
    "anderson, not preconditioned": {"directions": "anderson", "precondition": False},
    "none": {"directions": "none"},
    "none, not preconditioned": {"directions": "none", "precondition": False},
}


def attempt(instance: Instance, variant: str, tol: float, calls: int, arguments: argparse.Namespace) -> Row:
    """One solve, which succeeds if it takes at most `calls` and its value is right to ten times `tol`."""
    settings = ts.Settings(tol=tol, max_iterations=calls, on_failure="ignore", **VARIANTS[variant])
    found, seconds = timed(lambda: instance.solve(settings, arguments.device))
    error = abs(float(found.value) / cached_reference(instance, arguments.out, polish=False).value - 1)
    succeeded = bool(found.solved) and int(found.operator_calls) <= calls and error <= 10 * tol
    return {
        "problem": instance.name,
        "variables": instance.num_variables,
        "method": variant,
        "status": ts.Status(int(found.status)).name,
        "calls": int(found.operator_calls),
        "seconds": seconds,
        "value error": error,
        "succeeded": yes_or_no(succeeded),
    }


def successful_calls(rows: list[Row]) -> list[int]:
    return sorted(row["calls"] for row in rows if row["succeeded"] == "yes")


def ablation_row(variant: str, server: Row, randoms: list[Row]) -> Row:
    calls = successful_calls(randoms)
    return {
        "method": variant,
        "server calls": server["calls"],
        "server succeeded": server["succeeded"],
        "server value error": server["value error"],
        "random succeeded": f"{len(calls)} of {len(randoms)}",
        "their median calls": float(np.median(calls)) if calls else None,
    }


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--count", type=positive, default=20, help="random problems")
    parser.add_argument("--variables", type=positive, nargs=2, default=[1000, 2000], help="their range of sizes")
    parser.add_argument("--calls", type=positive, default=5000, help="operator calls allowed for each")
    parser.add_argument("--ablation-count", type=int, default=3, help="how many of them every variant solves")
    parser.add_argument("--ablation-calls", type=positive, default=2000, help="operator calls allowed in the ablation")
    arguments = parser.parse_args()
    report = Report("first_order", arguments)
    drawn = [families.random(*random_shape(seed, *arguments.variables), seed) for seed in range(arguments.count)]
    statuses = [cached_reference(one, arguments.out, polish=False).status for one in progress(drawn, "references")]
    feasible = [one for one, status in zip(drawn, statuses, strict=True) if status == "solved"]
    report.require("failed" not in statuses, "the reference failed on a problem")

    rows = [
        attempt(one, "anderson", RANDOM_TOLERANCE, arguments.calls, arguments) for one in progress(feasible, "random")
    ]
    calls = successful_calls(rows)
    report.text(
        f"Of {len(drawn)} `random` problems with {arguments.variables[0]:,} to {arguments.variables[1]:,} variables, "
        f'{len(feasible)} are feasible. At tol {RANDOM_TOLERANCE:g}, "anderson" solves {len(calls)} of those within '
        f"{arguments.calls:,} operator calls, with the value within {10 * RANDOM_TOLERANCE:.0%} of Clarabel's. The "
        f"target is {REQUIRED_SHARE:.0%}."
    )
    report.table("Random problems", rows)
    report.require(len(calls) >= REQUIRED_SHARE * len(feasible), "too few random problems are solved")

    ablation, limit, few = [], arguments.ablation_calls, feasible[: arguments.ablation_count]
    for variant in progress(VARIANTS, "ablation"):
        server = attempt(families.server(6, 5), variant, SERVER_TOLERANCE, limit, arguments)
        randoms = [attempt(one, variant, RANDOM_TOLERANCE, limit, arguments) for one in few]
        ablation.append(ablation_row(variant, server, randoms))
    report.text(
        f"The ablation has `server(6, 5)` at tol {SERVER_TOLERANCE:g}, where the authors' code recorded "
        f"{AUTHORS_CALLS} calls, and the first {len(few)} feasible random problems. Success is a solve within "
        f"{limit:,} calls whose value is right to ten times the tolerance. Default memory: {ts.Settings().memory}."
    )
    report.table("Ablation", ablation)
    is_ahead = ablation[0]["server succeeded"] == "yes" and ablation[0]["server calls"] < AUTHORS_CALLS
    report.require(is_ahead, f"server(6, 5) is not solved in under {AUTHORS_CALLS} calls")

    left, right = report.axes(2)
    left.step([0, *calls], np.arange(len(calls) + 1) / max(len(rows), 1), where="post")
    left.set(xlabel="operator calls", ylabel="share of the feasible random problems solved", ylim=(0, 1.02))
    plot_bars(right, ablation, "method", ["server calls"], "calls on server(6, 5), until solved or stopped")
    right.axvline(AUTHORS_CALLS, color="red", label="the authors' record")
    report.finish()


if __name__ == "__main__":
    main()
