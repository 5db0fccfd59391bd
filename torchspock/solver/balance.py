"""The balance of forces on each variable, which the tests of a solution and of a derivative both measure."""

from functools import partial

import torch
from torch import Tensor

from torchspock.linalg.operations import Operation, sequence
from torchspock.solver.system import System


class Balance:
    """The Lagrangian's `gradient`, and the size of its terms, `forces`. A system keeps one, as `system.kept(Balance)`.

    Both are in the `Layout`. The caller fills them with all terms but those of the dynamics' multipliers.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        layout = system.layout
        at = system.workspace
        self.gradient = torch.empty_like(at.magnitudes)
        self.forces = torch.empty_like(at.magnitudes)
        self.on_mass = layout.mass(self.gradient)
        self.on_z = layout.z(self.gradient)
        self.z_forces = layout.z(self.forces)
        self.spare = at.z.new_empty(at.z.shape)
        """A buffer `(num_nodes, width, batch)` that `add_costates` overwrites."""
        self._costates = at.z.new_empty(at.z[:, : system.form.num_states].shape)
        self._add_costates = self._bind_costates()

    def _bind_costates(self) -> Operation:
        system = self._system
        pulled = torch.empty_like(self.spare[1:])
        steps: list[Operation] = []
        for out, matrix, sign in ((self.on_z, system.transition, -1), (self.z_forces, system.transition_magnitudes, 1)):
            steps += [self._costates.abs_] if sign > 0 else []
            steps += [
                pulled.zero_,
                matrix.bind_add(pulled, self._costates[1:], transpose=True),
                self.spare.zero_,
                partial(self.spare.index_add_, 0, system.topology.edge_parents, pulled),
                partial(out.add_, self.spare),
                partial(out[:, : system.form.num_states].add_, self._costates, alpha=sign),
            ]
        # The root's fixed entries have multipliers of their own, which balance any force.
        return sequence([*steps, self.on_z[0, : len(system.form.root)].zero_])

    def add_costates(self, costates: Tensor) -> None:
        """Add the terms of the dynamics' multipliers, `(num_nodes, num_states, batch)`."""
        self._costates.copy_(costates)
        self._add_costates()

    def cost_to_go(self) -> Tensor:
        """Give the multipliers that balance the gradient in `m`, `(num_nodes, batch)`."""
        return self._system.accumulate(self.on_mass.squeeze(1))

    def risk_error(self, to_go: Tensor, floor: Tensor) -> Tensor:
        """Give the largest relative gradient in the risk variables, `(batch,)`, and overwrite that gradient.

        `to_go` is `cost_to_go()`. The variables' forces gain `floor`, `(batch,)`, for a unit of probability.
        """
        system = self._system
        form = system.form
        error = torch.zeros_like(floor)
        variables = system.layout.risk_variables(self.gradient), system.layout.risk_variables(self.forces)
        for risk_set, (block, *_), pull, force in zip(form.risk_sets, system.rows.risks, *variables, strict=True):
            gains = risk_set.shift * to_go[risk_set.children].unsqueeze(2)
            pull += gains.sum(1)
            terms = force.addcmul_(block.row_scale, floor) + gains.abs_().sum(1)
            is_live = True if form.live is None else form.live[risk_set.children].any(1, keepdim=True)
            if risk_set.balanced:
                # The multiplier of the siblings' sum is the one that leaves the least relative residual.
                weights = (floor / terms).square_().mul_(is_live)
                sums = torch.stack([weights * pull, weights], 1)
                sums = sums.new_zeros(len(to_go), *sums.shape[1:]).index_add_(0, block.parents, sums)
                pull -= block.at_owners(sums[:, 0] / sums[:, 1].clamp_min(torch.finfo(sums.dtype).tiny))
            error.clamp_min_(pull.abs_().div_(terms).mul_(is_live).amax((0, 1)))
        return error
