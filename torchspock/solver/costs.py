"""The quadratic costs: their values and derivatives at a point."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchspock.linalg.curvature import CostCurvature, Curvature
from torchspock.linalg.derived import Derived
from torchspock.linalg.node_operator import NodeOperator
from torchspock.linalg.operations import Operation, sequence
from torchspock.linalg.topology import Topology
from torchspock.model.standard_form import Cost


@dataclass
class Expansion:
    """One cost at one point, before it is weighted by its `mass`."""

    value: Tensor
    """`(count, 1, batch)`."""
    slope: Tensor
    """`(count, width, batch)`."""
    mass: Tensor


class CostTerm:
    """A `Cost` as a function of the nodes' blocks, `(num_nodes, size, batch)`."""

    def __init__(self, cost: Cost, topology: Topology, derived: Derived) -> None:
        self.cost = cost
        self._derived = derived
        self.hessian = NodeOperator(cost.hessian, derived)
        self.span = slice(cost.nodes.start, cost.nodes.stop)
        self._columns = slice(1, 1 + self.hessian.width)
        self._parents = topology.edge_parents if cost.on_edges else None

    @cached_property
    def price_magnitudes(self) -> Tensor | None:
        return None if self.cost.linear is None else self._derived(torch.abs, self.cost.linear)

    @cached_property
    def _doubled_diagonal(self) -> Tensor | None:
        return None if self.hessian.diagonal is None else self._derived(torch.mul, self.hessian.diagonal, 2)

    def mass(self, nodes: Tensor) -> Tensor:
        return nodes[self.span, :1]

    def argument(self, nodes: Tensor) -> Tensor:
        """Give the `z` that each node's cost depends on, `(count, width, batch)`."""
        if self._parents is None:
            return nodes[self.span, self._columns]
        return nodes[:, self._columns].index_select(0, self._parents)

    def _bind_argument(self, nodes: Tensor) -> tuple[Tensor, list[Operation]]:
        """Give a tensor that holds `argument` once the operations have run."""
        if self._parents is None:
            return self.argument(nodes), []
        argument = nodes.new_empty(len(self._parents), self.hessian.width, nodes.shape[2])
        return argument, [partial(torch.index_select, nodes[:, self._columns], 0, self._parents, out=argument)]

    def deviation(self, argument: Tensor) -> Tensor:
        return argument if self.cost.reference is None else argument - self.cost.reference

    def _bind_gradient(self, out: Tensor, vectors: Tensor) -> list[Operation]:
        """Bind `out = 2 hessian vectors`."""
        if self._doubled_diagonal is not None:
            return [partial(torch.mul, vectors, self._doubled_diagonal, out=out)]
        return [out.zero_, self.hessian.bind_add(out, vectors, 2)]

    def bind_expand(self, nodes: Tensor, expansion: Expansion) -> Operation:
        argument, steps = self._bind_argument(nodes)
        value = expansion.value
        slope = expansion.slope
        deviation = argument
        linear = self.cost.linear
        zero = nodes.new_zeros(())
        if self.cost.reference is not None:
            deviation = torch.empty_like(slope)
            steps.append(partial(torch.sub, argument, self.cost.reference, out=deviation))

        def complete() -> None:
            terms = torch.addcmul(zero, deviation, slope, value=0.5)
            if linear is not None:
                terms.addcmul_(linear, argument)
                slope.add_(linear)
            torch.sum(terms, 1, keepdim=True, out=value)

        steps += [*self._bind_gradient(slope, deviation), complete]
        return sequence(steps if self.cost.constant is None else [*steps, partial(value.add_, self.cost.constant)])

    def bind_scatter(self, out: Tensor, weight: Tensor, on_argument: Tensor, scale: float) -> Operation:
        """Bind the addition of `scale * weight * on_argument` to the entries of `out` that the cost depends on."""
        if (parents := self._parents) is None:
            return partial(out[self.span, self._columns].addcmul_, weight, on_argument, value=scale)
        own = out[:, self._columns]
        return lambda: own.add_(own.new_zeros(own.shape).index_add_(0, parents, weight * on_argument), alpha=scale)

    def bind_add_hessian_product(self, out: Tensor, mass: Tensor, slope: Tensor, step: Tensor) -> Operation:
        moved, steps = self._bind_argument(step)
        change = torch.empty_like(slope)
        own_mass = mass[self.span]
        moved_mass = self.mass(step)
        on_mass = self.mass(out)

        def weigh() -> None:
            change.mul_(own_mass).addcmul_(slope, moved_mass)
            on_mass.add_((slope * moved).sum(1, keepdim=True))

        return sequence(
            [*steps, *self._bind_gradient(change, moved), weigh, self.bind_scatter(out, out.new_ones(()), change, 1)]
        )

    def add_curvature(self, curvature: Curvature, weight: Tensor, slope: Tensor | None) -> None:
        term = CostCurvature(self.cost.nodes, self.hessian, weight, slope)
        if self.cost.on_edges:
            curvature.edge_terms.append(term)
        else:
            curvature.node_terms.append(term)


class Costs:
    """All the costs, as `evaluate` last expanded them at the `nodes`. Arguments named `out` have that shape."""

    def __init__(self, terms: list[CostTerm], nodes: Tensor) -> None:
        self.nodes = nodes
        counts = [len(term.cost.nodes) for term in terms]
        batch = nodes.shape[2]
        self.terms: list[tuple[CostTerm, Expansion]] = []
        self._weighted = nodes.new_empty(sum(counts), batch)
        steps: list[Operation] = []
        for term, weighted in zip(terms, self._weighted.unsqueeze(1).split_with_sizes(counts), strict=True):
            slope = nodes.new_empty(len(weighted), term.hessian.width, batch)
            self.terms.append((term, one := Expansion(torch.empty_like(weighted), slope, term.mass(nodes))))
            steps += [term.bind_expand(nodes, one), partial(torch.mul, one.mass, one.value, out=weighted)]
        self.evaluate = sequence(steps)

    def value(self) -> Tensor:
        """Give the weighted sum of the costs, `(batch,)`."""
        return self._weighted.sum(0)

    def total(self) -> Tensor:
        """Give the sum of the weighted costs' absolute values, `(batch,)`."""
        return self._weighted.abs().sum(0)

    def by_node(self) -> Tensor:
        """Give each node's cost, before it is weighted, `(num_nodes, batch)`."""
        own = self.nodes.new_zeros(len(self.nodes), 1, self.nodes.shape[2])
        for term, expansion in self.terms:
            own[term.span].add_(expansion.value)
        return own.squeeze(1)

    def drop_slopes(self, nodes: Tensor) -> None:
        """Until `evaluate`, let the Hessian not tie `m` to `z` at some `nodes`, booleans `(num_nodes, 1, batch)`."""
        for term, expansion in self.terms:
            expansion.slope.masked_fill_(nodes[term.span], 0)

    def bind_add_gradient(self, out: Tensor, scale: float) -> Operation:
        steps: list[Operation] = []
        for term, one in self.terms:
            steps += [
                partial(term.mass(out).add_, one.value, alpha=scale),
                term.bind_scatter(out, one.mass, one.slope, scale),
            ]
        return sequence(steps)

    def bind_add_magnitudes(self, out: Tensor, sizes: Tensor) -> Operation:
        """Bind the operation that adds the size of the gradient's terms to the `z` entries of `out`.

        `sizes` has the nodes' magnitudes.
        """
        steps: list[Operation] = []
        for term, expansion in self.terms:
            slope = torch.empty_like(expansion.slope)
            steps.append(partial(torch.abs, expansion.slope, out=slope))
            if term.price_magnitudes is not None:
                steps.append(partial(slope.add_, term.price_magnitudes))
            steps.append(term.bind_scatter(out, term.mass(sizes), slope, 1))
        return sequence(steps)

    def add_curvature(self, curvature: Curvature, doubled_mass: Tensor, has_slopes: bool = True) -> None:
        """Add the Hessian, with half of `doubled_mass`, `(num_nodes, 1, batch)`, in place of `m`."""
        for term, expansion in self.terms:
            term.add_curvature(curvature, doubled_mass[term.span], expansion.slope if has_slopes else None)

    def bind_add_hessian_product(self, out: Tensor, mass: Tensor, step: Tensor) -> Operation:
        """Bind `out += Hessian @ step`, with `mass` in place of `m`."""
        return sequence(term.bind_add_hessian_product(out, mass, one.slope, step) for term, one in self.terms)
