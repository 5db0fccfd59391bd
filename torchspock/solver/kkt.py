"""The linearised optimality conditions at the workspace's point, which a start, a step and a gradient all solve."""

from functools import partial

import torch
from torch import Tensor

from torchspock.cones import Zero
from torchspock.linalg.operations import Operation, sequence
from torchspock.solver import constants
from torchspock.solver.complementarity import Complementarity
from torchspock.solver.scaling.sizes import Scales
from torchspock.solver.system import System


class KKT:
    """A system keeps one, as `system.kept(KKT)`."""

    def __init__(self, system: System) -> None:
        at = system.workspace
        layout = system.layout
        rows = system.rows
        rhs = self.rhs = system.backend.rhs
        self._system = system
        self._at = at
        self._regularisation = constants.REGULARISATION[rhs.dtype]
        self.pairs = Complementarity(system)
        self._least_mass = system.derived(torch.mul, system.nominal, 4 * torch.finfo(rhs.dtype).eps)
        self.mass, self._doubled_mass = rhs.new_empty(2, *at.mass.shape)
        """`m`, kept positive, at the last factorisation, `(num_nodes, 1, batch)`."""
        self._diagonal = torch.empty_like(at.nodes)
        self._node_damping = torch.zeros_like(at.nodes[0])
        self._z_damping = self._node_damping[1:]
        self._risk_damping = [rhs.new_empty(block.count, 1, rhs.shape[1]) for block, *_ in rows.risks]
        self._factorings: dict[tuple[bool, bool], Operation] = {}

        descent = torch.empty_like(rhs)
        self.find_descent = sequence([descent.zero_, at.costs.bind_add_gradient(layout.nodes(descent), -1)])
        self.subtract_pull = rows.bind_add_gradient(rhs, self.pairs.state.pull, -1)
        """Takes the rows' part of the Lagrangian's gradient, for the pairs' `pull`, from the right-hand side."""
        self.load = sequence([partial(rhs.copy_, descent), self.subtract_pull])
        """Makes the right-hand side the descent of the Lagrangian whose multipliers are the pairs' `pull`."""
        self.move_rows = rows.bind_add(self.pairs.state.shifted, rhs)
        """Adds the rows' change under the back end's last step to the pairs' `shifted`."""
        self.mass_step = layout.mass(rhs)
        self.z_step = layout.z(rhs)
        first_risk = layout.num_nodes * layout.size
        self.risk_step = rhs[first_risk:]
        self.risk_variables = at.point.primal[first_risk:]

    def damp(self, scales: Scales, risk_damping: Tensor | float = 1.0) -> None:
        """Fit the primal regularisation to the sizes of the point. `risk_damping` multiplies the risk variables'."""
        system = self._system
        primal = self._regularisation.primal
        torch.mul(scales.stiffness, primal, out=self._z_damping)
        if system.rows.risks:
            weight = scales.variable_costs.amin(0).mul_(primal * risk_damping)
            mass = torch.maximum(self._at.mass, system.nominal)
            for damping, (first, *_) in zip(self._risk_damping, system.rows.risks, strict=True):
                torch.div(weight * first.row_scale, first.at_owners(mass), out=damping)

    def rescale(self, scales: Scales, softness: float) -> None:
        """Fit both regularisations to the sizes of the point. `softness` multiplies the dual one."""
        system = self._system
        self.damp(scales)
        padding = torch.mul(scales.rows, self._regularisation.dual * softness, out=self.pairs.state.padding)
        for block in system.rows.blocks:
            if isinstance(block.cone, Zero):
                # The weight follows the node's own, lest rounding swamp the curvature of a node that has little.
                mass = torch.maximum(self._at.mass, self._least_mass)
                share = block.share * block.row_scale * block.at_owners(mass / system.nominal).clamp_min_(1e-9)
                force = block.view(self._at.point.dual).abs() + share * scales.cost / block.view(scales.rows)
                block.view(padding).div_(force / constants.ROUNDED_EQUALITIES if system.form.is_rounded else force)

    def soften(self) -> None:
        """After `rescale`, keep both the damping and the factors' rounding below a slight barrier's curvature."""
        factors = constants.CENTRING_SOFTNESS[self.mass.dtype]
        self._z_damping.mul_(factors.damping)
        for damping in self._risk_damping:
            damping.mul_(factors.risks)
        for block in self._system.rows.constraints:
            self.pairs.state.padding[block.span].mul_(factors.constraints)

    def factor(self, damp_weightless: bool = False, curvature: Tensor | None = None, is_step: bool = True) -> None:
        """Factorise, with any diagonal `curvature` added, `(num_nodes, size, batch)`. `Backend` explains `is_step`."""
        system = self._system
        regularisation = self._regularisation
        mass = damped = torch.maximum(self._at.mass, self._least_mass, out=self.mass)
        if damp_weightless and system.form.risk_sets:
            lack = torch.sub(system.nominal, mass, alpha=1 / constants.WEIGHTLESS).relu_()
            damped = torch.add(mass, lack, alpha=regularisation.weightless / regularisation.primal)
        torch.mul(damped, self._node_damping, out=self._diagonal)
        if curvature is not None:
            self._diagonal += curvature
        torch.add(mass, mass, out=self._doubled_mass)
        self.pairs.linearise()
        self._factor(is_regulator=False, is_step=is_step)

    def _factor(self, is_regulator: bool, is_step: bool) -> None:
        if (kind := (is_regulator, is_step)) not in self._factorings:
            system = self._system
            weights = system.block_views(self.pairs.state.weights) if is_regulator else self.pairs.weights
            damping = None if is_regulator else self._risk_damping
            self._factorings[kind] = system.bind_factor(
                self._at.costs, self._doubled_mass, self._diagonal, weights, damping, is_step
            )
        self._factorings[kind]()

    def factor_regulator(self, stiffness: Tensor) -> None:
        """Factorise the linear-quadratic problem with the point's `m` held fixed, and the pairs' `weights` on the rows.

        `stiffness`, `(width, batch)`, is the cost over the square of each size.
        """
        mass = torch.maximum(self._at.mass, 1e-3 * self._system.nominal)
        torch.mul(stiffness, constants.REGULATOR_DAMPING, out=self._z_damping)
        torch.mul(mass, self._node_damping, out=self._diagonal)
        torch.add(mass, mass, out=self._doubled_mass)
        self._factor(is_regulator=True, is_step=True)

    def solve(self) -> Tensor:
        """Give the step for the point's costs, and the pairs' `pull`."""
        self.find_descent()
        self.load()
        return self._system.backend.solve(self.rhs)
