"""The nested risk of given inputs, against sums worked out by hand."""

import numpy as np
import pytest
import torch

from tests.model_cases import INF, IRREGULAR, NAN, cart, conic_avar, gram, randn, tensor
from torchspock.evaluation import evaluate, evaluate_risk
from torchspock.model.data import per_event, per_node, per_stage
from torchspock.model.problem import Problem
from torchspock.model.risks import AVaR, ChiSquared, EVaR, Expectation, MeanAVaR, TotalVariation, WorstCase
from torchspock.model.terms.penalties import L1, RatePenalty, SoftBox
from torchspock.model.tree import ScenarioTree


def test_every_term_of_one_step():
    data = {"Q": [[2]], "R": [[3]], "S": [[1]], "q": [5], "r": [7], "Q_N": [[11]], "q_N": [13]}
    penalties = [L1(17, 19), SoftBox(x_max=1, u_min=5, quadratic=2, linear=3), RatePenalty(23, [1])]
    problem = Problem(
        ScenarioTree.from_branching([1]), A=[[2]], B=[[1]], c=[-1], x_ref=[1], u_ref=[-1], penalties=penalties, **data
    )
    # x goes from 3 to 9 under u = 4.
    stage, terminal = 2 * 4 + 3 * 25 + 2 * 5 * 2 + 5 * 3 + 7 * 4, 11 * 64 + 13 * 9
    penalty = 17 * 9 + 19 * 4 + (2 * 64 + 3 * 8) + (2 + 3) + 23 * 9
    assert evaluate(problem, [3], [[4]]) == stage + terminal + penalty


@pytest.mark.parametrize(
    ("risk", "expected"),
    [(Expectation(), 0.6), (WorstCase(), 2), (AVaR(0.6), 1), (AVaR(per_stage([1, 0])), 1.3), (AVaR([1, 0]), [0.6, 2])],
)
def test_the_risk_is_nested(risk, expected):
    problem = Problem(ScenarioTree.iid([0.7, 0.3], 2), A=[[1]], B=[[0]], q=per_event([[0], [1]]), risk=risk)
    np.testing.assert_allclose(evaluate(problem, [1], np.zeros((3, 1))), expected)


@pytest.mark.parametrize("risk", [AVaR, TotalVariation, ChiSquared, EVaR, lambda level: MeanAVaR(level, 0.5)])
def test_against_a_recursion_over_single_nodes(risk):
    torch.manual_seed(0)
    A, B, Q, x0, u = randn(3, 3, 3), randn(13, 3, 2), gram(3, 3), randn(3), randn(7, 2)
    sizes = torch.rand(13, dtype=torch.float64)

    def value(node, x):
        children = (IRREGULAR.parents == node).nonzero().flatten()
        if len(children) == 0:
            return x @ x
        outcomes = [value(j, A[IRREGULAR.events[j]] @ x + B[j] @ u[node]) for j in children]
        return x @ Q[IRREGULAR.stages[node]] @ x + risk(sizes[node]).measure(outcomes, IRREGULAR.conditional[children])

    problem = Problem(
        IRREGULAR, A=per_event(A), B=per_node(B), Q=per_stage(Q), Q_N=np.eye(3), risk=risk(per_node(sizes))
    )
    torch.testing.assert_close(evaluate(problem, x0, u), value(0, x0))


def test_gradients():
    torch.manual_seed(1)

    def value(x0, u, A, logits, level, weight):
        penalties = [SoftBox(x_max=[0.1, INF], quadratic=weight), RatePenalty(weight, 0.2)]
        data = {"A": per_event(A), "probabilities": per_event(logits.softmax(0)), "penalties": penalties}
        return evaluate(cart(risk=AVaR(level), **data), x0, u)

    inputs = [randn(2, 2), randn(7, 1), randn(2, 2, 2), randn(2), tensor(0.83), tensor(2.0)]
    assert torch.autograd.gradcheck(value, [values.requires_grad_() for values in inputs], fast_mode=True)


def test_batch_axes_broadcast_and_agree_with_vmap():
    torch.manual_seed(2)
    problem, x0, u = cart(), randn(3, 1, 2).float(), randn(4, 7, 1)
    values = evaluate(problem, x0, u)
    assert values.shape == (3, 4) and values.dtype == torch.float32
    torch.testing.assert_close(values[2, 1], evaluate(problem, x0[2, 0], u[1]))
    torch.testing.assert_close(values, torch.vmap(lambda start: evaluate(problem, start, u))(x0))
    assert evaluate(problem, randn(0, 2), u[0]).shape == (0,)


def test_a_bad_sample_is_nan_and_spares_the_others():
    Q = torch.eye(2, dtype=torch.float64, requires_grad=True)
    values = evaluate(cart(Q=Q), [[1, 0], [NAN, 0]], torch.zeros(7, 1))
    values[0].backward()
    assert values.isnan().tolist() == [False, True] and Q.grad.isfinite().all()


def test_an_impossible_event_plays_no_part():
    problem = cart(risk=WorstCase(), c=per_event([[0, 0], [1e9, 0]]), probabilities=per_event([1, 0]))
    assert evaluate(problem, [1, 0], torch.zeros(7, 1)) == 4


@pytest.mark.parametrize("u", [None, np.zeros((3, 1))])
def test_inputs_of_the_wrong_shape_are_refused(u):
    with pytest.raises(ValueError, match="u must have shape .*num_nonleaf"):
        evaluate(cart(), [1, 0], u)


def test_a_conic_risk_is_solved_for():
    torch.manual_seed(3)
    level, x0, u = tensor([0.45, 0.8]).requires_grad_(), randn(2, 2).requires_grad_(), randn(7, 1)
    found, expected = (evaluate(cart(risk=risk(level)), x0, u) for risk in (conic_avar, AVaR))
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=0)
    gradients = [torch.autograd.grad(value.sum(), [level, x0]) for value in (found, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("risk", [AVaR, conic_avar])
def test_the_risk_of_outcomes(risk):
    values = evaluate_risk(risk(0.5), [[1, 2, 3, 99], [5, 5, 5, 0]], [0.5, 0.25, 0.25, 0])
    assert values.tolist() == pytest.approx([2.5, 5], abs=1e-7)
