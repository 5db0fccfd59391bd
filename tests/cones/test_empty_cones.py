"""A linear cone with no rows acts as if it were absent."""

import numpy as np
import pytest
import torch

import torchspock as ts
from tests.model_cases import cart
from tests.solver_cases import STARTS, leaf
from torchspock.model.cone_lists import cone_runs

EMPTY = [ts.Zero(0), ts.Nonnegative(0)]


def assert_identical(problem, expected):
    def plan_and_gradient(chosen):
        x0 = leaf(STARTS[:2])
        solution = ts.solve(chosen, x0)
        return solution.u, torch.autograd.grad(solution.u.sum(), x0)

    torch.testing.assert_close(plan_and_gradient(problem), plan_and_gradient(expected), rtol=0, atol=0)


def test_an_empty_cone_does_not_part_a_run():
    cones = [ts.Zero(0), ts.Nonnegative(1), ts.Zero(0), ts.Nonnegative(2), ts.SecondOrder(2), *EMPTY, ts.SecondOrder(2)]
    assert cone_runs(cones) == [(ts.Nonnegative(3), slice(0, 3)), (ts.SecondOrder(2), slice(3, 7))]


def test_a_constraint_is_the_same_with_empty_cones():
    def limited(cones):
        return cart(constraints=[ts.ConicConstraint(cones, G_u=[[0], [1]], h=[0.3, 0])])

    assert_identical(limited([*EMPTY, ts.SecondOrder(2), *EMPTY]), limited([ts.SecondOrder(2)]))
    assert_identical(cart(constraints=[ts.ConicConstraint(EMPTY, np.zeros((0, 2)))]), cart())


def test_a_risk_is_the_same_with_empty_cones():
    def averse(extra):
        return cart(risk=ts.ConicRisk(lambda p: (torch.eye(len(p)), None, p / 0.6, [ts.Nonnegative(len(p)), *extra])))

    assert_identical(averse(EMPTY), averse([]))


@pytest.mark.parametrize("kind, size", [(ts.Zero, -1), (ts.Nonnegative, False), (ts.Zero, 0.0), (ts.SecondOrder, 0)])
def test_other_sizes_are_still_refused(kind, size):
    with pytest.raises(ValueError, match=f"size of {kind.__name__} must be"):
        kind(size)
