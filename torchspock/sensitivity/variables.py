"""The unknowns of the linearised optimality conditions, and their right-hand side. The batch is the last axis."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.model.standard_form import map_tensors
from torchspock.solver.system import System


@dataclass
class Variables:
    """A solution with all its multipliers, or an adjoint or a tangent of one."""

    primal: Tensor
    dual: Tensor
    costates: Tensor | None
    """As from `Backend.costates`."""

    def masked(self, is_kept: Tensor) -> "Variables":
        """Give zeros to the samples that are not `is_kept`, `(batch,)`."""
        return map_tensors(lambda part: torch.where(is_kept, part, 0), self)

    def where(self, is_kept: Tensor, other: "Variables") -> "Variables":
        """Take the samples that are not `is_kept`, `(batch,)`, from `other`."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Variables(*(torch.where(is_kept, mine, theirs) for mine, theirs in pairs))

    def plus(self, other: "Variables", factor: Tensor) -> "Variables":
        """Add `factor`, `(batch,)` or `()`, times `other`."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Variables(*(torch.addcmul(mine, theirs, factor) for mine, theirs in pairs))

    def sides(self, system: System) -> tuple["Variables", "Variables"]:
        """Split into what the minimiser chooses, and its multipliers.

        The first are `z`, the costs-to-go and the risks' duals. The second are the probabilities, and the multipliers
        of the dynamics and of the constraints.
        """
        assert self.costates is not None
        primal = torch.zeros_like(self.primal)
        system.layout.z(primal).copy_(system.layout.z(self.primal))
        costates = torch.zeros_like(self.costates)
        costates[:, 0] = self.costates[:, 0]
        chosen = Variables(primal, self.dual * system.rows.is_risk, costates)
        return chosen, self.plus(chosen, -primal.new_ones(()))


@dataclass
class Load:
    """What a loss or a change of the data adds to the conditions. `None` stands for zero."""

    force: Tensor
    """It is added to the Lagrangian's gradient, in the `Layout`. An adjoint has nothing else."""
    rows: Tensor | None = None
    """It is added to the rows' values, `(num_rows, batch)`."""
    duals: Tensor | None = None
    """It is added to the rows' linearised complementarity, in the units of their multipliers."""
    root: Tensor | None = None
    """It is added to the root's fixed `z`, `(fixed, batch)`."""
    drift: Tensor | None = None
    """It is added to each child's `(m, state)`, `(num_nodes - 1, 1 + num_states, batch)`, and comes with `root`."""

    def is_finite(self) -> Tensor:
        """Give the samples, `(batch,)`, whose given parts are all finite."""
        given = (self.force, self.rows, self.root, self.drift)
        first, *rest = (part.flatten(0, -2).sum(0) for part in given if part is not None)
        return sum(rest, first).isfinite()
