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
    name = "riccati"
    """What `Settings.backend` calls it."""
    is_exact = True
    """Whether it is as accurate as the recursion in the end."""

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
        """Give the multipliers of the dynamics, if `rhs` is the gradient at a stationary point. The root's always are.

        They are the state entries, and the root's fixed entries, of a `(num_nodes, size, batch)` tensor. The feedback
        gains keep this sweep stable where the open-loop dynamics are not.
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
        """Give the best answer to a change of the root's fixed `z`, plus a stable one to a `drift`.

        They are `(fixed, batch)` and, for each child's `(m, state)`, `(num_nodes - 1, 1 + num_states, batch|1)`.
        """
