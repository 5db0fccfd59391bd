"""Sequences of related problems, on which warm starts are measured."""

import numpy as np
import torch

import torchspock as ts
from benchmarks.workloads.instance import Instance


def closed_loop(instance: Instance, steps: int, batch: int = 1, seed: int = 0) -> np.ndarray:
    """`(steps, batch, nx)`: the states that MPC visits when events fall as the tree's first stage says.

    They are recorded once, so that every solver can be given the same ones.
    """
    rng, problem, tree = np.random.default_rng(seed), instance.problem(), instance.tree
    children = np.flatnonzero(tree.parents.numpy() == 0)
    states = [instance.starts(batch, seed)]
    for _ in range(steps - 1):
        planned = ts.solve(problem, torch.tensor(states[-1])).x.numpy()
        states.append(planned[np.arange(batch), rng.choice(children, batch, p=tree.conditional.numpy()[children])])
    return np.stack(states)


def mpc_visits(instance: Instance, steps: int, batch: int, seed: int = 0) -> list[Instance]:
    """The batches that MPC solves, step by step."""
    return [instance.replace(x0=states) for states in closed_loop(instance, steps, batch, seed)]


def training_visits(instance: Instance, epochs: int, batch: int, drift: float = 0.02, seed: int = 0) -> list[Instance]:
    """The same starts in each epoch, while each sample's `Q`, `R` and `x_ref` take random steps of size `drift`."""
    rng, visits = np.random.default_rng(seed), []
    instance = instance.replace(x0=instance.starts(batch, seed), x_ref=np.zeros(instance.nx))
    size = np.abs(instance.x0).max(0)
    for walk in rng.normal(0, drift, (epochs, batch, 2 + instance.nx)).cumsum(0):
        visit = instance.override("x_ref", size * walk[:, 2:], batched=True)
        for name, factors in zip("QR", np.exp(walk[:, :2].T), strict=True):
            visit = visit.override(name, np.multiply.outer(factors, instance.data[name].array), batched=True)
        visits.append(visit)
    return visits


def solve_in_turn(
    visits: list[Instance], *, warm: bool, settings: ts.Settings | None = None, device: str = "cpu"
) -> list[ts.Solution]:
    """Each visit's solution, started from the one before if `warm`."""
    solutions: list[ts.Solution] = []
    for visit in visits:
        solutions.append(visit.solve(settings, device, warm_start=solutions[-1] if warm and solutions else None))
    return solutions


def mean_steps(solutions: list[ts.Solution]) -> float:
    """Iterations a sample, without the first visit, which has nothing to start from."""
    return float(torch.stack([one.iterations for one in solutions[1:]]).double().mean())
