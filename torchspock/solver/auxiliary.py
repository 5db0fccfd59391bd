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


def ray_problem(system: System, gauge: Gauge) -> tuple[System, Gauge]:
    """The direction of steepest descent among those that keep the constraints for ever and hardly curve the costs."""
    form, norm = system.form, _squared_norm(system, gauge)
    rows = tuple(replace(rows, offset=torch.zeros_like(rows.offset)) for rows in form.rows)
    homogeneous = replace(form, root=torch.zeros_like(form.root), drift=None, rows=rows)

    def with_curvature(factor: float) -> System:
        costs = (
            replace(cost, hessian=replace(cost.hessian, table=factor * cost.hessian.table), reference=None)
            for cost in form.costs
        )
        return System(replace(homogeneous, costs=(*costs, *norm)), system.topology)

    # A ray has no curvature, so its sizes owe nothing to it.
    return with_curvature(_STIFFNESS[form.root.dtype]), Gauge.of(with_curvature(0))


def flattening_problem(rays: System, found: Tensor) -> System:
    """The direction nearest to the one `found` for `rays` that curves no cost, even where the risk put no weight."""
    *costs, inner, leaves = rays.form.costs
    z = rays.layout.nodes(found)[:, 1:]
    distance = (
        replace(norm, reference=z[norm.nodes.start : norm.nodes.stop, : norm.hessian.table.shape[2]])
        for norm in (inner, leaves)
    )
    curvature = (replace(cost, linear=None) for cost in costs)
    return System(replace(rays.form, costs=(*curvature, *distance), risk_sets=()), rays.topology)


def is_descent_ray(system: System, gauge: Gauge, rays: System, found: Tensor, direction: Tensor) -> Tensor:
    """Whether `direction` keeps the constraints, lowers the risk, and has no curvature beyond rounding.

    Its risk is at most that of `found`, the solution of `rays`, plus the sum of their costs' differences.
    """
    nodes, rounding = system.layout.nodes(direction), torch.finfo(found.dtype).eps
    value, size = rays.costs(found).totals()
    curvature, magnitude = torch.zeros_like(value), torch.zeros_like(value)
    for term in system.cost_terms:
        ray, matrix = term.argument(nodes), term.cost.hessian
        if term.cost.linear is not None:
            value = value + (term.cost.linear * (ray - term.argument(system.layout.nodes(found)))).sum(1).abs().sum(0)
        weighted = system.start_mass[term.span] * ray
        curvature += (weighted * term.hessian(ray)).sum((0, 1))
        magnitude += (weighted.abs() * NodeOperator(replace(matrix, table=matrix.table.abs()))(ray.abs())).sum((0, 1))
    is_ray = (value < -1e-3 * size) & (curvature <= 1e3 * rounding * (magnitude + size))
    padded = torch.cat([direction, found[len(direction) :]])  # with the risk variables, which the rows' map expects
    sizes, values = gauge.variable_sizes(gauge.cost, gauge.forced), rays.rows.values(padded)
    violation = rays.rows.project(values).sub_(values).abs_()
    allowed = sizes * (nodes[:, 1:].abs() / sizes).amax((0, 1)) * rounding**0.4
    for block in rays.rows.constraints:
        is_ray &= (block.view(violation) <= block.reach(allowed)).flatten(0, 1).all(0)
    return is_ray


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
