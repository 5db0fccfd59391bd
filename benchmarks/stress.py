"""Solves and differentiates data as an untrained network would emit it, and checks the outcomes with Clarabel."""

import argparse
import math
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import starmap
from multiprocessing import get_context

import numpy as np
import torch

import torchspock as ts
from benchmarks.harness.report import Report, Row, command_line, plot_bars, positive, progress
from benchmarks.harness.timing import timed
from benchmarks.references import reference
from benchmarks.references.cache import cached_reference
from benchmarks.references.comparison import PROMISED, Comparison, Verdict, compare
from benchmarks.workloads.instance import Instance
from benchmarks.workloads.stress_batches import stress_batch

REQUIRED_SHARE = 0.999


def both_passes(batch: Instance, settings: ts.Settings, device: str) -> tuple[ts.Solution, Counter[str]]:
    """Differentiates every output by `x0` and all batched data, and counts the samples with something amiss."""
    arrays = {path: datum.array for path, datum in batch.paths().items() if datum.batched}
    leaves = {path: torch.tensor(array, device=device, requires_grad=True) for path, array in arrays.items()}
    x0 = torch.tensor(batch.x0, device=device, requires_grad=True)
    found = ts.solve(batch.problem(device, leaves), x0, settings=settings)
    loss = found.value.sum() + found.u0.sum() + found.x.mean(1).sum() + found.u.mean(1).sum()
    gradients = torch.cat([one.reshape(len(x0), -1) for one in torch.autograd.grad(loss, [x0, *leaves.values()])], 1)
    outputs = (found.value, found.x, found.u, found.risk_weights, found.residual, gradients)
    is_finite = torch.stack([one.reshape(len(x0), -1).isfinite().all(1) for one in outputs]).all(0)
    has_gradient = (gradients != 0).any(1)
    faults = {
        "not finite": ~is_finite,
        "solved, without a gradient": found.solved & ~has_gradient,
        "unsolved, with a gradient": ~found.solved & has_gradient,
    }
    return found.detach(), Counter({name: int(holds.sum()) for name, holds in faults.items()})


def judge_unsolved(batch: Instance, status: np.ndarray) -> tuple[Counter[str], list[int]]:
    """Counts the unsolved samples by what Clarabel makes of them, and lists those that may be feasible."""
    unsolved = np.flatnonzero(status != ts.Status.SOLVED)
    counts, missed = Counter(), []
    # The samples of a batch share their constraints, so one model serves them all.
    for index, verdict in zip(unsolved, reference.feasibility(batch.sample(0), batch.x0[unsolved]), strict=True):
        is_refused = status[index] == ts.Status.INFEASIBLE
        if verdict == "infeasible" or (verdict == "undecided" and is_refused):
            counts["infeasible"] += 1
            counts["infeasible, without our certificate"] += int(not is_refused)
            counts["infeasible, by our certificate alone"] += verdict == "undecided"
        else:
            counts["feasible but unsolved"] += 1
            counts["wrongly called infeasible"] += int(is_refused)
            missed.append(int(index))
    return counts, missed


def check_sample(sample: Instance, solution: ts.Solution, arguments: argparse.Namespace) -> Comparison:
    """The slow, polished reference is asked only where the quick one disagrees."""
    quick = cached_reference(sample, arguments.out, polish=False)
    result = compare(sample, solution, quick, accuracy=replace(PROMISED, u0=math.inf))
    if result.passed and not result.u0_error > PROMISED.u0:
        return result
    return compare(sample, solution, cached_reference(sample, arguments.out))


def run_batch(
    seed: int, size: int, checks: np.ndarray, arguments: argparse.Namespace
) -> tuple[Counter, Row, list[Row]]:
    """The batch's counts, its row of the report, and the rows of its checked samples that did not pass."""
    batch, settings = stress_batch(seed, size), ts.Settings(time_limit=arguments.time_limit, on_failure="ignore")
    (found, counts), seconds = timed(lambda: both_passes(batch, settings, arguments.device))
    status = found.status.cpu().numpy()
    refusals, missed = judge_unsolved(batch, status)
    counts.update(refusals)
    counts.update(f"status {ts.Status(one).name}" for one in status)
    exceptions = []
    for index in checks.tolist():
        result = check_sample(batch.sample(index), found[index], arguments)
        counts[f"checked: {result.verdict}"] += 1
        if not result.passed:
            exceptions.append({"batch": batch.name, "sample": index, **result.row()})
    row = {
        "batch": batch.name,
        "seconds": seconds,
        "most iterations": int(found.iterations.max()),
        **{name: counts[name] for name in ("infeasible", "feasible but unsolved", "solved, without a gradient")},
        "first unsolved": " ".join(map(str, missed[:3])),
    }
    return counts, row, exceptions


def run_batches(checked: int, arguments: argparse.Namespace) -> Iterator[tuple[Counter, Row, list[Row]]]:
    samples, batch = arguments.samples, arguments.batch
    chosen = np.random.default_rng(arguments.seed).choice(samples, checked, replace=False)
    jobs = [
        (arguments.seed + number, min(batch, samples - start), chosen[chosen // batch == number] - start, arguments)
        for number, start in enumerate(range(0, samples, batch))
    ]
    if arguments.workers == 1:
        yield from starmap(run_batch, progress(jobs, "batches"))
        return
    # Clarabel's share of the work uses one core, so processes fill the cores better than threads do.
    pool = ProcessPoolExecutor(arguments.workers, get_context("spawn"), torch.set_num_threads, (1,))
    try:
        for future in progress([pool.submit(run_batch, *job) for job in jobs], "batches"):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--samples", type=positive, default=100_000, help="samples in all")
    parser.add_argument("--batch", type=positive, default=250, help="samples of one structure")
    parser.add_argument("--checked", type=int, default=1000, help="random samples that Clarabel solves too")
    parser.add_argument("--seed", type=int, default=0, help="the first batch's seed")
    parser.add_argument("--time-limit", type=float, help="seconds for a batch's forward pass")
    parser.add_argument("--workers", type=positive, default=2, help="processes; several have one thread each")
    arguments = parser.parse_args()
    samples, checked = arguments.samples, min(arguments.checked, arguments.samples)
    limit = f" but for a limit of {arguments.time_limit:g} s a batch" if arguments.time_limit else ""
    report = Report("stress", arguments)
    report.text(
        f"{samples:,} samples in batches of {arguments.batch:,}, forward and backward, at the default settings"
        f"{limit}. Clarabel decides whether each unsolved sample is "
        "feasible; where it cannot, the sample counts as feasible unless we hold a certificate. It also solves "
        f"{checked:,} random samples, against which ours must have the promised accuracy. Processes: "
        f"{arguments.workers}, of one thread each if several."
    )
    totals, rows, exceptions = Counter(), [], []
    for counts, row, failed in run_batches(checked, arguments):
        totals.update(counts)
        rows.append(row)
        exceptions += failed

    solved, feasible = totals["status SOLVED"], samples - totals["infeasible"]
    report.text(f"Solved {solved:,} of {feasible:,} feasible samples: {solved / max(feasible, 1):.3%}.")
    report.require(solved >= REQUIRED_SHARE * feasible, f"fewer than {REQUIRED_SHARE:.1%} of the feasible are solved")
    for fault in ("not finite", "unsolved, with a gradient", "wrongly called infeasible", f"checked: {Verdict.WRONG}"):
        totals[fault] += 0
        report.require(totals[fault] == 0, f"{fault}: {totals[fault]}")
    report.table("Samples", [{"outcome": name, "samples": count} for name, count in sorted(totals.items())])
    report.table("Checked samples that did not pass", exceptions)
    report.table("Batches", rows)
    outcomes, times = report.axes(2)
    statuses = [{"status": one.name, "samples": totals[f"status {one.name}"]} for one in ts.Status]
    plot_bars(outcomes, statuses, "status", ["samples"], "samples")
    outcomes.set_xscale("symlog")
    times.hist([row["seconds"] for row in rows], bins=30)
    times.set(xlabel="seconds, forward and backward", ylabel="batches")
    report.finish()


if __name__ == "__main__":
    main()
