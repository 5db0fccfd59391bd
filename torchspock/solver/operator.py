"""The Chambolle-Pock operator `T`, whose fixed points are the solutions.

The problem is split into an affine part (the dynamics, and the kernel of the risk constraints) and a product of cones
(the rows, and one paraboloid for each node's cost). With the dual step sizes `S` and the primal metric `L' S L + e I`,
the step size is 1, the primal update is one Riccati solve, and the dual iterate enters only as `L z + dual / S`. A
state is therefore that vector, followed by the primal vector.

A cost `c(z)` is its tangent at an anchor plus `|z - anchor|^2` in the seminorm of its Hessian. The tangent belongs to the
affine part. The paraboloid is measured in that seminorm, so no square root of a Hessian is needed.
"""

import torch
from torch import Tensor

from torchspock.solver.costs import Costs
from torchspock.solver.kkt import _E
from torchspock.solver.scaling import Scales
from torchspock.solver.supermann import Evaluation
from torchspock.solver.system import Point, System


def paraboloid_stretch(height: Tensor, squared_radius: Tensor) -> Tensor:
    """The factor `u >= 1` that divides `a` when `(a, t)` is projected on `|a|^2 <= t` in the norm `2 |a|^2 + t^2`.

    The projection is `(a / u, t + u - 1)`, so `u` solves `u^2 (u + t - 1) = |a|^2` outside the set.
    """
    shift = height - 1
    below, above = (-shift).clamp_min_(0), shift.clamp_min(0)
    cube_root = squared_radius.pow(1 / 3)
    guess = (squared_radius / (below + cube_root).square_().addcmul_(above, (squared_radius / above).sqrt_().nan_to_num_(0, 0).clamp_max_(cube_root))).nan_to_num_(0)
    stretch = guess.add_(below).clamp_min_(1)
    for _ in range(5):
        lifted = stretch + shift
        excess = (lifted * stretch).mul_(stretch).sub_(squared_radius)
        stretch = stretch.addcdiv_(excess, lifted.mul_(2).add_(stretch).mul_(stretch).clamp_min_(1), value=-1).clamp_min_(1)
    return stretch


class ChambollePock:
    """`T` for a batch, anchored at a point that obeys the dynamics. It factorises once."""

    def __init__(
        self, system: System, anchor: Point, costs: Costs, scales: Scales, *, activity: float = 1.0, precondition: bool = True
    ) -> None:
        self._system, self._anchor, self._costs = system, anchor, costs
        rows, layout = system.rows, system.layout
        mass = costs.nodes[:, :1]
        weight = torch.maximum(mass, system.nominal)
        ratio = weight / system.nominal
        row_weight = rows.join([block.share * block.at_owners(ratio) for block in rows.blocks])
        natural = row_weight * scales.cost / scales.rows
        pressure = anchor.dual.abs()
        for block, _ in rows.curved:
            block.cones(pressure).copy_(block.cones(pressure).amax(1, keepdim=True))
        dual_sizes = natural + pressure
        self._row_steps = dual_sizes / scales.rows
        self._cost_weights = weight
        self._height_steps = weight / scales.cost
        primal_sizes = torch.zeros_like(anchor.primal)
        self._damping = torch.zeros_like(anchor.primal)
        layout.nodes(self._damping)[:, 1:] = weight * (scales.cost / scales.variables.square())
        layout.nodes(primal_sizes)[:, 1:] = scales.variables.reciprocal()
        risk_damping = layout.risk_variables(self._damping)
        for damping, sizes, blocks in zip(risk_damping, layout.risk_variables(primal_sizes), rows.risks, strict=True):
            sizes.copy_((blocks[0].share * blocks[0].at_owners(ratio)).reciprocal())
            torch.mul(sizes, scales.cost, out=damping)
        proximal = _E("PX", 1e-6) if mass.dtype == torch.float64 else 1e-4
        self._damping *= proximal
        raise NotImplementedError
