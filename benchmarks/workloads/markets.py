"""Portfolios and purchase plans, in units that make their numbers of order 1."""

import numpy as np

import torchspock as ts
from benchmarks.workloads.instance import Datum, Instance, data_of, term
from benchmarks.workloads.sketch import draw_risk, each


def portfolios(rng: np.random.Generator, size: int, risk: str, scenarios: int) -> Instance:
    """Long-only shares that sum to 1, with returns in per cent and no upper bound.

    Half of the samples have heavy tails. In two batches of three, the probabilities halve 5 to 45 times along the
    scenarios.
    """
    assets = int(rng.integers(3, 11))
    halvings = rng.uniform(5, 45) * (rng.random() < 2 / 3)
    p = 0.5 ** (halvings * np.arange(scenarios) / scenarios)
    shape = (size, scenarios, assets)
    noise = np.where(rng.random((size, 1, 1)) < 0.5, rng.standard_t(2.5, shape), rng.normal(size=shape))
    returns = 0.05 + noise + rng.uniform(0, 1, (size, 1, 1)) * rng.normal(size=(size, scenarios, 1))
    data = data_of(A=[[1]], B=np.zeros((1, assets)), r=Datum(-returns, "event", batched=True), u_min=np.zeros(assets))
    budget = term("Polyhedron", G_u=np.ones((1, assets)), lower=[1], upper=[1])
    tree = ts.ScenarioTree.iid(p / p.sum(), horizon=1)
    return Instance("", tree, data, np.zeros((size, 1)), draw_risk(risk, rng, size), (budget,))


def purchases(rng: np.random.Generator, size: int, risk: str) -> Instance:
    """A stock that two suppliers of limited capacity fill. The last input is the shortfall, at 1e4 times their prices.

    In about a third of the samples the capacity falls short of the highest demand.
    """
    events, horizon = rng.integers([2, 2], [4, 5]).tolist()
    tree = ts.ScenarioTree.iid(rng.dirichlet(np.full(events, 3.0)), horizon, stop=2 if events == 2 else 1)
    demands = rng.uniform(0.5, 1.5, (size, events, 1))
    capacities = demands.max(1) * rng.uniform(0.3, 0.8, (size, 2))
    prices = np.concatenate([rng.uniform(0.5, 2, (size, events, 2)), np.full((size, events, 1), 1e4)], 2)
    data = data_of(
        A=[[rng.choice([1.0, 0.95])]],
        B=np.ones((1, 3)),
        c=Datum(-demands, "event", batched=True),
        r=Datum(prices, "event", batched=True),
        q=each(rng.uniform(0.01, 0.1, (size, 1))),
        x_min=[0],
        u_min=np.zeros(3),
        u_max=each(np.column_stack([capacities, np.full(size, np.inf)])),
    )
    x0 = rng.uniform(0, 0.5, (size, 1)) * (rng.random((size, 1)) < 0.5)
    return Instance("", tree, data, x0, draw_risk(risk, rng, size))
