"""The gradient with respect to each tensor of a standard form.

Every datum enters the Lagrangian in a term `datum * f(solution)`. Its gradient is the derivative of `f` along the
adjoint, plus `f` itself times the upstream gradient of the value. `lifted` is the adjoint plus that multiple of the
solution, which covers both for the factor of `f` that is a multiplier.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchspock.model.standard_form import StandardForm
from torchspock.sensitivity.variables import Variables
from torchspock.solver.costs import CostTerm
from torchspock.solver.system import System

Rule = tuple[Tensor | None, Callable[[], Tensor]]


def needs_costates(form: StandardForm) -> bool:
    """Give whether a datum that multiplies a variable in the dynamics needs a gradient."""
    tensors = form.transition.table, form.conditional, *(risk_set.shift for risk_set in form.risk_sets)
    return any(tensor.requires_grad for tensor in tensors)


class DataGradients:
    """Samples that are not `is_valid` contribute zero, whatever their variables hold."""

    def __init__(
        self,
        system: System,
        solution: Variables,
        adjoint: Variables,
        value_gradient: Tensor | None,
        is_valid: Tensor,
        jumps: Tensor | None = None,
    ) -> None:
        """The prices of the entries that are `jumps`, `(num_nodes, size, batch)`, get nothing from the adjoint."""
        self._system = system
        self._jumps = jumps
        if not is_valid.all():
            solution = solution.masked(is_valid)
            adjoint = adjoint.masked(is_valid)
        self._solution = solution
        self._adjoint = adjoint
        self._lifted = adjoint
        if value_gradient is not None:
            value_gradient = torch.where(is_valid, value_gradient, 0)
            self._lifted = adjoint.plus(solution, value_gradient)
        self._value_gradient = value_gradient
        self._nodes = system.layout.nodes(solution.primal)
        self._moves = system.layout.nodes(adjoint.primal)

    def root(self) -> Tensor:
        assert self._lifted.costates is not None
        return self._lifted.costates[0, 1 : 1 + len(self._system.form.root)]

    def of(self, form: StandardForm) -> list[tuple[Tensor, Tensor]]:
        """Give each tensor of `form` that requires a gradient, with that gradient. `form` has the system's values."""
        return [
            (tensor, rule().sum_to_size(tensor.shape))
            for rules in (self._dynamics, self._costs, self._constraints, self._risks)
            for tensor, rule in rules(form)
            if tensor is not None and tensor.requires_grad
        ]

    # Each rule is called before its generator goes on, so the closures below see their own loop's variables.
    # ruff: noqa: B023

    def _bilinear(self, form: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Give the gradient for a term `form(costates, primal)`."""
        assert self._lifted.costates is not None
        assert self._solution.costates is not None
        return form(self._lifted.costates, self._solution.primal) + form(self._solution.costates, self._adjoint.primal)

    def _dynamics(self, form: StandardForm) -> Iterator[Rule]:
        system = self._system
        states = slice(1, 1 + form.num_states)

        def parents(primal: Tensor) -> Tensor:
            return system.layout.nodes(primal).index_select(0, system.topology.parents)

        def transition(costates: Tensor, primal: Tensor) -> Tensor:
            return system.transition.table_gradient(costates[1:, states], parents(primal)[1:, 1:])

        yield form.root, self.root
        yield form.drift, lambda: self._lifted.costates[1:, states]  # type: ignore[index]
        yield form.transition.table, lambda: self._bilinear(transition)
        yield form.conditional, lambda: self._bilinear(lambda costates, primal: costates[:, 0] * parents(primal)[:, 0])

    def _without_jumps(self, gradient: Tensor, term: CostTerm, argument: Tensor) -> Tensor:
        """Leave the prices that are at a jump only the part of their `gradient` that the value gives."""
        if self._jumps is None:
            return gradient
        of_value = 0 if self._value_gradient is None else self._value_gradient * term.mass(self._nodes) * argument
        jumps = term.argument(self._jumps)
        is_shared = term.cost.linear is not None and len(term.cost.linear) == 1
        return torch.where(jumps.any(0) if is_shared else jumps, of_value, gradient)

    def _costs(self, form: StandardForm) -> Iterator[Rule]:
        lifted = self._system.layout.nodes(self._lifted.primal)
        for cost, term in zip(form.costs, self._system.cost_terms, strict=True):
            yield cost.constant, lambda: term.mass(lifted)
            if not any(
                part is not None and part.requires_grad for part in (cost.hessian.table, cost.linear, cost.reference)
            ):
                continue
            argument = term.argument(self._nodes)
            moved = term.mass(self._nodes) * term.argument(self._moves)
            deviation = term.deviation(argument)
            mass = term.mass(lifted)
            # The Hessian is symmetric by construction, so its gradient need not be.
            yield cost.hessian.table, lambda: term.hessian.table_gradient(mass * deviation + 2 * moved, deviation)
            yield cost.linear, lambda: self._without_jumps(mass * argument + moved, term, argument)
            yield cost.reference, lambda: -2 * term.hessian(mass * deviation + moved)

    def _constraints(self, form: StandardForm) -> Iterator[Rule]:
        for rows, block in zip(form.rows, self._system.rows.constraints, strict=True):

            def force(variables: Variables) -> Tensor:
                return block.view(variables.dual) * (block.sign if block.mask is None else block.sign * block.mask)

            def matrix() -> Tensor:
                padded = block.matrix.table_gradient(force(self._lifted), self._nodes[block.nodes])
                padded += block.matrix.table_gradient(force(self._solution), self._moves[block.nodes])
                return padded[:, :, 1 : 1 + rows.matrix.table.shape[2]]

            yield rows.offset, lambda: force(self._lifted)
            yield rows.matrix.table, matrix

    def _risks(self, form: StandardForm) -> Iterator[Rule]:
        layout = self._system.layout
        for number, (risk_set, blocks) in enumerate(zip(form.risk_sets, self._system.rows.risks, strict=True)):

            def variables(primal: Tensor) -> Tensor:
                return layout.risk_variables(primal)[number].unsqueeze(1)

            def shift(costates: Tensor, primal: Tensor) -> Tensor:
                return costates[:, :1][risk_set.children] * variables(primal)

            yield risk_set.shift, lambda: self._bilinear(shift)
            for rows, block in zip(risk_set.rows, blocks, strict=True):
                mask = 1.0 if block.mask is None else block.mask
                lifted, dual = (block.view(part.dual) * mask for part in (self._lifted, self._solution))
                mass, moved = (block.at_owners(nodes[:, :1]) for nodes in (self._nodes, self._moves))
                yield rows.offset, lambda: lifted * mass + dual * moved
                yield rows.constant, lambda: lifted * self._nodes[:1, :1]  # it scales with the root's mass
                yield (
                    rows.matrix,
                    lambda: (
                        lifted.unsqueeze(2) * variables(self._solution.primal)
                        + dual.unsqueeze(2) * variables(self._adjoint.primal)
                    ),
                )
