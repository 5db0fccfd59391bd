"""From a call's tensors to what the solver reads: the lowered problem, its variable shift and its scaling."""

from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from torchspock.linalg.topology import Topology
from torchspock.model.binding import Binding
from torchspock.model.lowering import Lowered, lower
from torchspock.model.tree import ScenarioTree
from torchspock.solver.scaling import Scaling
from torchspock.solver.shift import choose_shift, shifted_form
from torchspock.solver.system import Point, System
from torchspock.standard_form import StandardForm


@dataclass
class Prepared:
    lowered: Lowered
    system: System
    scaling: Scaling
    shift: Tensor | None
    """What the system's `z` is measured from, `(width, batch)`. An `Iterate` is measured from zero."""

    def shifted(self, point: Point, sign: float) -> Point:
        """`point` with `sign` times the shift added."""
        if self.shift is None:
            return point
        primal, num_states = point.primal.clone(memory_format=torch.contiguous_format), self.system.form.num_states
        z = self.system.layout.nodes(primal)[:, 1:]
        z[:, :num_states] += sign * self.shift[:num_states]
        z[: self.system.topology.num_nonleaf, num_states:] += sign * self.shift[num_states:]
        return replace(point, primal=primal)

    @property
    def layout(self) -> object:
        """Equal for two calls whose iterates mean the same."""
        system = self.system
        return system.layout.size, system.layout.length, *((b.cone, b.span.stop) for b in system.rows.blocks)

    def differentiable_form(self, binding: Binding, dtype: torch.dtype) -> StandardForm:
        """The system's form again, with a graph back to the tensors of `binding`."""
        with torch.enable_grad():
            # A tensor made under `inference_mode` cannot enter a graph, but its clone can.
            return shifted_form(lower(binding, dtype).form, None if self.shift is None else self.shift.clone())


@lru_cache(maxsize=32)
def _topology(tree: ScenarioTree, device: torch.device) -> Topology:
    return Topology(tree.parents, tree.stage_offsets, device)


def prepare(binding: Binding, dtype: torch.dtype) -> Prepared:
    """Lower, shift and scale the problem, in `dtype` and with no graph."""
    binding = replace(binding, tensors={name: tensor.detach() for name, tensor in binding.tensors.items()})
    lowered = lower(binding, dtype)
    shift = choose_shift(lowered.form)
    system = System(shifted_form(lowered.form, shift), _topology(binding.structure.tree, lowered.form.root.device))
    return Prepared(lowered, system, Scaling.of(system), shift)
