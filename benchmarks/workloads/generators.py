"""Seeded problems across the families, on irregular trees and at the ends of the risk level's range."""

import numpy as np

import torchspock as ts
from benchmarks.workloads import families
from benchmarks.workloads.instance import Datum, Instance, Term, term

FAMILIES = ("drone", "cartpole", "storage", "server", "random", "network")
LEVELS = (0.0, 0.02, 0.5, 1.0)


def irregular_tree(rng: np.random.Generator, events: int, horizon: int, stop: int) -> ts.ScenarioTree:
    """The root has a child for each event. Until stage `stop`, each other node has them for a random few."""
    parents, conditional, labels, stage_nodes = [-1], [1.0], [0], range(1)
    for stage in range(horizon):
        start = len(parents)
        for node in stage_nodes:
            count = events if stage == 0 else rng.integers(1, events + 1) if stage < stop else 1
            parents += [node] * count
            conditional += rng.dirichlet(np.full(count, 2.0)).tolist()
            labels += sorted(rng.choice(events, count, replace=False)) if stage < stop else [labels[node]]
        stage_nodes = range(start, len(parents))
    return ts.ScenarioTree(parents, conditional, events=np.array(labels))


def family_member(name: str, rng: np.random.Generator) -> Instance:
    """A small member of the family, on its own tree."""
    seed = int(rng.integers(2**31))
    match name:
        case "storage":
            return families.storage(seed)
        case "server":
            return families.server(*rng.integers([3, 2], [7, 7]).tolist())
        case "random":
            nu, events, stop, horizon = rng.integers([2, 2, 1, 4], [7, 5, 3, 8]).tolist()
            return families.random(nu, events, stop, horizon, seed)
        case "network":
            nu = int(rng.integers(2, 5))
            instance = families.network(rng.integers(1, 4, 2).cumsum().tolist(), 8, 2 * nu, nu, seed)
            return instance.replace(x0=instance.x0 * nu / 25)  # Few inputs can hold back only a small start.
    return getattr(families, name)()


def accuracy_problem(seed: int) -> Instance:
    """Seeds go round the families, then the levels. Of each five rounds of both, one keeps the family's own tree."""
    rng = np.random.default_rng([1, seed])
    turn, family = divmod(seed, len(FAMILIES))
    cycle, level = divmod(turn, len(LEVELS))
    instance = family_member(FAMILIES[family], rng)
    if FAMILIES[family] != "network" and cycle % 5 != 4:
        tree = instance.tree
        stop = int(rng.integers(2, 6 if tree.num_events == 2 else 4))
        instance = instance.replace(tree=irregular_tree(rng, tree.num_events, tree.horizon, stop))
    return instance.replace(
        name=f"{instance.name}, level {LEVELS[level]:g}, seed {seed}",
        risk=term("AVaR", level=LEVELS[level]),
        x0=instance.x0 * rng.uniform(-1, 1, instance.nx) * rng.choice([1, 2], p=[0.75, 0.25]),
    )


def accuracy_problems(count: int = 200) -> list[Instance]:
    return [accuracy_problem(seed) for seed in range(count)]


def random_shape(seed: int, fewest: float, most: float) -> tuple[int, int, int, int]:
    """`(nu, events, stop, horizon)` for `families.random`: uniform among the paper's with so many variables."""
    nu, events, stop, horizon = shapes = np.mgrid[10:301, 2:11, 1:4, 5:16].reshape(4, -1)
    leaves = events**stop
    nodes = (leaves - 1) // (events - 1) + leaves * (horizon - stop + 1)
    variables = nu * (3 * nodes - leaves)
    allowed = np.flatnonzero((fewest <= variables) & (variables <= most))
    if not len(allowed):
        raise ValueError(f"no random problem has between {fewest:g} and {most:g} variables")
    return tuple(shapes[:, np.random.default_rng([5, seed]).choice(allowed)].tolist())


def gust_fan(children: int, horizon: int, risk: Term | None = None) -> Instance:
    """The drone on a tree that branches only at the root, with a random gust on each edge."""
    drone, tree = families.drone(), ts.ScenarioTree.from_branching([children, *[1] * (horizon - 1)])
    gusts = np.random.default_rng(6).uniform(-0.5, 0.5, (tree.num_nodes, drone.nu))
    return drone.replace(tree=tree, c=Datum(gusts @ drone.data["B"].array.T, "node"), risk=risk or drone.risk)
