"""The linear solver that Newton steps, the fitted operator and gradients share."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchspock.linalg.curvature import Curvature
from torchspock.linalg.operations import Operation


class Backend(ABC):
    """Solves `K step = rhs` over the steps that keep the dynamics and the sums of probabilities.

    `K` is convex in `z` and concave in `(m, w)`. A back end provides `bind_factor`, `_solve`, `_costates` and
    `rollout`, and `choice.py` picks one. The buffers are reused, so a result lasts until the next call.
    """

    rhs: Tensor
    """A vector in the `Layout`. A caller that assembles its right-hand side here saves a copy."""
    rhs_nodes: Tensor
    """Its view `(num_nodes, size, batch)`."""
    name: str
    """What `Settings.backend` calls it."""
    is_exact: bool
    """Whether it is as accurate as the Riccati recursion, which takes over where one that is not has failed."""

    @abstractmethod
    def bind_factor(self, curvature: Curvature, is_step: bool = False) -> Operation:
        """Bind the factorisation of `K` with whatever the tensors of `curvature` then hold.

        If it `is_step`, whose error the next one corrects, the factors may be those of a nearby matrix.
        """

    def solve(self, rhs: Tensor) -> Tensor:
        """Give the step for `rhs`, by the last factors. Both are in the `Layout`, and the step is in `self.rhs`."""
        self._take(rhs)
        return self._solve()

    def costates(self, rhs: Tensor) -> Tensor:
        """Give the multipliers of the dynamics, in the fixed and state entries of a `(num_nodes, size, batch)` tensor.

        Those of the root's fixed entries are the multipliers of `K step = rhs`. The others are exact if that step is
        zero, as for the gradient at a stationary point. The feedback gains keep this sweep stable where the open-loop
        dynamics are not.
        """
        self._take(rhs)
        return self._costates()

    def _take(self, rhs: Tensor) -> None:
        if rhs is not self.rhs:
            self.rhs.copy_(rhs)

    @abstractmethod
    def _solve(self) -> Tensor:
        """Do `solve` for `self.rhs`, which it overwrites."""

    @abstractmethod
    def _costates(self) -> Tensor:
        """Do `costates` for `self.rhs`, which it may overwrite."""

    @abstractmethod
    def rollout(self, root: Tensor, drift: Tensor) -> Tensor:
        """Give a step, in the `Layout`, that moves the root's fixed `z` by `root` and adds `drift` to the dynamics.

        `root` is `(fixed, batch)`, and `drift` is `(num_nodes - 1, 1 + num_states, batch|1)`, for each child's
        `(m, state)`. With no drift the step is stationary for `K`. The inputs answer a drift by the feedback gains,
        and need not foresee it.
        """
