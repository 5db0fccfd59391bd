"""The `nn.Module` for nonlinear dynamics."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torchspock.autograd.functions import never_compiled
from torchspock.failures import report_unsolved
from torchspock.layer import RAOCPLayer
from torchspock.model.binding import Binding, bind
from torchspock.model.data import Data, is_transformed, unwrap
from torchspock.model.problem import FIELDS, Problem, expanded
from torchspock.model.term import Term
from torchspock.model.tree import ScenarioTree, checks
from torchspock.nonlinear.implicit import AtOptimum
from torchspock.nonlinear.search import DEFAULT_STEPS, Search, pick
from torchspock.nonlinear.subproblem import Dynamics, StepFunction, convex_problem, joined_plan, plan_in
from torchspock.settings import Settings, checked_settings
from torchspock.solution import LastPlan, Solution
from torchspock.solver.iterate import Iterate
from torchspock.solving import check_warm_start, fits, solve
from torchspock.status import Status
from torchspock.support.precision import plain_arithmetic

# The first inputs are not quite zero, which is often a saddle point.
_NUDGE = 1e-2


class NonlinearLayer(RAOCPLayer):
    """A local optimum of the problem whose dynamics are `x[child] = step(x, u, event)`.

    `step` takes `x`, `(..., edges, nx)`, `u`, `(..., edges, nu)`, and the children's events, `(edges,)`, and gives the
    next states. It is a smooth torch function that does not mix edges or samples, or such an `nn.Module`, whose
    parameters become the layer's. `data` are the arguments of `Problem` but `A`, `B` and `c`.
    """

    def __init__(
        self, step: StepFunction, tree: ScenarioTree, nu: int, settings: Settings | None = None, **data: Any
    ) -> None:
        if not callable(step):
            raise ValueError(f"step must be a function of (x, u, event), but is {step!r:.80}")
        _check_names(data)
        resting = _no_dynamics(max(_state_sizes(data), default=1), checks.as_count("nu", nu))
        super().__init__(Problem(tree, **resting, **data), settings)
        for name, zeros in resting.items():
            self.register_buffer(name, zeros, persistent=False)
        self.step = step

    @never_compiled
    def forward(self, x0: Data, warm_start: Solution | None = None, *, u0: Data = None, **data: Any) -> Solution:
        """Solve from `x0`, `(..., nx)`. The plan of `warm_start` is the first guess. `data` is as for `RAOCPLayer`."""
        if is_transformed():
            raise NotImplementedError("NonlinearLayer takes batches and backward, and no transform of torch.func")
        _check_names(data)
        settings = checked_settings(self.settings)
        start = unwrap("x0", x0)[0]
        problem = self.problem
        if start.ndim == 0:
            raise ValueError("x0 must have shape (..., nx), but has shape ()")
        nx = start.shape[-1] if problem.num_states == 1 else problem.num_states
        problem = expanded(problem.replace(**data, **_no_dynamics(nx, problem.num_inputs)))
        binding = bind(problem, x0, u0)
        wants_graph = torch.is_grad_enabled()
        given = {"x0": start, **({} if u0 is None else {"u0": unwrap("u0", u0)[0]})}
        # The steps differentiate `step`, whatever the caller's mode.
        with torch.inference_mode(False), torch.set_grad_enabled(wants_graph), plain_arithmetic(binding.tensors["x0"]):
            given = {name: part.to(binding.device, settings.compute_dtype, copy=True) for name, part in given.items()}
            solution = _solve(self.step, problem, binding, given["x0"], given.get("u0"), warm_start, settings)
        reasons = {"x0 or another datum has a bad value": solution.status == Status.INVALID_DATA}
        limits = replace(settings, max_iterations=settings.max_iterations or DEFAULT_STEPS)
        report_unsolved(solution, {text: mask for text, mask in reasons.items() if mask.any()}, limits)
        return solution


def _check_names(data: Mapping[str, Any]) -> None:
    names = [name for name in (*FIELDS, "risk", "constraints", "penalties") if name not in ("A", "B", "c")]
    for name in data.keys() - set(names):
        raise ValueError(f"{name} is not a datum of NonlinearLayer, which takes {', '.join(names)}")


def _no_dynamics(nx: int, nu: int) -> dict[str, Any]:
    return {"A": torch.zeros(nx, nx, dtype=torch.float32), "B": torch.zeros(nx, nu, dtype=torch.float32)}


def _state_sizes(data: Mapping[str, Any]) -> Iterator[int]:
    """Yield the `nx` that each datum's shape implies. If none is above 1, `x0` decides."""
    found = [(name, FIELDS[name], datum) for name, datum in data.items() if name in FIELDS]
    for terms in (data.get("constraints"), data.get("penalties")):
        for term in terms if isinstance(terms, (list, tuple)) else ():
            fields = term.fields() if isinstance(term, Term) else {}
            found += [(name, field, term.datum(name)) for name, field in fields.items()]
    for name, field, datum in found:
        if datum is not None and field.shape[-1:] == ("nx",):
            tensor, axis = unwrap(name, datum)
            if tensor.ndim >= len(field.shape) + bool(axis):
                yield tensor.shape[-1]


def _solve(
    step: StepFunction,
    problem: Problem,
    binding: Binding,
    x0: Tensor,
    u0: Tensor | None,
    warm_start: Solution | None,
    settings: Settings,
) -> Solution:
    weights = [part for part in step.parameters() if part.is_floating_point()] if isinstance(step, nn.Module) else []
    dtype = weights[0].dtype if weights else binding.dtype
    probe = _first_states(step, problem, binding, x0, dtype)
    tensors = problem.named_tensors()
    shape = tuple(probe.shape[:-2])
    inputs = [probe, x0, *tensors.values(), *([] if u0 is None else [u0])]
    if any(unpack_dual(part).tangent is not None for part in inputs):
        raise NotImplementedError("NonlinearLayer has no forward mode")
    if not shape and not x0.isfinite().all():
        raise ValueError(f"x0 must be finite, but is {x0.tolist()}")
    x0 = x0.expand(*(shape or (1,)), -1)
    if 0 in shape:
        return solve(problem, x0.to(binding.dtype), settings=settings)
    dynamics = Dynamics(step, problem, shape, dtype, x0)
    binding = replace(binding, batch_shape=shape)
    tensors = {name: part.clone() if part.is_inference() else part for name, part in tensors.items()}

    with torch.no_grad():
        plan, warm_start = _first_plan(dynamics, binding, x0.detach(), warm_start)
        fixed = problem.with_tensors({name: part.detach() for name, part in tensors.items()})
        tol = max(settings.tolerance, 100 * torch.finfo(dtype).eps)
        search = Search(fixed, dynamics, plan, None if u0 is None else u0.detach(), settings, tol)
        found = search.run(warm_start)
    numbers = ("u0", "value", "x", "u", "risk_weights", "residual")
    optimum = replace(found, **{name: getattr(found, name).to(binding.dtype) for name in numbers})
    optimum = optimum if shape else optimum[0]
    if not (torch.is_grad_enabled() and any(part.requires_grad for part in inputs)):
        return optimum

    # Where a sample has no plan, any finite one keeps its part of a shared gradient at zero.
    plan = pick(found.solved, plan_in(found), plan.nan_to_num(0, 0, 0)).requires_grad_()
    convex = convex_problem(problem.with_tensors(tensors), dynamics.linearised(plan), search.weight, plan)
    quiet = replace(settings, max_iterations=None, time_limit=None, on_failure="ignore", verbose=False)
    last = solve(convex, pick(found.solved, x0, torch.nan), u0=u0, warm_start=found, settings=quiet)
    value, x, u = AtOptimum.apply(optimum, last, plan, settings, last.value, last.x, last.u)
    return replace(optimum, u0=u[..., 0, :].clone(), value=value, x=x, u=u)


def _first_states(step: StepFunction, problem: Problem, binding: Binding, x0: Tensor, dtype: torch.dtype) -> Tensor:
    """Call `step` once, and give its checked result, `(..., edges, nx)`. Its own tensors may widen the batch."""
    events = problem.tree.events[1:].to(x0.device)
    x = x0.to(dtype).unsqueeze(-2).expand(*binding.batch_shape, len(events), -1).clone()
    states = step(x.detach().clone(), x.new_zeros(*x.shape[:-1], problem.num_inputs), events)
    if not isinstance(states, Tensor):
        raise ValueError(f"step must return the next states as one tensor, got a {type(states).__name__}")
    pairs = zip(x.shape[-3::-1], states.shape[-3::-1], strict=False)
    if states.ndim < x.ndim or states.shape[-2:] != x.shape[-2:] or any(old not in (1, new) for old, new in pairs):
        raise ValueError(f"step must return states shaped like x, {tuple(x.shape)}, got {tuple(states.shape)}")
    return states


def _first_plan(
    dynamics: Dynamics, binding: Binding, x0: Tensor, warm_start: Solution | None
) -> tuple[Tensor, Solution | None]:
    """Give the plan to begin from, and the warm start if it is to be used."""
    tree = dynamics.tree
    shape = x0.shape[:-1]
    ripple = torch.arange(dynamics.nu, dtype=x0.dtype, device=x0.device).mul(math.e).cos()
    u = (_NUDGE * ripple).expand(*shape, tree.num_nonleaf, -1)
    plan = joined_plan(x0.unsqueeze(-2).expand(*shape, tree.num_nodes, -1), u)
    if warm_start is None or (isinstance(warm_start, LastPlan) and not fits(warm_start, binding)):
        return plan, None
    check_warm_start(warm_start, binding)
    earlier = plan_in(warm_start).to(x0)
    if isinstance(warm_start, LastPlan):
        # Each node takes what its first child had, and the last stage stays as it was.
        nodes = torch.arange(tree.num_nodes, device=x0.device)
        below = torch.where(nodes < tree.num_nonleaf, 1 + torch.searchsorted(dynamics.parents, nodes), nodes)
        x, u = dynamics.split(earlier)
        inner = below[: tree.num_nonleaf]
        earlier = joined_plan(x[..., below, :], u[..., torch.where(inner < len(inner), inner, nodes[: len(inner)]), :])
    has_plan = Iterate(*warm_start._iterate).is_solved if warm_start._iterate else warm_start.solved
    plan = pick(has_plan.to(x0.device).expand(shape), earlier.expand_as(plan), plan)
    plan[..., 0, : dynamics.nx] = x0
    return plan, None if isinstance(warm_start, LastPlan) and not binding.batch_shape else warm_start
