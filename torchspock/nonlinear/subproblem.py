"""The user's step on a tree, and the convex problem that matches it at a plan.

A plan is `(..., num_nodes, nx + nu)`: each node's state and input, with zeros for the inputs of the leaves.
"""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspock.evaluation import evaluate
from torchspock.model.data import per_node
from torchspock.model.linearize import affine_model
from torchspock.model.problem import Problem
from torchspock.model.risks import Expectation
from torchspock.nonlinear.terms import Elastic, Proximal
from torchspock.solution import Solution

Step: TypeAlias = Callable[[Tensor, Tensor, Tensor], Tensor]
_COSTS = ("Q", "R", "S", "q", "r", "Q_N", "q_N", "constant", "discount")


def plan_of(x: Tensor, u: Tensor) -> Tensor:
    return torch.cat([x, pad(u, (0, 0, 0, x.shape[-2] - u.shape[-2]))], -1)


def plan_in(solution: Solution) -> Tensor:
    return plan_of(solution.x, solution.u).detach()


class Dynamics:
    """`step` is given tensors of `dtype` and of the batch's own `shape`. A plan's batch has at least one axis."""

    def __init__(self, step: Step, problem: Problem, shape: tuple[int, ...], dtype: torch.dtype, like: Tensor) -> None:
        self._step = step
        self._shape = shape
        self._dtype = dtype
        self.tree = problem.tree
        self.nx = problem.num_states
        self.nu = problem.num_inputs
        self.parents, self._events = (part[1:].to(like.device) for part in (self.tree.parents, self.tree.events))

    def _next(self, x: Tensor, u: Tensor) -> Tensor:
        own = (part.reshape(*self._shape, *part.shape[-2:]).to(self._dtype, copy=True) for part in (x, u))
        return self._step(*own, self._events).to(x.dtype).reshape(x.shape)  # type: ignore[call-arg]

    def before(self, plan: Tensor) -> Tensor:
        """Each edge's parent's `(x, u)`, `(..., edges, nx + nu)`."""
        return plan.index_select(-2, self.parents)

    def at_parents(self, per_edge: Tensor, axis: int = -2) -> Tensor:
        """Sums over each node's children."""
        shape = list(per_edge.shape)
        shape[axis] += 1
        return per_edge.new_zeros(shape).index_add_(axis, self.parents, per_edge)

    def split(self, plan: Tensor) -> tuple[Tensor, Tensor]:
        return plan[..., : self.nx], plan[..., : self.tree.num_nonleaf, self.nx :]

    def defects(self, plan: Tensor) -> Tensor:
        """What `step` gives less the plan's next state, `(..., edges, nx)`."""
        return self._next(*self.before(plan).split([self.nx, self.nu], -1)) - plan[..., 1:, : self.nx]

    def linearised(self, plan: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each edge's `A`, `B` and `c`, differentiably."""
        return affine_model(self._next, *self.before(plan).split([self.nx, self.nu], -1))

    def pulled_back(self, plan: Tensor, costates: Tensor, order: int) -> Tensor:
        """The gradient of `costates' step` on each edge, `(..., edges, nx + nu)`, or its Hessian if `order` is 2."""
        with torch.enable_grad():
            z = self.before(plan).requires_grad_()
            following = self._next(*z.split([self.nx, self.nu], -1))
            (slope,) = torch.autograd.grad(following, z, costates, create_graph=order == 2)
            if order == 1:
                return slope
            if not slope.requires_grad:
                return z.new_zeros(*z.shape, z.shape[-1])
            entries = slope.flatten(0, -2).sum(0)
            rows = [torch.autograd.grad(one, z, retain_graph=True, materialize_grads=True)[0] for one in entries]
        return torch.stack(rows, -2)


def convex_problem(problem: Problem, model: tuple[Tensor, ...], weight: Tensor, plan: Tensor) -> Problem:
    """`problem` with the edges' affine `model`, and a cost of `weight`, `(..., num_nodes, nz, nz)`, to leave `plan`."""
    A, B = (per_node(pad(matrix, (0, 0, 0, 0, 1, 0))) for matrix in model[:2])
    penalties = [*problem.penalties, Proximal(per_node(weight), per_node(plan))]
    return problem.replace(A=A, B=B, c=per_node(pad(model[2], (0, 0, 1, 0))), penalties=penalties)


def restoration(problem: Problem) -> Problem:
    """The problem whose cost is the expected square of the violation of the constraints."""
    return problem.replace(**dict.fromkeys(_COSTS), risk=Expectation(), penalties=[Elastic()])


def cost_of(problem: Problem, dynamics: Dynamics, plans: Tensor) -> Tensor:
    """The risk `(...)` of plans, whether or not they obey the dynamics. `problem` has zeros for `A` and `B`."""
    x, u = dynamics.split(plans)
    return evaluate(problem.replace(c=per_node(x)), x[..., 0, :], u)
