"""A policy's call: a start, a reference, weights and a risk level for each sample, as a network would give them."""

from dataclasses import dataclass

import numpy as np

from benchmarks.workloads.instance import Datum, Instance, term

SPREAD = 0.3
"""A policy's numbers lie within this fraction of the nominal ones."""


@dataclass(frozen=True)
class PolicyCall:
    """`x0`, `x_ref` and the diagonal `Q` are `(batch, nx)`, the diagonal `R` is `(batch, nu)`, `level` `(batch,)`."""

    x0: np.ndarray
    x_ref: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    level: np.ndarray

    def sample(self, nominal: Instance, index: int) -> Instance:
        """Return the problem that one sample states."""
        return nominal.replace(
            x0=self.x0[index],
            x_ref=self.x_ref[index],
            Q=np.diag(self.Q[index]),
            R=np.diag(self.R[index]),
            risk=term("AVaR", level=self.level[index]),
        )


def policy_call(nominal: Instance, batch: int, seed: int) -> PolicyCall:
    """Draw the call with this `seed`. The `nominal` problem has AVaR, shared diagonal weights and no reference."""
    if nominal.risk.kind != "AVaR" or "x_ref" in nominal.data:
        raise ValueError(f"{nominal.name} must have AVaR and no x_ref")
    # The starts use the bare seed, and the other numbers must not repeat their draws.
    rng = np.random.default_rng([seed, 1])

    def near(weights: np.ndarray) -> np.ndarray:
        return weights * rng.uniform(1 - SPREAD, 1 + SPREAD, (batch, len(weights)))

    level = float(nominal.risk.data["level"].array)
    return PolicyCall(
        x0=nominal.starts(batch, seed),
        # The nominal reference is zero, so the start gives the scale.
        x_ref=nominal.x0 * rng.uniform(-SPREAD, SPREAD, (batch, nominal.nx)),
        Q=near(_diagonal(nominal.data["Q"])),
        R=near(_diagonal(nominal.data["R"])),
        level=rng.uniform((1 - SPREAD) * level, min((1 + SPREAD) * level, 1), batch),
    )


def _diagonal(weight: Datum) -> np.ndarray:
    if weight.array.ndim != 2 or not np.array_equal(weight.array, np.diag(weight.array.diagonal())):
        raise ValueError("a policy's nominal weights must be diagonal, and the same all over the tree")
    return weight.array.diagonal()
