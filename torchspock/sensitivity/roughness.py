"""Whether a solution is near enough to the exact one for a derivative to be taken there.

The test of `conditions.py` shows that a derivative fits the point. But in float32, or where a faint curvature decides
between plans that would else tie, a row that seems held may be free at the exact solution. One Newton step, with each
row kept as it seems, shows where that solution is.
"""

import torch
from torch import Tensor

from torchspock.sensitivity.variables import Load, Variables
from torchspock.solver.active_set import ActiveSet
from torchspock.solver.kkt import KKT
from torchspock.solver.scaling.sizes import Scaling
from torchspock.solver.system import Point, System
from torchspock.solver.ties import faintness, may_tie

# The step may move the plan, and the rows in doubt may sway the derivative, by this share of their sizes.
_MOST_MOVE = 1e-2
_MOST_SWAY = 3e-3
# The last attempt has no float64 to turn to, and allows this many times more.
_LAST_ALLOWANCE = 10.0
# A row is in doubt if the step takes this share of its slack, or of its multiplier if it is held.
_DOUBT = 0.5
# A slack below this share of its row's size is rounding.
_MET = {torch.float64: 1e-13, torch.float32: 2e-5}
# The usual tolerance resolves no curvature that is this far below a price.
_FAINT = 1e-6


def may_be_rough(system: System, scaling: Scaling) -> Tensor:
    """Give the samples, `(batch,)`, whose solution at the default tolerance may be too rough for a derivative."""
    root = system.form.root
    if root.dtype == torch.float32:
        return torch.ones_like(root[0], dtype=torch.bool)
    return (faintness(system, scaling) < _FAINT) & ~may_tie(system, scaling)


def newton_load(system: System) -> Load:
    """Give the residuals of the optimality conditions at the workspace's point."""
    at = system.workspace
    kkt = system.kept(KKT)
    kkt.pairs.state.pull.copy_(at.point.dual)
    kkt.load()
    return Load(-system.backend.rhs, rows=at.values - at.point.slack)


def is_near(
    system: System,
    active_set: ActiveSet,
    point: Point,
    step: Variables,
    change: Variables,
    size: Tensor,
    is_first: bool,
) -> Tensor:
    """Give the samples, `(batch,)`, whose `change` for a load of that `size` also holds a `step` from `point`."""
    allowance = 1.0 if is_first else _LAST_ALLOWANCE
    scales = active_set.scales
    layout = system.layout
    rows = system.rows
    at = system.workspace
    mass = layout.mass(point.primal)
    moves = (layout.z(step.primal) / scales.variables).mul_((mass / system.nominal).clamp_max_(1)).abs_()
    is_close = torch.maximum(moves.amax((0, 1)), layout.mass(step.primal).abs().amax((0, 1))) <= allowance * _MOST_MOVE
    if rows.length == 0:
        return is_close

    slack = rows.add(at.values.clone(), step.primal)
    dual = at.point.dual + step.dual
    is_held = at.point.slack == 0
    is_in_doubt = torch.where(is_held, dual < (1 - _DOUBT) * point.dual, slack < (1 - _DOUBT) * point.slack)
    # The step's multipliers of dependent rows drift with rounding, which is no sign against a row that is met.
    is_in_doubt &= ~is_held | (point.slack > _MET[slack.dtype] * scales.rows)
    # A row whose slack and multiplier are both small has only been guessed.
    is_in_doubt |= ~is_held & (at.point.dual != 0)
    is_in_doubt[rows.equalities] = False
    for block, _ in rows.curved:
        turns = [
            block.cones(moved).norm(dim=1, keepdim=True) / block.cones(whole).norm(dim=1, keepdim=True)
            for moved, whole in ((slack - at.values, scales.rows), (step.dual, point.dual.abs() + at.point.dual.abs()))
        ]
        block.cones(is_in_doubt).copy_((turns[0] > _MOST_MOVE) | (turns[1] > _DOUBT))
    is_in_doubt &= ~active_set.is_weightless.squeeze(1).index_select(0, rows.owners)
    weights = torch.where(rows.is_risk, rows.shares, mass.squeeze(1).index_select(0, rows.owners))
    of_slack = rows.add(torch.zeros_like(slack), change.primal).abs_().mul_(weights).div_(scales.rows)
    sway = of_slack.clamp_min_(change.dual.abs().mul_(scales.rows).div_(scales.cost))
    return is_close & (sway.mul_(is_in_doubt).amax(0) <= allowance * _MOST_SWAY * size)
