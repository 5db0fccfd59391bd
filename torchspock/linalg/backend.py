"""The linear solver that Newton steps, the fitted operator and gradients share."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchspock.linalg.curvature import Curvature
from torchspock.linalg.operations import Operation


class Backend(ABC):
    """Solves `K step = rhs` over the steps that keep the dynamics and the sums of probabilities.

    `K` is convex in `z` and concave in `(m, w)`. Fill `rhs`, and call `solve`. The buffers are reused, so a result
    lasts until the next call.
    """

    rhs: Tensor
    """A vector in the `Layout`."""
    rhs_nodes: Tensor
    """Its view `(num_nodes, size, batch)`."""
    name = "riccati"
    """What `Settings.backend` calls it."""
    is_exact = True
    """Whether it is as accurate as the recursion in the end."""

    @abstractmethod
    def bind_factor(self, curvature: Curvature, is_step: bool = False) -> Operation:
        """The offline part: it factorises `K` with whatever the tensors of `curvature` then hold.

        If it `is_step`, whose error the next one corrects, the factors may be those of a nearby matrix.
        """

    @abstractmethod
    def solve(self) -> Tensor:
        """The online part: the step for `rhs`, which it overwrites."""

    @abstractmethod
    def costates(self) -> Tensor:
        """The multipliers of the dynamics, if `rhs` is the gradient at a stationary point. The root's always are.

        They are the state entries, and the root's fixed entries, of a `(num_nodes, size, batch)` tensor. The feedback
        gains keep this sweep stable where the open-loop dynamics are not.
        """

    @abstractmethod
    def finish(self) -> Tensor:
        """The step for the `rhs` that `costates` was last given."""

    @abstractmethod
    def rollout(self, root: Tensor, drift: Tensor) -> Tensor:
        """The best answer to a change of the root's fixed `z`, plus a stable one to `drift` on each `(m, state)`."""
