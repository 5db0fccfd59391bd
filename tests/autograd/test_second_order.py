"""Forward mode and second derivatives, against finite differences and closed forms."""

import pytest
import torch
from torch.autograd import forward_ad, functional
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap

import torchspock as ts
from benchmarks.workloads import conic_risks
from benchmarks.workloads.features import FEATURES, LAYOUTS, RISKS, feature_problem
from benchmarks.workloads.instance import term
from tests.autograd.test_gradient_failed import failing  # noqa: F401
from tests.autograd.test_gradients import GRADCHECK, variation
from tests.model_cases import NAN, cart, tensor
from tests.solver_cases import DOOMED, IGNORE, STARTS, assert_near, leaf
from tests.test_memory import in_chunks_of
from tests.variations import STEP, TIGHT, Variation
from torchspock.sensitivity.linearised import Linearised


def assert_second_order_is_right(moved):
    """Along one direction of all the data at once, for each output."""
    direction = torch.randn(len(moved.names), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    origin, jacobian = moved.origin().detach(), jacrev(lambda t: moved(t, None))
    tangent, bend = jvp(lambda t: (moved(t, None), jacobian(t)), (origin,), (direction,))[1]
    moved.assert_close(tangent[:, None], jacobian(origin) @ direction[:, None])
    above, below = vmap(jacrev(moved))(torch.stack([direction, -direction]) * STEP)
    moved.assert_close(bend, (above - below) / (2 * STEP))


@pytest.mark.parametrize(
    "features",
    [(name,) for name in FEATURES] + [("probabilities", risk) for risk in RISKS if risk != "MeanAVaR"],
    ids="+".join,
)
def test_every_datum_at_the_default_settings(features):
    assert_second_order_is_right(variation(*features))


@pytest.mark.parametrize("risk", [term("EVaR", level=0.95), term("ChiSquared", radius=0.1)], ids=lambda risk: risk.kind)
def test_whole_trajectories_under_a_mild_curved_risk(risk):
    assert_second_order_is_right(Variation(feature_problem("probabilities", "input_box").replace(risk=risk)))


@pytest.mark.parametrize(
    "risk", [term("EVaR", level=0.35), term("ChiSquared", radius=30.0)], ids=lambda risk: risk.kind
)
def test_a_curved_risk_that_leaves_branches_no_weight(risk):
    assert_second_order_is_right(
        Variation(feature_problem("probabilities").replace(risk=risk), outputs=("value", "u0"))
    )


def extrapolated(function):
    """Give a function with the same Hessian at zero, whose gradient's central differences are of the fourth order.

    A gradient has errors of about 1e-8, which a small step would magnify beyond the tolerance. These allow a large one.
    """

    def combined(t):
        near, far = function(torch.stack([t, 2 * t]))
        return (16 * near - far) / 12

    return combined


@pytest.mark.parametrize("feature", [name for name in FEATURES if name not in LAYOUTS])
def test_gradgradcheck_and_forward_gradcheck_of_the_data_that_a_feature_brings(feature):
    moved, options = variation(feature, own_data=True), {**GRADCHECK, "fast_mode": True}
    assert torch.autograd.gradcheck(moved, moved.origin(), check_forward_ad=True, check_backward_ad=False, **options)
    function = moved
    # Other features have less rounding, and some have a kink within the larger step.
    if feature == "ConicConstraint":
        function = extrapolated(moved)
        options["eps"] = 2e-3
    assert torch.autograd.gradgradcheck(function, moved.origin(), check_fwd_over_rev=True, **options)


@pytest.mark.parametrize("build", [conic_risks.wasserstein, conic_risks.euclidean, conic_risks.kullback_leibler])
def test_gradgradcheck_of_a_tensor_that_a_conic_risk_captures(build):
    def outputs(radius):
        def with_radius(p):
            (E, F, at_zero, cones), at_one = build(p, 0.0), build(p, 1.0)[2]
            return E, F, torch.lerp(at_zero, at_one, radius), cones

        found = feature_problem("input_box").replace(risk=term("ConicRisk", build=with_radius)).solve(TIGHT)
        return found.value, found.u0

    # A cone's multipliers hold 1e-8 of rounding, and the gradient is nearly linear, so a longer step is more exact.
    assert torch.autograd.gradgradcheck(outputs, leaf(0.1), **{**GRADCHECK, "eps": 20 * STEP})


def regulator(numbers):
    """One stage, whose loss is of the first input and the value."""
    x0, A, R = numbers.unbind()
    problem = ts.Problem(ts.ScenarioTree.from_branching([1]), A=A.view(1, 1), B=[[1]], R=R.view(1, 1), Q_N=[[1]])
    solution = ts.solve(problem, x0.view(1))
    return solution.u0[0].sin() + solution.value.square()


def closed_form(numbers):
    x0, A, R = numbers.unbind()
    return (-A * x0 / (1 + R)).sin() + (R / (1 + R) * (A * x0) ** 2).square()


def by_dual_numbers(function, point):
    with forward_ad.dual_level():
        duals = [forward_ad.make_dual(leaf(point), unit) for unit in UNITS]
        return torch.stack([forward_ad.unpack_dual(torch.autograd.grad(function(x), x)[0]).tangent for x in duals])


def by_batched_gradients(function, point):
    (slope,) = torch.autograd.grad(function(point := leaf(point)), point, create_graph=True)
    return torch.autograd.grad(slope, point, UNITS, is_grads_batched=True)[0]


POINT, UNITS = tensor([0.8, 1.2, 0.5]), torch.eye(3, dtype=torch.float64)
HESSIANS = {
    "hessian": lambda f, x: hessian(f)(x),
    "reverse over reverse": lambda f, x: jacrev(grad(f))(x),
    "reverse over forward": lambda f, x: jacrev(jacfwd(f))(x),
    "mapped": lambda f, x: vmap(hessian(f))(torch.stack([2 * x, x]))[1],
    "functional": functional.hessian,
    "vectorized": lambda f, x: functional.hessian(f, x, vectorize=True),
    "vectorized, forward": lambda f, x: functional.hessian(
        f, x, vectorize=True, outer_jacobian_strategy="forward-mode"
    ),
    "vectorized, with a graph": lambda f, x: functional.jacobian(
        lambda y: functional.jacobian(f, y, True, vectorize=True), x
    ),
    "hvp": lambda f, x: torch.stack([functional.hvp(f, x, unit)[1] for unit in UNITS]),
    "vhp": lambda f, x: torch.stack([functional.vhp(f, x, unit)[1] for unit in UNITS]),
    "dual numbers": by_dual_numbers,
    "batched gradients": by_batched_gradients,
}


@pytest.mark.parametrize("way", HESSIANS)
def test_every_way_to_a_hessian_gives_the_closed_form(way):
    assert_near(HESSIANS[way](regulator, POINT), hessian(closed_form)(POINT), 1e-7)


@pytest.mark.parametrize(
    "beyond",
    [
        lambda: jacrev(hessian(regulator))(POINT),
        lambda: jacfwd(hessian(regulator))(POINT),
        lambda: jacrev(jacrev(grad(regulator)))(POINT),
        lambda: functional.hessian(regulator, x := leaf(POINT), create_graph=True).sum().backward(inputs=x),
        lambda: jacfwd(jacfwd(regulator))(POINT),
    ],
)
def test_what_cannot_be_right_raises(beyond):
    with pytest.raises(NotImplementedError, match="torchspock has"):
        beyond()


def loss(x0, R, settings=IGNORE):
    solution = ts.solve(cart(R=R, risk=ts.MeanAVaR(0.5, 0.5)), x0, settings=settings)
    return (solution.u0[..., 0].square() + solution.value).sum()


@pytest.mark.parametrize("chunk", [2, 10])
def test_failed_samples_add_nothing_and_shared_data_get_the_sum(chunk, monkeypatch):
    in_chunks_of(chunk, monkeypatch)
    starts, R = tensor([*STARTS[:3], DOOMED, [NAN, 0]]), tensor([[0.7]])
    (on_starts, mixed), (_, on_R) = functional.hessian(loss, (starts, R))
    alone = [functional.hessian(loss, (start, R)) for start in starts[:3]]
    assert_near(on_R, sum(own[1][1] for own in alone), 1e-5)
    assert_near(mixed[:3], torch.stack([own[0][1] for own in alone]), 1e-5)
    assert_near(on_starts[1, :, 1], alone[1][0][0], 1e-5)
    assert not on_starts[3:].any() and not mixed[3:].any() and not on_starts[0, :, 1].any()


@pytest.mark.usefixtures("failing")
def test_a_tangent_that_fails_is_reported():
    starts = tensor(STARTS[:2])
    with pytest.raises(ts.SolveError, match="gradient of sample 1"):
        jvp(lambda x0: ts.solve(cart(), x0).u0, (starts,), (starts,))
    tangent = jvp(lambda x0: ts.solve(cart(), x0, settings=IGNORE).u0, (starts,), (starts,))[1]
    assert tangent[0] != 0 and tangent[1] == 0


def test_smoothed_second_derivatives_are_those_of_the_barrier_problem():
    problem = ts.Problem(ts.ScenarioTree.from_branching([1]), A=[[1]], B=[[1]], R=[[1]], Q_N=[[1]], u_min=-1)
    for start in (1.0, 2.1, 9.0):
        weight = 0.1 * ts.solve(problem, [start]).value

        def central(x0, weight=weight):
            """The root of `4 u + 2 x0 = weight / (1 + u)`."""
            return (((x0 - 2) ** 2 + 4 * weight).sqrt() - x0 - 2) / 4

        found = hessian(lambda x0: ts.solve(problem, x0[None], settings=ts.Settings(smoothing=0.1)).u0[0])(
            tensor(start)
        )
        assert_near(found, hessian(central)(tensor(start)), 1e-3)


def test_a_hessian_takes_one_factorisation(monkeypatch):
    factorised, build = [], Linearised.__init__
    monkeypatch.setattr(Linearised, "__init__", lambda *given: factorised.append(1) or build(*given))
    functional.hessian(loss, (tensor(STARTS[1]), tensor([[0.7]])), vectorize=True)
    assert len(factorised) == 1


@pytest.mark.parametrize("risk", [ts.EVaR, ts.ChiSquared, ts.AVaR, ts.TotalVariation])
def test_a_risks_own_measure_has_the_right_second_derivatives(risk):
    def measure(outcomes, logits, scalar):
        return risk(scalar).measure(outcomes, logits.softmax(0))

    assert torch.autograd.gradgradcheck(measure, (leaf([0.3, 1.0, -0.4, 0.8]), leaf([0.0, -0.5, 0.3, 0.1]), leaf(0.6)))
