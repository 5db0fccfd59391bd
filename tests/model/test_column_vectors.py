"""A column `(n, 1)` given for a vector is a batch of scalars, with a warning unless the call has that batch."""

import numpy as np
import pytest
import torch

import torchspock as ts
from tests.model_cases import cart

pytestmark = pytest.mark.filterwarnings("error:.*batch of . scalars")
COLUMN, X0 = [[9], [1.5]], [1.0, 0.0]
TWO_INPUTS = {"B": np.eye(2), "R": np.eye(2)}


def test_the_warning_gives_both_readings_and_the_result_is_the_batch():
    with pytest.warns(UserWarning, match=r"x_max has shape \(2, 1\).*batch of 2 scalars.*one vector.*\(2,\)") as caught:
        solution = ts.RAOCPLayer(cart())(X0, x_max=COLUMN)
    assert [warning.filename for warning in caught] == [__file__]
    assert torch.equal(solution.u, ts.solve(cart(x_max=[[9, 9], [1.5, 1.5]]), X0).u)


@pytest.mark.parametrize(
    ("names", "data"),
    [
        ("x_min x_max", {"x_min": [[-9], [-2]], "x_max": COLUMN}),
        ("x_max", {"x_max": [COLUMN] * 3}),
        ("u_max", {**TWO_INPUTS, "u_max": COLUMN}),
        ("constraints.0.upper", {"constraints": [ts.Polyhedron(np.ones((3, 2)), upper=[[7], [8], [9]])]}),
        ("constraints.0.upper", {"constraints": [ts.Polyhedron(np.eye(2), upper=ts.per_event([COLUMN] * 2))]}),
        ("constraints.0.center", {"constraints": [ts.Ball(99, np.eye(2), center=COLUMN)]}),
        ("constraints.0.previous", {**TWO_INPUTS, "constraints": [ts.RateLimit(-99, 99, COLUMN)]}),
        ("penalties.0.x_weight", {"penalties": [ts.L1(COLUMN)]}),
        ("penalties.0.linear", {"penalties": [ts.SoftBox(x_max=1, linear=COLUMN)]}),
    ],
)
def test_every_column_is_named(names, data):
    problem = cart(**data)
    for call in (ts.solve, lambda *given: ts.evaluate(*given, torch.zeros(7, problem.num_inputs))):
        with pytest.warns(UserWarning) as caught:
            call(problem, X0)
        assert [str(warning.message).split()[0] for warning in caught] == names.split()


def test_a_batch_along_another_axis_is_no_excuse():
    with pytest.warns(UserWarning, match="x_max"):
        assert ts.solve(cart(x_max=COLUMN), [[X0], [X0]]).value.shape == (2, 2)


@pytest.mark.parametrize(
    ("data", "x0"),
    [
        ({"x_max": COLUMN}, [X0, X0]),
        ({"x_max": COLUMN, "risk": ts.AVaR([0.2, 0.8])}, X0),
        ({"x_max": [[7], [8], [9]]}, X0),
        ({"u_max": COLUMN}, X0),
        ({"u_max": [[1]]}, X0),
        ({"x_max": ts.per_event(COLUMN)}, X0),
        ({"x_max": ts.per_stage([[[9]] * 4] * 2)}, X0),
    ],
)
def test_a_batch_that_is_meant_gives_no_warning(data, x0):
    assert ts.solve(cart(**data), x0).solved.all()
