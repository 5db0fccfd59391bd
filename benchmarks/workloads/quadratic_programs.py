"""Quadratic programs in the format of the Maros-Meszaros files, and their form as problems of one stage."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat

import torchspock as ts

NO_BOUND = 9e19
"""The files write about 1e20 for no bound."""


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise `z'Pz / 2 + q'z` with `lower <= A z <= upper`. `A`, `(m, n)`, ends in the identity."""

    name: str
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def load(cls, path: Path) -> QuadraticProgram:
        """Leaves out the constant `r`, which changes no plan."""
        fields = loadmat(path)
        P, A = (sp.csr_array(fields[name]).toarray().astype(float) for name in "PA")
        q, lower, upper = (fields[name].ravel().astype(float) for name in "qlu")
        if not np.array_equal(A[-len(q) :], np.eye(len(q))):
            raise ValueError(f"{path}: the last {len(q)} rows of A must be the identity")
        return cls(path.stem, P, q, A, lower, upper)

    def with_infinities(self) -> QuadraticProgram:
        lower, upper = (
            np.where(abs(one) < NO_BOUND, one, np.copysign(np.inf, one)) for one in (self.lower, self.upper)
        )
        return replace(self, lower=lower, upper=upper)

    def problem(self) -> ts.Problem:
        """`z` is the input, and the one state is idle."""
        n = len(self.q)
        rows = [ts.Polyhedron(G_u=self.A[:-n], lower=self.lower[:-n], upper=self.upper[:-n])] if len(self.A) > n else []
        return ts.Problem(
            ts.ScenarioTree.from_branching([1]),
            A=[[0]],
            B=np.zeros((1, n)),
            R=self.P / 2,
            r=self.q,
            u_min=self.lower[-n:],
            u_max=self.upper[-n:],
            constraints=rows,
        )

    def value(self, z: np.ndarray) -> float:
        return float(z @ self.P @ z / 2 + self.q @ z)

    def violation(self, z: np.ndarray) -> float:
        """The largest violation of a row, over the sum of its own terms, with each variable counted as at least 1."""
        rows, terms = self.A @ z, abs(self.A) @ abs(z).clip(1)
        return float(
            np.max(np.maximum(self.lower - rows, rows - self.upper) / np.where(terms > 0, terms, 1), initial=0)
        )
