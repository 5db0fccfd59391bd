"""The differentiable map from a policy's numbers to a conic solver's data, which is worked out once."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from benchmarks.references.conic_data import ConicData
from benchmarks.references.conic_model import Units
from benchmarks.references.program import Program
from benchmarks.workloads.instance import Instance
from benchmarks.workloads.policy import policy_call

# At or below the least probability of a branch, and at 1, the model is of another risk. These lie between on any tree.
_PROBE_LEVELS = np.array([0.6, 0.75, 0.9])


def features(x0: Tensor, x_ref: Tensor, Q: Tensor, R: Tensor, level: Tensor) -> Tensor:
    """Return the `(batch, features)` numbers of which the conic data are multiples, from a `PolicyCall`'s fields."""
    root = Q.sqrt()
    level = level[:, None]
    # The terminal weight is fixed, so the reference also appears alone.
    return torch.cat([torch.ones_like(level), x0, x_ref, root, root * x_ref, R.sqrt(), 1 / level], 1)


@dataclass(frozen=True)
class Multiples:
    """Entry `i` is `factors[i]` times the feature `which[i]`. Both are `(entries,)`."""

    which: Tensor
    factors: Tensor

    def __call__(self, given: Tensor) -> Tensor:
        """Return the `(batch, entries)` values for `(batch, features)`."""
        return given.index_select(1, self.which) * self.factors


class PolicyMatrices:
    """`A` gives the matrix's nonzeros, row by row, and `b` the right side. `probe` is a problem of that structure."""

    def __init__(self, nominal: Instance, units: Units, device: str) -> None:
        call = replace(policy_call(nominal, len(_PROBE_LEVELS), seed=0), level=_PROBE_LEVELS)
        probes = [call.sample(nominal, index) for index in range(len(_PROBE_LEVELS))]
        data = [ConicData.by_cvxpy(Program(probe), units) for probe in probes]
        if not all(_same_structure(one, data[0]) for one in data):
            raise RuntimeError(f"a policy's numbers change the structure of {nominal.name}'s conic data")
        given = features(**{name: torch.tensor(array) for name, array in vars(call).items()}).numpy()
        self.probe = probes[0]
        self.A = _fit(given, np.stack([sp.csr_array(one.A).data for one in data]), device)
        self.b = _fit(given, np.stack([one.b for one in data]), device)


def _same_structure(one: ConicData, other: ConicData) -> bool:
    pairs = ((one.A.indptr, other.A.indptr), (one.A.indices, other.A.indices), (one.c, other.c))
    return all(np.array_equal(*pair) for pair in pairs)


def _fit(given: np.ndarray, entries: np.ndarray, device: str) -> Multiples:
    """Find, for each column of `(probes, entries)`, the column of `(probes, features)` that it is a multiple of."""
    quotients = entries[:, :, None] / given[:, None, :]
    is_constant = np.isclose(quotients, quotients[0], rtol=1e-10, atol=0).all(0)
    if not is_constant.any(1).all():
        raise RuntimeError("an entry of the conic data is not a multiple of one feature")
    which = is_constant.argmax(1)
    factors = entries[0] / given[0, which]
    return Multiples(torch.tensor(which, device=device), torch.tensor(factors, device=device))
