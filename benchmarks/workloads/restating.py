"""The same problems in other units, or with the sign of every variable reversed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.workloads.instance import Datum, Instance, Term

_ODD = ("c", "q", "r", "q_N", "x_ref", "u_ref", "previous", "G_x", "G_u")
_BOXES = {"x_min": "x_max", "x_max": "x_min", "u_min": "u_max", "u_max": "u_min"}


@dataclass(frozen=True)
class Scales:
    """What each sample's states `(size, nx)`, inputs `(size, nu)` and cost `(size,)` are multiplied by."""

    x: np.ndarray
    u: np.ndarray
    cost: np.ndarray

    @classmethod
    def uniform(cls, batch: Instance, variables: np.ndarray | float = 1.0, cost: np.ndarray | float = 1.0) -> Scales:
        """One factor for all the variables of a sample. Each argument is a number or `(size,)`."""
        ones = np.ones(len(batch.x0))
        x, u = (np.outer(variables * ones, np.ones(width)) for width in (batch.nx, batch.nu))
        return cls(x, u, cost * ones)

    @classmethod
    def draw(cls, batch: Instance, rng: np.random.Generator, decades: float) -> Scales:
        """Every factor on its own, within `decades` of 1."""
        size = len(batch.x0)
        return cls(
            *(10 ** rng.uniform(-decades, decades, shape) for shape in ((size, batch.nx), (size, batch.nu), size))
        )

    def __getitem__(self, index: int | np.ndarray) -> Scales:
        return Scales(self.x[index], self.u[index], self.cost[index])


def rescaled(batch: Instance, scales: Scales, rows: np.ndarray | None = None) -> Instance:
    """The batch whose plans and values are those of `batch` times `scales`. Its vectors must have all their entries.

    `rows`, `(size, n)`, multiplies the constraints too. The rows of a polyhedron go round its columns, and a ball or a
    cone, which has one unit, takes the first.
    """
    x, u, cost = scales.x, scales.u, scales.cost[:, None]
    row_factors = np.ones_like(cost) if rows is None else rows
    factors = {
        **dict.fromkeys(("c", "x_ref", "x_min", "x_max"), x),
        **dict.fromkeys(("u_ref", "u_min", "u_max", "previous"), u),
        **dict.fromkeys(("q", "q_N", "x_weight"), cost / x),
        **dict.fromkeys(("r", "u_weight"), cost / u),
        **dict.fromkeys(("Q", "Q_N"), _outer(cost / x, 1 / x)),
        **dict.fromkeys(("R", "weight"), _outer(cost / u, 1 / u)),
        "A": _outer(x, 1 / x),
        "B": _outer(x, 1 / u),
        "S": _outer(cost / u, 1 / x),
        "probabilities": np.ones(len(x)),
    }

    def own_factors(one: Term) -> dict[str, np.ndarray]:
        if one.kind == "RateLimit":
            return {"lower": u, "upper": u}
        if one.kind == "SoftBox":
            bounded = x if one.data.keys() & {"x_min", "x_max"} else u
            return {"linear": cost / bounded, "quadratic": cost / bounded**2}
        if (matrix := one.data.get("G_x") or one.data.get("G_u")) is None:
            return {}
        row = row_factors[:, np.arange(matrix.array.shape[-2]) % row_factors.shape[1] * (one.kind == "Polyhedron")]
        vectors = dict.fromkeys(("lower", "upper", "center", "h"), row)
        return {**vectors, "G_x": _outer(row, 1 / x), "G_u": _outer(row, 1 / u), "radius": row[:, 0]}

    def convert(one: Term) -> Term:
        return replace(one, data=_multiplied(one.data, factors | own_factors(one)))

    return replace(
        batch,
        data=_multiplied(batch.data, factors),
        x0=batch.x0 * x,
        u0=None if batch.u0 is None else batch.u0 * u,
        constraints=tuple(map(convert, batch.constraints)),
        penalties=tuple(map(convert, batch.penalties)),
    )


def mirrored(batch: Instance) -> Instance:
    """The batch whose plans are minus those of `batch`, so that lower bounds become upper ones."""

    def negated(data: dict[str, Datum], swaps: dict[str, str]) -> dict[str, Datum]:
        return {
            swaps.get(name, name): replace(datum, array=-datum.array) if name in _ODD or name in swaps else datum
            for name, datum in data.items()
        }

    def convert(one: Term) -> Term:
        swaps = {"lower": "upper", "upper": "lower"} if one.kind == "RateLimit" else _BOXES
        return replace(one, data=negated(one.data, swaps))

    return replace(
        batch,
        data=negated(batch.data, _BOXES),
        x0=-batch.x0,
        u0=None if batch.u0 is None else -batch.u0,
        constraints=tuple(map(convert, batch.constraints)),
        penalties=tuple(map(convert, batch.penalties)),
    )


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None, :]


def _multiplied(data: dict[str, Datum], factors: dict[str, np.ndarray]) -> dict[str, Datum]:
    def times(datum: Datum, factor: np.ndarray) -> Datum:
        return Datum(datum.array * (factor if datum.over == "shared" else factor[:, None]), datum.over, batched=True)

    return {name: times(datum, factors[name]) for name, datum in data.items()}
