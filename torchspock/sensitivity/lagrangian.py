"""The Lagrangian in plain differentiable operations, from which autograd takes the higher derivatives."""

import torch
from torch import Tensor

from torchspock.model.standard_form import StandardForm
from torchspock.sensitivity.variables import Variables
from torchspock.solver.rows import Block
from torchspock.solver.system import System


def lagrangian(system: System, form: StandardForm, variables: Variables) -> Tensor:
    """Give the Lagrangian's value, `(batch,)`. `form` has the values of the system's, and a graph.

    The system holds inference tensors, which enter a graph only as clones.
    """
    layout = system.layout
    primal = variables.primal
    costates = variables.costates
    parents = system.topology.parents.clone()
    assert costates is not None
    sizes = [layout.num_nodes * layout.size, *(len(each.children) * each.shift.shape[2] for each in form.risk_sets)]
    nodes, *moves = primal.split(sizes)
    nodes = nodes.unflatten(0, (layout.num_nodes, layout.size))
    mass = nodes[:, :1]
    z = nodes[:, 1:]
    before = nodes.index_select(0, parents)

    def priced(block: Block, rows: Tensor) -> Tensor:
        dual = block.sign * variables.dual[block.span].unflatten(0, (block.count, block.num_rows))
        return dual * rows if block.mask is None else dual * block.mask.clone() * rows

    states = form.transition.times(before[1:, 1:]) - z[1:, : form.num_states]
    terms = [
        costates[:1, 1 : 1 + len(form.root)] * (form.root - z[:1, : len(form.root)]),
        costates[1:, 1 : 1 + form.num_states] * (states if form.drift is None else states + form.drift),
        (costates[:, :1] * (form.conditional.unsqueeze(1) * before[:, :1] - mass))[1:],
    ]
    for cost in form.costs:
        own = slice(cost.nodes.start, cost.nodes.stop)
        argument = (before[:, 1:] if cost.on_edges else z)[own, : cost.hessian.table.shape[2]]
        deviation = argument if cost.reference is None else argument - cost.reference
        terms.append(mass[own] * deviation * cost.hessian.times(deviation))
        terms += [] if cost.linear is None else [mass[own] * cost.linear * argument]
        terms += [] if cost.constant is None else [mass[own] * cost.constant]
    for rows, constraint in zip(form.rows, system.rows.constraints, strict=True):
        terms.append(
            priced(constraint, rows.matrix.times(z[constraint.nodes, : rows.matrix.table.shape[2]]) + rows.offset)
        )
    for risk_set, blocks, flat in zip(form.risk_sets, system.rows.risks, moves, strict=True):
        moved = flat.unflatten(0, (len(risk_set.children), 1, -1))
        terms.append(costates[:, 0][risk_set.children] * (risk_set.shift * moved).sum(2))
        parent_mass = before[:, :1].index_select(0, risk_set.children[:, 0])
        for risk_rows, block in zip(risk_set.rows, blocks, strict=True):
            terms.append(priced(block, risk_rows.offset * parent_mass + (risk_rows.matrix * moved).sum(2)))
            terms += [] if risk_rows.constant is None else [priced(block, risk_rows.constant)]
    return torch.stack([term.sum((0, 1)) for term in terms]).sum(0)
