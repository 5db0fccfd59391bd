"""Problems whose rows or optima are not unique, or whose constraints leave no interior."""

import numpy as np

from benchmarks.workloads.sketch import Sketch, each

DEGENERACIES = ("repeated rows", "dependent equalities", "no interior", "twin inputs", "singular weights")


def degenerate(rng: np.random.Generator, size: int, risk: str, kinds: list[str], *, linear: bool) -> Sketch:
    """A sketch with the given `DEGENERACIES`. Singular weights make it quadratic."""
    twins, singular = "twin inputs" in kinds, "singular weights" in kinds
    sketch = Sketch(rng, size, risk, linear=linear or twins or singular, twins=twins)
    nx, nu = sketch.nx, sketch.nu
    if singular or (twins and not linear):  # Without `R`, the prices alone keep the optima bounded.
        sketch.set(Q=each(sketch.grams(nx, rank=1)), Q_N=each(sketch.grams(nx, rank=1)))
    if "repeated rows" in kinds:
        G_u = np.vstack([np.eye(nu), 3 * np.eye(nu), np.ones(nu)])
        sketch.add_constraint("Polyhedron", G_u=G_u, lower=each(sketch.u_min @ G_u.T))
        G_x = np.vstack([np.eye(nx), np.ones(nx), np.zeros(nx)])
        sketch.add_constraint("Polyhedron", G_x=G_x, lower=each(sketch.x_min @ G_x.T))
    if "dependent equalities" in kinds:
        G_u = np.outer([1, 1, -2], np.ones(nu))
        total = each(sketch.u @ G_u.T)
        sketch.add_constraint("Polyhedron", G_u=G_u, lower=total, upper=total)
    if "no interior" in kinds:
        G_u = np.outer([1, -1], np.eye(nu)[-1])
        sketch.add_constraint("Polyhedron", G_u=G_u, upper=each(sketch.u @ G_u.T))
    return sketch
