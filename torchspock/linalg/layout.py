"""Where the primal variables sit in one flat vector."""

import torch
from torch import Tensor

from torchspock.linalg.topology import Topology
from torchspock.standard_form import RiskSet, StandardForm


def _unit_spans(risk_set: RiskSet, topology: Topology) -> list[slice]:
    """For each stage, the units whose children are in it."""
    first_children = risk_set.children[:, 0].contiguous()
    bounds = torch.searchsorted(first_children, topology.offset_tensor).tolist()
    return [slice(start, stop) for start, stop in zip(bounds, bounds[1:], strict=False)]


class Layout:
    """A primal vector is `(length, batch)`: each node's block `(m, z)`, then the variables of each risk set."""

    def __init__(self, form: StandardForm, topology: Topology) -> None:
        self.size = 1 + form.num_states + form.num_inputs
        self.num_nodes = topology.num_nodes
        self.unit_spans = [_unit_spans(risk_set, topology) for risk_set in form.risk_sets]
        self.length = self.num_nodes * self.size
        self._risk_shapes = []
        for risk_set in form.risk_sets:
            units, variables = len(risk_set.children), risk_set.shift.shape[2]
            self._risk_shapes.append((slice(self.length, self.length + units * variables), units, variables))
            self.length += units * variables

    def nodes(self, primal: Tensor) -> Tensor:
        """The view `(num_nodes, size, batch)`."""
        return primal[: self.num_nodes * self.size].view(self.num_nodes, self.size, primal.shape[1])

    def risk_variables(self, primal: Tensor) -> list[Tensor]:
        """A view `(units, variables, batch)` for each risk set."""
        return [primal[span].view(units, variables, -1) for span, units, variables in self._risk_shapes]
