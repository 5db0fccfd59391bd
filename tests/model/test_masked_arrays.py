"""Masked entries are refused by name, and a masked array without any is an array."""

from collections import deque

import numpy as np
import pytest
import torch

import torchspock as ts
from tests.model_cases import cart

Tree = ts.ScenarioTree
# Each takes the function that makes its masked array.
USES = [
    ("x_max", lambda array: cart(x_max=array([9, 1.5]))),
    ("Q", lambda array: cart().replace(Q=[array([1, 0]), [0, 1]])),
    ("Q", lambda array: cart(Q=[array([1, 0]), torch.tensor([0, 1])])),
    ("c", lambda array: cart(c=[0, array([0.1])[0]])),
    ("per_event", lambda array: ts.per_event(array([[0, 1], [0, 2]]))),
    ("per_stage", lambda array: ts.per_stage(deque([array([0, 1]), [0, 2]]))),
    ("per_node", lambda array: ts.per_node([[array([0, 1])]])),
    ("upper", lambda array: ts.Polyhedron(np.eye(2), upper=array([1, 2]))),
    ("x_weight", lambda array: ts.L1(array([1, 2]))),
    ("level", lambda array: ts.AVaR(array(0.5))),
    ("outcomes", lambda array: ts.AVaR(0.5).measure(array([1, 2]))),
    ("probabilities", lambda array: ts.evaluate_risk(ts.AVaR(0.5), [1, 2], array([0.5, 0.5]))),
    ("x0", lambda array: ts.solve(cart(), array([1, 0]))),
    ("x0", lambda array: ts.RAOCPLayer(cart())([array([1, 0])])),
    ("u0", lambda array: ts.solve(cart(), [1, 0], u0=array([0.5]))),
    ("u", lambda array: ts.evaluate(cart(), [1, 0], array(np.zeros((7, 1))))),
    ("x", lambda array: ts.linearize(lambda x, u: x * u, array([1.0, 2.0]), [1.0])),
    ("probabilities", lambda array: Tree.iid(array([0.5, 0.5]), 2)),
    ("horizon", lambda array: Tree.iid([0.5, 0.5], array(2))),
    ("transition", lambda array: Tree.markov([array([0.5, 0.5]), [0, 1]], [1, 0], 2)),
    ("branching", lambda array: Tree.from_branching(array([2, 1]))),
    ("samples", lambda array: Tree.from_samples(array(np.arange(8.0).reshape(4, 2, 1)), [2, 1])),
    ("parents", lambda array: Tree(array([-1, 0]), [1, 1])),
    ("values", lambda array: Tree([-1, 0], [1, 1], values=array([0, 1]))),
]


def first_masked(values):
    return np.ma.array(values, mask=np.arange(np.size(values)).reshape(np.shape(values)) == 0)


@pytest.mark.parametrize(("name", "use"), USES)
def test_masked_entries_are_refused_by_name(name, use):
    with pytest.raises(ValueError, match=rf"\b{name} has masked entries"):
        use(first_masked)
    use(lambda values: np.ma.array(values, mask=False))


def test_an_array_with_nothing_masked_gives_its_numbers():
    assert cart(x_max=np.ma.masked_invalid([9, 1.5])).x_max.tolist() == [9, 1.5]
    assert Tree.iid(np.ma.array([0.7, 0.3]), 3) == cart().tree
