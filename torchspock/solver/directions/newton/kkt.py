"""The linearised optimality conditions at a point, which both a Newton step and a gradient solve."""

import torch
from torch import Tensor

from torchspock.cones import Zero
from torchspock.solver.costs import Costs
from torchspock.solver.directions.newton import constants
from torchspock.solver.directions.newton.complementarity import Complementarity
from torchspock.solver.scaling import Scales
from torchspock.solver.system import Point, System


class KKT:
    def __init__(self, system: System, point: Point, targets: Tensor, softness: float = 1.0) -> None:
        """`softness` multiplies the dual regularisation."""
        self._system, self._point, self._regularisation = system, point, constants.REGULARISATION[point.primal.dtype]
        self._dual_regularisation = self._regularisation.dual * softness
        self.pairs = Complementarity(system, point, targets)
        self._nodes = system.layout.nodes(point.primal)
        self._least_mass = system.nominal * (4 * torch.finfo(point.primal.dtype).eps)
        self._diagonal = torch.empty_like(self._nodes)
        self.mass_damping: Tensor | None = None
        """Holds some of the `m` in place, `(num_nodes, 1, batch)`."""

    def mass(self) -> Tensor:
        """`m`, kept positive, `(num_nodes, 1, batch)`."""
        return torch.maximum(self._nodes[:, :1], self._least_mass)

    def rescale(self, scales: Scales) -> None:
        """Fit the regularisation to the sizes of the point."""
        system, mass = self._system, self.mass()
        primal = self._regularisation.primal
        self._node_damping = torch.nn.functional.pad(primal * scales.stiffness, (0, 0, 1, 0))
        self._risk_damping = [
            primal
            * scales.variable_costs.amin(0)
            * block.row_scale
            / block.at_owners(torch.maximum(mass, system.nominal))
            for block, *_ in system.rows.risks
        ]
        padding = torch.mul(scales.rows, self._dual_regularisation, out=self.pairs.state.padding)
        for block in system.rows.blocks:
            if isinstance(block.cone, Zero):
                # The weight follows the node's own, lest rounding swamp the curvature of a node that has little.
                share = block.share * block.row_scale * block.at_owners(mass / system.nominal).clamp_min_(1e-9)
                force = block.view(self._point.dual).abs() + share * scales.cost / block.view(scales.rows)
                block.view(padding).div_(force)

    def factor(self, costs: Costs, damp_weightless: bool = False) -> None:
        system, regularisation = self._system, self._regularisation
        mass = damped = self.mass()
        if damp_weightless and system.form.risk_sets:
            lack = torch.sub(system.nominal, mass, alpha=1 / constants.WEIGHTLESS).clamp_min_(0)
            damped = torch.add(mass, lack, alpha=regularisation.weightless / regularisation.primal)
        curvature = system.curvature(self._damping(damped), self.pairs.linearise(), self._risk_damping)
        costs.add_curvature(curvature, mass)
        system.riccati.factor(curvature)

    def _damping(self, mass: Tensor) -> Tensor:
        diagonal = torch.mul(mass, self._node_damping, out=self._diagonal)
        if self.mass_damping is not None:
            diagonal[:, :1] = -self.mass_damping
        return diagonal

    def add_damping(self, out: Tensor, step: Tensor) -> None:
        """Add the primal regularisation's product with `step`."""
        layout = self._system.layout
        layout.nodes(out).addcmul_(self._damping(self.mass()), layout.nodes(step))
        for target, moved, damping in zip(*map(layout.risk_variables, (out, step)), self._risk_damping, strict=True):
            target.addcmul_(damping, moved, value=-1)
