"""The Chambolle-Pock operator `T` of (14), for the splitting (36) and (37)."""

import torch
from torch import Tensor

from torchspock.solver.first_order.paper.cone_projection import ConeProjection
from torchspock.solver.first_order.paper.dynamics_projection import DynamicsProjection
from torchspock.solver.first_order.paper.kernel_projection import KernelProjection
from torchspock.solver.first_order.paper.linear_operator import LinearOperator
from torchspock.solver.first_order.paper.points import Points
from torchspock.solver.first_order.paper.preconditioner import Preconditioner
from torchspock.solver.first_order.paper.step_size import step_size
from torchspock.solver.first_order.paper.variables import Variables
from torchspock.solver.supermann import Evaluation
from torchspock.solver.system import Point, System


class PaperOperator:
    """`T` for a batch. A state is `(z, eta)` of the preconditioned problem, `(length, batch)`.

    A sample's state means the same to the operator of any batch that holds that sample.
    """

    def __init__(self, system: System) -> None:
        form = system.form
        topology = system.topology
        preconditioner = Preconditioner(system)
        self.variables = Variables(system, preconditioner.risk_sets)
        self.linear = LinearOperator(system, self.variables, preconditioner)
        self.alpha = step_size(self.linear)
        self.dynamics = DynamicsProjection(form, topology, preconditioner)
        self.kernel = KernelProjection(form, topology, self.variables, preconditioner.risk_sets)
        self.cones = ConeProjection(system, self.linear)
        self._points = Points(system, self.linear, self.kernel, self.cones)
        self._num_states = form.num_states
        # The objective (12a) is `s` at the root, and with it any cost that is paid there.
        self._objective_step = (self.variables.owners == 0).unsqueeze(1) * self.alpha

    def split(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Give the views `z` and `eta`."""
        return state[: self.variables.primal_length], state[self.variables.primal_length :]

    def __call__(self, state: Tensor) -> Evaluation:
        z, eta = self.split(state)
        next_z = torch.addcmul(z, self.alpha, self.linear.adjoint(eta), value=-1)
        primal = self.variables.primal(next_z)  # the proximal step on f (37a) acts on three separate parts
        primal.epigraphs.sub_(self._objective_step)
        self.dynamics(primal.nodes)
        self.kernel(primal)
        change = z - next_z
        # The proximal step on the conjugate of g (37b), by Moreau's identity.
        next_eta = self.cones.remainder(self._dual_argument(state, change)).mul_(self.alpha)
        residual = torch.cat([change, eta - next_eta])
        return Evaluation(residual, self.metric(residual))

    def _dual_argument(self, state: Tensor, change: Tensor) -> Tensor:
        """Give `eta / alpha + L (2 next_z - z)`, where `change` is `z - next_z`."""
        z, eta = self.split(state)
        return self.linear(z.sub(change, alpha=2)).addcdiv_(eta, self.alpha)

    def metric(self, vector: Tensor) -> Tensor:
        """Give `M vector` (15), `(length, batch)`."""
        z, eta = self.split(vector)
        return torch.addcmul(vector, self.alpha, torch.cat([self.linear.adjoint(eta), self.linear(z)]), value=-1)

    def residuals(self, state: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Give the largest entries of `xi_1` (39) and `xi_2` (40), `(batch,)`: the halves of `M residual / alpha`."""
        first, second = self.split(self.metric(residual).abs_())
        return first.amax(0) / self.alpha, second.amax(0) / self.alpha

    def embed(self, point: Point, excess: Tensor | None = None) -> Tensor:
        """Give the state of a point that obeys the dynamics. That of a solution is a fixed point.

        A solution that came from `point` may be one only with its `excess`, `(num_nodes, batch)`.
        """
        return torch.cat(self._points.embed(point, excess))

    def point(self, state: Tensor, residual: Tensor) -> tuple[Point, Tensor]:
        """Give the unscaled point of `T(state)`, which meets every equation and lies in the cones, and its excess.

        The excess, `(num_nodes, batch)`, is how far a node's epigraph variables lie above its cost and risk. It is the
        multiplier of `m >= 0`, and is positive only where a branch has no weight.
        """
        z = self.split(state)[0]
        change = self.split(residual)[0]
        return self._points.extract(z - change, self._dual_argument(state, change), self.alpha)

    def costates(self, gradient: Tensor) -> Tensor:
        """Give the dynamics' multipliers, `(num_nodes, num_states, batch)`.

        `gradient` is `(num_nodes, width, batch)`.

        They make `gradient[i] + sum_j transition[j]' lam[j] - (lam[i], 0)` zero in every free entry, if any do. The
        recursion runs in the closed loop of Algorithm 1, so that an unstable `A` does not amplify what is left.
        """
        swept = self.dynamics.backward_sweep(gradient.clone(memory_format=torch.contiguous_format))
        return swept[:, : self._num_states]
