"""SuperMann: fast directions for the fixed point of a firmly nonexpansive operator, with its convergence kept.

Nothing here knows of trees. Vectors are `(length, batch)`. Each pass calls the operator once, and each sample uses that
call for its own next need: a trial step, a shorter one, or the point that a K2 step has reached.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchspock.solver.deadline import Deadline

# The constants c0, c1, c2 and sigma of the method.
_BLIND, _EDUCATED, _SUMMABLE, _SEPARATION = 0.99, 0.99, 0.99, 0.1
# A blind step may raise the residual by this factor at most.
_BLIND_GROWTH = 1.5
# A direction that is still refused at the shortest length gives way to a plain step.
_BACKTRACKING, _SHORTEST = 0.5, 0.2
_CALLS_BETWEEN_READS = 4


@dataclass
class Evaluation:
    residual: Tensor
    """`state - T(state)`."""
    weighted: Tensor
    """The residual times the metric in which `T` is firmly nonexpansive."""
    error: Tensor
    """What the tolerance bounds, `(batch,)`."""

    def norm(self) -> Tensor:
        return (self.residual * self.weighted).sum(0).clamp_min_(0).sqrt_()

    def where(self, chosen: Tensor, other: "Evaluation") -> "Evaluation":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Evaluation(*(torch.where(chosen, mine, theirs) for mine, theirs in pairs))


class Directions(Protocol):
    def observe(self, step: Tensor, before: Evaluation, after: Evaluation) -> None:
        """Learn how the residual changed over a `step`."""

    def propose(self, current: Evaluation) -> Tensor:
        """A step from the point of `current`."""


@dataclass
class Progress:
    """For each sample, the first state within the tolerance, or else the last."""

    state: Tensor
    evaluation: Evaluation
    iterations: Tensor
    calls: Tensor


def supermann(
    operator: Callable[[Tensor], Evaluation],
    state: Tensor,
    directions: Directions | None,
    tolerance: float,
    allowance: Tensor,
    max_calls: int,
    deadline: Deadline,
) -> Progress:
    """Iterate until each sample is within `tolerance` or has had its `allowance`. No `directions` means plain steps."""
    current = operator(state)
    iterations, calls = torch.zeros_like(allowance), torch.ones_like(allowance)
    norm = first_norm = blind_norm = current.norm()
    safe_norm, length = norm, torch.ones_like(norm)
    step = -current.residual
    is_forced = torch.ones_like(norm, dtype=torch.bool)  # whether `step` is safe, and is taken whatever comes of it
    for call in range(max_calls):
        is_running = (current.error > tolerance) & (iterations < allowance)
        if deadline.has_passed() or (call % _CALLS_BETWEEN_READS == 0 and not is_running.any()):
            break
        trial_state = state + step
        trial = operator(trial_state)
        calls += is_running
        if directions is None:
            state, current = torch.where(is_running, trial_state, state), trial.where(is_running, current)
            iterations += is_running
            step = -current.residual
            continue

        directions.observe(step, current, trial)
        trial_norm = trial.norm()
        is_blind = (norm <= _BLIND * blind_norm) & (trial_norm <= _BLIND_GROWTH * norm) & ~is_forced  # K0
        is_educated = (norm <= safe_norm) & (trial_norm <= _EDUCATED * norm) & ~is_blind  # K1
        is_taken = is_running & (is_forced | is_blind | is_educated | (trial.error <= tolerance))
        separation = trial_norm.square() - (trial.weighted * step).sum(0)
        is_separated = separation >= _SEPARATION * trial_norm * norm  # K2
        blind_norm = torch.where(is_blind, norm, blind_norm)
        safe_norm = torch.where(
            is_educated, trial_norm + first_norm * _SUMMABLE ** iterations.to(norm.dtype), safe_norm
        )
        state, current = torch.where(is_taken, trial_state, state), trial.where(is_taken, current)
        norm = torch.where(is_taken, trial_norm, norm)
        iterations += is_taken

        length = torch.where(is_taken, 1.0, length * _BACKTRACKING)
        is_hopeless = (length < _SHORTEST) | ~trial_norm.isfinite()
        retry = torch.where(is_hopeless, -current.residual, step * _BACKTRACKING)
        retry = torch.where(is_separated & ~is_hopeless, trial.residual * (-separation / trial_norm.square()), retry)
        is_forced = ~is_taken & (is_separated | is_hopeless)
        step = torch.where(is_taken, directions.propose(current), retry)
    return Progress(state, current, iterations, calls)
