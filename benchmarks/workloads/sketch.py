"""Batches of small problems with numbers of order 1, from which the hard ones are made."""

from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

import torchspock as ts
from benchmarks.workloads import conic_risks
from benchmarks.workloads.instance import Datum, Instance, Term, data_of, term

RISKS = ("Expectation", "WorstCase", "AVaR", "MeanAVaR", "TotalVariation", "ChiSquared", "EVaR")
CONSTRAINTS = ("Polyhedron", "equality", "Ball", "RateLimit", "SecondOrder", "Exponential")
PENALTIES = ("L1", "SoftBox", "RatePenalty")


class Start(IntEnum):
    """Sample `i` of a sketch starts as `Start(i % 4)` says."""

    ANYWHERE = 0
    AT_REST = 1
    AT_THE_REFERENCE = 2
    ON_A_BOUND = 3


def each(array: np.ndarray) -> Datum:
    """A datum with an entry for each sample."""
    return Datum(array, batched=True)


def draw_risk(kind: str, rng: np.random.Generator, size: int) -> Term:
    """A risk whose scalars are each sample's own."""

    def scalar(low: float, high: float) -> Datum:
        return each(np.exp(rng.uniform(np.log(low), np.log(high), size)))

    match kind:
        case "AVaR" | "EVaR":
            return term(kind, level=scalar(0.05, 0.95))
        case "MeanAVaR":
            return term(kind, level=scalar(0.05, 0.95), weight=scalar(0.1, 0.9))
        case "PathAVaR":
            return term(kind, level=scalar(0.05, 0.95), weight=each(rng.uniform(0.1, 1.9, size).clip(max=1)))
        case "TotalVariation":
            return term(kind, radius=scalar(0.02, 0.6))
        case "ChiSquared":
            return term(kind, radius=scalar(0.02, 2.0))
        case "ConicRisk":
            return term(kind, build=partial(conic_risks.wasserstein, radius=rng.uniform(0.05, 0.3)))
    return term(kind)


class Sketch:
    """A batch being drawn, as `instance`, with a plan for each sample that all its constraints allow.

    The plan holds the input `u`, `(size, nu)`, at every node, and leads to `x`, `(size, num_nodes, nx)`. The costs
    grow in every direction that `u_min` leaves open, so the optima are of order 1 without any upper bound. `A` and the
    first row and column of `B` are nonnegative, which `make_infeasible` and `make_unbounded` rely on.
    """

    def __init__(self, rng: np.random.Generator, size: int, risk: str, *, linear: bool, twins: bool = False) -> None:
        """With `twins`, the first two inputs have the same effect and the same price."""
        self.rng, self.size, self.linear = rng, size, linear
        self.nx, self.nu, events, horizon = rng.integers([1, 1 + twins, 2, 2], [4, 4, 4, 5]).tolist()
        stop = int(rng.integers(1, 3)) if events == 2 or horizon == 2 else 1
        self.tree = ts.ScenarioTree.iid(rng.dirichlet(np.full(events, 3.0)), horizon, stop=stop)
        self.starts = np.arange(size) % len(Start)
        self.A, self.B = self._dynamics(twins)

        is_free = self._is(Start.ANYWHERE)
        self.x0 = rng.normal(size=(size, self.nx)) * (rng.random((size, self.nx)) < 0.8) * ~self._is(Start.AT_REST)
        noise = rng.normal(0, 0.3, (size, events, self.nx))
        # The first term holds the state where it starts, and the last lifts it off its bound.
        self.c = ((self.x0 - self.x0 @ self.A.T) * ~is_free)[:, None] + noise * is_free[:, None]
        self.c += (0.02 + np.abs(noise)) * self._is(Start.ON_A_BOUND)[:, None]
        self.u = rng.normal(0, 0.3, (size, self.nu)) * is_free
        self.x = self._rollout(self.u)
        self.u_min = self.u - rng.uniform(0.2, 1, self.u.shape)
        self.x_min = np.where(self._is(Start.ON_A_BOUND), self.x0, self.x.min(1) - self._margins(self.nx))

        data = data_of(A=self.A, B=self.B, c=Datum(self.c, "event", batched=True))
        self.instance = Instance("", self.tree, data, self.x0, draw_risk(risk, rng, size))
        self.set(u_min=each(self.u_min), x_min=each(self.x_min))
        if linear:
            self.add_prices(twins=twins)
        else:
            self._add_weights()

    def set(self, **changes: Any) -> None:
        self.instance = self.instance.replace(**changes)

    def add_constraint(self, kind: str, **arguments: Any) -> None:
        self.set(constraints=(*self.instance.constraints, term(kind, **arguments)))

    def add_prices(self, *, twins: bool = False) -> None:
        """Linear costs, in which each input costs more than it can earn through the states."""
        q, q_N = self.rng.normal(0, 0.15, (2, self.size, self.nx))
        r = self._earnings(q, q_N) + self.rng.uniform(0.1, 1, self.u.shape)
        if twins:
            r[:, 1] = r[:, 0]
        self.set(q=each(q), q_N=each(q_N), r=each(r))

    def constrain(self, kind: str | None) -> None:
        """Adds one of `CONSTRAINTS`, close to the plan so that it tends to bind."""
        G_x, G_u = self.rng.normal(0, 0.6, (3, self.nx)), self.rng.normal(0, 0.6, (3, self.nu))
        rows = self.x[:, : self.tree.num_nonleaf] @ G_x.T + (self.u @ G_u.T)[:, None]
        center, margin = rows.mean(1), self._margins(1)[:, 0]
        match kind:
            case "Polyhedron":
                self.add_constraint(kind, G_x=G_x, G_u=G_u, upper=each(rows.max(1) + self._margins(3)))
            case "equality":
                target = Datum(self.x[..., :1], "node", batched=True)
                self.add_constraint("Polyhedron", G_x=np.eye(1, self.nx), lower=target, upper=target, terminal=True)
            case "Ball":
                radius = np.linalg.norm(rows - center[:, None], axis=2).max(1) + margin
                self.add_constraint(kind, G_x=G_x, G_u=G_u, center=each(center), radius=each(radius))
            case "RateLimit":
                lower, upper = -self._margins(self.nu), self._margins(self.nu)
                self.add_constraint(kind, lower=each(lower), upper=each(upper), previous=each(self.u))
            case "SecondOrder":
                h = -center
                h[:, 0] = (np.linalg.norm((rows - center[:, None])[..., 1:], axis=2) - rows[..., 0]).max(1) + margin
                self.add_constraint("ConicConstraint", cones=((kind, 3),), G_x=G_x, G_u=G_u, h=each(h))
            case "Exponential":
                a, b = rows[..., 0] - rows[..., :1].max(1), rows[..., 1] + 1 - rows[..., 1:2].min(1)
                top = (b * np.exp(a / b) - rows[..., 2]).max(1) + margin
                h = np.stack([-rows[..., 0].max(1), 1 - rows[..., 1].min(1), top], 1)
                self.add_constraint("ConicConstraint", cones=((kind, 3),), G_x=G_x, G_u=G_u, h=each(h))
            case str():
                raise ValueError(f"unknown constraint {kind}")

    def penalise(self, kind: str | None) -> None:
        """Adds one of `PENALTIES`."""

        def weights(width: int) -> Datum:
            return each(self.rng.uniform(0.1, 2, (self.size, width)))

        match kind:
            case "L1":
                new = term(kind, x_weight=weights(self.nx), u_weight=weights(self.nu))
            case "SoftBox":
                squares = None if self.linear else weights(self.nx)
                floor = each(self.x_min + self._margins(self.nx))
                new = term(kind, x_min=floor, linear=weights(self.nx), quadratic=squares)
            case "RatePenalty":
                new = term(kind, weight=each(self.grams(self.nu)), previous=each(self.u))
            case None:
                return
            case _:
                raise ValueError(f"unknown penalty {kind}")
        self.set(penalties=(*self.instance.penalties, new))

    def make_nonnegative(self) -> None:
        """Puts the lower bounds at exactly zero wherever the plan allows it."""
        self.u_min = np.where(self.u >= 0, 0.0, self.u_min)
        self.x_min = np.where(self.x.min(1) >= 0, self.x_min.clip(0), self.x_min)
        self.set(u_min=each(self.u_min), x_min=each(self.x_min))

    def make_infeasible(self, chosen: np.ndarray) -> None:
        """Caps the first state of the `chosen`, `(size,)`, 0.01 to 1 below where the least inputs take it."""
        x_min, x_max = self.x_min.copy(), np.full_like(self.x_min, np.inf)
        cap = self._rollout(self.u_min)[:, 1:, 0].max(1) - 10 ** self.rng.uniform(-2, 0, self.size)
        x_min[chosen, 0], x_max[chosen, 0] = -np.inf, cap[chosen]
        self.set(x_min=each(x_min), x_max=each(x_max))

    def make_unbounded(self, chosen: np.ndarray) -> None:
        """Lets the first input of the `chosen`, `(size,)`, earn without end, unless another term stops it."""
        arrays = {name: datum.array.copy() for name, datum in self.instance.data.items()}
        q, q_N = (arrays.get(name, np.zeros_like(self.x0)) for name in ("q", "q_N"))
        arrays["r"][chosen, 0] = -(self._earnings(q, q_N)[:, 0] + self.rng.uniform(0.1, 1, self.size))[chosen]
        for name in arrays.keys() & {"Q", "Q_N"}:
            arrays[name][chosen] = 0
        if "R" in arrays:
            arrays["R"][chosen, 0] = arrays["R"][chosen, :, 0] = 0
        self.set(**{name: each(arrays[name]) for name in ("r", "Q", "Q_N", "R") if name in arrays})

    def grams(self, width: int, rank: int | None = None) -> np.ndarray:
        """`(size, width, width)`: well conditioned, or else of the given rank."""
        roots = self.rng.normal(size=(self.size, width, rank or width))
        return roots @ roots.mT / width + (0 if rank else 0.2 * np.eye(width))

    def _is(self, start: Start) -> np.ndarray:
        return (self.starts == start)[:, None]

    def _margins(self, width: int) -> np.ndarray:
        return self.rng.uniform(0.05, 0.5, (self.size, width))

    def _dynamics(self, twins: bool) -> tuple[np.ndarray, np.ndarray]:
        rng, nx, nu = self.rng, self.nx, self.nu
        A = np.diag(rng.uniform(0.6, 1.1, nx)) + np.tril(rng.uniform(0, 0.3, (nx, nx)), -1)
        B = rng.uniform(0.3, 1, (nx, nu)) * rng.choice([-1, 0, 1], (nx, nu), p=[0.3, 0.2, 0.5])
        B[0], B[:, 0] = np.abs(B[0]), rng.uniform(0.3, 1, nx)
        if twins:
            B[:, 1] = B[:, 0]
        return (np.eye(nx) if rng.random() < 0.3 else A), B

    def _add_weights(self) -> None:
        is_pulled = self._is(Start.ANYWHERE) | self._is(Start.ON_A_BOUND)
        x_ref = self.x0 + self.rng.normal(size=self.x0.shape) * is_pulled
        Q, R, Q_N = self.grams(self.nx), 0.5 * self.grams(self.nu), self.grams(self.nx)
        r = self.rng.normal(0, 0.5, self.u.shape) * is_pulled
        self.set(Q=each(Q), R=each(R), Q_N=each(Q_N), x_ref=each(x_ref), r=each(r))

    def _earnings(self, q: np.ndarray, q_N: np.ndarray) -> np.ndarray:
        """`(size, nu)`: a bound on what a unit of each input changes the states' linear costs by."""
        effects = [np.linalg.matrix_power(self.A, k) @ self.B for k in range(self.tree.horizon)]
        return np.abs(q @ effects).sum(0) + np.abs(q_N @ effects).max(0)

    def _rollout(self, u: np.ndarray) -> np.ndarray:
        x = [self.x0]
        for parent, event in zip(self.tree.parents.tolist()[1:], self.tree.events.tolist()[1:], strict=True):
            x.append(x[parent] @ self.A.T + u @ self.B.T + self.c[:, event])
        return np.stack(x, 1)
