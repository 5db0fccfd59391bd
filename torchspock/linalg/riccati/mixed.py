"""The back end for wide blocks in float64: it factorises in float32 while that keeps enough digits.

The sweeps stay in float64, so a step keeps the dynamics, and is zero just where the exact one is. Each Newton step then
refines the last, and the solution is as accurate as with exact factors.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchspock.linalg.backend import Backend
from torchspock.linalg.curvature import Curvature
from torchspock.linalg.layout import Layout
from torchspock.linalg.operations import Operation
from torchspock.linalg.riccati.recursion import Riccati
from torchspock.linalg.topology import Topology
from torchspock.model.standard_form import StandardForm

# Where an elimination leaves less of a diagonal entry than this, too few of float32's digits remain. Below the
# second figure, the next step's would be too few.
_LEAST_RETAINED = 1e-5
_NEARLY_LOST = 3e-4


class Mixed(Backend):
    name = "riccati"
    is_exact = True

    def __init__(self, form: StandardForm, topology: Topology, layout: Layout) -> None:
        self.rhs = form.root.new_zeros(layout.length, form.batch_size)
        self.rhs_nodes = layout.nodes(self.rhs)
        self._recursion = _Recursion(partial(Riccati, form, topology, layout, self.rhs))

    def bind_factor(self, curvature: Curvature, is_step: bool = False) -> Operation:
        return partial(self._recursion.factor, curvature, is_step)

    def _solve(self) -> Tensor:
        return self._recursion.current.solve(self.rhs)

    def _costates(self) -> Tensor:
        return self._recursion.current.costates(self.rhs)

    def rollout(self, root: Tensor, drift: Tensor) -> Tensor:
        return self._recursion.current.rollout(root, drift)


class _Recursion:
    """Holds the recursion in one precision at a time, for the memory's sake."""

    current: Riccati

    def __init__(self, build: Callable[[torch.dtype], Riccati]) -> None:
        self._build = build
        self._has_failed = False
        self._dtype: torch.dtype | None = None
        self._bound: tuple[Curvature, Operation] | None = None

    def _factor_in(self, dtype: torch.dtype, curvature: Curvature) -> None:
        if self._bound is None or self._bound[0] is not curvature or dtype != self._dtype:
            self._bound = None
            if dtype != self._dtype:
                vars(self).pop("current", None)
                self.current = self._build(dtype)
                self._dtype = dtype
            self._bound = curvature, self.current.bind_factor(curvature)
        self._bound[1]()

    def factor(self, curvature: Curvature, is_step: bool) -> None:
        # The rows only stiffen from one step to the next, so float32 gets another try only at a start.
        self._has_failed &= curvature.risk is not None
        if is_step and not self._has_failed:
            self._factor_in(torch.float32, curvature)
            retained = self.current.retained()
            self._has_failed = not retained >= _NEARLY_LOST
            if retained >= _LEAST_RETAINED:
                return
        self._factor_in(torch.float64, curvature)
