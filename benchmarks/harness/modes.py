"""The ways in which the stress run asks torchspock for a gradient."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np
import torch
from torch import Tensor

import torchspock as ts
from benchmarks.references.probes import Loss
from benchmarks.workloads.instance import Instance
from benchmarks.workloads.restating import Scales

BACKENDS: tuple[Literal["auto", "riccati", "condensed"], ...] = ("auto", "riccati", "condensed")
PRECISIONS = ("float64", "float32")


@dataclass(frozen=True)
class Mode:
    precision: str
    backend: Literal["auto", "riccati", "condensed"]
    company: str
    """This is "alone" for one sample a call, and "batch" for all of a job's checked samples in one."""

    def __str__(self) -> str:
        return f"{self.precision} {self.backend} {self.company}"

    def settings(self, base: ts.Settings) -> ts.Settings:
        return replace(base, backend=self.backend, compute_dtype=getattr(torch, self.precision))


MODES = [Mode(*choice) for choice in product(PRECISIONS, BACKENDS, ("alone", "batch"))]


@dataclass(frozen=True)
class Gradient:
    """`parts` has one sample's gradient in "x0" and in data, by their paths."""

    parts: dict[str, np.ndarray]
    is_solved: bool
    is_flagged: bool


def share_of(mode: Mode, seed: int, size: int) -> np.ndarray:
    """Returns which of `size` samples `mode` takes. A call costs about as much for one sample as for all.

    In float64, each sample is in a batch on every back end, and alone on one. float32 takes about half as many.
    """
    samples = np.arange(size)
    turn = seed + BACKENDS.index(mode.backend)
    if mode.company == "alone":
        return samples[(samples + turn) % 3 == 0][:: 1 if mode.precision == "float64" else 2]
    return samples if mode.precision == "float64" or turn % 3 else samples[:0]


def evaluate(solution: ts.Solution, scales: Scales, losses: Sequence[Loss]) -> Tensor:
    """Returns each sample's own loss, `(size,)`. A solution without a batch axis counts as a batch of one."""

    def tensor(array: object) -> Tensor:
        return torch.tensor(np.array(array), device=solution.x.device)

    x = solution.x / tensor(scales.x[:, None])
    u = solution.u / tensor(scales.u[:, None])
    plan = torch.cat([x.flatten(1), u.flatten(1)], 1)
    value = solution.value / tensor(scales.cost)
    return value * tensor([one.value for one in losses]) + (plan * tensor([one.plan for one in losses])).sum(1)


def differentiate(
    batch: Instance,
    scales: Scales,
    paths: Sequence[str],
    rounds: Sequence[Sequence[Loss]],
    settings: ts.Settings,
    device: str,
) -> list[list[Gradient]]:
    """Solves `batch`, or a single problem, and returns a gradient for each of `rounds` and each sample.

    A round is a backward pass, with a loss for each sample. There are none if the back end refuses the problem.
    """
    arrays = {"x0": batch.x0} | {path: datum.array for path, datum in batch.paths().items() if path in paths}
    leaves = {path: torch.tensor(array, device=device, requires_grad=True) for path, array in arrays.items()}
    problem = batch.problem(device, {path: leaf for path, leaf in leaves.items() if path != "x0"})
    try:
        solution = ts.solve(problem, leaves["x0"], settings=settings)
    except ValueError as error:
        if 'backend must not be "condensed"' not in str(error):
            raise
        return []

    def gradients(losses: Sequence[Loss]) -> list[Gradient]:
        with warnings.catch_warnings(action="ignore"):  # A linear programme warns of its zero gradients.
            found = torch.autograd.grad(evaluate(solution, scales, losses).sum(), [*leaves.values()], retain_graph=True)
        parts = [(one if batch.x0.ndim == 2 else one[None]).cpu().numpy() for one in found]
        states = zip(solution.solved.reshape(-1).tolist(), solution.gradient_failed.reshape(-1).tolist(), strict=True)
        return [
            Gradient({path: part[sample] for path, part in zip(leaves, parts, strict=True)}, *state)
            for sample, state in enumerate(states)
        ]

    return [gradients(losses) for losses in rounds]
