"""How time and memory grow with the nodes, the batch and a node's number of children."""

import argparse
from functools import partial

import numpy as np

from benchmarks.harness.contenders import Task, Torchspock
from benchmarks.harness.isolation import Job, run
from benchmarks.harness.report import Report, Row, command_line, plot_bars, plot_lines, positive, progress
from benchmarks.harness.timing import race
from benchmarks.references.verification import OK, verify_by_clarabel
from benchmarks.workloads.generators import gust_fan
from benchmarks.workloads.instance import Term, term

RISKS = (term("AVaR", level=0.3), term("MeanAVaR", level=0.3, weight=0.5), term("TotalVariation", radius=0.2))


def tenfold(arguments: argparse.Namespace) -> list[Row]:
    width, horizon, batch = arguments.width, arguments.horizon, arguments.batch
    cases = {
        "base": (width, horizon, batch),
        "10 × the scenarios": (10 * width, horizon, batch),
        "10 × the horizon": (width, 10 * horizon, batch),
        "10 × the batch": (width, horizon, 10 * batch),
    }
    rows: list[Row] = []
    for name, (*shape, size) in progress(cases.items(), "tenfold"):
        job = Job(partial(gust_fan, *shape), batch=size, backward=True, device=arguments.device, repeats=3)
        outcome, instance = run(job), job.build()
        check = verify_by_clarabel(instance, job.starts(instance), outcome.answer) if outcome.answer else outcome.check
        row: Row = {"case": name, "nodes": instance.tree.num_nodes, "batch": size}
        row |= {"seconds": outcome.seconds, "MB": outcome.megabytes}
        base = rows[0] if rows else row
        growth = {"time growth": row["seconds"] / base["seconds"], "memory growth": row["MB"] / (base["MB"] or np.nan)}
        rows.append({**row, **growth, "check": check})
    return rows


def wide_node(risk: Term, children: int, arguments: argparse.Namespace) -> Row:
    instance = gust_fan(children, 2, risk)
    starts = instance.starts(arguments.wide_batch)
    solver = Torchspock(Task(instance, len(starts), backward=True, device=arguments.device))
    answers, times = race({risk.kind: partial(solver, starts)}, repeats=3, budget=2.0)
    answer, seconds = answers[risk.kind], times[risk.kind]
    assert solver.solution is not None
    steps = int(solver.solution.iterations.max())
    return {
        "risk": risk.kind,
        "children": children,
        "seconds": seconds,
        "steps": steps,
        "µs a child and step": 1e6 * seconds / children / max(steps, 1),
        "check": verify_by_clarabel(instance, starts, answer),
    }


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--width", type=positive, default=20, help="scenarios of the base case")
    parser.add_argument("--horizon", type=positive, default=10, help="stages of the base case")
    parser.add_argument("--batch", type=positive, default=64, help="samples of the base case")
    parser.add_argument("--children", type=positive, nargs="+", default=[10, 30, 100, 300, 1000, 3000], help="widths")
    parser.add_argument("--wide-batch", type=positive, default=8, help="samples for each number of children")
    arguments = parser.parse_args()
    report = Report("scaling", arguments)
    report.text(
        "The drone on trees that branch at the root, forward and backward, at the default settings. Times are medians "
        "of up to 3 calls. Memory is the peak above the imports, in a process of its own. The wide nodes have a "
        f"horizon of 2 and a batch of {arguments.wide_batch}. Each batch's first value is held against Clarabel's."
    )
    growth = tenfold(arguments)
    report.table("Ten times the size", growth)
    cases = [(risk, children) for risk in RISKS for children in arguments.children]
    wide = [wide_node(risk, children, arguments) for risk, children in progress(cases, "children")]
    report.table("Children of one node", wide)
    for row in growth + wide:
        report.require(row["check"] == OK, f"{row.get('case') or (row['risk'], row['children'])}: {row['check']}")
    left, right = report.axes(2)
    plot_bars(left, growth[1:], "case", ["time growth", "memory growth"], "times the base case")
    left.axvline(10, color="red")
    plot_lines(right, wide, "children", "seconds", "risk")
    report.finish()


if __name__ == "__main__":
    main()
