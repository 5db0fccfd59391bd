"""Where the primal variables sit in one flat vector."""

from torch import Tensor

from torchspock.linalg.operations import grouped
from torchspock.linalg.topology import Topology
from torchspock.model.standard_form import StandardForm


class Layout:
    """A primal vector is `(length, batch)`: each node's block `(m, z)`, then the variables of each risk set."""

    def __init__(self, form: StandardForm, topology: Topology) -> None:
        self.size = 1 + form.num_states + form.num_inputs
        self.num_nodes = topology.num_nodes
        self.length = self.num_nodes * self.size
        self._risk_shapes = []
        for risk_set in form.risk_sets:
            units = len(risk_set.children)
            variables = risk_set.shift.shape[2]
            self._risk_shapes.append((self.length, units, variables))
            self.length += units * variables

    def part(self, primal: Tensor, nodes: range, first: int, width: int) -> Tensor:
        """Give the view `(len(nodes), width, batch)` of their blocks' entries from `first` on."""
        return grouped(primal, nodes.start * self.size + first, len(nodes), width, self.size)

    def nodes(self, primal: Tensor) -> Tensor:
        """Give the view `(num_nodes, size, batch)`."""
        return grouped(primal, 0, self.num_nodes, self.size)

    def mass(self, primal: Tensor) -> Tensor:
        """Give the view `(num_nodes, 1, batch)`."""
        return grouped(primal, 0, self.num_nodes, 1, self.size)

    def z(self, primal: Tensor) -> Tensor:
        """Give the view `(num_nodes, size - 1, batch)`."""
        return grouped(primal, 1, self.num_nodes, self.size - 1, self.size)

    def risk_variables(self, primal: Tensor) -> list[Tensor]:
        """Give a view `(units, variables, batch)` for each risk set."""
        return [grouped(primal, *shape) for shape in self._risk_shapes]
