import pytest
import torch
from torch.testing import assert_close

from torchspock.model.linearize import linearize


def points(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def pendulum(x, u, mass=2.0):
    speed = x[..., 1] - x[..., 0].sin() + u[..., 0] ** 2 / mass
    return torch.stack([x[..., 0] + 0.1 * speed, speed], dim=-1)


def for_one_point(x, u):
    speed = x[1] - x[0].sin() + u[0] ** 2 / 2
    return torch.stack([x[0] + 0.1 * speed, speed])


def for_one_batch_axis(x, u):
    speed = x[:, 1] - x[:, 0].sin() + u[:, 0] ** 2 / 2
    return torch.stack([x[:, 0] + 0.1 * speed, speed], dim=1)


def with_a_branch(x, u):
    return for_one_point(x, u) if x[0] < 100 else x


def in_place(x, u):
    x[..., 1] += u[..., 0] ** 2 / 2 - x[..., 0].clone().sin()
    x[..., 0] += 0.1 * x[..., 1]
    return x


def exact(x, u, mass=2.0):
    by_angle, by_speed, by_input = torch.broadcast_tensors(-x[..., 0].cos(), x.new_ones(()), 2 * u[..., 0] / mass)
    speed = torch.stack([by_angle, by_speed, by_input], dim=-1)
    jacobian = torch.stack([0.1 * speed + x.new_tensor([1, 0, 0]), speed], dim=-2)
    A, B = jacobian[..., :2], jacobian[..., 2:]
    return A, B, pendulum(x, u, mass) - (A @ x[..., None] + B @ u[..., None])[..., 0]


@pytest.mark.parametrize("step", [pendulum, for_one_point, for_one_batch_axis, with_a_branch, in_place])
@pytest.mark.parametrize("x_batch, u_batch", [((), ()), ((1,), ()), ((2,), (2,)), ((2, 2), (2, 2)), ((3, 1), (4,))])
def test_every_style_of_step_gives_the_exact_model(step, x_batch, u_batch):
    x, u = points(*x_batch, 2), points(*u_batch, 1, seed=1)
    assert_close(linearize(step, x, u), exact(x, u))
    assert torch.equal(x, points(*x_batch, 2))


def test_a_matrix_product_does_not_mistake_the_batch_for_the_state():
    A, B = points(2, 2), points(2, 2, seed=1)
    model = linearize(lambda x, u: A @ x + B @ u, points(2, 2, seed=2), points(2, 2, seed=3))
    assert_close(model, (A.expand(2, 2, 2), B.expand(2, 2, 2), A.new_zeros(2, 2)))


@pytest.mark.parametrize("batch, masses", [((2,), (2,)), ((1,), (1,)), ((3, 4), (3, 1)), ((), (3,)), ((4,), (3, 1))])
def test_a_step_may_close_over_per_sample_tensors(batch, masses):
    x, u, mass = points(*batch, 2), points(*batch, 1, seed=1), points(*masses, seed=2).exp()
    assert_close(linearize(lambda x, u: pendulum(x, u, mass), x, u), exact(x, u, mass))


@pytest.mark.parametrize("masses", [(), (3,)])
def test_gradients_reach_the_point_and_the_closure(masses):
    inputs = [value.requires_grad_() for value in (points(3, 2), points(1, seed=1), points(*masses, seed=2).exp())]
    assert torch.autograd.gradcheck(lambda x, u, mass: linearize(lambda x, u: pendulum(x, u, mass), x, u), inputs)


def test_gradients_reach_a_module():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Tanh(), torch.nn.Linear(5, 2)).double()
    x, u = points(4, 2), points(4, 1, seed=1)
    A, B, _ = linearize(lambda x, u: network(torch.cat([x, u], dim=-1)), x, u)
    slopes = 1 - network[:2](torch.cat([x, u], dim=-1)) ** 2
    expected = network[2].weight * slopes[:, None] @ network[0].weight
    weights = [network[0].weight, network[0].bias, network[2].weight]
    assert_close(
        torch.autograd.grad(A.square().sum() + B.square().sum(), weights),
        torch.autograd.grad(expected.square().sum(), weights),
    )


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("masses", [(), (3,)])
def test_without_a_graph(mode, masses):
    gain = torch.ones((), dtype=torch.float64, requires_grad=True)
    with mode():
        x, u, mass = points(3, 2), points(3, 1, seed=1), points(*masses, seed=2).exp()
        model = linearize(lambda x, u: gain * pendulum(x, u, mass), x, u)
        assert_close(model, exact(x, u, mass))
    assert not any(part.requires_grad for part in model)


@pytest.mark.parametrize("step", [pendulum, for_one_point])
@pytest.mark.parametrize("transform", [torch.func.vmap, torch.func.jacrev, torch.func.jacfwd])
def test_under_function_transforms(step, transform):
    x, u = points(4, 3, 2), points(3, 1, seed=1)
    assert_close(transform(lambda x: linearize(step, x, u))(x), transform(lambda x: exact(x, u))(x))


def test_lists_follow_the_dtype_of_the_tensors():
    x = points(3, 2).float()
    assert_close(linearize(pendulum, x, [0.5]), exact(x, torch.tensor([0.5])))
    assert linearize(pendulum, [1, 0], [0.5])[0].dtype == torch.float64


def test_an_unused_input_gives_zero():
    assert not linearize(lambda x, u: x.sin(), points(3, 2), points(1))[1].any()


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    "step, x, u, message",
    [
        (None, points(2), points(1), "step must be a function"),
        (pendulum, points(2), 0.5, r"u must be real, of shape \(..., nu\)"),
        (pendulum, "state", points(1), "x must be a tensor"),
        (pendulum, points(3, 2), points(4, 1), "batch axes of x and u"),
        (pendulum, points(3, 4), points(1), "step must return a state shaped like x"),
        (pendulum, points(3, 1), points(1), "step must accept"),
        (lambda x, u: x[..., None], points(2), points(1), "step must return a state shaped like x"),
        (lambda x, u: (x, u), points(2), points(1), "one tensor, got a tuple"),
        (lambda x, u: torch.tensor([x[1], u[0]]), points(3, 2), points(1), "differentiable torch operations"),
        (lambda x, u: torch.from_numpy(x.numpy()), points(3, 2), points(1), "step must"),
    ],
)
def test_bad_arguments_are_refused(step, x, u, message):
    with pytest.raises(ValueError, match=message):
        linearize(step, x, u)
