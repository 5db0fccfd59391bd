"""Linear programmes in which equal prices leave the first input open. Their other numbers are in general position.

In each, `is_boxed=False` leaves out some bounds. The optimal face stays bounded, so that it has a centre.
"""

from collections.abc import Callable

import numpy as np

import torchspock as ts
from benchmarks.workloads.instance import Datum, Instance, data_of, term
from benchmarks.workloads.sketch import draw_risk, each


def _store(rng: np.random.Generator, size: int, risk: str, horizon: int, demand: float, **data: object) -> Instance:
    """Returns stores that start part full, and meet a demand of up to `demand` a stage, which the first stage shows."""
    events = int(rng.integers(2, 4))
    tree = ts.ScenarioTree.iid(np.full(events, 1 / events), horizon, stop=1)
    c = Datum(-demand * rng.uniform(0.5, 1, (size, events, 1)), "event", batched=True)
    probabilities = Datum(rng.dirichlet(np.full(events, 3.0), size), "event", batched=True)
    x0 = rng.uniform(0.1, 0.4, (size, 1))
    return Instance(
        "", tree, data_of(A=[[1]], c=c, probabilities=probabilities, **data), x0, draw_risk(risk, rng, size)
    )


def _battery(rng: np.random.Generator, size: int, risk: str, is_boxed: bool) -> Instance:
    """Cheap and dear rates take turns, for two hours each, which is more than a charge takes."""
    rates = rng.uniform(0.2, 0.5, (size, 4)) + [0, 0.6, 0, 0.6]
    tariff = Datum(rates.repeat(2, axis=1)[..., None], "stage", batched=True)
    capacity = each(rng.uniform(1.3, 1.7, (size, 1)))
    power = rng.uniform(0.9, 1.2, (size, 1))
    limits = {"u_min": each(-power), "u_max": each(power) if is_boxed else None}
    return _store(rng, size, risk, 8, 0.1, B=[[1]], r=tariff, x_min=[0], x_max=capacity, **limits)


def _suppliers(rng: np.random.Generator, size: int, risk: str, is_boxed: bool) -> Instance:
    """Two suppliers ask one price, and a third asks more."""
    prices = each(rng.uniform(0.5, 1.5, (size, 1)) * [1, 1, 1.5])
    holding = each(rng.uniform(0.02, 0.2, (size, 1)))
    capacities = each(rng.uniform(0.7, 1.3, (size, 3))) if is_boxed else None
    data = {"B": np.ones((1, 3)), "r": prices, "q": holding, "x_min": [0], "u_min": np.zeros(3), "u_max": capacities}
    return _store(rng, size, risk, int(rng.integers(2, 6)), 1.2, **data)


def _flat_prices(rng: np.random.Generator, size: int, risk: str, is_boxed: bool) -> Instance:
    """The price never changes and storage is free, so it does not matter when the stock is bought."""
    horizon = int(rng.integers(3, 9))
    price = Datum(rng.uniform(0.5, 1.5, (size, 1, 1)).repeat(horizon, axis=1), "stage", batched=True)
    limits = {name: each(rng.uniform(1.2, 1.8, (size, 1))) for name in ("x_max", "u_max") if is_boxed}
    return _store(rng, size, risk, horizon, 0.8, B=[[1]], r=price, x_min=[0], u_min=[0], **limits)


def _portfolio(rng: np.random.Generator, size: int, risk: str, is_boxed: bool) -> Instance:
    """The first two assets have the same returns, which are good ones. The state adds up their shares."""
    assets, scenarios = rng.integers([3, 5], [7, 30]).tolist()
    returns = rng.normal(size=(size, scenarios, assets))
    returns[..., :2] = 0.7 + 0.7 * returns[..., :1]
    data = data_of(
        A=[[1]],
        B=[np.arange(assets) < 2],
        r=Datum(-returns, "event", batched=True),
        probabilities=Datum(rng.dirichlet(np.full(scenarios, 3.0), size), "event", batched=True),
        u_min=np.zeros(assets),
        u_max=each(rng.uniform(0.65, 0.95, (size, assets))) if is_boxed else None,
    )
    wealth = each(rng.uniform(0.8, 1.2, (size, 1)))
    budget = term("Polyhedron", G_u=np.ones((1, assets)), lower=wealth, upper=wealth)
    tree = ts.ScenarioTree.iid(np.full(scenarios, 1 / scenarios), horizon=1)
    return Instance("", tree, data, np.zeros((size, 1)), draw_risk(risk, rng, size), (budget,))


TIES: dict[str, Callable[[np.random.Generator, int, str, bool], Instance]] = {
    "battery": _battery,
    "twin suppliers": _suppliers,
    "flat prices": _flat_prices,
    "equal returns": _portfolio,
}
"""Each takes a generator, the number of samples, the risk's kind and `is_boxed`."""
