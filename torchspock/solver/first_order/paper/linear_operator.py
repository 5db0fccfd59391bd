"""The linear operator `L` of (25) and its adjoint. Neither is formed as a matrix."""

from torch import Tensor

from torchspock.linalg.node_operator import NodeOperator
from torchspock.solver.first_order.paper.cost_cones import CostCones
from torchspock.solver.first_order.paper.preconditioner import Preconditioner
from torchspock.solver.first_order.paper.variables import Variables
from torchspock.solver.system import System


class LinearOperator:
    """`L` for the preconditioned problem. The data stay as they are, and the vectors are scaled."""

    def __init__(self, system: System, variables: Variables, preconditioner: Preconditioner) -> None:
        form = system.form
        self.variables = variables
        self.preconditioner = preconditioner
        self.costs = [CostCones(cost, system.topology) for cost in form.costs]
        self._constraints = [
            (block, slice(rows.nodes.start, rows.nodes.stop), NodeOperator(rows.matrix))
            for rows, block in zip(form.rows, system.rows.constraints, strict=True)
        ]
        data = (variables.b, preconditioner.scales, preconditioner.row_weights)
        self.batch = max([*(datum.shape[-1] for datum in data), *(cost.batch for cost in self.costs)])
        """1 if the batch shares `L`, and else the batch's size."""

    def __call__(self, z: Tensor) -> Tensor:
        """Give `L z`, `(dual_length, batch)`."""
        variables = self.variables
        eta = z.new_zeros(variables.dual_length, z.shape[1])
        nodes, epigraphs, y = variables.primal(z)
        rows, risks, costs = variables.dual(eta)
        nodes = nodes / self.preconditioner.by_node
        for block, span, matrix in self._constraints:
            matrix.add(block.view(rows), nodes[span, : matrix.width])
        rows.mul_(self.preconditioner.row_weights).index_copy_(0, variables.risk_rows, y[variables.num_nodes - 1 :])
        risks.copy_(epigraphs[: len(risks)]).index_add_(0, variables.parents, variables.b * y, alpha=-1)
        for cost, cones, span in zip(self.costs, costs, variables.cost_spans, strict=True):
            cost.add(cones, nodes, epigraphs[span])
        return eta

    def adjoint(self, eta: Tensor) -> Tensor:
        """Give `L* eta`, `(primal_length, batch)`."""
        variables = self.variables
        z = eta.new_zeros(variables.primal_length, eta.shape[1])
        nodes, epigraphs, y = variables.primal(z)
        rows, risks, costs = variables.dual(eta)
        y[variables.num_nodes - 1 :] = rows.index_select(0, variables.risk_rows)
        rows = rows * self.preconditioner.row_weights
        for block, span, matrix in self._constraints:
            matrix.add(nodes[span, : matrix.width], block.view(rows), transpose=True)
        y.addcmul_(variables.b, risks.index_select(0, variables.parents), value=-1)
        epigraphs[: len(risks)] = risks
        for cost, cones, span in zip(self.costs, costs, variables.cost_spans, strict=True):
            cost.add_adjoint(nodes, epigraphs[span], cones)
        nodes /= self.preconditioner.by_node
        return z
