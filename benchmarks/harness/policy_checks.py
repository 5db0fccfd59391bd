"""Checks the answers to a policy's call, in which each sample is a problem of its own."""

from collections.abc import Mapping

from benchmarks.harness.contenders import Answer, Clarabel, Task
from benchmarks.references.verification import OK, verify
from benchmarks.workloads.instance import Instance
from benchmarks.workloads.policy import PolicyCall

REFERENCE = "Clarabel"


def verify_policy(nominal: Instance, call: PolicyCall, answers: Mapping[str, Answer], most: int = 4) -> dict[str, str]:
    """Return `OK` or the first fault, for each solver and for the `REFERENCE`.

    The first `most` samples pass `verify` on their own problems, beside the reference's answers. Every sample must be
    solved, with a finite gradient and a value no worse than another sound solver's.
    """
    faults = dict.fromkeys([*answers, REFERENCE], OK)
    for index in range(min(most, len(call.x0))):
        problem = call.sample(nominal, index)
        start = problem.x0[None]
        found = {name: _sample(answer, index) for name, answer in answers.items()}
        found[REFERENCE] = Clarabel(Task(problem, tol=1e-8))(start)
        for name, fault in verify(problem, start, found).items():
            if faults[name] == OK != fault:
                faults[name] = f"sample {index}: {fault}"
    sound = {name: answer for name, answer in answers.items() if faults[name] == OK}
    # With `most=0`, nothing is held against the nominal problem's costs.
    return faults | verify(nominal, call.x0, sound, most=0)


def _sample(answer: Answer, index: int) -> Answer:
    return Answer(**{name: array[[index]] for name, array in vars(answer).items() if array is not None})
