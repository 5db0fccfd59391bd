"""The standard form means what the problem means, and survives bad samples."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.model_cases import INF, IRREGULAR, NAN, cart, conic_avar, gram, lowered, minimise_form, randn, tensor
from torchspock.cones import Exponential, Nonnegative, SecondOrder, Zero
from torchspock.model.binding import bind
from torchspock.model.data import per_event, per_node, per_stage
from torchspock.model.lowering import lower
from torchspock.model.problem import Problem
from torchspock.model.recursion import nested_risk
from torchspock.model.risks import AVaR, ChiSquared, EVaR, MeanAVaR, TotalVariation, WorstCase
from torchspock.model.standard_form import map_tensors
from torchspock.model.terms.constraints import Ball, ConicConstraint, Polyhedron, RateLimit
from torchspock.model.terms.penalties import L1, RatePenalty, SoftBox
from torchspock.model.tree import ScenarioTree
from torchspock.model.tree.index import tree_index


def floats(form):
    found = []
    map_tensors(lambda values: found.append(values) or values, form)
    return [values for values in found if values.is_floating_point()]


def mixed_problem(seed):
    """Every cost and penalty, each datum with a layout and a batch of its own."""
    torch.manual_seed(seed)
    random = np.random.default_rng(seed)

    def vary(make, *own, states=False):
        layouts = [(lambda values: values, ()), (per_stage, (3 + states,)), (per_event, (3,)), (per_node, (13,))]
        wrapper, axis = layouts[random.integers(2 + seed % 3)]
        return wrapper(make(*[2] * random.integers(2), *axis, *own))

    def positive(*shape):
        return randn(*shape).abs()

    penalties = [
        L1(vary(positive, 3, states=True), vary(positive, 2)),
        RatePenalty(vary(gram, 2), randn(2, 2)),
        SoftBox(x_min=[-INF, -0.5, -INF], x_max=[0.1, 0.2, INF], quadratic=vary(positive, 3, states=True)),
        SoftBox(x_max=vary(randn, 3, states=True), u_min=vary(randn, 2), linear=vary(positive, 1, states=True)),
        RatePenalty(0.3, randn(2)),
    ]
    return Problem(
        IRREGULAR,
        A=vary(lambda *shape: randn(*shape) / 2, 3, 3),
        B=vary(randn, 3, 2),
        c=vary(randn, 3),
        Q=vary(gram, 3),
        R=vary(gram, 2),
        S=vary(lambda *shape: randn(*shape) / 100, 2, 3),
        q=vary(randn, 3),
        r=vary(randn, 2),
        Q_N=vary(gram, 3, states=True),
        q_N=vary(randn, 3, states=True),
        x_ref=vary(randn, 3, states=True) if seed % 4 else None,
        u_ref=vary(randn, 2) if seed % 2 else None,
        penalties=[penalty for penalty in penalties if random.random() < 0.7],
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_form_costs_what_the_recursion_does(seed):
    problem, x0, u = mixed_problem(seed), randn(2, 3), randn(7, 2)
    value, _ = minimise_form(IRREGULAR, lowered(problem, x0), u, sample=1)
    assert value == pytest.approx(nested_risk(problem, x0, u, None)[1].item(), rel=1e-6)


def integrator(**data):
    """`x[j] = x[i] + u[i]` over two stages, where each input would be (3, 4) if it were free."""
    identity = np.eye(2)
    return Problem(ScenarioTree.from_branching([1, 1]), A=identity, B=identity, R=identity, u_ref=[3, 4], **data)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"u_max": per_stage([[1, INF], [INF, 2]])}, [[1, 4], [3, 2]]),
        ({"u_min": per_stage([5, -INF]), "u_max": per_stage([5, 1])}, [[5, 5], [1, 1]]),
        ({"x_min": per_node([NAN, -INF, -INF]), "x_max": per_stage([-9, INF, 2])}, [[1, 1], [1, 1]]),
        ({"constraints": [Polyhedron(G_u=[[1, 1], [0, 0]], lower=[1, -1], upper=1)]}, [[0, 1], [0, 1]]),
        ({"constraints": [Polyhedron([[1, 0]], [[1, 0]], upper=per_stage([1, 9]))]}, [[1, 4], [3, 4]]),
        ({"constraints": [Polyhedron(np.eye(2), lower=0, upper=0, terminal=True)]}, [[0, 0], [0, 0]]),
        ({"constraints": [Ball(per_stage([1, INF]), G_u=np.eye(2))]}, [[0.6, 0.8], [3, 4]]),
        ({"constraints": [Ball(per_stage([0, 1]), G_u=np.eye(2), center=[3, 1])]}, [[3, 1], [3, 2]]),
        ({"constraints": [Ball(5, np.eye(2)), Ball(9, np.eye(2))]}, [[1.5, 2], [1.5, 2]]),
        ({"constraints": [RateLimit(-1, 1, [0, 1])]}, [[1, 2], [2, 3]]),
        ({"constraints": [RateLimit(None, 9, 0), RateLimit(0, 0, [2, 1])]}, [[2, 1], [2, 1]]),
        ({"constraints": [ConicConstraint([Zero(1), Nonnegative(1)], G_u=-np.eye(2), h=[5, 1])]}, [[5, 1], [5, 1]]),
        (
            {"constraints": [ConicConstraint([Exponential()], G_u=[[1, 0], [0, 0], [0, 0]], h=[0, 1, np.e**2])]},
            [[2, 4], [2, 4]],
        ),
        (
            {"constraints": [ConicConstraint([SecondOrder(2)] * 2, G_u=np.eye(4)[:, 1::2], h=[1, 0, 2, 0])]},
            [[1, 2], [1, 2]],
        ),
        ({"penalties": [SoftBox(u_max=1, quadratic=[1, 0], linear=0)]}, [[2, 4], [2, 4]]),
    ],
)
def test_constraints_give_the_projections_worked_out_by_hand(data, expected):
    problem = integrator(**data)
    np.testing.assert_allclose(minimise_form(problem.tree, lowered(problem, [0, 0]))[1], expected, atol=1e-3)


def test_a_plain_problem_has_few_parts_and_copies_nothing():
    form = lowered(cart(x_min=[-INF, -5], x_max=INF, A=per_event(randn(2, 2, 2))), randn(8, 2)).form
    assert [(cost.nodes, cost.on_edges) for cost in form.costs] == [(range(7), False), (range(7, 15), False)]
    assert [(rows.nodes, rows.cone, rows.active) for rows in form.rows] == [
        (range(1, 15), Nonnegative(1), None),
        (range(7), Nonnegative(2), None),
    ]
    assert form.transition.table.shape == (2, 2, 3, 1) and form.live is None and not form.leaf_inputs
    assert [values.shape[-1] for values in floats(form)].count(8) == 1


def test_data_by_stage_and_by_event_are_stored_by_pair():
    form = lowered(cart(A=per_event(randn(2, 2, 2)), B=per_stage(randn(3, 2, 1)))).form
    assert len(form.transition.table) == 6


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"q": [[0, 0], [NAN, 0], [0, 0]]}, "q must be finite"),
        ({"Q": [np.eye(2), np.diag([1, -1]), np.eye(2)], "S": [[0.9, 0]]}, "Q must be positive semidefinite"),
        ({"R": [[[1]], [[0.1]], [[1]]], "S": [[0.9, 0]]}, "S must leave"),
        ({"u_min": [[0], [2], [1]]}, "u_min must not exceed u_max"),
        ({"x_max": [[INF, 1], [-INF, 1], [1, 1]]}, "x_max must be a number"),
        ({"risk": AVaR([0, NAN, 1])}, "risk.level"),
        ({"risk": EVaR([0, -1, 1])}, "risk.level"),
        ({"risk": ChiSquared([0, -1, 1])}, "risk.radius"),
        ({"risk": TotalVariation([0, INF, 2])}, "risk.radius"),
        ({"risk": MeanAVaR(0.5, [0, 2, 1])}, "risk.weight"),
        ({"probabilities": per_event([[1, 0], [0.5, 0.4], [0.5, 0.5]]), "risk": EVaR(0.5)}, "sum to 1"),
        ({"probabilities": per_event([[1, 0], [0, 0], [0.5, 0.5]]), "risk": ChiSquared(1)}, "sum to 1"),
        ({"probabilities": per_event([[1, 0], [NAN, 0], [0.5, 0.5]]), "risk": conic_avar(0.5)}, "probabilities"),
        ({"constraints": [Ball([0, NAN, 1], np.eye(2))]}, "constraints.0.radius"),
        ({"penalties": [RatePenalty(1, [[0], [INF], [0]])]}, "penalties.0.previous"),
        ({"penalties": [SoftBox(x_max=[INF, 1], linear=[[0], [-1], [1]])]}, "penalties.0.linear"),
    ],
)
def test_a_bad_sample_is_marked_and_made_harmless(data, message):
    problem = cart(**data)
    tensors = {name: values.requires_grad_() for name, values in problem.named_tensors().items()}
    binding = bind(problem, [1, 0])
    result = lower(binding, torch.float64)
    ((reason, samples),) = result.reasons.items()
    assert message in reason and samples.tolist() == result.invalid.tolist() == [False, True, False]
    assert all(values.isfinite().all() for values in floats(result.form))
    sum((values * torch.randn_like(values)).sum() for values in floats(result.form)).backward()
    for name, values in tensors.items():
        assert values.grad is None or values.grad.isfinite().all()
        assert name not in binding.batched or (values.grad[1] == 0).all()


def test_a_shared_value_that_has_drifted_is_refused():
    problem = cart(q=[[NAN, 0], [0, 0]])
    problem.risk.level.fill_(1.2)
    with pytest.raises(ValueError, match="risk.level .* but got 1.2"):
        lowered(problem)
    with pytest.raises(ValueError, match="x0 must be finite"):
        lowered(cart(), [NAN, 0])


def test_ignored_entries_may_hold_nan():
    Q, u_max, p = gram(13, 1), torch.ones(13, dtype=torch.float64), IRREGULAR.conditional
    Q[0], u_max[7:], p[[0, 6, 7, 10]] = NAN, NAN, NAN
    inputs = [values.requires_grad_() for values in (Q, u_max, p)]
    data = {"Q": per_node(Q), "u_max": per_node(u_max), "probabilities": per_node(p)}
    form = lowered(Problem(IRREGULAR, A=[[1]], B=[[1]], risk=AVaR(0.5), **data), [0]).form
    torch.testing.assert_close(form.conditional[:, 0], IRREGULAR.conditional)
    gradients = torch.autograd.grad(sum(values.square().sum() for values in floats(form)), inputs)
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_float32_probabilities_are_renormalised():
    torch.manual_seed(0)
    result = lowered(cart(probabilities=per_event(torch.randn(50, 2).softmax(-1))))
    assert not result.invalid.any() and (result.form.conditional[1:3].sum(0) - 1).abs().max() < 1e-15


def test_nodes_below_an_impossible_branch_are_not_live():
    form = lowered(cart(probabilities=per_event([[1, 0], [0.5, 0.5]]), risk=WorstCase())).form
    assert form.live[:, 0].nonzero().flatten().tolist() == [0, 1, 3, 7] and form.live[:, 1].all()
    assert torch.equal(form.risk_sets[0].shift[:, 0, 0] != 0, form.live[1:])


def test_equal_bounds_share_their_gradient():
    low, high = tensor([[0.5], [0]]).requires_grad_(), tensor([[0.5], [1]]).requires_grad_()
    _, inequalities, equalities = lowered(cart(u_min=low, u_max=high)).form.rows
    assert equalities.cone == Zero(1) and equalities.active.flatten().tolist() == [True, False]
    assert inequalities.active[0].tolist() == [[False, True], [False, True]]
    equalities.offset.sum().backward()
    assert low.grad.tolist() == high.grad.tolist() == [[-0.5], [0]]


@pytest.mark.parametrize(
    "data",
    [
        {"u_min": 0, "u_max": 1},
        {"constraints": [Polyhedron([[1, 0]], [[1]], 1, 2)]},
        {"constraints": [Ball(0.5, G_u=[[1]], center=0.5)]},
        {"constraints": [RateLimit(-9, 9, 0), RateLimit(-0.25, 0.75, 0.25)]},
    ],
)
def test_a_pinned_input_is_checked_at_the_root(data):
    problem = cart(**{"u_min": None, "u_max": None, **data}, penalties=[L1(u_weight=1)])
    result = lowered(problem, u0=[[-1e-4], [-1e-9], [0.5], [1 + 1e-9], [1 + 1e-4], [NAN]])
    assert result.infeasible.tolist() == [True, False, False, False, True, False]
    assert result.form.root[result.input_columns, 2] == 0.5
    for rows in result.form.rows:
        if rows.nodes.start == 0:
            active = torch.ones(2, 1, 1, dtype=torch.bool) if rows.active is None else rows.active
            uses_hidden = (rows.matrix.table[0, :, len(result.form.root) :, 0] != 0).any(1)
            assert (active[0, :, 0] == uses_hidden).all() and active[1:].all()


@pytest.mark.parametrize("risk", [AVaR(0.5), EVaR(0.5), ChiSquared(0.5), conic_avar(0.5)])
@pytest.mark.parametrize("size", [0, 3])
def test_any_tensor_may_turn_out_batched(risk, size):
    problem = cart(
        risk=risk,
        S=[[0.1, 0]],
        probabilities=per_event([0.4, 0.6]),
        constraints=[Ball(9, np.eye(2)), RateLimit(-1, 1, 0)],
        penalties=[SoftBox(u_max=0.5, linear=1), L1(1), RatePenalty(1, 0)],
    )
    binding = bind(problem, [1, 0], [0.5])
    for name, values in binding.tensors.items():
        tensors = {**binding.tensors, name: values.expand(size, *values.shape)}
        result = lower(replace(binding, tensors=tensors, batched=frozenset([name])), torch.float32)
        assert result.form.batch_size == size and result.invalid.shape == result.infeasible.shape == (size,)
        assert all(part.shape[-1] in (1, size) and part.dtype == torch.float32 for part in floats(result.form))


def test_a_call_in_inference_mode_does_not_spoil_a_later_backward():
    tree_index.cache_clear()
    p = tensor([0.7, 0.3]).requires_grad_()
    with torch.inference_mode():
        lowered(cart(probabilities=per_event(p)))
    lowered(cart(probabilities=per_event(p))).form.risk_sets[0].rows[0].offset[0, 0].sum().backward()
    assert p.grad.tolist() == pytest.approx([0.3, -0.7])
