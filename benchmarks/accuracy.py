"""Holds torchspock's solutions against the CVXPY reference, across the families and the features."""

import numpy as np

import torchspock as ts
from benchmarks.harness.report import Report, Row, command_line, progress
from benchmarks.references.cache import cached_reference
from benchmarks.references.comparison import PROMISED, Comparison, Verdict, compare
from benchmarks.workloads.features import FEATURES, combination, feature_problem
from benchmarks.workloads.generators import accuracy_problems

ERRORS = {"value_error": PROMISED.value, "u0_error": PROMISED.u0, "violation": PROMISED.violation}


def errors_of(comparisons: list[Comparison], name: str) -> np.ndarray:
    errors = np.array([getattr(one, name) for one in comparisons])
    return errors[~np.isnan(errors)]


def summary(group: str, comparisons: list[Comparison], iterations: list[int]) -> Row:
    return {
        "problems": group,
        "count": len(comparisons),
        **{verdict.value: sum(one.verdict == verdict for one in comparisons) for verdict in Verdict},
        **{f"worst {name.replace('_', ' ')}": max(errors_of(comparisons, name), default=None) for name in ERRORS},
        "median iterations": float(np.median(iterations)),
        "most iterations": max(iterations),
    }


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--directions", default="newton", choices=("newton", "anderson", "none"), help="the method")
    parser.add_argument("--count", type=int, default=200, help="problems from the families")
    parser.add_argument("--features", nargs="*", choices=FEATURES, default=FEATURES, metavar="NAME", help="each alone")
    parser.add_argument("--combinations", type=int, default=40, help="random combinations of features")
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds for each of our solves")
    arguments = parser.parse_args()
    settings = ts.Settings(directions=arguments.directions, time_limit=arguments.time_limit, on_failure="ignore")
    groups = {
        "families": accuracy_problems(arguments.count),
        "features": [feature_problem(name) for name in arguments.features],
        "combinations": [combination(seed) for seed in range(arguments.combinations)],
    }
    report = Report("accuracy", arguments, variant="" if arguments.directions == "newton" else arguments.directions)
    report.text(
        f'"{arguments.directions}" at its default tolerance, with {arguments.time_limit:g} s a problem. A match has '
        f"the value to {PROMISED.value:g} relative, `u0` to {PROMISED.u0:g} of the input's range and the constraints "
        f'to {PROMISED.violation:g} of their scale. "No solution" is infeasible or unbounded for both. "Arbitrated" '
        "differs in `u0` alone, and the reference finds our first input no worse than its own."
    )
    summaries, exceptions, compared = [], [], []
    for group, instances in groups.items():
        comparisons, iterations = [], []
        for instance in progress(instances, group):
            solution = instance.solve(settings, arguments.device)
            result = compare(instance, solution, cached_reference(instance, arguments.out))
            report.require(result.passed, f"{instance.name}: {result.verdict}")
            if result.verdict not in (Verdict.MATCH, Verdict.NO_SOLUTION):
                exceptions.append({"problem": instance.name, **result.row()})
            comparisons.append(result)
            iterations.append(int(solution.iterations))
        if instances:
            summaries.append(summary(group, comparisons, iterations))
        compared += comparisons
    report.table("Verdicts", summaries)
    report.table("Problems that are not plain matches", exceptions)
    for axes, (name, allowed) in zip(report.axes(len(ERRORS)), ERRORS.items(), strict=True):
        axes.hist(np.log10(errors_of(compared, name).clip(1e-16, 1e3)), bins=30)
        axes.axvline(np.log10(allowed), color="red", label="promised")
        axes.set(xlabel=f"log10 of the {name.replace('_', ' ')}", ylabel="problems")
    report.finish()


if __name__ == "__main__":
    main()
