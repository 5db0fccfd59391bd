"""Checks a batch's gradients against central differences, along a random direction in its start and its data."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
import torch
from torch import Tensor

import torchspock as ts
from benchmarks.workloads.instance import Instance
from benchmarks.workloads.restating import Scales

ACCURACY = 1e-3
LEAST_SLOPE = 0.1
"""A random direction can be nearly flat by chance. Slopes are of order 1 in the units of `Scales`."""
STEP = 5e-4
# Multiples of STEP along two directions: none; both, at two step sizes; and each alone.
_POINTS = np.array([[0, 0], [1, 1], [-1, -1], [4, 4], [-4, -4], [1, 0], [-1, 0], [0, 1], [0, -1]])
_VECTORS = ("c", "q", "r", "q_N", "x_ref", "u_ref")
_WEIGHTS = ("Q", "R", "Q_N")


class Slope(StrEnum):
    RIGHT = "right"
    KINK = "at a kink"
    """The differences disagree among themselves, so there is no gradient to check."""
    FLAGGED = "flagged"
    """`gradient_failed` is set."""
    UNDECIDED = "undecided"
    """The sample, or one of its neighbours, was not solved."""
    WRONG = "wrong"


@dataclass(frozen=True)
class SlopeCheck:
    verdict: Slope
    derivative: float
    difference: float


def check_gradients(
    batch: Instance, scales: Scales, settings: ts.Settings, seed: int, *, of_u0: bool = True, device: str = "cpu"
) -> list[SlopeCheck]:
    """Checks each sample's gradient at `settings`, of its value plus, with `of_u0`, a random mix of its first input."""
    size = len(batch.x0)
    steps = torch.zeros(size, 2, dtype=torch.float64, device=device, requires_grad=True)
    solution, losses = _losses(batch, scales, np.arange(size), steps, settings, seed, of_u0)
    derivatives = torch.autograd.grad(losses.sum(), steps)[0].sum(1).tolist()

    steps = torch.tensor(STEP * np.tile(_POINTS, (size, 1)), device=device)
    tight = replace(settings, tol=1e-9, max_iterations=min(settings.iteration_limit, 60))
    neighbours, losses = _losses(batch, scales, np.arange(size).repeat(len(_POINTS)), steps, tight, seed, of_u0)
    is_close = neighbours.solved | (neighbours.status == ts.Status.MAX_ITERATIONS) & (neighbours.residual <= 1e-7)
    is_solved = (solution.solved & is_close.view(size, -1).all(1)).tolist()
    rows = zip(
        derivatives, losses.view(size, -1).cpu().numpy(), is_solved, solution.gradient_failed.tolist(), strict=True
    )
    return [_judge(*row) for row in rows]


def _judge(derivative: float, losses: np.ndarray, is_solved: bool, is_flagged: bool) -> SlopeCheck:
    """`losses` are those at `_POINTS`."""
    ahead, behind = (losses[1::2] - losses[0]) / STEP, (losses[0] - losses[2::2]) / STEP
    short, long, first, second = (ahead + behind) / 2
    bends = ahead - behind
    # One-sided slopes differ by the curvature times the step, or at a kink by a constant. A kink can also be odd along
    # every line, and then shows only in that slopes do not add up.
    doubt = max(abs(short - long / 4), abs(bends[0] - bends[1] / 16), abs(short - first - second))
    allowed = ACCURACY * max(abs(short), LEAST_SLOPE)
    if is_flagged or not is_solved:
        verdict = Slope.FLAGGED if is_flagged else Slope.UNDECIDED
    elif doubt > allowed / 2:
        verdict = Slope.KINK
    else:
        verdict = Slope.RIGHT if abs(derivative - short) <= allowed else Slope.WRONG
    return SlopeCheck(verdict, derivative, float(short))


def _losses(
    batch: Instance, scales: Scales, samples: np.ndarray, steps: Tensor, settings: ts.Settings, seed: int, of_u0: bool
) -> tuple[ts.Solution, Tensor]:
    """The solution and losses `(n,)` of `samples`, `(n,)`, moved by `steps`, `(n, 2)`, along the seed's directions."""
    rng, chosen, scales = np.random.default_rng([6, seed]), batch.sample(samples), scales[samples]

    def tensor(array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=steps.device)

    def move(*shape: int) -> Tensor:
        return torch.einsum("nk,nk...->n...", steps, tensor(rng.uniform(-1, 1, (len(batch.x0), 2, *shape))[samples]))

    # Data move in proportion to themselves, which keeps their zeros, their signs and the ties between events.
    tensors = {}
    for path, datum in chosen.paths().items():
        if not datum.batched:
            continue
        given, ones = tensor(datum.array), [1] * (datum.array.ndim - 1)
        if path in _VECTORS:
            tensors[path] = given * (1 + move(*ones[1:], given.shape[-1]))
        elif path in _WEIGHTS:
            tensors[path] = given * (1 + move(*ones))
        elif path.startswith("risk."):
            tensors[path] = given * (1 + move(*ones) * (1 - given).abs().clamp(max=1))
        elif path == "probabilities":
            tensors[path] = (given.log() + move(given.shape[-1])).softmax(-1)
    x0 = tensor(chosen.x0) + tensor(scales.x) * move(batch.nx)
    solution = ts.solve(chosen.problem(str(steps.device), tensors), x0, settings=settings)
    mix = of_u0 * rng.normal(size=(len(batch.x0), batch.nu))[samples] / scales.u
    return solution, solution.value / tensor(scales.cost) + (solution.u0 * tensor(mix)).sum(1)
