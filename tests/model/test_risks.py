"""Each risk's closed form and lowered set, against its definition."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from tests.model_cases import IRREGULAR, NAN, cart, conic_avar, lowered, maximise_form, one_stage, randn, tensor
from torchspock.cones import Exponential, Nonnegative, SecondOrder
from torchspock.model.data import per_event, per_node, per_stage
from torchspock.model.problem import Problem
from torchspock.model.risks import AVaR, ChiSquared, EVaR, Expectation, MeanAVaR, TotalVariation, WorstCase
from torchspock.model.risks.conic import ConicRisk

AVERSE = [
    WorstCase(),
    *(AVaR(level) for level in (0, 0.02, 0.5, 0.95, 1)),
    *(MeanAVaR(0.3, weight) for weight in (0, 0.6, 1)),
    *(TotalVariation(radius) for radius in (0, 0.15, 0.7, 3)),
    *(ChiSquared(radius) for radius in (0, 0.05, 2, 100)),
    *(EVaR(level) for level in (0, 0.05, 0.6, 0.99, 1)),
]
DISTRIBUTIONS = [[0.7, 0.3], [0.1, 0.4, 0.05, 0.25, 0.2], [0.0, 0.5, 0.3, 0.0, 0.2], [0.0, 1.0]]


def by_definition(risk, outcomes, p):
    outcomes, p = outcomes.numpy()[np.array(p) > 0], np.array(p)[np.array(p) > 0]
    mu = cp.Variable(len(p), nonneg=True)
    match risk:
        case AVaR(level) | MeanAVaR(level):
            rows = [level.item() * mu <= p]
        case TotalVariation(radius):
            rows = [cp.norm1(mu - p) / 2 <= radius.item()]
        case ChiSquared(radius):
            rows = [cp.norm((mu - p) / np.sqrt(p)) <= math.sqrt(radius)]
        case EVaR(level) if level > 0:
            rows = [cp.sum(cp.rel_entr(mu, p)) <= -math.log(level) if level < 1 else mu == p]
        case _:
            rows = []
    value = cp.Problem(cp.Maximize(outcomes @ mu), [cp.sum(mu) == 1, *rows]).solve(cp.CLARABEL)
    weight = risk.weight.item() if isinstance(risk, MeanAVaR) else 1
    return weight * value + (1 - weight) * outcomes @ p


@pytest.mark.parametrize("risk", AVERSE, ids=repr)
def test_the_closed_form_and_the_lowered_set_match_the_definition(risk):
    torch.manual_seed(0)
    for p in DISTRIBUTIONS:
        outcomes = randn(len(p)) + 9 * (tensor(p) == 0)
        expected = by_definition(risk, outcomes, p)
        assert risk.measure(outcomes, p).item() == pytest.approx(expected, abs=1e-6)
        assert maximise_form(one_stage(risk, p), outcomes) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("risk", AVERSE, ids=repr)
def test_the_start_is_balanced_and_strictly_inside(risk):
    for p in [*DISTRIBUTIONS, [1 - 1e-12, 1e-12], [0.5, 0.5, 1e-30], [0.999] + [1e-5] * 100]:
        (risk_set,) = one_stage(risk, p).risk_sets
        start, live = risk_set.start[..., 0].expand(len(p), -1), tensor(p) > 0
        mu = tensor(p) + (risk_set.shift[:, 0, :, 0] * start).sum(1)
        assert start.sum(0).abs().max() < 1e-12
        assert (mu[live] > 0).all() and (mu[~live] == 0).all() and (start[~live] == 0).all()
        for rows in risk_set.rows:
            slack = rows.offset[..., 0] + (rows.matrix[..., 0] * start[:, None]).sum(2)
            if isinstance(rows.cone, SecondOrder):
                slack = slack[:, 0] - slack[:, 1:].norm(dim=1)
            elif isinstance(rows.cone, Exponential):
                slack = slack[:, 1] * (slack[:, 2] / slack[:, 1]).log() - slack[:, 0]
            assert (slack > 0).all()


@pytest.mark.parametrize("risk", [Expectation(), *AVERSE], ids=repr)
def test_risks_are_coherent_and_between_the_mean_and_the_worst_case(risk):
    torch.manual_seed(1)
    first, second, p = randn(200, 6), randn(200, 6).round(), (3 * randn(200, 6)).softmax(-1)
    value = risk.measure(first, p)
    torch.testing.assert_close(risk.measure(1e-6 * first, p), 1e-6 * value, atol=1e-16, rtol=0)
    torch.testing.assert_close(risk.measure(first + 7, p), value + 7, atol=1e-10, rtol=0)
    assert (risk.measure(first + second, p) <= value + risk.measure(second, p) + 1e-10).all()
    assert (risk.measure(first + second.abs(), p) >= value - 1e-10).all()
    assert ((first * p).sum(-1) - 1e-10 <= value).all() and (value <= first.amax(-1) + 1e-10).all()


@pytest.mark.parametrize("kind", [AVaR, lambda level: MeanAVaR(level, level), TotalVariation, ChiSquared, EVaR])
def test_gradients_of_the_closed_forms(kind):
    torch.manual_seed(2)
    inputs = [values.requires_grad_() for values in (randn(3, 5), randn(5), tensor([0.03, 0.43, 0.9]))]
    assert torch.autograd.gradcheck(lambda costs, logits, size: kind(size).measure(costs, logits.softmax(0)), inputs)


@pytest.mark.parametrize("risk", AVERSE, ids=repr)
@pytest.mark.parametrize("costs", [[2.0, 2.0, NAN], [1.0, 3.0, NAN]])
def test_the_gradient_is_a_distribution_at_ties_and_impossible_outcomes(risk, costs):
    outcomes = tensor(costs).requires_grad_()
    risk.measure(outcomes, [0.3, 0.7, 0]).backward()
    assert outcomes.grad.sum().item() == pytest.approx(1) and outcomes.grad.min() > -1e-12 and outcomes.grad[2] == 0


def test_small_radii_add_a_multiple_of_the_standard_deviation():
    assert ChiSquared(1e-12).measure([-1, 1]).item() == pytest.approx(1e-6, rel=1e-9)
    assert EVaR(1 - 5e-13).measure([-1, 1]).item() == pytest.approx(1e-6, rel=1e-3)


@pytest.mark.parametrize(
    ("risk", "p", "message"),
    [
        (AVaR(0.5), [0.5, 0.4], "sum to 1"),
        (AVaR(0.5), [1.0], "probabilities must have shape"),
        (AVaR([0.5, 2]), None, "level must be the mass"),
        (AVaR(per_stage([0.5])), None, "no tree"),
        (conic_avar(0.5), None, "evaluate_risk"),
    ],
)
def test_measure_refuses(risk, p, message):
    with pytest.raises(ValueError, match=message):
        risk.measure([1, 2], p)


def test_a_level_belongs_to_the_parent():
    levels = torch.linspace(0, 0.6, 13, dtype=torch.float64)
    levels[IRREGULAR.num_nonleaf :] = NAN
    (risk_set,) = lowered(Problem(IRREGULAR, A=[[1]], B=[[1]], risk=AVaR(per_node(levels))), [0]).form.risk_sets
    assert risk_set.children.flatten().tolist() == list(range(1, 13))
    torch.testing.assert_close(risk_set.shift.flatten(), 1 - levels[IRREGULAR.parents[1:]])


def conic_total_variation(p):
    n = len(p)
    identity = np.eye(n)
    E, F = np.vstack([identity, -identity, np.zeros(n)]), np.vstack([-identity, -identity, np.ones(n)])
    return E, F, torch.cat([p, -p, p.new_full((1,), 0.4)]), [Nonnegative(2 * n + 1)]


def conic_entropy(p):
    n = len(p)
    E, F, b = p.new_zeros(3 * n + 1, n), p.new_zeros(3 * n + 1, n), p.new_zeros(3 * n + 1)
    F[0:-1:3], E[1::3], b[2::3], F[-1], b[-1] = torch.eye(n), -torch.eye(n), p, 1, -math.log(0.8)
    return E, F, b, [Exponential()] * n + [Nonnegative(1)]


@pytest.mark.parametrize(
    ("conic", "risk"),
    [
        (conic_avar(0.4), AVaR(0.4)),
        (ConicRisk(conic_total_variation), TotalVariation(0.2)),
        (ConicRisk(conic_entropy), EVaR(0.8)),
    ],
)
@pytest.mark.parametrize("p", DISTRIBUTIONS)
def test_a_conic_risk_equals_the_built_in_one(conic, risk, p):
    torch.manual_seed(3)
    outcomes, form = randn(len(p)) + 9 * (tensor(p) == 0), one_stage(conic, p)
    assert (form.risk_sets[0].shift.sum(1) == 0).all() and len(form.risk_sets[0].rows) <= 4
    assert maximise_form(form, outcomes) == pytest.approx(risk.measure(outcomes, p).item(), abs=1e-6)


def test_a_conic_risk_may_close_over_a_batch():
    levels, p, outcomes = tensor([0.2, 0.9]), tensor([[0.7, 0.3], [0.9, 0.1]]), tensor([0, 1])
    problem = cart(risk=conic_avar(levels), probabilities=per_event(p))
    (both,) = lowered(problem).form.risk_sets
    for k in range(2):
        (alone,) = lowered(cart(risk=conic_avar(levels[k]), probabilities=per_event(p[k]))).form.risk_sets
        torch.testing.assert_close(both.rows[0].offset[..., k], alone.rows[0].offset[..., 0])
    form = one_stage(conic_avar(levels), [0.7, 0.3])
    assert [maximise_form(form, outcomes, k) for k in range(2)] == pytest.approx([1, 1 / 3], abs=1e-6)


def test_build_is_called_once_for_a_common_distribution():
    seen = []
    lowered(cart(risk=ConicRisk(lambda p: seen.append(p) or conic_total_variation(p))))
    assert len(seen) == 1 and seen[0].dtype == torch.float64 and seen[0].tolist() == pytest.approx([0.7, 0.3])


@pytest.mark.parametrize("convert", [lambda p: p, lambda p: p.numpy(), lambda p: p.tolist()])
def test_each_family_gets_the_set_of_its_own_distribution(convert):
    risk = ConicRisk(lambda p: (np.eye(len(p)) / 2, None, convert(p), Nonnegative(len(p))))
    pairs, triples = lowered(Problem(IRREGULAR, A=[[1]], B=[[1]], risk=risk), [0]).form.risk_sets
    assert pairs.children.tolist() == [[1, 2], [8, 9], [11, 12]] and triples.children.tolist() == [[3, 4, 5]]
    torch.testing.assert_close(pairs.rows[0].offset[:, :2, 0], IRREGULAR.conditional[pairs.children] / 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: (np.eye(2), p), "must return"),
        (lambda p: (np.eye(2), None, p, [Nonnegative(3)]), r"E must have shape \(3, 2\)"),
        (lambda p: (np.eye(2), np.ones((3, 1)), p, [Nonnegative(2)]), r"F must have shape \(2, k\)"),
        (lambda p: (np.eye(2), None, p, ["nonnegative"]), "cones"),
        (lambda p: (np.eye(2), None, p / 0, [Nonnegative(2)]), r"risk.b\[2\] must be finite"),
    ],
)
def test_a_bad_build_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        lowered(cart(risk=ConicRisk(build)))
