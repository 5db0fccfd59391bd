"""The standard workloads. All have symmetric boxes and AVaR."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import beta

import torchspock as ts
from benchmarks.workloads.instance import Datum, Instance, data_of, term


def drone() -> Instance:
    """A planar point mass in gusts."""
    step = 0.2
    B = np.kron([[step**2 / 2], [step]], np.eye(2))
    gusts = np.array([[0, 0], [0.5, 0.2], [-0.3, -0.6]])
    Q = np.diag([2, 2, 0.2, 0.2])
    return _boxed(
        "drone",
        ts.ScenarioTree.iid([0.7, 0.2, 0.1], horizon=10, stop=2),
        level=0.3,
        x0=[2, 2, 1, 1],
        x_max=[5, 5, 1.5, 1.5],
        u_max=np.ones(2),
        A=np.kron([[1, step], [0, 1]], np.eye(2)),
        B=B,
        c=Datum(gusts @ B.T, "event"),
        Q=Q,
        R=0.1 * np.eye(2),
        Q_N=5 * Q,
    )


def cartpole() -> Instance:
    """A linearised cart and pole of uncertain length. The state is position, speed, angle and angular speed."""
    step, lengths = 0.05, (0.3, 0.5, 0.8)
    drift = np.array([[[0, 1, 0, 0], [0, 0, -0.98, 0], [0, 0, 0, 1], [0, 0, 10.8 / pole, 0]] for pole in lengths])
    force = np.array([[[0], [1], [0], [-1 / pole]] for pole in lengths])
    Q = np.diag([1, 0.1, 100, 0.1])
    return _boxed(
        "cartpole",
        ts.ScenarioTree.iid([0.2, 0.6, 0.2], horizon=20, stop=1),
        level=0.2,
        x0=[1, 0.5, 0.15, 0.3],
        x_max=[2.4, np.inf, np.inf, np.inf],
        u_max=[5],
        A=Datum(np.eye(4) + step * drift, "event"),
        B=Datum(step * force, "event"),
        Q=Q,
        R=[[0.01]],
        Q_N=10 * Q,
    )


def storage(seed: int = 0) -> Instance:
    """Three batteries with random inflows and prices, and nearly linear costs."""
    rng, eye = np.random.default_rng(seed), np.eye(3)
    return _boxed(
        "storage",
        ts.ScenarioTree.iid([0.5, 0.3, 0.2], horizon=8, stop=3),
        level=0.4,
        x0=np.full(3, 0.5),
        x_max=np.ones(3),
        u_max=np.full(3, 0.5),
        A=0.98 * eye,
        B=eye,
        c=Datum(rng.normal(0, 0.1, (3, 3)), "event"),
        Q=0.001 * eye,
        R=0.01 * eye,
        Q_N=0.1 * eye,
        r=Datum(rng.uniform(-1, 2, (3, 3)), "event"),
    )


def server(horizon: int, n: int) -> Instance:
    """The temperatures of a row of `n` servers, which are idle or under load, from the first SPOCK paper."""
    eye = np.eye(n)
    coupling = 0.01 * (np.eye(n, k=1) + np.eye(n, k=-1))
    return _boxed(
        f"server({horizon}, {n})",
        ts.ScenarioTree.iid([0.3, 0.7], horizon=horizon),
        level=0.95,
        x0=np.full(n, 0.1),
        x_max=np.ones(n),
        u_max=np.full(n, 1.5),
        A=Datum(np.stack([np.diag(1 + (1 + np.arange(n) / n) * load / 2) + coupling for load in (0, 1)]), "event"),
        B=eye,
        Q=0.1 * eye,
        R=eye,
        Q_N=0.1 * eye,
    )


def random(nu: int, events: int, stop: int, horizon: int, seed: int = 0) -> Instance:
    """A dense problem from case study 1 of "GPU-Accelerated SPOCK" (Moran and Sopasakis), with `2 * nu` states."""
    rng, nx = np.random.default_rng(seed), 2 * nu

    def perturbed(matrix: np.ndarray) -> np.ndarray:
        return matrix + rng.normal(0, 0.01, (events, *matrix.shape))

    x_max = rng.uniform(1, 2, nx)
    Q_0, R_0 = np.diag(rng.uniform(0, 0.1, nx)), np.diag(rng.uniform(0, 100, nu))
    Q_root, R_root = perturbed(Q_0), perturbed(R_0)
    return _boxed(
        f"random({nu}, {events}, {stop}, {horizon})",
        ts.ScenarioTree.iid(rng.dirichlet(np.ones(events)), horizon=horizon, stop=stop),
        level=rng.uniform(),
        x0=rng.uniform(-x_max / 2, x_max / 2),
        x_max=x_max,
        u_max=rng.uniform(0, 0.1, nu),
        A=Datum(perturbed(np.eye(nx)), "event"),
        B=Datum(perturbed(rng.normal(size=(nx, nu))), "event"),
        Q=Datum(Q_root @ Q_root.mT, "event"),
        R=Datum(R_root @ R_root.mT, "event"),
        Q_N=Q_0,
    )


def largest_random() -> Instance:
    """About 100,000 variables: the top of that study's range."""
    return random(52, 4, 3, 12)


def network(branching: Sequence[int], horizon: int = 48, plant: int = 100, nu: int = 50, seed: int = 0) -> Instance:
    """Control over a network with random delays, from case study 2 of the same paper.

    `branching` is padded with ones to the horizon. The state is the `plant` states and then the previous input.
    """
    tree = ts.ScenarioTree.from_branching([*branching, *[1] * (horizon - len(branching))])
    period, nx = 1 / 12, plant + nu
    rates = 1 + np.random.default_rng(seed).normal(0, 0.01, plant)

    def held_input_gain(duration: np.ndarray) -> np.ndarray:
        return 0.1 * np.expm1(duration[:, None, None] * rates[:, None]) / rates[:, None]

    # The previous input acts until the delayed one arrives, and the new one for the rest of the period.
    new_gain = held_input_gain(period * (1 - _delay_fractions(tree)))
    A, B = np.zeros((tree.num_nodes, nx, nx)), np.zeros((tree.num_nodes, nx, nu))
    A[:, :plant, :plant] = np.diag(np.exp(period * rates))
    A[:, :plant, plant:] = held_input_gain(np.array([period])) - new_gain
    B[:, :plant] = new_gain
    B[:, plant:] = np.eye(nu)
    return _boxed(
        f"network({list(branching)})",
        tree,
        level=0.95,
        x0=np.repeat([2, 0], [plant, nu]),
        x_max=np.full(nx, 3),
        u_max=np.full(nu, 0.9),
        A=Datum(A, "node"),
        B=Datum(B, "node"),
        Q=1e-6 * np.eye(nx),
        R=0.1 * np.eye(nu),
        Q_N=np.diag(np.repeat([1, 1e-6], [plant, nu])),
    )


def _delay_fractions(tree: ts.ScenarioTree) -> np.ndarray:
    """Each node's delay over the period: siblings take evenly spaced quantiles of their parent's Beta(phi, 1 - phi)."""
    parents, stages = tree.parents.numpy(), tree.stages.numpy()
    quantiles = (np.arange(tree.num_nodes) - np.searchsorted(parents, parents) + 0.5) * tree.conditional.numpy()
    fractions = np.full(tree.num_nodes, 0.1)
    for stage in range(1, tree.horizon + 1):
        nodes = stages == stage
        phi = fractions[parents[nodes]].clip(1e-9, 1 - 1e-9)  # Beta is undefined at the ends, which chains run into.
        fractions[nodes] = beta.ppf(quantiles[nodes], phi, 1 - phi)
    return fractions


def _boxed(name: str, tree: ts.ScenarioTree, *, level: float, x0: Any, x_max: Any, u_max: Any, **data: Any) -> Instance:
    data = data_of(**data, x_min=np.negative(x_max), x_max=x_max, u_min=np.negative(u_max), u_max=u_max)
    return Instance(name, tree, data, np.array(x0, dtype=np.float64), term("AVaR", level=level))
