"""The linearised optimality conditions at a point, which both a Newton step and a gradient solve."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.cones import Zero
from torchspock.solver.complementarity import Complementarity
from torchspock.solver.costs import Costs
from torchspock.solver.scaling import Scales
from torchspock.solver.system import Point, System

# A node is faint when its weight is below this share of its nominal probability.
_FAINT = 1e-4
# A risk's equalities are capped this much lower, since siblings' costs can differ by far less than the whole cost.
_RISK_EQUALITY_SLACK = 1e3


@dataclass(frozen=True)
class Regularisation:
    """Proximal weights, relative to the scales. They change the path to a solution, and not the solution."""

    primal: float
    """Damps `z` and the risk variables, where nothing else curves."""
    dual: float
    """Caps the weight of an active row."""
    faint: float
    """Damps `z` in a branch of no weight."""


_REGULARISATION = {torch.float64: Regularisation(1e-11, 1e-10, 1e-7), torch.float32: Regularisation(1e-6, 1e-5, 1e-5)}


class KKT:
    def __init__(self, system: System, point: Point, targets: Tensor) -> None:
        self.system, self.point, self.regularisation = system, point, _REGULARISATION[point.primal.dtype]
        self.pairs = Complementarity(system, point, targets)
        self.nodes = system.layout.nodes(point.primal)
        self._rounding = 4 * torch.finfo(point.primal.dtype).eps
        self._least_mass = system.nominal * self._rounding
        self._diagonal = torch.empty_like(self.nodes)

    def mass(self) -> Tensor:
        """`m`, kept positive, `(num_nodes, 1, batch)`."""
        return torch.maximum(self.nodes[:, :1], self._least_mass)

    def rescale(self, scales: Scales) -> None:
        """Fit the regularisation to the sizes of the point."""
        rows, primal, dual = self.system.rows, self.regularisation.primal, self.regularisation.dual
        mass = self.mass()
        floor = torch.mul(scales.rows, dual, out=self.pairs.state.floor)
        self.node_damping = torch.nn.functional.pad(
            primal * scales.variable_costs / scales.variables.square(), (0, 0, 1, 0)
        )
        self.risk_damping, least = [], min(100 * self._rounding / dual, 1)
        for risk_set, blocks in zip(self.system.form.risk_sets, rows.risks, strict=True):
            children = mass[risk_set.children]
            unit_mass = blocks[0].share * blocks[0].at_owners(mass / self.system.nominal)
            stiffness = primal * scales.variable_costs.amin(0) * blocks[0].leverage
            self.risk_damping.append(stiffness / torch.maximum(unit_mass, children.amin(1)))
            # A floor above a child's own probability would let that probability turn negative, and one
            # below the rounding of the probabilities would let that rounding jam the steps.
            relative = (children.amin(1) / torch.maximum(unit_mass, blocks[0].share)).clamp_(least, 1)
            for block in blocks:
                if not isinstance(block.cone, Zero):
                    block.view(floor).mul_(relative)
        self._weigh_equalities(scales, mass)

    def _weigh_equalities(self, scales: Scales, mass: Tensor) -> None:
        floor = self.pairs.state.floor
        for block in self.system.rows.blocks:
            if isinstance(block.cone, Zero):
                if block.sign > 0:
                    block.view(floor).mul_(_RISK_EQUALITY_SLACK)
                # The weight follows the node's own, lest rounding swamp the curvature of a faint node.
                share = block.share * block.leverage * block.at_owners(mass / self.system.nominal).clamp_min_(1e-9)
                block.view(floor).div_(
                    block.view(self.point.dual).abs() + share * scales.cost / block.view(scales.rows)
                )

    def factor(self, costs: Costs, rest_faint_nodes: bool = False) -> None:
        """With `rest_faint_nodes`, a branch stops moving as its weight vanishes. Its cost would else never settle."""
        mass = damped = self.mass()
        if rest_faint_nodes and self.system.form.risk_sets:
            faintness = torch.sub(self.system.nominal, mass, alpha=_FAINT**-1).clamp_min_(0)
            damped = torch.add(mass, faintness, alpha=self.regularisation.faint / self.regularisation.primal)
        diagonal = torch.mul(damped, self.node_damping, out=self._diagonal)
        curvature = self.system.curvature(diagonal, self.pairs.linearise(), self.risk_damping)
        costs.add_curvature(curvature, mass)
        self.system.riccati.factor(curvature)

    def add_damping(self, out: Tensor, step: Tensor) -> None:
        """Add the primal regularisation's product with `step`."""
        layout = self.system.layout
        layout.nodes(out).addcmul_(self.mass() * self.node_damping, layout.nodes(step))
        for target, moved, damping in zip(*map(layout.risk_variables, (out, step)), self.risk_damping, strict=True):
            target.addcmul_(damping, moved, value=-1)
