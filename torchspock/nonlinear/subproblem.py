"""The user's step on a tree, and the convex problem that matches it at a plan.

A plan is `(..., num_nodes, nx + nu)`: each node's state and input, with zeros for the inputs of the leaves.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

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

StepFunction: TypeAlias = Callable[[Tensor, Tensor, Tensor], Tensor]
_COSTS = ("Q", "R", "S", "q", "r", "Q_N", "q_N", "constant", "discount")


class AffineModel(NamedTuple):
    """The dynamics `A x + B u + c` of each edge, `(..., edges, nx, nx)`, `(..., edges, nx, nu)`, `(..., edges, nx)`."""

    A: Tensor
    B: Tensor
    c: Tensor


def joined_plan(x: Tensor, u: Tensor) -> Tensor:
    return torch.cat([x, pad(u, (0, 0, 0, x.shape[-2] - u.shape[-2]))], -1)


def plan_in(solution: Solution) -> Tensor:
    return joined_plan(solution.x, solution.u).detach()


class Dynamics:
    """`step` is given tensors of `dtype` and of the batch's own `shape`. A plan's batch has at least one axis."""

    def __init__(
        self, step: StepFunction, problem: Problem, shape: tuple[int, ...], dtype: torch.dtype, like: Tensor
    ) -> None:
        self._step = step
        self._shape = shape
        self._dtype = dtype
        self.tree = problem.tree
        self.nx = problem.num_states
        self.nu = problem.num_inputs
        self.parents = self.tree.parents[1:].to(like.device)
        self._events = self.tree.events[1:].to(like.device)

    def _next(self, x: Tensor, u: Tensor) -> Tensor:
        own = (part.reshape(*self._shape, *part.shape[-2:]).to(self._dtype, copy=True) for part in (x, u))
        return self._step(*own, self._events).to(x.dtype).reshape(x.shape)  # type: ignore[call-arg]

    def before(self, plan: Tensor) -> Tensor:
        """Give the `(x, u)` of each edge's parent, `(..., edges, nx + nu)`."""
        return plan.index_select(-2, self.parents)

    def at_parents(self, per_edge: Tensor, axis: int = -2) -> Tensor:
        """Sum over each node's children, so that `axis` runs over the nodes in place of the edges."""
        shape = list(per_edge.shape)
        shape[axis] += 1
        return per_edge.new_zeros(shape).index_add_(axis, self.parents, per_edge)

    def split(self, plan: Tensor) -> tuple[Tensor, Tensor]:
        return plan[..., : self.nx], plan[..., : self.tree.num_nonleaf, self.nx :]

    def defects(self, plan: Tensor) -> Tensor:
        """Give the next states by `step` minus those of the plan, `(..., edges, nx)`."""
        return self._next(*self.before(plan).split([self.nx, self.nu], -1)) - plan[..., 1:, : self.nx]

    def linearised(self, plan: Tensor) -> AffineModel:
        """Linearise `step` at the plan, differentiably."""
        return AffineModel(*affine_model(self._next, *self.before(plan).split([self.nx, self.nu], -1)))

    def pulled_back(self, plan: Tensor, costates: Tensor, order: int) -> Tensor:
        """Give the gradient of `costates' step`, `(..., edges, nx + nu)`, or its Hessian if `order` is 2."""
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


def convex_problem(problem: Problem, model: AffineModel, weight: Tensor, plan: Tensor) -> Problem:
    """Give `problem` with the dynamics `model`, and a cost of `weight`, `(..., num_nodes, nz, nz)`, to leave `plan`."""
    A = per_node(pad(model.A, (0, 0, 0, 0, 1, 0)))
    B = per_node(pad(model.B, (0, 0, 0, 0, 1, 0)))
    penalties = [*problem.penalties, Proximal(per_node(weight), per_node(plan))]
    return problem.replace(A=A, B=B, c=per_node(pad(model.c, (0, 0, 1, 0))), penalties=penalties)


def restoration(problem: Problem) -> Problem:
    """Give the problem whose cost is the expected square of the violation of the constraints."""
    return problem.replace(**dict.fromkeys(_COSTS), risk=Expectation(), penalties=[Elastic()])


def cost_of(problem: Problem, dynamics: Dynamics, plans: Tensor) -> Tensor:
    """Give the risk `(...)` of plans, whether or not they obey the dynamics. `problem` has zeros for `A` and `B`."""
    x, u = dynamics.split(plans)
    return evaluate(problem.replace(c=per_node(x)), x[..., 0, :], u)
