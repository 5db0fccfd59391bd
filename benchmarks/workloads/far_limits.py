"""The ways in which users write "no limit" with a large number."""

import numpy as np

from benchmarks.workloads.instance import Datum, Instance, term
from benchmarks.workloads.sketch import each

TERMS = ("boxes", "Polyhedron", "Ball", "RateLimit", "ConicConstraint", "Exponential", "SoftBox")
CUSTOMARY = (1e4, 1e6, 1e9, 1e10, 1e12, 1e20, 1e30, 1e38)


def draw_limits(rng: np.random.Generator, size: int) -> np.ndarray:
    """`(size,)`, from 1e4 to 1e38. Half are `CUSTOMARY`."""
    return np.where(rng.random(size) < 0.5, rng.choice(CUSTOMARY, size), 10 ** rng.uniform(4, 38, size))


def with_limits(batch: Instance, kind: str, limits: np.ndarray, *, two_sided: bool) -> Instance:
    """Bounds each sample by its entry of `limits`, `(size,)`, through one of `TERMS`.

    All but "Exponential" and "SoftBox" bound every input from above. An infinite limit is no limit, and a cone, which
    cannot hold one, is left out if all are infinite.
    """
    nx, nu = batch.nx, batch.nu
    # A row for each input, and one that mixes in the states.
    G_x, G_u = np.vstack([np.zeros((nu, nx)), np.full(nx, 0.5)]), np.vstack([np.eye(nu), np.full(nu, -0.5)])

    def upper(width: int) -> Datum:
        return each(np.outer(limits, np.ones(width)))

    def lower(width: int) -> Datum | None:
        return each(-upper(width).array) if two_sided else None

    match kind:
        case "boxes":
            far = {"x_max": upper(nx), "u_max": upper(nu), "x_min": lower(nx), "u_min": lower(nu)}
            return batch.replace(**{name: _nearer(batch.data.get(name), one) for name, one in far.items() if one})
        case "SoftBox":
            soft = term(kind, x_min=lower(nx), x_max=upper(nx), linear=np.full(nx, 3.0), quadratic=np.ones(nx))
            return batch.replace(penalties=(*batch.penalties, soft))
        case "Polyhedron":
            new = term(kind, G_x=G_x, G_u=G_u, lower=lower(nu + 1), upper=upper(nu + 1))
        case "Ball":
            new = term(kind, G_x=G_x, G_u=G_u, radius=each(limits))
        case "RateLimit":
            new = term(kind, lower=lower(nu) or np.full(nu, -np.inf), upper=upper(nu), previous=np.zeros(nu))
        case "ConicConstraint" | "Exponential" if np.isinf(limits).all():
            return batch
        case "ConicConstraint" if two_sided:
            G_x, G_u = (np.pad(G, ((1, 0), (0, 0))) for G in (G_x, G_u))
            h = each(np.outer(limits, np.eye(nu + 2)[0]))
            new = term(kind, cones=(("SecondOrder", nu + 2),), G_x=G_x, G_u=G_u, h=h)
        case "ConicConstraint":
            new = term(kind, cones=(("Nonnegative", nu + 1),), G_x=-G_x, G_u=-G_u, h=upper(nu + 1))
        case "Exponential":  # exp(sum(u) / 50) <= limit
            h = each(np.outer(limits, [0, 0, 1]) + [0, 1, 0])
            new = term("ConicConstraint", cones=((kind, 3),), G_u=np.outer([0.02, 0, 0], np.ones(nu)), h=h)
        case _:
            raise ValueError(f"unknown term {kind}")
    return batch.replace(constraints=(*batch.constraints, new))


def _nearer(given: Datum | None, far: Datum) -> Datum:
    return far if given is None else each(np.where(np.isfinite(given.array), given.array, far.array))
