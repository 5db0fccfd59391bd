"""Sequential convex steps to a local optimum. Every tensor has the batch first, and no graph."""

import time
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchspock.model.problem import Problem
from torchspock.nonlinear.acceleration import PlanAcceleration
from torchspock.nonlinear.subproblem import AffineModel, Dynamics, convex_problem, cost_of, plan_in, restoration
from torchspock.settings import Settings
from torchspock.solution import Solution, _flatten, _unflatten
from torchspock.solver.batch import RUNNING
from torchspock.solver.iterate import Iterate
from torchspock.solving import solve
from torchspock.status import Status

DEFAULT_STEPS = 200

_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01)
# The merit is the Lagrangian, plus the defects at this share of the largest costates.
_DEFECT_SHARE = 0.1
# A state that stays below this is held to the tolerance as if it were this large.
_LEAST_SIZE = 1e-3
# A node's optimality is measured for each unit of its mass, down to this mass.
_LEAST_MASS = 1e-4
_LEAST_DAMPING = 1e-7
_FIRST_DAMPING = 1e-3
_MOST_DAMPING = 1e4
# A plan that grows beyond this is running away.
_ENDLESS = 1e12


def pick(mask: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """Do as `torch.where` does, with a mask that has only the leading batch axes."""
    return torch.where(mask.view(*mask.shape, *[1] * (chosen.ndim - mask.ndim)), chosen, other)


def _largest(values: Tensor) -> Tensor:
    return values.abs().amax(-2, keepdim=True)


@dataclass
class _Trial:
    """A convex problem's solution, with the gradient of its value in each edge's `c`."""

    solution: Solution
    plan: Tensor
    costates: Tensor
    mass: Tensor
    """`(..., num_nodes, 1)`."""


class Search:
    """The iteration for one batch. After `run`, `weight` has the proximal weight of each sample's last step."""

    def __init__(
        self, problem: Problem, dynamics: Dynamics, plan: Tensor, u0: Tensor | None, settings: Settings, tol: float
    ) -> None:
        self._problem = problem
        self._dynamics = dynamics
        self._u0 = u0
        self._settings = settings
        self._tol = tol
        self._inner = replace(settings, max_iterations=None, time_limit=None, smoothing=0.0, on_failure="ignore")
        self._plan = plan
        self._x0 = plan[..., 0, : dynamics.nx].clone()
        batch = plan.shape[:-2]
        self.weight = self._curvature = plan.new_zeros(*plan.shape, plan.shape[-1])
        self._damping = plan.new_zeros(batch)
        self._price = plan.new_ones(batch)
        self._status = torch.full(batch, RUNNING, device=plan.device)
        self._acceleration = PlanAcceleration(plan)

    def run(self, warm: Solution | None) -> Solution:
        started = time.perf_counter()
        settings = self._settings
        best = None
        counts = torch.zeros_like(self._status)
        calls = torch.zeros_like(self._status)
        limit = Status.MAX_ITERATIONS
        for step in range(settings.max_iterations or DEFAULT_STEPS):
            is_running = self._status == RUNNING
            warm, residual = self._step(is_running, warm, is_first=step == 0)
            counts = counts + is_running
            calls = calls + warm.operator_calls
            found = replace(warm, residual=residual.nan_to_num(1e4).clamp_max(1e4))
            best = found if best is None else _merged(warm.solved & (found.residual < best.residual), found, best)
            if not (self._status == RUNNING).any():  # the host waits for the device here
                break
            if settings.time_limit is not None and time.perf_counter() - started > settings.time_limit:
                limit = Status.TIME_LIMIT
                break
        assert best is not None
        status = self._status.masked_fill(self._status == RUNNING, limit)
        has_plan = best.solved & ((status == Status.SOLVED) | (status == limit))
        zeroed: dict[str, Any] = {name: pick(has_plan, getattr(best, name), 0.0) for name in ("u0", "value", "x", "u")}
        iterate = tuple(Iterate(*best._iterate)._replace(is_solved=has_plan))
        return replace(best, **zeroed, status=status, iterations=counts, operator_calls=calls, _iterate=iterate)

    def _solve(self, problem: Problem, model: AffineModel, chosen: Tensor, warm: Solution | None) -> _Trial:
        with torch.enable_grad():
            c = model.c.detach().requires_grad_()
            convex = convex_problem(problem, model._replace(c=c), self._step_weight, self._plan)
            # A start that is no number makes the solver pass over a sample.
            x0 = pick(chosen, self._x0, torch.nan)
            solution = solve(convex, x0, u0=self._u0, warm_start=warm, settings=self._inner)
            (costates,) = torch.autograd.grad(solution.value.sum(), c)
        return _Trial(solution.detach(), plan_in(solution), costates, solution.risk_weights.unsqueeze(-1))

    def _step(self, is_running: Tensor, warm: Solution | None, is_first: bool) -> tuple[Solution, Tensor]:
        """Take one convex step, and give its solution and its residual, `(...)`, in the nonlinear problem."""
        dynamics = self._dynamics
        plan = self._plan
        model = dynamics.linearised(plan)
        size = _largest(plan).clamp_min(1)
        damping = torch.diag_embed((self._damping * self._price)[..., None, None] / size.square())
        self._step_weight = self._curvature + damping
        self.weight = pick(is_running, self._step_weight, self.weight)
        trial = self._solve(self._problem, model, is_running, warm)
        solution = trial.solution
        status = trial.solution.status
        is_restoring = is_running & ~solution.solved & (status != Status.UNBOUNDED) & (status != Status.INVALID_DATA)
        is_moving = solution.solved
        if is_restoring.any():  # the host waits for the device here
            other = self._solve(restoration(self._problem), model, is_restoring, None)
            trial = _Trial(
                solution,
                plan=pick(is_restoring, other.plan, trial.plan),
                costates=pick(is_restoring, other.costates, trial.costates),
                mass=pick(is_restoring, other.mass, trial.mass),
            )
            is_moving = is_moving | other.solution.solved
            self._conclude(is_restoring & (other.solution.status == Status.INFEASIBLE), Status.INFEASIBLE)
        trial.plan = pick(is_moving, trial.plan, plan)

        defects, residual = self._residual(trial, model)
        self._conclude(solution.solved & (residual <= self._tol), Status.SOLVED)
        is_stuck = is_moving & (status == Status.INFEASIBLE) & (residual <= self._tol**0.5)
        self._conclude(is_stuck, Status.INFEASIBLE)
        is_finite = torch.cat([part.flatten(plan.ndim - 2) for part in (*model, self._step_weight)], -1).isfinite()
        self._conclude(~is_finite.all(-1) & self._x0.isfinite().all(-1), Status.NUMERICAL_ERROR)
        self._conclude(status == Status.INVALID_DATA, Status.INVALID_DATA)
        if (self._status == RUNNING).any():  # the host waits for the device here
            self._move(trial, defects, is_moving, is_restoring, is_first)
        residual = torch.where(solution.solved, torch.maximum(residual, solution.residual), torch.inf)
        return solution, residual

    def _conclude(self, chosen: Tensor, status: Status) -> None:
        self._status = self._status.masked_fill(chosen & (self._status == RUNNING), status)

    def _residual(self, trial: _Trial, model: AffineModel) -> tuple[Tensor, Tensor]:
        """Give the trial's defects, `(..., edges, nx)`, and its optimality error in the nonlinear problem, `(...)`."""
        dynamics = self._dynamics
        costates = trial.costates.unsqueeze(-1)
        defects = dynamics.defects(trial.plan)
        matrix = torch.cat([model.A, model.B], -1)
        broken = defects / _largest(trial.plan[..., : dynamics.nx]).clamp_min(_LEAST_SIZE)
        error = dynamics.at_parents(dynamics.pulled_back(trial.plan, trial.costates, 1) - (matrix * costates).sum(-2))
        error -= 2 * trial.mass * (self._step_weight @ (trial.plan - self._plan).unsqueeze(-1)).squeeze(-1)
        terms = dynamics.at_parents((matrix * costates).abs().sum(-2)) / (trial.mass + _LEAST_MASS)
        sizes = _largest(trial.plan).clamp_min(_LEAST_SIZE)
        # An entry that hardly sways the cost is held to a share of the one that sways it most.
        scale = torch.maximum(_largest(terms), _LEAST_SIZE * (terms * sizes).amax((-2, -1), keepdim=True) / sizes)
        error = error / (trial.mass + _LEAST_MASS) / scale.clamp_min(torch.finfo(scale.dtype).eps ** 0.5)
        return defects, torch.maximum(broken.abs().amax((-2, -1)), error.abs().amax((-2, -1))).nan_to_num(torch.inf)

    def _move(self, trial: _Trial, defects: Tensor, is_moving: Tensor, is_restoring: Tensor, is_first: bool) -> None:
        dynamics = self._dynamics
        plan = self._plan
        is_running = self._status == RUNNING
        is_moving = is_moving & is_running
        change = trial.plan - plan
        length = self._length(trial, defects, is_moving, is_restoring)
        is_full = is_moving & (length == 1)
        size = _largest(trial.plan).clamp_min(1)
        moved = plan + length[..., None, None] * change
        moved = self._acceleration(moved, change * trial.mass.sqrt() / size, is_full & ~is_restoring & (not is_first))
        self._plan = pick(is_moving, moved, plan)

        # Curvature that the convex problem cannot hold is left to the acceleration.
        mass = trial.mass.unsqueeze(-1) + _LEAST_MASS**2
        scales = size.unsqueeze(-1) * size.unsqueeze(-2)
        hessian = dynamics.at_parents(dynamics.pulled_back(self._plan, trial.costates, 2), -3) * scales / (2 * mass)
        values, vectors = torch.linalg.eigh(hessian.nan_to_num(0, 0, 0))
        curvature = (vectors * values.clamp_min(0).unsqueeze(-2)) @ vectors.mT / scales
        self._curvature = pick(is_moving, (curvature + curvature.mT) / 2, self._curvature)
        price = (trial.costates.abs() * size[..., : dynamics.nx]).amax((-2, -1))
        # Strong damping raises the costates, which must not raise it in turn.
        self._price = torch.where(is_moving & (self._damping <= _FIRST_DAMPING) & (price > 0), price, self._price)
        raised = (self._damping * 4).clamp(_FIRST_DAMPING, _MOST_DAMPING)
        kept = torch.where(is_full, self._damping / 4, self._damping).clamp_min(_LEAST_DAMPING)
        self._damping = torch.where(is_moving & (length > 0.25), kept, raised)
        self._conclude(self._plan.abs().amax((-2, -1)) > _ENDLESS, Status.UNBOUNDED)

    def _length(self, trial: _Trial, defects: Tensor, is_moving: Tensor, is_restoring: Tensor) -> Tensor:
        """Give the longest share of the step, `(...)`, that lowers the merit."""
        dynamics = self._dynamics
        plan = self._plan
        costates = trial.costates
        change = trial.plan - plan
        before = dynamics.defects(plan)
        prices = _DEFECT_SHARE * _largest(costates / (trial.mass[..., 1:, :] + _LEAST_MASS)) * trial.mass[..., 1:, :]
        proximal = (trial.mass * change * (self._step_weight @ change.unsqueeze(-1)).squeeze(-1)).sum((-2, -1))
        held = (costates * before).sum((-2, -1))
        rounding = 1e-9 * trial.solution.value.abs()
        found = torch.full_like(held, _LENGTHS[-1])
        is_open = is_moving
        costs = None
        for place, length in enumerate(_LENGTHS):
            after = defects if length == 1 else dynamics.defects(plan + length * change)
            rise = (costates * (after - (1 - length) * before) + prices * (after.abs() - before.abs())).sum((-2, -1))
            # The convex problem's own Lagrangian falls by at least this, which often spares the costs' evaluation.
            fall = length * (2 - length) * proximal + rounding
            if costs is None and (is_open & ~is_restoring & ~(rise <= fall)).any():
                lengths = plan.new_tensor([0.0, *_LENGTHS]).view(-1, *[1] * plan.ndim)
                costs = cost_of(self._problem, dynamics, plan + lengths * change)
            if costs is not None:
                actual = 0.9 * (costs[0] - costs[place + 1] + length * held)
                fall = torch.where(is_restoring, fall, torch.fmax(fall, actual))
            found = found.masked_fill(is_open & (rise <= fall), length)
            is_open = is_open & ~(rise <= fall)
            if not is_open.any():  # the host waits for the device here
                break
        return found.masked_fill(~rise.isfinite(), 0)


def _merged(mask: Tensor, chosen: Solution, other: Solution) -> Solution:
    pairs = zip(*(_flatten(one)[0].values() for one in (chosen, other)), strict=True)
    return _unflatten([pick(mask, new, old) if new.shape == old.shape else new for new, old in pairs], chosen.tree)
