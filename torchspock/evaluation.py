"""The risk of given inputs, or of given outcomes."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchspock.model.custom import expansion
from torchspock.model.data import Data, per_node, to_tensor
from torchspock.model.problem import Problem
from torchspock.model.recursion import nested_risk
from torchspock.model.risks import Risk
from torchspock.model.tree import ScenarioTree
from torchspock.settings import Settings
from torchspock.solving import solve


def evaluate(problem: Problem, x0: Data, u: Data) -> Tensor:
    """Give the nested risk, `(...)`, of the inputs `u`, `(..., num_nonleaf, nu)`, from `x0`, `(..., nx)`.

    The result is differentiable. Penalties count, and constraints are not checked. A sample with a bad value of its
    own gives NaN. A risk without a closed form takes a solve for each stage, which raises `SolveError` if it fails.
    """
    return nested_risk(problem, x0, u, _maximise)


def evaluate_risk(risk: Any, outcomes: Data, probabilities: Data = None) -> Tensor:
    """Give the risk, `(...)`, of `outcomes`, `(..., n)`. Unlike `Risk.measure`, it needs no closed form."""
    (risk,) = expansion([risk], (Risk,))
    if not isinstance(risk, Risk):
        raise ValueError(f"risk must be a risk, such as AVaR(0.5), but is {risk!r:.80}")
    outcomes = to_tensor("outcomes", outcomes)
    values, p, data = risk.broadcast(outcomes, probabilities)
    measured = risk.closed_form(values, p.expand_as(values), data)
    return (_maximise(risk, values, p) if measured is None else measured).to(outcomes.dtype)


def _maximise(risk: Risk, outcomes: Tensor, p: Tensor) -> Tensor:
    """Solve a problem of one stage, with nothing to decide, whose costs are the outcomes `(..., n)`."""
    # A coherent risk shifts with its outcomes, so the solver's tolerance can be spent on their spread.
    lowest = torch.where(p > 0, outcomes, torch.inf).amin(-1, keepdim=True).detach()
    costs = torch.nn.functional.pad(torch.where(p > 0, outcomes - lowest, 0.0), (1, 0))
    one = outcomes.new_ones(1, 1)
    problem = Problem(
        ScenarioTree.from_branching([outcomes.shape[-1]]),
        A=one,
        B=0 * one,
        R=one,
        q=per_node(costs[..., None]),
        probabilities=per_node(torch.nn.functional.pad(p, (1, 0), value=1.0)),
        risk=risk,
    )
    settings = Settings(tol=1e-9 if outcomes.dtype == torch.float64 else 1e-4, compute_dtype=outcomes.dtype)
    return lowest[..., 0] + solve(problem, one[0], settings=settings).value
