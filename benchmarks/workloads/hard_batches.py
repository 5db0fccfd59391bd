"""Batches that ordinary modelling habits make hard, each with a clean form for an independent solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.workloads import markets
from benchmarks.workloads.degeneracies import DEGENERACIES, degenerate
from benchmarks.workloads.far_limits import TERMS, draw_limits, with_limits
from benchmarks.workloads.instance import Datum, Instance, term
from benchmarks.workloads.plants import PLANTS, plants
from benchmarks.workloads.restating import Scales, mirrored, rescaled
from benchmarks.workloads.sketch import CONSTRAINTS, PENALTIES, RISKS, Sketch, each
from benchmarks.workloads.ties import TIES

CRUMB = 1e-9
SCENARIOS = (30, 2000, 100, 300, 50, 1000)
"""Of the portfolios, in turn. There is one fewer than there are risks, so that each meets every risk."""


@dataclass(frozen=True)
class HardBatch:
    """`stated` is what a user writes. `clean` has no idle far limit and no crumb, and numbers of order 1.

    The plans and values of `stated` are those of `clean` times `scales`.
    """

    stated: Instance
    clean: Instance
    scales: Scales
    has_unique_u0: bool = True

    def select(self, samples: np.ndarray) -> HardBatch:
        """The batch of the samples with the given indices."""
        stated, clean = self.stated.sample(samples), self.clean.sample(samples)
        return replace(self, stated=stated, clean=clean, scales=self.scales[samples])


@dataclass(frozen=True)
class _Draw:
    """`turn` counts the batches of one kind, and `notes` collects the choices for the batch's name."""

    rng: np.random.Generator
    size: int
    turn: int
    notes: list[str]
    risks: Sequence[str]

    @property
    def risk(self) -> str:
        return self.risks[self.turn % len(self.risks)]

    def either(self, yes: str, no: str) -> bool:
        self.notes.append((yes, no)[self.rng.integers(2)])
        return self.notes[-1] == yes

    def in_turn(self, options: Sequence[str]) -> str:
        """Goes round `options`, out of step with the risks."""
        self.notes.append(options[sum(divmod(self.turn, len(self.risks))) % len(options)])
        return self.notes[-1]

    def perhaps(self, options: Sequence[str]) -> str | None:
        if self.rng.random() < 0.5:
            return None
        self.notes.append(options[int(self.rng.integers(len(options)))])
        return self.notes[-1]

    def some(self, share: float) -> np.ndarray:
        return self.rng.random(self.size) < share

    def sketch(self, constraints: Sequence[str] = CONSTRAINTS, *, nonnegative: bool = False) -> Sketch:
        sketch = Sketch(self.rng, self.size, self.risk, linear=self.either("linear", "quadratic"))
        if nonnegative:
            sketch.make_nonnegative()
        sketch.constrain(self.perhaps(constraints))
        sketch.penalise(self.perhaps(PENALTIES))
        return sketch

    def perhaps_mirrored(self, batch: HardBatch) -> HardBatch:
        if self.either("bounded below", "bounded above"):
            return batch
        return replace(batch, stated=mirrored(batch.stated), clean=mirrored(batch.clean))


def hard_batch(seed: int, size: int, kind: str | None = None) -> HardBatch:
    """`size` samples of one structure, by default of the kind `kind_of(seed)`. Each kind goes round the risks."""
    kind = kind or kind_of(seed)
    turn = seed // len(KINDS) if kind in KINDS else seed
    risks = (*RISKS, "PathAVaR") if kind in GRADIENT_KINDS else RISKS
    draw = _Draw(np.random.default_rng([5, seed]), size, turn, [], risks)
    batch = (KINDS | EXTRA_KINDS | GRADIENT_KINDS)[kind](draw)
    name = ", ".join([kind, draw.risk, *draw.notes, f"seed {seed}"])
    return replace(batch, stated=batch.stated.replace(name=name), clean=batch.clean.replace(name=name))


def kind_of(seed: int) -> str:
    return list(KINDS)[seed % len(KINDS)]


def _in_same_units(stated: Instance, clean: Instance) -> HardBatch:
    return HardBatch(stated, clean, Scales.uniform(clean))


def _far(draw: _Draw, kind: str) -> HardBatch:
    sketch = draw.sketch()
    if not sketch.linear and draw.either("no near bounds", "near bounds"):
        sketch.set(u_min=None, x_min=None)
    else:
        sketch.make_infeasible(draw.some(0.15))
    limits, two_sided = draw_limits(draw.rng, draw.size), draw.either("two-sided", "one-sided")
    stated = with_limits(sketch.instance, kind, limits, two_sided=two_sided)
    return draw.perhaps_mirrored(_in_same_units(stated, sketch.instance))


def _binding_limits(draw: _Draw) -> HardBatch:
    """A far limit is all that stops a profit, so a solver may not simply drop it."""
    sketch = Sketch(draw.rng, draw.size, draw.risk, linear=True)
    sketch.make_unbounded(np.ones(draw.size, bool))
    if draw.either("free states", "bounded states"):
        sketch.set(x_min=None)
    kind, limits = draw.in_turn(TERMS[:5]), draw_limits(draw.rng, draw.size)
    stated = with_limits(sketch.instance, kind, limits, two_sided=draw.either("two-sided", "one-sided"))
    clean = rescaled(stated, Scales.uniform(stated, 1 / limits, 1 / limits), 1 / limits[:, None])
    return draw.perhaps_mirrored(HardBatch(stated, clean, Scales.uniform(stated, limits, limits)))


def with_crumbs(batch: Instance, rng: np.random.Generator) -> Instance:
    """Puts `CRUMB` in place of half of the zeros. Each has the sign that keeps the plan of a `Sketch` feasible."""

    def crumbled(array: np.ndarray, sign: int = 1) -> np.ndarray:
        return np.where((array == 0) & (rng.random(array.shape) < 0.5), sign * CRUMB, array)

    signs = {"B": 1, "c": 1, "r": -1, "x_ref": -1, "u_min": -1, "x_min": -1}
    data = {
        name: replace(one, array=crumbled(one.array, signs[name])) for name, one in batch.data.items() if name in signs
    }
    return batch.replace(x0=crumbled(batch.x0), **data)


def _crumbs(draw: _Draw) -> HardBatch:
    # With an equality and no interior, a crumb could decide whether there is a solution.
    clean = draw.sketch([one for one in CONSTRAINTS if one != "equality"], nonnegative=True).instance
    return draw.perhaps_mirrored(_in_same_units(with_crumbs(clean, draw.rng), clean))


def _portfolios(draw: _Draw) -> HardBatch:
    scenarios = SCENARIOS[draw.turn % len(SCENARIOS)]
    draw.notes.append(f"{scenarios} scenarios")
    clean = markets.portfolios(draw.rng, draw.size, draw.risk, scenarios)
    scales = Scales.uniform(clean, cost=0.01)
    returns = replace(clean.data["r"], array=0.01 * clean.data["r"].array)
    return HardBatch(clean.replace(r=returns), clean, scales)


def _one_sided(draw: _Draw) -> HardBatch:
    sketch = draw.sketch(nonnegative=True)
    if draw.either("free states", "bounded states"):
        sketch.set(x_min=None)
    return draw.perhaps_mirrored(_in_same_units(sketch.instance, sketch.instance))


def _prices(draw: _Draw) -> HardBatch:
    clean = markets.purchases(draw.rng, draw.size, draw.risk)
    scales = Scales.uniform(clean, 1e4, 1e5)
    # Under a tail risk, the prices of one event can hide behind those of another, and leave the first order open.
    return HardBatch(rescaled(clean, scales), clean, scales, has_unique_u0=draw.risk in ("Expectation", "MeanAVaR"))


def _rare_events(draw: _Draw) -> HardBatch:
    sketch, rng = draw.sketch(), draw.rng
    events = sketch.tree.num_events
    p = rng.dirichlet(np.full(events, 3.0), draw.size)
    decades = np.where(draw.some(0.8), rng.uniform(5, 14, draw.size), rng.uniform(14, 40, draw.size))
    p[np.arange(draw.size), rng.integers(events, size=draw.size)] = 10**-decades
    sketch.set(probabilities=Datum(p / p.sum(1, keepdims=True), "event", batched=True))
    return draw.perhaps_mirrored(_in_same_units(sketch.instance, sketch.instance))


def _with_verdicts(draw: _Draw, sketch: Sketch, *, has_unique_u0: bool) -> HardBatch:
    """Makes some samples infeasible and, where no penalty is in the way, others unbounded."""
    infeasible = draw.some(0.12)
    sketch.make_infeasible(infeasible)
    if not sketch.instance.penalties and all(one.kind == "Polyhedron" for one in sketch.instance.constraints):
        sketch.make_unbounded(draw.some(0.12) & ~infeasible)
    batch = HardBatch(sketch.instance, sketch.instance, Scales.uniform(sketch.instance), has_unique_u0)
    return draw.perhaps_mirrored(batch)


def _degenerate(draw: _Draw) -> HardBatch:
    kinds = [draw.in_turn(DEGENERACIES), *filter(None, [draw.perhaps(DEGENERACIES)])]
    sketch = degenerate(draw.rng, draw.size, draw.risk, kinds, linear=draw.either("linear", "quadratic"))
    return _with_verdicts(draw, sketch, has_unique_u0=not {"twin inputs", "singular weights"} & set(kinds))


def _badly_scaled(draw: _Draw) -> HardBatch:
    if draw.either("degenerate", "regular"):
        batch = _degenerate(draw)
    else:
        batch = _with_verdicts(draw, draw.sketch(), has_unique_u0=True)
    decades = int(draw.rng.choice([2, 4, 6]))
    draw.notes.append(f"units within {decades} decades")
    scales, rows = (
        Scales.draw(batch.clean, draw.rng, decades),
        10 ** draw.rng.uniform(-decades, decades, (draw.size, 8)),
    )
    return replace(batch, stated=rescaled(batch.clean, scales, rows), scales=scales)


def _with_extras(draw: _Draw, sketch: Sketch) -> HardBatch:
    """Perhaps adds a discount, constants and a terminal penalty."""
    rng, size = draw.rng, draw.size
    if draw.either("discounted", "undiscounted"):
        sketch.set(discount=each(rng.uniform(0.3, 1.1, size).clip(max=1)))
    if draw.either("constants", "no constants"):
        constants = rng.normal(size=(size, sketch.tree.num_nodes)) * 10 ** rng.uniform(-2, 2, (size, 1))
        sketch.set(constant=Datum(constants, "node", batched=True))
    weight = each(rng.uniform(0, 2, (size, 1)))
    terminal = {
        "terminal L1": term("L1", x_weight=weight, terminal=True),
        "terminal SoftBox": term("SoftBox", x_min=-0.2, x_max=0.2, linear=weight, quadratic=1, terminal=True),
    }
    if kind := draw.perhaps(list(terminal)):
        sketch.set(penalties=(*sketch.instance.penalties, terminal[kind]))
    return _in_same_units(sketch.instance, sketch.instance)


def _share(draw: _Draw) -> Datum:
    """Each sample's own number in [0, 1], now and then at an end."""
    return each((1.04 / (1 + np.exp(draw.rng.normal(0, 2, draw.size))) - 0.02).clip(0, 1))


def _path_risks(draw: _Draw) -> HardBatch:
    sketch = draw.sketch()
    sketch.make_infeasible(draw.some(0.1))
    sketch.set(risk=term("PathAVaR", level=_share(draw), weight=_share(draw) if draw.either("mixed", "pure") else 1))
    return _with_extras(draw, sketch)


def _risk_limits(draw: _Draw) -> HardBatch:
    sketch, kind = draw.sketch(), draw.in_turn(("AVaR", "MeanAVaR", "AVaR", "Expectation", "WorstCase"))
    scalars = {name: _share(draw) for name in {"AVaR": ["level"], "MeanAVaR": ["level", "weight"]}.get(kind, [])}
    G_x = draw.rng.normal(size=(2, sketch.nx))
    # Around the plan's worst case, so that some samples are infeasible.
    upper = (sketch.x[:, 1:] @ G_x.T).max(1) + draw.rng.uniform(-0.3, 0.2, (draw.size, 2))
    limit = term("RiskConstraint", risk=term(kind, **scalars), G_x=G_x, upper=each(upper))
    sketch.set(constraints=(*sketch.instance.constraints, limit))
    return _with_extras(draw, sketch)


def _plants(draw: _Draw) -> HardBatch:
    plant = draw.in_turn(list(PLANTS))
    # A chain has no use for a risk, so most are trees.
    branches = draw.rng.random() < 0.7
    has_box = draw.either("terminal box", "terminal equality")
    is_bounded = draw.either("bounded inputs", "free inputs")
    batch = plants(draw.rng, draw.size, draw.risk, plant, branches=branches, has_box=has_box, is_bounded=is_bounded)
    draw.notes.append(f"{'tree' if branches else 'chain'} of {batch.tree.horizon} stages")
    return _in_same_units(batch, batch)


def _ties(draw: _Draw) -> HardBatch:
    batch = TIES[draw.in_turn(list(TIES))](draw.rng, draw.size, draw.risk, draw.either("boxed", "one-sided"))
    return HardBatch(batch, batch, Scales.uniform(batch), has_unique_u0=False)


GRADIENT_KINDS: dict[str, Callable[[_Draw], HardBatch]] = {"plants": _plants, "ties": _ties}
"""These kinds are hard for the backward pass. In 32 seeds, each of their four families meets each of eight risks."""
EXTRA_KINDS: dict[str, Callable[[_Draw], HardBatch]] = {"path_risks": _path_risks, "risk_limits": _risk_limits}
"""Kinds that have every seed to themselves."""
KINDS: dict[str, Callable[[_Draw], HardBatch]] = {
    "far_boxes": lambda draw: _far(draw, "boxes"),
    "far_terms": lambda draw: _far(draw, draw.in_turn(TERMS[1:])),
    "binding_limits": _binding_limits,
    "crumbs": _crumbs,
    "portfolios": _portfolios,
    "one_sided": _one_sided,
    "prices": _prices,
    "rare_events": _rare_events,
    "degenerate": _degenerate,
    "badly_scaled": _badly_scaled,
}
