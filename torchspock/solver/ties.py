"""Where a whole face of plans is optimal, this finds its centre, which does not depend on how it was reached.

The centre is the limit of the central path on which each row weighs as its node's probability. A face may have no end,
so the barrier also has a tether: a square of each input that no near box holds.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchspock.cones.scalar import positive_root
from torchspock.model.standard_form import StandardForm
from torchspock.solver.active_set import ActiveSet
from torchspock.solver.batch import RUNNING, Active, BatchState, Budget
from torchspock.solver.newton.interior import Interior
from torchspock.solver.newton.start import Start
from torchspock.solver.newton.steps import newton_steps
from torchspock.solver.scaling.sizes import Scaling
from torchspock.solver.system import Point, System
from torchspock.status import Status

# A matrix is singular if an elimination leaves less than this share of its diagonal.
_SINGULAR = {torch.float64: 1e-13, torch.float32: 1e-6}
_TOO_FAINT = 1e-10
# A direction is flat if a force of the cost's size moves the plan by this many times its size.
_FLAT = {torch.float64: 1e5, torch.float32: 1e2}
# The barrier weights at which a plan is centred, over a stage's cost. The second leaves more rounding in the plan, and
# is for the samples whose costs differ by about the first along the face, as those of a rare branch can.
_BARRIERS = {torch.float64: (1e-6, 1e-9), torch.float32: (1e-3,)}
# That shows in the last steps, which then move the plan by more than this share of its size.
_DRIFT = 1e-3
# Newton's method has arrived once a whole step is this short, since the error is then about its square.
_ARRIVED = {torch.float64: 1e-5, torch.float32: 1e-2}
# Rows that leave no interior keep the gap off the path, and do not keep the plan from the centre.
_OFF_PATH = 0.1
# A plan this many times its guessed size has gone to a far limit.
_MOST_GROWTH = 300.0
_CENTRING_STEPS = 40
_FINISHING_STEPS = 20


def faintness(system: System, scaling: Scaling) -> Tensor:
    """Give the least ratio of an input's quadratic cost to its price, at its typical size, `(batch,)`."""
    inputs = system.form.visible_inputs
    prices = scaling.sensitivities[1, inputs]
    return (scaling.weights[0, inputs].square() * scaling.typical[inputs] / prices).nan_to_num_(1).amin(0)


def may_tie(system: System, scaling: Scaling) -> Tensor:
    """Give the samples, `(batch,)`, whose costs have no curvature in some input, or none that a solve can resolve."""
    return system.known(_lacks_curvature) | (faintness(system, scaling) < _TOO_FAINT)


def _lacks_curvature(system: System) -> Tensor:
    return lacks_curvature(system.form, system.topology.num_nonleaf)


def lacks_curvature(form: StandardForm, num_nonleaf: int) -> Tensor:
    """Give the samples, `(batch,)`, in which no cost is strictly convex in the user's inputs at every node."""
    inputs = form.visible_inputs
    is_convex = torch.zeros_like(form.root[0], dtype=torch.bool)
    for cost in form.costs:
        is_everywhere = cost.on_edges or (cost.nodes.start == 0 and cost.nodes.stop >= num_nonleaf)
        if is_everywhere and cost.hessian.table.shape[1] >= inputs.stop:
            blocks = cost.hessian.table[:, inputs, inputs].movedim(3, 0).clone()
            blocks.diagonal(dim1=2, dim2=3).mul_(1 - _SINGULAR[blocks.dtype])
            is_convex |= (torch.linalg.cholesky_ex(blocks).info == 0).all(1)
    return ~is_convex


def has_ties(system: System, scaling: Scaling, point: Point) -> Tensor:
    """Give the samples, `(batch,)`, whose solution `point` is one of many: some push on its inputs meets nothing."""
    active_set = ActiveSet(system, scaling, point, is_hard=True)
    is_tied = active_set.is_weightless.any(0)[0]
    if is_tied.all():  # the host waits for the device here
        return is_tied
    active_set.factor(is_tied=torch.ones_like(is_tied))
    inputs = system.form.visible_inputs
    sizes = active_set.scales.variables[inputs]
    push = system.layout.z(system.backend.rhs.zero_())[: system.topology.num_nonleaf, inputs]
    # No ordinary tie is orthogonal to so irregular a pattern.
    pattern = torch.arange(push.shape[0] * push.shape[1], dtype=push.dtype, device=push.device).square_().cos_()
    push.copy_(pattern.view(*push.shape[:2], 1) * system.nominal[: len(push)] * active_set.scales.cost / sizes)
    system.backend.solve(system.backend.rhs)
    return is_tied | ~((push / sizes).abs_().amax((0, 1)) < _FLAT[push.dtype])


def tether(system: System, scaling: Scaling, primal: Tensor) -> Tensor:
    """Give the tether's curvature for a barrier weight of 1, `(num_nodes, size, batch)`, near the solution `primal`.

    An impossible branch has no rows, so all its variables are tethered.
    """
    reached = system.layout.z(primal).abs().amax(0)
    sizes = torch.where(reached > _MOST_GROWTH * scaling.typical, reached, scaling.typical)
    # The sizes go in steps, so that the centre has no slope in them. No round number is near the edge of a step.
    sizes = 4 ** (sizes.log2_() / 2 + 0.23).ceil_()
    is_loose = scaling.limits[:2].amax(0) > 16 * sizes
    is_loose[: system.form.num_states] = False
    if system.form.live is not None:
        is_loose = is_loose | ~system.form.live.unsqueeze(1)
    return torch.nn.functional.pad(system.nominal * is_loose / sizes.square(), (0, 0, 1, 0))


def stage_cost(system: System, scaling: Scaling, primal: Tensor) -> Tensor:
    """Give the cost that a barrier's weight is relative to, `(batch,)`. It is positive at an optimum of zero too."""
    return torch.maximum(system.costs(primal).total() / system.topology.horizon, 1e-3 * scaling.cost)


def lifted(system: System, point: Point, sizes: Tensor, cost: Tensor, weight: float) -> Point:
    """Raise the smaller member of each pair until they are on the central path at `weight` times `cost`, `(batch,)`.

    The rows have the `sizes`, `(num_rows, batch)`. The primal vector stays as it is.
    """
    rows = system.rows
    dual_sizes = rows.shares * cost / sizes
    weights = torch.full_like(sizes, weight)
    difference = point.slack / sizes - point.dual / dual_sizes
    slack, dual = (positive_root(sign * difference, weights.sqrt())[0] for sign in (1, -1))
    for block, cone in rows.curved:
        pair = cone.split(block.cones(difference), block.cones(weights)[:, :1])
        block.cones(slack).copy_(pair[0])
        block.cones(dual).copy_(pair[1])
    dual.mul_(dual_sizes)[rows.equalities] = point.dual[rows.equalities]
    rows.clear_equalities(slack.mul_(sizes))
    return Point(point.primal, slack, dual)


def _centre(active: Active, weight: float) -> Tensor:
    """Step the samples to the central path at this relative barrier `weight`, and along it to the optimal face.

    Gives those, `(batch,)`, that drifted on that last stretch. A sample that does not arrive keeps its plan.
    """
    system = active.system
    scaling = active.scaling
    point = active.of(active.batch.best)
    dtype = point.primal.dtype
    cost = stage_cost(system, scaling, point.primal)
    scales = scaling.measure(system, point.primal, cost * system.topology.horizon)
    start = Start(
        lifted(system, point, scales.rows, cost, weight),
        system.rows.shares,
        may_recentre=False,
        tether=tether(system, scaling, point.primal),
        is_softened=weight < _BARRIERS[dtype][0],
    )
    everyone = torch.ones_like(cost, dtype=torch.bool)
    interior = Interior(system, scaling, start)
    central, is_found = interior.walk_to(weight * cost, everyone, _ARRIVED[dtype], _OFF_PATH, _CENTRING_STEPS)
    central = central.where(is_found, start.point)

    # The result must pass the test like any other point.
    status = torch.where(is_found, RUNNING, Status.INVALID_DATA)
    budget = Budget(1000, active.batch.budget.deadline, torch.zeros_like(status), torch.zeros_like(status))
    finish = BatchState(system, scaling, status, active.batch.tolerance, budget)
    finishing = Active(finish, system, scaling, torch.arange(len(status), device=status.device))
    if start.is_softened:
        finishing.test(central)
    if finishing.is_running().any():  # the host waits for the device here
        newton_steps(finishing, replace(start, point=central), _FINISHING_STEPS)
    is_solved = finish.status == Status.SOLVED
    active.replace_best(finish.best, finish.residual, finish.value, is_solved)
    drift = system.layout.z(finish.best.primal - central.primal).div_(scales.variables).abs_().amax((0, 1))
    return is_solved & (drift > _DRIFT)


def centre_ties(batch: BatchState) -> None:
    """Move each solved sample whose plan is not unique to the centre."""
    active = batch.select((batch.status == Status.SOLVED) & may_tie(batch.system, batch.scaling))
    if active is None or batch.budget.is_late():
        return
    is_open = has_ties(active.system, active.scaling, active.of(batch.best))
    for weight in _BARRIERS[batch.value.dtype]:
        chosen = is_open.nonzero()[:, 0]  # the host waits for the device here
        if len(chosen) == 0:
            return
        if len(chosen) == len(is_open):
            active = replace(active, system=active.system.exact())
        else:
            active = active.select(chosen, is_exact=True)
        is_open = _centre(active, weight)
