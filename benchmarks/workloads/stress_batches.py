"""Batches of data as an untrained network would emit it, across the families, risks, constraints and penalties."""

from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.references.conic_model import ConicModel, Units
from benchmarks.references.program import Program
from benchmarks.workloads import conic_risks
from benchmarks.workloads.generators import FAMILIES, family_member, irregular_tree
from benchmarks.workloads.instance import Datum, Instance, Term, term

RISKS = ("AVaR", "MeanAVaR", "TotalVariation", "AVaR", "ChiSquared", "EVaR", "Expectation", "WorstCase", "ConicRisk")
CONSTRAINTS = (None, "Polyhedron", "Ball", "RateLimit", None, "terminal Ball", "ConicConstraint")
PENALTIES = (None, "L1", None, "SoftBox", "RatePenalty")
EDGE_SHARE = 0.2


def stress_batch(seed: int, size: int) -> Instance:
    """`size` samples of one structure, which goes round the lists above as the seed grows.

    Each sample has its own weights, over six decades; references and linear costs that often saturate the inputs; and
    its own risk scalars. A quarter have a nearly singular `R`. `EDGE_SHARE` of the starts lie within a relative
    distance of 1e-5 to 1e-1 of the edge of the feasible set, on either side.
    """
    rng = np.random.default_rng([4, seed])
    family, risk = FAMILIES[seed % len(FAMILIES)], RISKS[(seed + seed // 18) % len(RISKS)]
    constraint, penalty = CONSTRAINTS[seed % len(CONSTRAINTS)], PENALTIES[seed % len(PENALTIES)]
    base = family_member(family, rng)
    if family != "network":
        base = base.replace(tree=irregular_tree(rng, base.tree.num_events, int(rng.integers(4, 8)), stop=2))
    x_max, u_max = base.data["x_max"].array, base.data["u_max"].array
    x_size = np.where(np.isfinite(x_max), x_max, 2 * base.x0)
    base = base.replace(constraints=_constraints(constraint, rng, x_size, u_max))

    def batched(array: np.ndarray) -> Datum:
        return Datum(array, batched=True)

    R = _weights(rng, size, base.nu, singular_share=0.25)
    push = _decades(rng, (size, 1), -3, 3) * rng.normal(size=(size, base.nu)) * (rng.random((size, 1)) < 0.5)
    return base.replace(
        name=f"{family}, {risk}, {constraint or 'boxes'}, {penalty or 'no penalty'}, seed {seed}",
        x0=_starts(base, rng, size, x_size),
        Q=batched(_weights(rng, size, base.nx)),
        R=batched(R),
        Q_N=batched(_weights(rng, size, base.nx)),
        r=batched(push),
        x_ref=batched(x_size * rng.normal(size=(size, base.nx)) * _decades(rng, (size, 1), -2, 0.5)),
        u_ref=batched(u_max * rng.normal(size=(size, base.nu))),
        risk=_risk(risk, rng, size),
        penalties=_penalties(penalty, rng, size, x_size, u_max),
    )


def _decades(rng: np.random.Generator, shape: int | tuple[int, ...], low: float, high: float) -> np.ndarray:
    return 10 ** rng.uniform(low, high, shape)


def _weights(rng: np.random.Generator, size: int, dim: int, singular_share: float = 0.0) -> np.ndarray:
    """Eigenvalues from 1e-3 to 1e3. Half of the matrices are diagonal, and the others are turned at random."""
    eigenvalues = _decades(rng, (size, dim), -3, 3)
    singular = rng.random(size) < singular_share
    eigenvalues[singular, 0] = 1e-10 * eigenvalues[singular].max(1)
    axes = np.linalg.qr(rng.normal(size=(size, dim, dim)))[0]
    axes[rng.random(size) < 0.5] = np.eye(dim)
    matrices = (axes * eigenvalues[:, None]) @ axes.mT
    return (matrices + matrices.mT) / 2


def _risk(kind: str, rng: np.random.Generator, size: int) -> Term:
    def squashed() -> Datum:
        """A sigmoid of large logits, clamped to exactly 0 or 1 now and then."""
        return Datum((1.02 / (1 + np.exp(rng.normal(0, 2.5, size))) - 0.01).clip(0, 1), batched=True)

    match kind:
        case "AVaR" | "EVaR":
            return term(kind, level=squashed())
        case "MeanAVaR":
            return term(kind, level=squashed(), weight=squashed())
        case "TotalVariation":
            return term(kind, radius=squashed())
        case "ChiSquared":
            return term(kind, radius=Datum(_decades(rng, size, -4, 2), batched=True))
        case "ConicRisk":
            return term(kind, build=partial(conic_risks.wasserstein, radius=rng.uniform(0.02, 0.4)))
    return term(kind)


def _constraints(kind: str | None, rng: np.random.Generator, x_size: np.ndarray, u_max: np.ndarray) -> tuple[Term, ...]:
    G_x = rng.normal(size=(3, len(x_size))) / x_size / np.sqrt(len(x_size))
    G_u = rng.normal(size=(3, len(u_max))) / u_max / np.sqrt(len(u_max))
    match kind:
        case "Polyhedron":
            return (term(kind, G_x=G_x, G_u=G_u, lower=-np.ones(3), upper=np.ones(3)),)
        case "Ball":
            return (term(kind, radius=1.0, G_u=np.diag(1 / u_max)),)
        case "terminal Ball":
            return (term("Ball", radius=1.0, G_x=np.diag(1 / x_size), terminal=True),)
        case "RateLimit":
            return (term(kind, lower=-0.4 * u_max, upper=0.4 * u_max, previous=rng.uniform(-u_max, u_max) / 2),)
        case "ConicConstraint":
            cone, h = (("SecondOrder", 3), [1.5, 0, 0]) if rng.random() < 0.5 else (("Exponential", 3), [-1, 1, 1.5])
            return (term(kind, cones=(cone,), G_x=G_x, G_u=G_u, h=h),)
    return ()


def _penalties(
    kind: str | None, rng: np.random.Generator, size: int, x_size: np.ndarray, u_max: np.ndarray
) -> tuple[Term, ...]:
    def weight(*shape: int) -> Datum:
        return Datum(_decades(rng, (size, *shape), -3, 3), batched=True)

    match kind:
        case "L1":
            return (term(kind, x_weight=weight(len(x_size)), u_weight=weight(len(u_max))),)
        case "SoftBox":
            return (term(kind, x_min=-0.3 * x_size, x_max=0.3 * x_size, quadratic=weight(1), linear=weight(1)),)
        case "RatePenalty":
            matrices = Datum(_weights(rng, size, len(u_max)), batched=True)
            return (term(kind, weight=matrices, previous=rng.uniform(-u_max, u_max)),)
    return ()


def _starts(base: Instance, rng: np.random.Generator, size: int, x_size: np.ndarray) -> np.ndarray:
    starts = base.starts(size, int(rng.integers(2**31)))
    edges = _edge_points(base, x_size * rng.normal(size=(4, base.nx)))
    if len(edges):
        count = round(EDGE_SHARE * size)
        offsets = rng.choice([-1, 1], (count, 1), p=[0.7, 0.3]) * _decades(rng, (count, 1), -5, -1)
        starts[:count] = rng.choice(edges, count) * (1 + offsets)
    return rng.permutation(starts)


def _edge_points(base: Instance, directions: np.ndarray) -> np.ndarray:
    """The furthest feasible start along each direction that has one."""
    program, direction, reach = Program(base), cp.Parameter(base.nx), cp.Variable()
    model = ConicModel(program, Units.guess(program), x0=reach * direction, costs=False)
    problem, points = cp.Problem(cp.Maximize(reach), model.problem.constraints), []
    for direction.value in directions:
        problem.solve(cp.CLARABEL)
        if problem.status == cp.OPTIMAL:
            points.append(reach.value * direction.value)
    return np.array(points)
