"""Unstable and stiff plants that must reach a target at the end of a long horizon, with numbers of order 1."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.sparse.linalg import splu

import torchspock as ts
from benchmarks.references.program import Program
from benchmarks.workloads.instance import Datum, Instance, data_of, term
from benchmarks.workloads.sketch import draw_risk, each

Dynamics = tuple[np.ndarray, np.ndarray]
"""`A`, `(nx, nx)`, and `B`, `(nx, nu)`."""


def _sampled(rates: np.ndarray, period: float) -> Dynamics:
    """Returns the dynamics of `dx/dt = rates @ (x, u)`, `(nx, nx + nu)`, when the input is held for `period`."""
    nx, width = rates.shape
    step = expm(period * np.pad(rates, ((0, width - nx), (0, 0))))
    return step[:nx, :nx], step[:nx, nx:]


def _pendulum(rng: np.random.Generator) -> Dynamics:
    length = rng.uniform(0.5, 2)
    return _sampled(np.array([[0, 1, 0], [9.81 / length, 0, 1]]), 0.05)


def _cartpole(rng: np.random.Generator) -> Dynamics:
    length = rng.uniform(0.5, 1.2)
    pole = rng.uniform(0.05, 0.3)  # This is its mass, over the cart's.
    cart_row = [0, 9.81 * pole, 0, 0, 1]
    pole_row = [0, 9.81 * (1 + pole) / length, 0, 0, 1 / length]
    return _sampled(np.array([[0, 0, 1, 0, 0], [0, 0, 0, 1, 0], cart_row, pole_row]), 0.05)


def _unstable(rng: np.random.Generator) -> Dynamics:
    nx, nu = rng.integers([2, 1], [5, 3])
    A = np.eye(nx) + rng.normal(0, 0.3, (nx, nx))
    growth = rng.uniform(1.05, 1.3)
    return A * growth / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(nx, nu))


def _stiff(rng: np.random.Generator) -> Dynamics:
    """The time constants go from a fraction of a stage to some hundred stages, and the slowest mode may grow."""
    nx, nu = rng.integers([3, 1], [5, 3])
    poles = -1 / np.geomspace(rng.uniform(0.1, 0.5), rng.uniform(50, 500), nx)
    poles[-1] *= rng.choice([-1, 1])
    gains = rng.uniform(0.5, 1, (nx, nu)) * rng.choice([-1, 1], (nx, nu)) * np.abs(poles).clip(0.1)[:, None]
    axes = np.linalg.qr(rng.normal(size=(nx, nx)))[0]
    return _sampled(axes @ np.hstack([poles[:, None] * axes.T, gains]), 1.0)


PLANTS: dict[str, Callable[[np.random.Generator], Dynamics]] = {
    "pendulum": _pendulum,
    "cartpole": _cartpole,
    "unstable": _unstable,
    "stiff": _stiff,
}


def plants(
    rng: np.random.Generator, size: int, risk: str, plant: str, *, branches: bool, has_box: bool, is_bounded: bool
) -> Instance:
    """Returns `size` problems of one of `PLANTS`, over 20 to 100 stages, which end at a target or in a box around it.

    The target is the origin in half of the samples. The bounds on the inputs leave a little room around the gentlest
    plan that reaches it, so every sample is feasible, and the bounds tend to bind.
    """
    A, B = PLANTS[plant](rng)
    nx, nu = B.shape
    horizon = int(rng.choice([20, 30, 40, 50, 60, 80, 100]))
    events = int(rng.integers(2, 4)) if branches else 1
    stop = 2 if events == 2 and horizon <= 40 else 1
    tree = ts.ScenarioTree.iid(np.full(events, 1 / events), horizon, stop=stop)

    x0 = rng.uniform(-1, 1, (size, nx))
    c = rng.normal(0, 0.1, (size, events, nu)) @ B.T + rng.normal(0, 0.002, (size, events, nx))
    target = rng.normal(0, 0.02, (size, nx)) * (rng.random((size, 1)) < 0.5)
    x, u = _gentlest_plans(Instance("", tree, data_of(A=A, B=B), x0[0]), x0, c, target)
    # Plans are linear in these data, so this brings each sample's states, and a typical sample's inputs, to 1.
    reach = np.abs(x).max((1, 2))[:, None]
    effort = np.abs(u).max(1) / reach
    unit = np.median(effort)

    def diagonals(width: int, low: float, high: float) -> Datum:
        return each(10 ** rng.uniform(low, high, (size, width, 1)) * np.eye(width))

    data = data_of(
        A=A,
        B=B * unit,
        c=Datum(c / reach[:, None], "event", batched=True),
        Q=diagonals(nx, -1, 0),
        R=diagonals(nu, -2, 0),
        x_ref=each(rng.normal(0, 0.1, (size, nx))),
    )
    if branches:
        data["probabilities"] = Datum(rng.dirichlet(np.full(events, 3.0), size), "event", batched=True)
    if is_bounded:
        limit = effort / unit * rng.uniform(1.05, 1.5, (size, nu))
        data |= data_of(u_min=each(-limit), u_max=each(limit))
    half = has_box * 10 ** rng.uniform(-4, -1.5, (size, 1))
    lower, upper = (each(target / reach + side * half) for side in (-1, 1))
    end = term("Polyhedron", G_x=np.eye(nx), lower=lower, upper=upper, terminal=True)
    return Instance("", tree, data, x0 / reach, draw_risk(risk, rng, size), (end,))


def _gentlest_plans(
    plant: Instance, x0: np.ndarray, c: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the states and inputs that lead from `x0` to `target`, `(size, nx)`, with about the least inputs.

    `c` is `(size, num_events, nx)`. All stages are solved for at once, since a rollout would amplify its own rounding.
    """
    program = Program(plant)
    count = plant.num_variables
    states = np.arange(program.first_input[0]).reshape(-1, plant.nx)
    ends = sp.eye_array(count, format="csr")[states[[0, *program.leaves]].ravel()]
    rows = sp.vstack([program.dynamics.rows.matrix, ends])
    drifts = c[:, plant.tree.events.numpy()[1:]].reshape(len(c), -1)
    right = np.hstack([np.zeros((len(c), count)), -drifts, x0, np.tile(target, len(program.leaves))])
    weights = sp.diags_array(np.where(np.arange(count) < states.size, 1e-2, 1.0))
    system = sp.block_array([[weights, rows.T], [rows, None]], format="csc")
    return program.split(splu(system).solve(right.T)[:count].T)
