"""One call of the solver and of its adjoint, on plain tensors whose first axis is the batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchspock.autograd.adjoint import Adjoint, Variables
from torchspock.autograd.data_gradients import DataGradients, needs_costates
from torchspock.autograd.linearisation_point import polished, smoothed
from torchspock.linalg.topology import Topology
from torchspock.model.binding import Binding
from torchspock.model.lowering import Lowered, lower
from torchspock.model.tree import ScenarioTree
from torchspock.settings import Settings
from torchspock.solver.deadline import Deadline
from torchspock.solver.driver import solve_batch
from torchspock.solver.ledger import Outcome
from torchspock.solver.origin import choose_origin, moved_to
from torchspock.solver.scaling import Gauge
from torchspock.solver.system import Point, System
from torchspock.standard_form import StandardForm
from torchspock.status import Status

_LARGEST_RESIDUAL = 1e4


class Iterate(NamedTuple):
    """The solver's own point for each sample, `(batch, length)`, and whether it is a solution."""

    primal: Tensor
    slack: Tensor
    dual: Tensor
    is_solved: Tensor

    def point(self, dtype: torch.dtype) -> Point:
        return Point(*(part.T.to(dtype).contiguous() for part in self[:3]))


class Results(NamedTuple):
    value: Tensor
    x: Tensor
    u: Tensor
    risk_weights: Tensor
    status: Tensor
    iterations: Tensor
    operator_calls: Tensor
    residual: Tensor


@dataclass
class _Prepared:
    lowered: Lowered
    system: System
    gauge: Gauge
    origin: Tensor | None
    """What the system's `z` is measured from. An `Iterate` is measured from zero."""

    def shifted(self, point: Point, sign: float) -> Point:
        """`point` with `sign` times the origin added."""
        if self.origin is None:
            return point
        primal, num_states = point.primal.clone(memory_format=torch.contiguous_format), self.system.form.num_states
        z = self.system.layout.nodes(primal)[:, 1:]
        z[:, :num_states] += sign * self.origin[:num_states]
        z[: self.system.topology.num_nonleaf, num_states:] += sign * self.origin[num_states:]
        return replace(point, primal=primal)


@dataclass
class Notes:
    """What a solve leaves behind that is not a tensor."""

    layout: object = None
    """Equal for two calls whose iterates mean the same."""
    reasons: dict[str, Tensor] = field(default_factory=dict)
    prepared: _Prepared | None = None
    """Kept for the first backward pass, which can also do without."""


@lru_cache(maxsize=32)
def _topology(tree: ScenarioTree, device: torch.device) -> Topology:
    return Topology(tree.parents, tree.stage_offsets, device)


@dataclass(frozen=True)
class Call:
    binding: Binding
    """Its tensors only lend their names. The values come as arguments, where autograd sees them."""
    settings: Settings
    notes: Notes
    warm_layout: object
    on_results: Callable[[Results, Notes], None] | None
    """Applies the policy on failures, where the caller cannot read the results."""
    on_unsettled: Callable[[Tensor], None]

    def _bound(self, tensors: Sequence[Tensor]) -> Binding:
        return replace(self.binding, tensors=dict(zip(self.binding.tensors, tensors, strict=True)))

    def _prepare(self, tensors: Sequence[Tensor]) -> _Prepared:
        binding = self._bound([tensor.detach() for tensor in tensors])
        lowered = lower(binding, self.settings.compute_dtype)
        origin = choose_origin(lowered.form)
        system = System(moved_to(lowered.form, origin), _topology(binding.structure.tree, lowered.form.root.device))
        return _Prepared(lowered, system, Gauge.of(system), origin)

    def forward(self, tensors: Sequence[Tensor], warm: Iterate | None) -> tuple[Results, Iterate]:
        deadline = Deadline(self.settings.time_limit)
        with torch.inference_mode():
            prepared = self._prepare(tensors)
            lowered, system = prepared.lowered, prepared.system
            layout = (system.layout.size, system.layout.length, *((b.cone, b.span.stop) for b in system.rows.blocks))
            self.notes.layout, self.notes.reasons, self.notes.prepared = layout, lowered.reasons, prepared
            status = torch.where(lowered.infeasible, Status.INFEASIBLE, Status.MAX_ITERATIONS)
            status.masked_fill_(lowered.invalid, Status.INVALID_DATA)
            earlier = None
            if warm is not None and self.warm_layout == layout:
                earlier = prepared.shifted(warm.point(self.settings.compute_dtype), -1), warm.is_solved
            outcome = solve_batch(system, prepared.gauge, status, self.settings, deadline, earlier)
            outcome.point = prepared.shifted(outcome.point, 1)
        results = self._results(prepared, outcome)
        primal, slack, dual = (part.clone().T for part in vars(outcome.point).values())
        iterate = Iterate(primal, slack, dual, results.status == Status.SOLVED)
        if self.on_results is not None:
            self.on_results(results, self.notes)
        return results, iterate

    def _results(self, prepared: _Prepared, outcome: Outcome) -> Results:
        """Finite numbers for every sample. One that hit a limit keeps its last iterate, and other failures give 0."""
        system, lowered, dtype = prepared.system, prepared.lowered, self.binding.dtype
        nodes, status = system.layout.nodes(outcome.point.primal), outcome.status.clone()
        z, weights = nodes[:, 1:], nodes[:, 0].clamp_min(0)
        parts = [outcome.value, z[:, lowered.state_columns], z[: system.topology.num_nonleaf, lowered.input_columns]]
        value, x, u = (
            part.movedim(-1, 0).to(dtype, copy=True, memory_format=torch.contiguous_format) for part in parts
        )
        is_finite = value.isfinite()
        if dtype != nodes.dtype:
            is_finite &= x.isfinite().flatten(1).all(1) & u.isfinite().flatten(1).all(1)
        if not (is_finite & (status == Status.SOLVED)).all():  # the host waits for the device here
            is_finite &= x.isfinite().flatten(1).all(1) & u.isfinite().flatten(1).all(1)
            is_limited = (status == Status.MAX_ITERATIONS) | (status == Status.TIME_LIMIT)
            status.masked_fill_((status == Status.SOLVED) & ~is_finite, Status.NUMERICAL_ERROR)
            is_kept = is_finite & (is_limited | (status == Status.SOLVED))
            value, x, u = (torch.where(is_kept.view(-1, *[1] * (part.ndim - 1)), part, 0) for part in (value, x, u))
            nominal = system.topology.path_products(lowered.form.conditional)
            weights = torch.where(status == Status.SOLVED, weights, nominal)
        residual = outcome.residual.nan_to_num(_LARGEST_RESIDUAL).clamp_max(_LARGEST_RESIDUAL).to(dtype)
        counts = outcome.iterations.clone(), outcome.operator_calls.clone()
        return Results(value, x, u, system.topology.normalised(weights).T.to(dtype), status, *counts, residual)

    def backward(
        self, tensors: Sequence[Tensor], wanted: Sequence[bool], iterate: Iterate, upstream: Sequence[Tensor | None]
    ) -> list[Tensor]:
        """The gradients of the `wanted` tensors, given those of the value, `x` and `u`."""
        prepared, self.notes.prepared = self.notes.prepared, None
        names = [name for name, is_wanted in zip(self.binding.tensors, wanted, strict=True) if is_wanted]
        leaves = [tensor.detach().requires_grad_(is_wanted) for tensor, is_wanted in zip(tensors, wanted, strict=True)]
        inputs = [leaf for leaf in leaves if leaf.requires_grad]
        with torch.inference_mode():
            prepared = prepared or self._prepare(tensors)
        # The start goes into the standard form as it is, so its gradient needs no graph.
        form = None
        if names != ["x0"]:
            with torch.enable_grad():
                form = lower(self._bound(leaves), self.settings.compute_dtype).form
                form = moved_to(form, None if prepared.origin is None else prepared.origin.clone())
        with torch.inference_mode():
            gradients = self._differentiate(prepared, iterate, upstream, form)
            pairs = [] if form is None else gradients.of(form)
        if form is None:
            on_start = gradients.root()[prepared.lowered.state_columns].T
            return [on_start.sum_to_size(inputs[0].shape).to(inputs[0].dtype, copy=True)]
        outputs, seeds = [tensor for tensor, _ in pairs], [gradient.clone() for _, gradient in pairs]
        if not outputs:
            return [torch.zeros_like(leaf) for leaf in inputs]
        return list(torch.autograd.grad(outputs, inputs, seeds, allow_unused=True, materialize_grads=True))

    def _differentiate(
        self, prepared: _Prepared, iterate: Iterate, upstream: Sequence[Tensor | None], form: StandardForm | None
    ) -> DataGradients:
        system, lowered, settings = prepared.system, prepared.lowered, self.settings
        point, is_settled = prepared.shifted(iterate.point(settings.compute_dtype), -1), iterate.is_solved
        if settings.directions != "newton" or settings.tolerance > settings.default_tolerance:
            point, is_settled = polished(system, prepared.gauge, point, iterate.is_solved, settings)
        is_central = None
        if settings.smoothing > 0 and system.rows.length > 0:
            point, is_central = smoothed(system, prepared.gauge, point, settings)
        equations = Adjoint(system, prepared.gauge, point, is_central)
        on_value, on_x, on_u = (None if part is None else part.movedim(0, -1).to(point.primal) for part in upstream)
        with_costates = form is not None and needs_costates(form)
        costates = equations.costates() if with_costates or on_value is not None else None
        solution = Variables(point.primal, point.dual, costates)
        gradient = torch.zeros_like(point.primal)
        if on_x is None and on_u is None:
            adjoint = Variables(gradient, torch.zeros_like(point.dual), system.layout.nodes(gradient))
        else:
            z = system.layout.nodes(gradient)[:, 1:]
            if on_x is not None:
                z[:, lowered.state_columns] = on_x
            if on_u is not None:
                z[: len(on_u), lowered.input_columns] = on_u
            adjoint, is_refined = equations.solve(gradient.masked_fill_(~iterate.is_solved, 0), root_only=form is None)
            # A gradient that arrives as NaN is the caller's, and passes through as it does in any layer.
            is_settled = is_settled & (is_refined | ~gradient.sum(0).isfinite())
        if costates is not None:
            is_settled = is_settled & costates.sum((0, 1)).isfinite()
        self.on_unsettled(iterate.is_solved & ~is_settled)
        return DataGradients(system, solution, adjoint, on_value, iterate.is_solved & is_settled)
