import pytest
import torch
from torch.testing import assert_close

from torchspock.cones import Exponential, Nonnegative, SecondOrder, Zero

CURVED = [SecondOrder(1), SecondOrder(2), SecondOrder(5), Exponential()]
curved = pytest.mark.parametrize("cone", CURVED, ids=repr)
dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def draw(cone, batch=50, decades=0):
    """Vectors whose entries differ in size by up to `decades`."""
    shape = (2, cone.size, batch)
    return torch.randn(shape, dtype=torch.float64) * 10 ** (decades * (torch.rand(shape, dtype=torch.float64) - 0.5))


def norm(vectors):
    return vectors.double().norm(dim=1, keepdim=True)


def dot(first, second):
    return (first * second).sum(1, keepdim=True)


def times(matrices, vectors):
    return (matrices * vectors[:, None]).sum(2)


def assert_near(actual, expected, tolerance, scale=None):
    assert (norm(actual - expected) <= tolerance * norm(expected if scale is None else scale)).all()


def inside(cone, vectors, dual=False):
    """Whether each vector is strictly inside the cone or its dual, by the definition."""
    vectors = vectors.double()
    if isinstance(cone, SecondOrder):
        return vectors[:, 0] > vectors[:, 1:].norm(dim=1)
    x, y, z = vectors.unbind(1)
    if dual:
        return (x < 0) & (z > 0) & (y / x - 1 < (-z / x).log())
    return (y > 0) & (z > 0) & (x / y < (z / y).log())


def pair(cone, weight=0.1):
    """An interior slack and dual that have nothing to do with each other."""
    weight = torch.full((2, 1, 50), weight, dtype=torch.float64)
    return cone.split(draw(cone), weight)[0], cone.split(draw(cone), weight)[1]


def barrier_hessian_times(cone, slack, vectors):
    return -torch.func.jvp(cone.central_dual, (slack,), (vectors,))[1]


@pytest.mark.parametrize("kind", [Zero, Nonnegative, SecondOrder])
@pytest.mark.parametrize("size", [-1, 2.0, True, None])
def test_a_bad_size_is_refused(kind, size):
    with pytest.raises(ValueError, match=f"size of {kind.__name__}"):
        kind(size)


def test_linear_projections():
    vectors = torch.tensor([-1.0, 2.0]).view(1, 2, 1)
    assert Zero(2).project(vectors).flatten().tolist() == [0, 0]
    assert Nonnegative(2).project(vectors).flatten().tolist() == [0, 2]


@curved
@dtypes
@pytest.mark.parametrize("decades", [0, 4, 30])
def test_projection_meets_its_defining_conditions(cone, dtype, decades):
    vectors = draw(cone, 3000, decades)
    vectors[0, :, :500] *= torch.rand(cone.size, 500) < 0.6
    vectors = vectors.to(dtype)
    nearest, vectors = cone.project(vectors).double(), vectors.double()
    tolerance = 1e-12 if dtype == torch.float64 else 1e-6
    nudge = (tolerance * norm(vectors) + 1e-100) * cone.unit(vectors)
    assert inside(cone, nearest + nudge).all()
    assert inside(cone, nearest - vectors + nudge, dual=True).all()
    assert (dot(nearest, nearest - vectors).abs() <= tolerance * norm(vectors) ** 2).all()


def test_exponential_projection_recovers_a_boundary_point_from_along_its_normal():
    ratio = 15 * torch.randn(1, 1, 5000, dtype=torch.float64)
    ray = torch.cat([ratio, ratio**0, ratio.exp()], dim=1)
    normal = torch.cat([ratio**0, 1 - ratio, -(-ratio).exp()], dim=1)
    point, away = (part / norm(part) * 1e-18 ** torch.rand_like(ratio).square() for part in (ray, normal))
    assert_near(Exponential().project(point + away), point, 1e-12, scale=point + away)


@curved
@dtypes
@pytest.mark.parametrize("weight", [1e3, 1e-2, 1e-8, 1e-14, 1e-20])
def test_split_gives_an_interior_central_pair(cone, dtype, weight):
    vectors = torch.cat([draw(cone, 100, decades) for decades in (0, 4, 20)], dim=-1)
    vectors = torch.cat([vectors, cone.project(vectors) + 1e-10 * norm(vectors) * draw(cone, 300)], dim=-1).to(dtype)
    vectors = vectors[..., (norm(vectors) > 1e-7).all(0)[0]]
    weights = (weight * norm(vectors) ** 2).to(dtype)
    slack, dual = cone.split(vectors, weights)
    assert inside(cone, slack).all() and inside(cone, dual, dual=True).all()
    assert_near(slack - dual, vectors, 1e-12 if dtype == torch.float64 else 1e-4, scale=vectors)
    if dtype == torch.float64 and weight >= 1e-8:
        assert_near(weights * cone.central_dual(slack), dual, 1e-12 / min(weight, 1))
    assert_near(slack, cone.project(vectors), 3 * weight**0.5 + 100 * torch.finfo(dtype).eps, scale=vectors)


@curved
def test_the_unit_and_the_degree(cone):
    slack, _ = pair(cone)
    unit = cone.unit(slack)
    assert_near(cone.central_dual(unit), unit, 1e-14)
    assert_close(dot(slack, cone.central_dual(slack)), torch.full_like(slack[:, :1], cone.degree))


@curved
@dtypes
def test_enter_moves_only_what_is_not_well_inside(cone, dtype):
    vectors = draw(cone, 500, decades=20).to(dtype)
    margin = torch.full_like(vectors[:, :1], 1e-6)
    assert inside(cone, cone.enter(vectors, margin)).all()
    slack = pair(cone)[0].to(dtype)
    assert torch.equal(cone.enter(slack, margin[..., :50]), slack)


@curved
def test_the_scaling_maps_the_slack_to_the_dual_and_is_capped_by_the_floor(cone):
    slack, dual = pair(cone)
    floor = torch.rand_like(slack[:, :1])
    free, capped = cone.linearise(slack, dual, 0 * floor), cone.linearise(slack, dual, floor)
    assert_near(times(free.weights, slack), dual, 1e-10)
    compliance = (floor / norm(dual)).movedim(-1, 1)[..., None] * torch.eye(cone.size)
    assert_close(capped.weights.movedim(-1, 1), (free.weights.movedim(-1, 1).inverse() + compliance).inverse())
    vectors = draw(cone)
    assert_close(capped.weigh(vectors), times(capped.weights, vectors))


@curved
def test_the_offset_aims_at_the_central_path(cone):
    slack, dual = pair(cone)
    zero, target = torch.zeros_like(slack[:, :1]), torch.rand_like(slack[:, :1])
    scaling, directions = cone.linearise(slack, dual, zero), (draw(cone), draw(cone), zero[0, 0])
    assert_close(scaling.offset(zero, *directions), slack)
    assert_close(scaling.weigh(scaling.offset(target, *directions)), dual - target * cone.central_dual(slack))


@curved
def test_at_a_centred_pair_the_scaling_and_the_correction_are_the_barriers_derivatives(cone):
    slack, _ = pair(cone)
    zero, damping = torch.zeros_like(slack[:, :1]), torch.rand_like(slack[0, 0])
    scaling = cone.linearise(slack, 0.3 * cone.central_dual(slack), zero)
    first, second = draw(cone), draw(cone)
    d_dual = barrier_hessian_times(cone, slack, second)
    assert_close(times(scaling.weights, second), 0.3 * d_dual)
    third = torch.func.jvp(lambda point: barrier_hessian_times(cone, point, second), (slack,), (first,))[1]
    assert_near(scaling.weigh(scaling.offset(zero, first, d_dual, damping) - slack), -damping * third / 2, 1e-8)


@curved
@pytest.mark.parametrize("weight", [1e-9, 1e-13, 1e-20])
def test_the_weights_give_the_derivative_of_split_next_to_the_boundary(cone, weight):
    vectors, change = draw(cone), draw(cone)
    weights = weight * norm(vectors) ** 2
    matrices = cone.linearise(*cone.split(vectors, weights), 1e-9 * norm(vectors)).weights.movedim(-1, 1)
    eigenvalues = torch.linalg.eigvalsh(matrices)
    assert (eigenvalues[..., 0] >= -1e-14 * eigenvalues[..., -1]).all()
    ahead, behind = (cone.split(vectors + length * change, weights)[0] for length in (1e-6, -1e-6))
    derivative = torch.linalg.solve(matrices + torch.eye(cone.size), change.mT).mT
    assert_near(derivative, (ahead - behind) / 2e-6, 1e-5, scale=change)


@curved
@pytest.mark.parametrize("weight", [1.0, 1e-5, 1e-10])
def test_max_step_reaches_the_boundary(cone, weight):
    slack, dual = pair(cone, weight)
    d_slack, d_dual = draw(cone, decades=6), draw(cone, decades=6)
    to_boundary = cone.step_to_boundary if isinstance(cone, Exponential) else cone.max_step
    step = to_boundary(slack, dual, d_slack, d_dual)
    allowed = cone.max_step(slack, dual, d_slack, d_dual)
    assert ((allowed <= step) & (allowed > 0.1 * step.clamp(max=1))).all()

    def stays_inside(length):
        return (inside(cone, slack + length * d_slack) & inside(cone, dual + length * d_dual, dual=True)).all(0)

    assert stays_inside(0.999 * step).all()
    assert not (stays_inside(1.005 * step) & (step < 1.99)).any()
    assert_close(cone.max_step(slack, dual, -slack, dual), torch.ones_like(step), atol=1e-3, rtol=0)
    assert_close(cone.max_step(slack, dual, 0 * slack, 0 * dual), torch.full_like(step, 2))


def test_an_exponential_pair_is_not_stepped_far_from_its_central_path():
    cone = Exponential()
    unit = cone.unit(torch.zeros((), dtype=torch.float64))
    outwards = unit.new_tensor([2.0, 0.0, 0.0]).view(1, 3, 1)
    directions = (unit, unit, outwards, 0 * unit)
    assert cone.max_step(*directions) < 0.95 * cone.step_to_boundary(*directions)


@curved
def test_newton_steps_solve_a_projection_far_below_the_floor(cone):
    vectors = draw(cone)
    slack = dual = cone.unit(vectors).expand_as(vectors)
    floor = torch.full_like(vectors[:, :1], 1e-9)

    def direction(scaling, offset):
        # The conditions are `slack - dual = vectors`, and the solver's regularised complementarity.
        matrices = scaling.weights.movedim(-1, 1) + torch.eye(cone.size)
        pull = scaling.weigh(offset)
        change = torch.linalg.solve(matrices, (vectors - scaling.slack + scaling.dual - pull).mT).mT
        d_dual = -times(scaling.weights, change) - pull
        steps = change + scaling.compliance * d_dual, d_dual
        return *steps, cone.max_step(scaling.slack, scaling.dual, *steps)

    for _ in range(22):
        scaling = cone.linearise(slack, dual, floor)
        d_slack, d_dual, step = direction(scaling, slack)
        step = step.clamp(max=1)
        gap = dot(slack, dual).mean(0, keepdim=True) / cone.degree
        target = (((1 - step) ** 3).clamp(min=1e-3) * gap).clamp(min=1e-12).expand_as(floor)
        d_slack, d_dual, step = direction(scaling, scaling.offset(target, d_slack, d_dual, step))
        step = (0.99 * step).clamp(max=1)
        slack, dual = slack + step * d_slack, dual + step * d_dual
    assert_close(slack, cone.project(vectors), atol=1e-8, rtol=0)


def results(cone, slack, dual, d_slack, d_dual):
    """Everything that the solver asks for, each in the units of the slack, of the dual or of neither."""
    size = slack.abs().amax(1, keepdim=True)
    scaling = cone.linearise(slack, dual, 1e-2 * size)
    step = cone.max_step(slack, dual, d_slack, d_dual)
    offset = scaling.offset(dot(slack, dual) / 7, d_slack, d_dual, torch.ones_like(step))
    in_slack_units = [offset, cone.project(d_slack), cone.enter(d_slack, size), *cone.split(d_slack, size**2)]
    return in_slack_units, [times(scaling.weights, d_slack), scaling.weigh(d_slack)], [step.view(1, 1, -1)]


@curved
@dtypes
@pytest.mark.parametrize("slack_unit, dual_unit", [(1e-15, 1e15), (1e15, 1e-15), (1e15, 1e15), (1e-15, 1e-15)])
def test_units_do_not_matter(cone, dtype, slack_unit, dual_unit):
    data = (*pair(cone, 1.0), draw(cone), draw(cone))
    scaled = [(part * unit).to(dtype) for part, unit in zip(data, [slack_unit, dual_unit] * 2, strict=True)]
    groups = zip(results(cone, *scaled), results(cone, *data), (slack_unit, dual_unit, 1), strict=True)
    for actual, expected, unit in groups:
        for one, other in zip(actual, expected, strict=True):
            assert one.dtype == dtype
            assert_near(one.double() / unit, other, 1e-9 if dtype == torch.float64 else 1e-3, scale=other.abs() + 0.1)


@curved
def test_a_sample_does_not_depend_on_its_neighbours(cone):
    data = (*pair(cone), draw(cone), draw(cone))
    crowded = [torch.cat([part, torch.full_like(part, torch.nan).repeat(1, 1, 25)], dim=-1) for part in data]
    for actual, expected in zip(results(cone, *crowded), results(cone, *data), strict=True):
        assert_close([part[..., :50] for part in actual], expected, atol=1e-11, rtol=1e-11)


@curved
def test_nothing_reads_a_value_or_leaves_the_device(cone):
    vectors = torch.empty(2, cone.size, 3, device="meta")
    assert cone.unit(vectors).is_meta and cone.central_dual(vectors).is_meta
    assert all(part.is_meta for group in results(cone, *[vectors] * 4) for part in group)
