"""The quadratic costs: their values and derivatives at a point."""

from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchspock.linalg.curvature import CostCurvature, Curvature
from torchspock.linalg.node_operator import NodeOperator
from torchspock.linalg.topology import Topology
from torchspock.standard_form import Cost


@dataclass
class Expansion:
    """One cost at one point, before it is weighted by `m`."""

    value: Tensor
    """`(count, 1, batch)`."""
    slope: Tensor
    """`(count, width, batch)`."""


class CostTerm:
    """A `Cost` as a function of the nodes' blocks, `(num_nodes, size, batch)`."""

    def __init__(self, cost: Cost, topology: Topology) -> None:
        self.cost = cost
        self.hessian = NodeOperator(cost.hessian)
        self.span = slice(cost.nodes.start, cost.nodes.stop)
        self._columns = slice(1, 1 + self.hessian.width)
        self._parents = topology.edge_parents if cost.on_edges else None

    def mass(self, nodes: Tensor) -> Tensor:
        return nodes[self.span, :1]

    def argument(self, nodes: Tensor) -> Tensor:
        """The `z` that each node's cost depends on, `(count, width, batch)`."""
        if self._parents is None:
            return nodes[self.span, self._columns]
        return nodes[:, self._columns].index_select(0, self._parents)

    def deviation(self, argument: Tensor) -> Tensor:
        return argument if self.cost.reference is None else argument - self.cost.reference

    def expand(self, nodes: Tensor) -> Expansion:
        argument = self.argument(nodes)
        deviation = self.deviation(argument)
        half_slope = self.hessian(deviation)
        terms = deviation * half_slope
        if (linear := self.cost.linear) is None:
            return Expansion(terms.sum(1, keepdim=True), half_slope.mul_(2))
        return Expansion(terms.addcmul_(linear, argument).sum(1, keepdim=True), torch.add(linear, half_slope, alpha=2))

    def scatter(self, out: Tensor, on_mass: Tensor, weight: Tensor, on_argument: Tensor, scale: float) -> None:
        """Add `scale * on_mass` to the `m` entries of `out`, and `scale * weight * on_argument` to its `z` entries."""
        self.mass(out).add_(on_mass, alpha=scale)
        if self._parents is None:
            out[self.span, self._columns].addcmul_(weight, on_argument, value=scale)
        else:
            gathered = torch.zeros_like(out[:, self._columns], memory_format=torch.contiguous_format)
            out[:, self._columns].add_(gathered.index_add_(0, self._parents, weight * on_argument), alpha=scale)

    def add_curvature(self, curvature: Curvature, weight: Tensor, slope: Tensor | None) -> None:
        term = CostCurvature(self.cost.nodes, self.hessian, weight, slope)
        if self.cost.on_edges:
            curvature.edge_terms.append(term)
        else:
            curvature.node_terms.append(term)


class Costs:
    """All the costs, expanded at one point."""

    def __init__(self, terms: list[CostTerm], nodes: Tensor) -> None:
        self.nodes = nodes
        self.terms = [(term, term.expand(nodes)) for term in terms]

    def without_slopes(self, nodes: Tensor) -> "Costs":
        """A copy whose Hessian does not tie `m` to `z` at some `nodes`, booleans `(num_nodes, 1, batch)`."""
        other = copy(self)
        other.terms = [
            (term, replace(one, slope=one.slope.masked_fill(nodes[term.span], 0))) for term, one in self.terms
        ]
        return other

    def totals(self) -> tuple[Tensor, Tensor]:
        """The weighted sum of the costs, and that of their absolute values, both `(batch,)`."""
        if not self.terms:
            return (zero := torch.zeros_like(self.nodes[0, 0])), zero
        weighted = torch.cat([term.mass(self.nodes) * expansion.value for term, expansion in self.terms])
        return weighted.sum((0, 1)), weighted.abs().sum((0, 1))

    def by_node(self) -> Tensor:
        """Each node's cost, before it is weighted, `(num_nodes, batch)`."""
        own = torch.zeros_like(self.nodes[:, 0])
        for term, expansion in self.terms:
            own[term.span] += expansion.value[:, 0]
        return own

    def add_gradient(self, out: Tensor, scale: float) -> None:
        for term, expansion in self.terms:
            term.scatter(out, expansion.value, term.mass(self.nodes), expansion.slope, scale)

    def add_magnitudes(self, out: Tensor) -> None:
        """Add the size of the gradient's terms to the `z` entries of `out`."""
        for term, expansion in self.terms:
            slope, linear = expansion.slope.abs(), term.cost.linear
            term.scatter(
                out,
                expansion.value,
                term.mass(self.nodes).abs(),
                slope if linear is None else slope.add_(linear.abs()),
                1,
            )

    def add_curvature(self, curvature: Curvature, mass: Tensor) -> None:
        """Add the Hessian, with `mass`, `(num_nodes, 1, batch)`, in place of `m`."""
        doubled = 2 * mass
        for term, expansion in self.terms:
            term.add_curvature(curvature, doubled[term.span], expansion.slope)

    def add_hessian_product(self, out: Tensor, mass: Tensor, step: Tensor, scale: float) -> None:
        """`out += scale * Hessian @ step`, with `mass` as in `add_curvature`."""
        for term, expansion in self.terms:
            moved = term.argument(step)
            change = (expansion.slope * term.mass(step)).addcmul_(term.hessian(moved), mass[term.span], value=2)
            term.scatter(out, (expansion.slope * moved).sum(1, keepdim=True), out.new_ones(()), change, scale)
