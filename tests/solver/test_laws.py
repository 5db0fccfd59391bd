"""Laws that hold for every problem, on seeded batches across the risks, terms, costs, dtypes and starts."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_map

import torchspock as ts
from benchmarks.references import clean
from benchmarks.references.comparison import PROMISED, Accuracy
from benchmarks.references.hard_checks import check_batch
from benchmarks.workloads.far_limits import TERMS, with_limits
from benchmarks.workloads.hard_batches import HardBatch, with_crumbs
from benchmarks.workloads.restating import Scales, mirrored, rescaled
from benchmarks.workloads.sketch import CONSTRAINTS, PENALTIES, RISKS, Sketch, Start

LIMITS = (1e4, 1e6, 1e10, 1e20, 1e38)
DECADES = 4
A_FEW_STEPS = 5
# A batch has a sample for each start, and then an infeasible one.
FEASIBLE, SAMPLES = np.arange(len(Start)), np.arange(len(Start) + 1)
# From rest or from the reference, children tie and bounds only just hold. That is a kink, which has no one gradient.
SMOOTH_STARTS, TIED_STARTS = (Start.ANYWHERE, Start.ON_A_BOUND), (Start.AT_REST, Start.AT_THE_REFERENCE)


def in_turn(options, turn):
    return options[turn % len(options)]


@dataclass(frozen=True)
class Case:
    number: int
    risk: str
    linear: bool
    constraint: str | None
    penalty: str | None
    dtype: torch.dtype
    compute_dtype: torch.dtype

    @classmethod
    def numbered(cls, number):
        """The risks come round three times: with each kind of cost in float64, and then in float32."""
        lap = number // 8
        return cls(
            number,
            risk=in_turn((*RISKS, "ConicRisk"), number),
            linear=(number + lap) % 2 == 0,
            constraint=in_turn((None, *CONSTRAINTS), number),
            penalty=in_turn((*PENALTIES, None, None), number),
            dtype=in_turn((torch.float64, torch.float32), number // 3),
            compute_dtype=torch.float32 if lap == 2 else torch.float64,
        )

    def __str__(self):
        dtypes = f"{self.dtype} in {self.compute_dtype}".replace("torch.", "")
        cost = "linear" if self.linear else "quadratic"
        return "-".join(map(str, (self.number, self.risk, cost, self.constraint, self.penalty, dtypes)))

    @property
    def is_single(self):
        return self.compute_dtype == torch.float32

    @property
    def accuracy(self):
        if self.is_single:
            return Accuracy(value=1e-2, u0=1e-1, violation=2e-3)
        rounding = 4 * torch.finfo(self.dtype).eps
        # An input at a bound that only just binds is found to about the square root of the tolerance.
        return Accuracy(PROMISED.value + rounding, 3e-3, PROMISED.violation + rounding)

    @cached_property
    def batch(self):
        sketch = Sketch(np.random.default_rng([7, self.number]), len(SAMPLES), self.risk, linear=self.linear)
        if self.number % 3 == 0 and self.constraint != "equality":
            sketch.make_nonnegative()
        sketch.constrain(self.constraint)
        sketch.penalise(self.penalty)
        sketch.make_infeasible(SAMPLES[-1] == SAMPLES)
        return sketch.instance

    @cached_property
    def references(self):
        found = [clean.solve(self.batch.sample(sample)) for sample in SAMPLES]
        assert [one.status for one in found] == ["solved"] * len(FEASIBLE) + ["infeasible"]
        return found

    def solve(self, batch, x0=None, **settings):
        tensors = {path: torch.tensor(datum.array, dtype=self.dtype) for path, datum in batch.paths().items()}
        x0 = torch.tensor(batch.x0, dtype=self.dtype) if x0 is None else x0
        settings = {
            "max_iterations": 200 if self.is_single else 60,
            "on_failure": "ignore",
            "compute_dtype": self.compute_dtype,
            **settings,
        }
        return ts.solve(batch.problem(tensors=tensors), x0, settings=ts.Settings(**settings))

    def assert_right(self, solution, samples=SAMPLES, scales=None):
        """`solution` has the status, value and first input of the references, and its plan attains its value."""
        batch, references = self.batch.sample(samples), [self.references[sample] for sample in samples]
        scales = scales or Scales.uniform(batch)
        results = check_batch(HardBatch(batch, batch, scales), solution, references, self.accuracy)
        faults = {place: result for place, result in enumerate(results) if not result.passed}
        assert not faults, "\n".join(map(str, faults.items()))
        for u0, reference in zip(solution.u0.numpy() / scales.u, references, strict=True):
            if reference.status == "solved":
                np.testing.assert_allclose(u0, reference.u0, rtol=0, atol=self.accuracy.u0)


CASES = [Case.numbered(number) for number in range(24)]
every_case = pytest.mark.parametrize("case", CASES, ids=str)
# A law that takes many solves gets a third of the cases, in which each risk comes once.
thirds = [pytest.mark.parametrize("case", CASES[first::3], ids=str) for first in range(3)]


@thirds[2]
def test_the_value_is_that_of_the_plan_and_the_plan_keeps_its_constraints(case):
    case.assert_right(case.solve(case.batch))


@every_case
def test_a_limit_that_does_not_bind_changes_nothing(case):
    # The terms are as many as the constraints, so they go round at another pace.
    kind, two_sided = in_turn(TERMS, case.number + case.number // 7), case.number // 7 % 2 == 1
    samples, limits = np.tile(SAMPLES, len(LIMITS)), np.repeat(LIMITS, len(SAMPLES))
    limited = case.solve(with_limits(case.batch.sample(samples), kind, limits, two_sided=two_sided))
    case.assert_right(limited, samples)
    unlimited = case.solve(with_limits(case.batch, kind, np.full(len(SAMPLES), np.inf), two_sided=two_sided))
    extra = limited.iterations - unlimited.iterations[samples]
    # In float32, rounding decides at which step a proof of infeasibility holds.
    # A SoftBox brings hidden variables and their prices, which with infinite bounds it does not have.
    assert extra[limited.solved if case.is_single else ...].max() <= A_FEW_STEPS * (2 if kind == "SoftBox" else 1)


@every_case
def test_a_change_of_units_changes_only_the_units(case):
    rng, samples = np.random.default_rng(case.number), np.tile(SAMPLES, 2)
    batch = case.batch.sample(samples)
    scales, rows = Scales.draw(batch, rng, DECADES), 10 ** rng.uniform(-DECADES, DECADES, (len(samples), 3))
    solution = case.solve(mirrored(rescaled(batch, scales, rows)))
    case.assert_right(solution, samples, Scales(-scales.x, -scales.u, scales.cost))


@every_case
def test_a_crumb_changes_the_result_by_about_as_much(case):
    crumbled = with_crumbs(case.batch, np.random.default_rng(case.number)).sample(FEASIBLE)
    case.assert_right(case.solve(crumbled), FEASIBLE)
    if case.dtype == case.compute_dtype == torch.float64:
        expected = [case.references[sample].value for sample in FEASIBLE]
        np.testing.assert_allclose(case.solve(crumbled, tol=1e-9).value, expected, rtol=1e-7, atol=1e-7)


def assert_never_worse(case, solutions):
    """The residual never rises, and the last point is right, whether or not it met its tolerance."""
    for earlier, later in pairwise(solutions):
        # A plan that ties is replaced by the centre, which is a point of its own within the tolerance.
        assert ((later.residual <= earlier.residual) | (later.solved & case.linear)).all()
    last = solutions[-1]
    assert (last.solved | (last.status == ts.Status.MAX_ITERATIONS)).all()
    case.assert_right(replace(last, status=torch.full_like(last.status, ts.Status.SOLVED)), FEASIBLE)


@thirds[0]
def test_a_tighter_tolerance_never_gives_a_worse_point(case):
    tolerances = (1e-2, 1e-3, 1e-7) if case.is_single else (1e-3, 1e-6, 1e-14)  # The last is beyond reach.
    # Each is solved alone, since another sample that needs more digits changes the back end, and so the rounding.
    alone = [[case.solve(case.batch.sample(i), tol=tol, max_iterations=40) for i in FEASIBLE] for tol in tolerances]
    assert_never_worse(
        case,
        [tree_map(lambda *parts: torch.stack(parts), *(replace(one, _iterate=()) for one in each)) for each in alone],
    )


@thirds[1]
def test_more_iterations_never_give_a_worse_point(case):
    batch = case.batch.sample(FEASIBLE)
    assert_never_worse(case, [case.solve(batch, max_iterations=limit) for limit in (1, 2, 3, 5, 8, 60)])


@every_case
def test_a_sample_gets_the_same_status_and_gradient_alone_as_in_a_batch(case):
    def outcome(batch):
        x0 = torch.tensor(batch.x0, dtype=case.dtype, requires_grad=True)
        solution = case.solve(batch, x0)
        (gradient,) = torch.autograd.grad(solution.value.sum() + solution.u0.sum(), x0)
        return solution.status, solution.gradient_failed, gradient

    # The company is of quite another size, so that anything taken over the whole batch shows.
    smooth, tied = (in_turn(starts, case.number // 2) for starts in (SMOOTH_STARTS, TIED_STARTS))
    chosen = (smooth, tied, SAMPLES[-1])
    factors = np.where(np.isin(SAMPLES, chosen), 1.0, 10.0**DECADES)
    batch = rescaled(case.batch, Scales.uniform(case.batch, factors, factors**2))
    statuses, failures, gradients = outcome(batch)
    tolerance = 2e-2 if case.is_single else 1e-4
    for sample, expected in zip(chosen, (ts.Status.SOLVED, ts.Status.SOLVED, ts.Status.INFEASIBLE), strict=True):
        status, failed, gradient = outcome(batch.sample(sample))
        assert status == statuses[sample] == expected
        assert failed == failures[sample]
        if sample != tied:
            torch.testing.assert_close(gradient, gradients[sample], rtol=tolerance, atol=tolerance)
