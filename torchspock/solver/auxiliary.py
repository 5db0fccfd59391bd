"""Auxiliary problems: two that settle why a problem has no solution, and one for a problem that barely has one."""

from dataclasses import replace

import torch
from torch import Tensor

from torchspock.linalg.node_operator import NodeOperator
from torchspock.solver.scaling import Gauge
from torchspock.solver.system import System
from torchspock.standard_form import Cost, NodeMatrix

# How much stiffer than the norm the costs' curvature is in the search for a ray.
_STIFFNESS = {torch.float64: 1e8, torch.float32: 1e4}


def _squared_norm(system: System, gauge: Gauge) -> tuple[Cost, ...]:
    """A cost on every entry of `z`, by its size."""
    form, topology = system.form, system.topology
    weights = gauge.cost / gauge.variable_sizes(gauge.cost, gauge.forced).square()
    hessian = torch.diag_embed(weights.T).movedim(0, 2)[None]
    width = len(weights) if form.leaf_inputs else form.num_states
    return (
        Cost(range(topology.num_nonleaf), False, NodeMatrix(hessian)),
        Cost(range(topology.num_nonleaf, topology.num_nodes), False, NodeMatrix(hessian[:, :width, :width])),
    )


def feasibility_problem(system: System, gauge: Gauge) -> System:
    """The smallest trajectory within the constraints: either it is found, or the duals prove that there is none."""
    return System(replace(system.form, costs=_squared_norm(system, gauge), risk_sets=()), system.topology)


def may_be_unbounded(system: System, gauge: Gauge) -> Tensor:
    """Booleans, `(batch,)`. It takes a linear cost, and an input without a box."""
    has_slope = torch.zeros_like(gauge.cost, dtype=torch.bool)
    for cost in system.form.costs:
        if cost.linear is not None:
            has_slope |= (cost.linear != 0).flatten(0, 1).any(0)
    return has_slope & gauge.extents[system.form.num_states :].isinf().any(0)


def ray_problem(system: System, gauge: Gauge) -> System:
    """The direction of steepest descent among those that keep the constraints for ever and hardly curve the costs."""
    form, stiffness = system.form, _STIFFNESS[system.form.root.dtype]
    costs = [
        replace(cost, hessian=replace(cost.hessian, table=stiffness * cost.hessian.table), reference=None)
        for cost in form.costs
    ]
    rows = tuple(replace(rows, offset=torch.zeros_like(rows.offset)) for rows in form.rows)
    root = torch.zeros_like(form.root)
    form = replace(form, root=root, drift=None, rows=rows, costs=(*costs, *_squared_norm(system, gauge)))
    return System(form, system.topology)


def is_descent_ray(system: System, gauge: Gauge, primal: Tensor) -> Tensor:
    """Whether the ray problem's solution lowers the risk of the linear costs, with no curvature beyond rounding."""
    nodes = system.layout.nodes(primal)
    slope, curvature, magnitude = (torch.zeros_like(gauge.cost) for _ in range(3))
    for term in system.cost_terms:
        ray, matrix = term.argument(nodes), term.cost.hessian
        if term.cost.linear is not None:
            slope += (term.mass(nodes) * term.cost.linear * ray).sum((0, 1))
        weighted = system.start_mass[term.span] * ray
        curvature += (weighted * term.hessian(ray)).sum((0, 1))
        magnitude += (weighted.abs() * NodeOperator(replace(matrix, table=matrix.table.abs()))(ray.abs())).sum((0, 1))
    rounding, stiffness = torch.finfo(primal.dtype).eps, _STIFFNESS[primal.dtype]
    return (slope < -gauge.cost * stiffness**-0.75) & (curvature <= 1e3 * rounding * (magnitude - slope))


def relaxed_problem(system: System, gauge: Gauge, amount: float) -> System:
    """The problem with each inequality and cone widened by `amount` of its size, which gives it an interior."""
    form = system.form
    start = torch.nn.functional.pad(form.root.abs(), (0, 0, 0, len(gauge.forced) - len(form.root)))
    variables = gauge.variable_sizes(gauge.cost, start)
    widened = tuple(
        replace(rows, offset=rows.offset + amount * block.inside(start) * block.sizes(start, [], variables))
        for rows, block in zip(form.rows, system.rows.constraints, strict=True)
    )
    return System(replace(form, rows=widened), system.topology)
