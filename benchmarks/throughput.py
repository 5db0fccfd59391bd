"""Samples a second against the size of the batch, and the flop rate on large dense problems."""

import argparse
from collections.abc import Callable
from functools import partial

from benchmarks.harness.contenders import CONTENDERS, PEER_TOLERANCE, Task, Torchspock
from benchmarks.harness.flops import gemm_rate, product_flops
from benchmarks.harness.report import Report, Row, command_line, plot_lines, positive, progress
from benchmarks.harness.timing import race
from benchmarks.references.verification import OK, verify
from benchmarks.workloads import families
from benchmarks.workloads.instance import Instance

DENSE: dict[str, Callable[[], Instance]] = {
    "small": partial(families.random, 10, 3, 2, 8),
    "large": partial(families.random, 30, 4, 2, 10),
    "largest": families.largest_random,
}


def batch_rows(arguments: argparse.Namespace) -> list[Row]:
    instance, rows, rates = families.drone(), [], dict.fromkeys(arguments.solvers, float("inf"))
    for batch in progress(sorted(arguments.batches), "batches"):
        starts, task = instance.starts(batch), Task(instance, batch, backward=True, device=arguments.device)
        names = [name for name, rate in rates.items() if name == "newton" or batch / rate <= arguments.time_limit]
        calls = {name: partial(CONTENDERS[name](task), starts) for name in names}
        answers, seconds = race(calls, arguments.repeats, arguments.budget)
        for name, check in verify(instance, starts, answers).items():
            rates[name] = batch / seconds[name]
            rows.append(
                {
                    "batch": batch,
                    "solver": name,
                    "seconds": seconds[name],
                    "samples a second": rates[name],
                    "check": check,
                }
            )
    return rows


def flop_row(instance: Instance, peak: float, arguments: argparse.Namespace) -> Row:
    starts = instance.x0[None]
    call = partial(Torchspock(Task(instance, device=arguments.device)), starts)
    answers, seconds = race({"newton": call}, arguments.repeats, arguments.budget)
    flops = product_flops(call)
    return {
        "problem": instance.name,
        "variables": instance.num_variables,
        "seconds": seconds["newton"],
        "Gflop": flops / 1e9,
        "Gflop/s": flops / seconds["newton"] / 1e9,
        "share of GEMM": f"{flops / seconds['newton'] / peak:.1%}",
        "check": verify(instance, starts, answers)["newton"],
    }


def main() -> None:
    parser = command_line(__doc__, timing=True)
    solvers = ["newton", "Moreau", "cvxpylayers"]
    parser.add_argument("--solvers", nargs="+", choices=[*solvers, "anderson"], default=solvers, help="who takes part")
    parser.add_argument("--batches", type=positive, nargs="+", default=[4**k for k in range(7)], help="their sizes")
    parser.add_argument("--time-limit", type=float, default=15.0, help="the longest expected call of a peer, seconds")
    parser.add_argument("--dense", nargs="*", choices=DENSE, default=["large", "largest"], help="for the flop rate")
    parser.add_argument("--gemm", type=positive, default=2048, help="the size of the matrices that set the peak rate")
    parser.set_defaults(repeats=5, budget=3.0)
    arguments = parser.parse_args()
    report = Report("throughput", arguments)
    report.text(
        f"`drone`, forward and backward. Medians of up to {arguments.repeats} calls, for up to {arguments.budget:g} s "
        f"a solver, without set-up. The peers have a tolerance of {PEER_TOLERANCE:g}, and one is left out of a batch "
        f"that would take it over {arguments.time_limit:g} s at its last rate."
    )
    rows = batch_rows(arguments)
    report.table("Throughput", rows)
    peak = gemm_rate(arguments.gemm, arguments.device)
    report.text(
        f"A float64 GEMM of size {arguments.gemm} runs at {peak / 1e9:.3g} Gflop/s. The flops below are those of the "
        "matrix products in one forward solve, 2mnk each, counted by PyTorch's `FlopCounterMode` in a separate call. "
        "Cholesky factors, triangular solves and elementwise work are not counted, but the time is the whole solve's. "
        "These answers are checked to be feasible and to attain their values."
    )
    dense = [flop_row(DENSE[name](), peak, arguments) for name in progress(arguments.dense, "dense")]
    report.table("Flop rate", dense)
    for row in [*(row for row in rows if row["solver"] in ("newton", "anderson")), *dense]:
        report.require(row["check"] == OK, f"{row.get('problem') or row['batch']}: {row['check']}")
    plot_lines(report.axes()[0], [row for row in rows if row["check"] == OK], "batch", "samples a second", "solver")
    report.finish()


if __name__ == "__main__":
    main()
