"""Solutions against the independent CVXPY reference."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import torch
from torchspock.model.constraints import Constraint

import torchspock as ts
from benchmarks.references import reference
from benchmarks.references.comparison import PROMISED, Accuracy, compare
from benchmarks.workloads.features import FEATURES, PENALTIES, RISKS, combination, feature_problem
from benchmarks.workloads.generators import accuracy_problem
from benchmarks.workloads.instance import term
from torchspock.model.fields import Field, Home
from torchspock.model.risks import WEIGHT, SeparableRisk

REPORTING = ts.Settings(on_failure="ignore")


@cache
def feature_and_reference(feature):
    instance = feature_problem(feature)
    return instance, reference.solve(instance)


def assert_right(instance, solution, expected=None, accuracy=PROMISED):
    result = compare(instance, solution, expected, accuracy=accuracy)
    assert result.passed, f"{instance.name}: {result}"


# A stride of 13 meets every family at two or more levels, on its own tree and on irregular ones.
@pytest.mark.parametrize("seed", range(0, 200, 13))
def test_families(seed):
    instance = accuracy_problem(seed)
    assert_right(instance, instance.solve(REPORTING))


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature(feature):
    instance, expected = feature_and_reference(feature)
    assert_right(instance, instance.solve(), expected)


@pytest.mark.parametrize("seed", range(len(RISKS)))
def test_combinations(seed):
    instance = combination(seed)
    assert_right(instance, instance.solve(REPORTING))


@pytest.mark.parametrize(
    ("directions", "feature"),
    [("anderson", feature) for feature in FEATURES]
    + [("none", feature) for feature in ("Expectation", "AVaR", "input_box", "Ball/input", "L1")],
)
def test_first_order_directions_in_a_batch(directions, feature):
    tol = 1e-4
    instance, expected = feature_and_reference(feature)
    batch = instance.replace(x0=np.outer([1.0, 0.99], instance.x0))
    found = batch.solve(ts.Settings(directions=directions, tol=tol, max_iterations=5000))
    # The value is flat at its minimum, so it bounds the inputs' error only by its square root.
    assert_right(instance, found[0], expected, Accuracy(value=10 * tol, u0=tol**0.5, violation=10 * tol))
    torch.testing.assert_close(found.value, batch.solve().value, rtol=10 * tol, atol=0)


@pytest.mark.parametrize("feature", [*RISKS, *PENALTIES])
def test_the_returned_inputs_evaluate_to_the_value(feature):
    instance = feature_problem(feature, "input_box", "references", seed=1)
    problem, x0 = instance.problem(), torch.tensor(instance.starts(3))
    found = ts.solve(problem, x0)
    torch.testing.assert_close(ts.evaluate(problem, x0, found.u), found.value, rtol=PROMISED.value, atol=0)


@dataclass(frozen=True, eq=False)
class Contamination(SeparableRisk):
    """A `share` of the probability may go anywhere."""

    share: float

    def fields(self):
        return {"share": WEIGHT}

    def describe(self, siblings, data):
        return siblings.risk_set(data["share"], [siblings.rows(ts.Nonnegative(1), (siblings.p, 1.0))], [0.0])


@dataclass(frozen=True, eq=False)
class InputBudget(Constraint):
    """The inputs of a node sum to at most `total`."""

    total: float

    def fields(self):
        return {"total": Field((), Home.INPUTS)}

    def add_to(self, builder, data):
        inputs = builder.select(builder.columns.inputs, data["total"].nodes)
        builder.add_bounds(inputs.holding(inputs.values.sum(1, keepdim=True)), None, data["total"].dense()[:, None])


def assert_new_term_is_right(instance, number, new_argument, equivalent):
    """`new_argument(number)` goes to torchspock, and `equivalent(number)`, of built-in terms, to the reference."""
    leaf = torch.tensor(number, dtype=torch.float64, requires_grad=True)
    found = ts.solve(instance.problem().replace(**new_argument(leaf)), instance.x0)
    assert_right(equivalent(number), found)
    step = 1e-3
    above, below = (reference.solve(equivalent(number + change)).value for change in (step, -step))
    assert abs(above - below) > 1e-5, "the term must matter"
    assert torch.autograd.grad(found.value, leaf)[0].item() == pytest.approx((above - below) / (2 * step), rel=1e-3)


def test_a_new_risk_is_one_class():
    instance = feature_problem("input_box")
    assert_new_term_is_right(
        instance,
        0.3,
        lambda share: {"risk": Contamination(share)},
        lambda share: instance.replace(risk=term("MeanAVaR", level=0.0, weight=share)),
    )


def test_a_new_constraint_is_one_class():
    instance = feature_problem("MeanAVaR")
    ones = np.ones((1, instance.nu))
    assert_new_term_is_right(
        instance,
        -0.2,
        lambda total: {"constraints": [InputBudget(total)]},
        lambda total: instance.replace(constraints=(term("Polyhedron", G_u=ones, upper=total),)),
    )
