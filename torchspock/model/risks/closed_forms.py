"""The risks of given outcomes, without a solver.

Outcomes and probabilities are `(..., children)`, a risk's scalar is `(...)`, and so is the result. The outcomes are
finite, and those of probability zero play no part.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor


def safe_sqrt(values: Tensor) -> Tensor:
    """Give the square root, with a value and a gradient of zero where `values` is not positive."""
    positive = values > 0
    return torch.where(positive, torch.where(positive, values, 1.0).sqrt(), 0.0)


def _running_sums(values: Tensor) -> Tensor:
    """Give `cumsum` over the last axis, with no graph. On CUDA, deterministic mode refuses the real one."""
    values = values.detach()
    reach = 1
    while reach < values.shape[-1]:
        values = values + torch.nn.functional.pad(values[..., :-reach], (reach, 0))
        reach = 2 * reach
    return values


def expectation(outcomes: Tensor, p: Tensor) -> Tensor:
    return (outcomes * p).sum(-1)


def worst_case(outcomes: Tensor, p: Tensor) -> Tensor:
    return torch.where(p > 0, outcomes, -math.inf).amax(-1)


def average_value_at_risk(outcomes: Tensor, p: Tensor, level: Tensor) -> Tensor:
    outcomes, p = _worst_first(outcomes, p)
    # The tail takes some outcomes whole, and a part of the next, which is the quantile.
    whole = (_running_sums(p) < level[..., None]).sum(-1, keepdim=True).minimum((p > 0).sum(-1, keepdim=True) - 1)
    quantile = outcomes.gather(-1, whole)
    in_tail = torch.arange(p.shape[-1], device=p.device) < whole
    return quantile[..., 0] + expectation(outcomes - quantile, p * in_tail) / torch.where(level > 0, level, 1.0)


def mean_and_tail(outcomes: Tensor, p: Tensor, level: Tensor, weight: Tensor) -> Tensor:
    return torch.lerp(expectation(outcomes, p), average_value_at_risk(outcomes, p, level), weight)


def total_variation(outcomes: Tensor, p: Tensor, radius: Tensor) -> Tensor:
    moved = radius.clamp(max=1.0)
    return moved * worst_case(outcomes, p) + (1 - moved) * average_value_at_risk(outcomes, p, 1 - moved)


def chi_squared(outcomes: Tensor, p: Tensor, radius: Tensor) -> Tensor:
    """Sort to find the support of the worst distribution, proportional to `p * relu(outcomes - threshold)`."""
    outcomes, p = _worst_first(outcomes, p)
    # The two moments of `relu(outcomes - outcomes[k])`, summed from positive terms so that nothing cancels.
    gaps = -outcomes.diff(dim=-1).detach()
    above = _running_sums(p)[..., :-1]
    first = _running_sums(above * gaps)
    second = _running_sums(gaps * (2 * first - above * gaps))
    supported = torch.nn.functional.pad((1 + radius[..., None]) * first**2 <= second, (1, 0), value=True)
    kept = p * supported
    dropped = (p * ~supported).sum(-1)
    mass = kept.sum(-1)
    excess = outcomes - outcomes[..., :1]
    mean = expectation(excess, kept) / mass
    variance = expectation((excess - mean[..., None]) ** 2, kept) / mass
    return outcomes[..., 0] + mean + safe_sqrt(variance * (radius * mass - dropped))


def entropic_value_at_risk(outcomes: Tensor, p: Tensor, level: Tensor) -> Tensor:
    """Minimise `t * (log E exp(outcomes / t) - log(level))` over the temperature `t`, by bisection on `log(t)`."""
    radius = -level.clamp(min=torch.finfo(level.dtype).tiny).log()
    top = worst_case(outcomes, p).detach()
    spread = top + worst_case(-outcomes, p).detach()
    spread = torch.where(spread > 0, spread, 1.0)
    scaled = torch.where(p > 0, (outcomes - top[..., None]) / spread[..., None], 0.0)

    fixed = scaled.detach()
    nominal = p.detach()
    log_t = torch.full_like(top, -8.0)
    step = 16.0
    for _ in range(52):
        exponents = fixed / log_t.exp()[..., None]
        log_mean = _log_mean_exp(exponents, nominal)
        divergence = expectation(exponents * (exponents - log_mean[..., None]).exp(), nominal) - log_mean
        log_t = torch.where(divergence > radius, log_t + step, log_t - step)
        step = step / 2
    # A Newton step of length zero gives the temperature its own gradient, which second derivatives need.
    exponents = scaled / log_t.exp()[..., None]
    log_mean = _log_mean_exp(exponents, p)
    tilted = p * (exponents - log_mean[..., None]).exp()
    mean = expectation(exponents, tilted)
    variance = expectation((exponents - mean[..., None]) ** 2, tilted).detach()
    excess = mean - log_mean - radius
    is_inside = variance > torch.finfo(variance.dtype).eps  # elsewhere the risk is the worst case or the mean
    t = (log_t + torch.where(is_inside, excess - excess.detach(), 0) / torch.where(is_inside, variance, 1)).exp()
    risk = top + spread * t * (_log_mean_exp(scaled / t[..., None], p) + radius)
    return torch.where(level < 1, risk, expectation(outcomes, p))


def _log_mean_exp(exponents: Tensor, p: Tensor) -> Tensor:
    """Give `log E exp(exponents)` for exponents up to 0, accurate whether the mean is near 1 or near 0."""
    change = expectation(exponents.expm1(), p)
    return torch.where(change > -0.5, change.clamp(min=-0.5).log1p(), expectation(exponents.exp(), p).log())


def _worst_first(outcomes: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    order = torch.where(p > 0, outcomes, -math.inf).argsort(dim=-1, descending=True, stable=True)
    return outcomes.gather(-1, order), p.gather(-1, order)
