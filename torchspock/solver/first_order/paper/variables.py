"""The variables of problem (12), and where they sit in the flat vectors `z` and `eta`, both `(length, batch)`.

A risk set of the standard form is the conic set (8) with `nu = w` and these rows:

    mu - shift w = p            whose multipliers, the children's outcomes, come first in `y`
    offset + matrix w in K      whose multipliers, in the dual cone, are the rest of `y`

A node without a set has only the first. So (12d) reads `b'y = p' outcomes + offset' y <= s`, and (12e) says that each
outcome is the sum of its node's epigraph variables, and that `shift' outcomes + matrix' y = 0`.

The epigraph variables are an `s` for each nonleaf node, and a `tau` for each cost and each of its nodes. The paper has
one cost on the edges and one at the leaves, whose `tau` it calls `s`.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchspock.model.standard_form import RiskSet
from torchspock.solver.system import System


class Primal(NamedTuple):
    """Views of `z`."""

    nodes: Tensor
    """The preconditioned states and inputs, `(num_nodes, width, batch)`."""
    epigraphs: Tensor
    """Every `s`, then each cost's `tau`, `(count, batch)`."""
    y: Tensor
    """The outcomes of all nodes but the root, then each risk set's multipliers, `(count, batch)`."""


class Dual(NamedTuple):
    """Views of `eta`, or of `L z`."""

    rows: Tensor
    """The constraints, and `y` in the dual cones, in the order of the system's rows, `(length, batch)`."""
    risks: Tensor
    """`s - b'y`, `(num_nonleaf, batch)`."""
    costs: list[Tensor]
    """Each cost's second-order cones, `(count, 2 + width, batch)`."""


def side_by_side(parts: list[Tensor], count: int) -> Tensor:
    """Join tensors `(count|1, rows, ..., batch|1)` along their rows, with the first axis at `count`."""
    batch = max(part.shape[-1] for part in parts)
    return torch.cat([part.expand(count, *part.shape[1:-1], batch) for part in parts], 1)


def _spans(sizes: list[int]) -> list[slice]:
    """Give consecutive slices of these sizes, less the first."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes))]


class Variables:
    """The layout for a system, whose `risk_sets` are given as the preconditioner has scaled them."""

    def __init__(self, system: System, risk_sets: list[RiskSet]) -> None:
        form = system.form
        topology = system.topology
        self.num_nodes = topology.num_nodes
        self.num_nonleaf = topology.num_nonleaf
        self.width = form.num_states + form.num_inputs
        nodes = torch.arange(self.num_nodes, device=form.root.device)

        owners = [nodes[: self.num_nonleaf], *(nodes[cost.nodes.start : cost.nodes.stop] for cost in form.costs)]
        self.owners = torch.cat(owners)
        """The node of each epigraph variable."""
        self.cost_spans = _spans([len(part) for part in owners])
        """Where each cost's `tau` are among the epigraph variables."""
        self.counts = self.totals(form.root.new_ones(len(self.owners), 1))
        """How many epigraph variables each node has, `(num_nodes, 1)`."""

        numbers = torch.arange(system.rows.length, device=nodes.device)[:, None]
        rows = [nodes[:0]]
        parents = [topology.edge_parents]
        b = [form.conditional[None, 1:]]
        for risk_set, blocks in zip(risk_sets, system.rows.risks, strict=True):
            places = torch.cat([block.view(numbers)[:, :, 0] for block in blocks], 1)
            rows.append(places.flatten())
            parents.append(topology.parents[risk_set.children[:, :1]].expand_as(places).flatten())
            b.append(side_by_side([part.offset for part in risk_set.rows], len(places)).flatten(0, 1)[None])
        self.risk_rows = torch.cat(rows)
        """Where each entry of `y` after the outcomes is among the system's rows."""
        self.risk_spans = _spans([len(part) for part in parents])
        """Where each risk set's multipliers are in `y`."""
        self.parents = torch.cat(parents)
        """The node whose risk each entry of `y` belongs to."""
        self.b = side_by_side(b, 1)[0]
        """Every node's `b` of (8), in the order of `y`, `(count, batch|1)`."""

        self._cone_shapes = [(len(cost.nodes), 2 + cost.hessian.table.shape[1]) for cost in form.costs]
        self._primal_sizes = [self.num_nodes * self.width, len(self.owners), len(self.parents)]
        self._dual_sizes = [system.rows.length, self.num_nonleaf, *(count * size for count, size in self._cone_shapes)]
        self.primal_length = sum(self._primal_sizes)
        self.dual_length = sum(self._dual_sizes)

    def primal(self, z: Tensor) -> Primal:
        nodes, epigraphs, y = z.split_with_sizes(self._primal_sizes)
        return Primal(nodes.view(self.num_nodes, self.width, -1), epigraphs, y)

    def dual(self, eta: Tensor) -> Dual:
        rows, risks, *costs = eta.split_with_sizes(self._dual_sizes)
        return Dual(rows, risks, [part.view(*shape, -1) for part, shape in zip(costs, self._cone_shapes, strict=True)])

    def totals(self, epigraphs: Tensor) -> Tensor:
        """Give the sum of each node's epigraph variables, `(num_nodes, batch)`."""
        return epigraphs.new_zeros(self.num_nodes, epigraphs.shape[1]).index_add_(0, self.owners, epigraphs)

    def shares(self, totals: Tensor) -> Tensor:
        """Split `totals`, `(num_nodes, batch)`, evenly among each node's epigraph variables."""
        return (totals / self.counts).index_select(0, self.owners)
