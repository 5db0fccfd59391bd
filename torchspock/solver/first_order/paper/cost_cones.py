"""Proposition 1: the epigraph of a quadratic-plus-linear cost, as a translated second-order cone.

With `v = Q^(1/2) (z - reference)` and `t = tau - q'z`, the epigraph is `|v|^2 <= t`. That is (16): the vector
`((t + 1) / 2, (t - 1) / 2, v)` lies in the cone, whose head comes first here.

The paper keeps in `t` only the part of `q` in the kernel of `Q`, and completes the square with the rest. Keeping all of
it needs no decision on the rank, and the cone's tip does not move far away as an eigenvalue of `Q` nears zero.
"""

import torch
from torch import Tensor

from torchspock.linalg.node_operator import NodeOperator
from torchspock.linalg.topology import Topology
from torchspock.model.standard_form import Cost, NodeMatrix


class CostCones:
    """The cones of one `Cost`, `(count, 2 + width, batch)`."""

    def __init__(self, cost: Cost, topology: Topology) -> None:
        self._nodes = slice(cost.nodes.start, cost.nodes.stop)
        self._linear = cost.linear
        self._reference = cost.reference
        self._constant = cost.constant
        self._parents = topology.edge_parents if cost.on_edges else None
        table = cost.hessian.table
        self._width = table.shape[1]
        self.batch = max(table.shape[3], 1 if cost.linear is None else cost.linear.shape[2])
        """1 if the batch shares the linear map, and else the batch's size."""
        # The symmetric root exists for a singular `Q`, and does not depend on a choice of eigenvectors.
        values, vectors = torch.linalg.eigh(table.movedim(3, 1))
        roots = (vectors * values.clamp_min(0).sqrt().unsqueeze(2)) @ vectors.mT
        self._root = NodeOperator(NodeMatrix(roots.movedim(1, 3).contiguous(), cost.hessian.index))

    def add_offset(self, cones: Tensor) -> None:
        """Add `-a` of (17b)."""
        cones[:, 0].add_(0.5)
        cones[:, 1].sub_(0.5)
        if self._constant is not None:
            cones[:, :2].sub_(self._constant, alpha=0.5)
        if self._reference is not None:
            self._root.add(cones[:, 2:], self._reference.expand_as(cones[:, 2:]), -1.0)

    def add(self, cones: Tensor, nodes: Tensor, tau: Tensor) -> None:
        """Add the linear map (17a) of unscaled `nodes`, `(num_nodes, width, batch)`, and `tau`, `(count, batch)`."""
        nodes = nodes[:, : self._width]
        argument = nodes[self._nodes] if self._parents is None else nodes.index_select(0, self._parents)
        height = tau if self._linear is None else tau - (self._linear * argument).sum(1)
        cones[:, :2].add_(height.unsqueeze(1), alpha=0.5)
        self._root.add(cones[:, 2:], argument)

    def add_adjoint(self, nodes: Tensor, tau: Tensor, cones: Tensor) -> None:
        """Add the adjoint of `add` to `nodes` and `tau`."""
        height = cones[:, :2].mean(1)
        argument = self._root(cones[:, 2:])
        tau += height
        if self._linear is not None:
            argument.addcmul_(self._linear, height.unsqueeze(1), value=-1)
        if self._parents is None:
            nodes[self._nodes, : self._width].add_(argument)
        else:
            nodes[:, : self._width].index_add_(0, self._parents, argument)


def heights_above_cost(cones: Tensor) -> Tensor:
    """Give `tau - cost(z)`, `(count, batch)`, from the cones' vectors with their offsets."""
    return cones[:, :2].sum(1) - cones[:, 2:].square().sum(1)


def unit_multipliers(cones: Tensor) -> Tensor:
    """Give the cones' part of `eta` for a cost of weight 1: the outward normal where `tau = cost(z)`."""
    v = cones[:, 2:]
    t = v.square().sum(1, keepdim=True)
    return torch.cat([-1 - t, t - 1, 2 * v], 1)
