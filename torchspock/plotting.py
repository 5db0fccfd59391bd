"""Pictures of trees and solutions. Each function draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib, which is imported only when one is called.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchspock.model.binding import bind
from torchspock.model.data import Data, to_tensor
from torchspock.model.probabilities import conditional_probabilities
from torchspock.model.problem import Problem
from torchspock.model.recursion import incurred_costs
from torchspock.model.tree import ScenarioTree
from torchspock.settings import Settings, checked_settings
from torchspock.solution import Solution
from torchspock.solving import solve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_convergence", "plot_fan", "plot_stage_costs", "plot_tree"]

_NOMINAL = "0.6"
_WEIGHTED = "C3"
_WIDEST_LINE = 9.0
_LARGEST_MARKER = 300.0
_MOST_MARKERS = 100


def plot_tree(tree: ScenarioTree, weights: Data = None, *, ax: Axes | None = None) -> Axes:
    """Draw the tree, with edges as wide as `weights`, `(num_nodes,)`: by default, the probabilities."""
    if not isinstance(tree, ScenarioTree):
        raise ValueError(f"tree must be a ScenarioTree, but is {tree!r:.80}")
    widths = _array(tree.probabilities if weights is None else to_tensor("weights", weights))
    if widths.shape != (tree.num_nodes,):
        raise ValueError(f"weights must have shape (num_nodes,) = ({tree.num_nodes},), but has shape {widths.shape}")
    # Each node sits at the mean height of the scenarios that pass through it.
    paths = tree.scenarios().numpy()
    heights = np.bincount(paths.ravel(), np.arange(len(paths)).repeat(paths.shape[1])) / np.bincount(paths.ravel())
    ax = _axes(ax, "stage", "")
    _draw_edges(ax, tree, heights, widths, "C0")
    ax.set_yticks([])
    ax.spines[["left", "top", "right"]].set_visible(False)
    return ax


def plot_fan(
    solution: Solution, index: int = 0, *, of: str = "x", color: str = _WEIGHTED, ax: Axes | None = None
) -> Axes:
    """Draw entry `index` of one sample's states, or of its inputs if `of="u"`, along every scenario.

    All scenarios are drawn thin and grey, and over them in `color` with the width of their `risk_weights`.
    """
    _check_one_sample(solution)
    if of not in ("x", "u"):
        raise ValueError(f'of must be "x" or "u", but is {of!r}')
    series = _array(getattr(solution, of))
    if index not in range(-series.shape[1], series.shape[1]):
        raise ValueError(f"index must be below {series.shape[1]}, the length of {of}, but is {index!r}")
    ax = _axes(ax, "stage", f"{of}[{index}]")
    _draw_edges(ax, solution.tree, series[:, index], _array(solution.risk_weights), color)
    ax.plot(0, series[0, index], "o", color=color)
    return ax


def plot_stage_costs(problem: Problem, solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Draw the costs paid on reaching each stage, under the probabilities and under `risk_weights`.

    A marker's area is its node's weight, and the lines are the means. The risk-adjusted means add up to `value`.
    """
    _check_one_sample(solution)
    if not isinstance(problem, Problem) or problem.tree != solution.tree:
        raise ValueError("problem must be the Problem that gave this solution")
    with torch.no_grad():
        binding = bind(problem, solution.x[0], u=solution.u)
        if binding.batch_shape:
            raise ValueError(f"problem must have the data of one sample, but has the batch shape {binding.batch_shape}")
        tables = binding.tables(torch.float64)
        costs = _array(torch.add(*incurred_costs(binding, tables))[:, 0])
        conditional = conditional_probabilities(tables.get("probabilities"), tables["x0"].index, torch.float64)
    tree = problem.tree
    nominal = ScenarioTree(tree.parents, conditional[:, 0].cpu()).probabilities
    stages = tree.stages.numpy()
    ax = _axes(ax, "stage", "cost")
    for weights, shift, color, label in (
        (_array(nominal), -0.12, _NOMINAL, "nominal"),
        (_array(solution.risk_weights), 0.12, _WEIGHTED, "risk-adjusted"),
    ):
        ax.scatter(stages + shift, costs, _LARGEST_MARKER * weights, color=color, alpha=0.5, linewidths=0)
        means = np.bincount(stages, weights * costs)
        ax.plot(np.arange(len(means)) + shift, means, color=color, label=label)
    ax.legend()
    return ax


def plot_convergence(
    problem: Problem,
    x0: Data,
    settings: Settings | None = None,
    directions: Sequence[str] = ("newton", "anderson", "none"),
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the batch's largest residual against its iterations, for each of the `directions`.

    Each takes one solve, with the other fields of `settings`. For the paper's method, give `Settings.spock()` and
    `"anderson"`.
    """
    chosen = checked_settings(settings)
    ax = _axes(ax, "iterations", "residual")
    for kind in [directions] if isinstance(directions, str) else directions:
        quiet = replace(chosen, directions=kind, on_failure="ignore")  # type: ignore[arg-type]
        residuals = _largest_residuals(problem, x0, quiet)
        label = f"{kind}, diagonal" if chosen.precondition == "diagonal" and kind != "newton" else kind
        style = ".-" if len(residuals) <= _MOST_MARKERS else "-"
        ax.loglog(range(1, len(residuals) + 1), residuals, style, label=label)
    ax.axhline(chosen.tolerance, color=_NOMINAL, linestyle=":", label="tol")
    ax.legend()
    return ax


def _largest_residuals(problem: Problem, x0: Data, settings: Settings) -> list[float]:
    history: list[float] = []
    with torch.no_grad():
        solve(problem, x0, settings=settings, callback=lambda progress: history.append(float(progress.residual.max())))
    return history


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _check_one_sample(solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a Solution, but is {solution!r:.80}")
    shape = tuple(solution.status.shape)
    if shape:
        raise ValueError(f"solution must be one sample, such as solution[0], but has the batch shape {shape}")


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'torchspock.plotting needs matplotlib: pip install matplotlib, or the extra "plotting"'
        ) from error
    if ax is None:
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.xaxis.set_major_locator(pyplot.MaxNLocator(integer=True))
    return ax


def _draw_edges(ax: Axes, tree: ScenarioTree, heights: np.ndarray, weights: np.ndarray, color: str) -> None:
    """Draw a line into each node that has a height: once thin, and once with the width of its weight."""
    from matplotlib.collections import LineCollection

    count = len(heights)
    points = np.stack([tree.stages.numpy()[:count], heights], 1)
    segments = list(np.stack([points[tree.parents.numpy()[1:count]], points[1:]], 1))
    ax.add_collection(LineCollection(segments, colors=_NOMINAL, linewidths=0.5))
    widths = _WIDEST_LINE * weights[1:count]
    ax.add_collection(LineCollection(segments, colors=color, linewidths=widths, capstyle="round"))
    ax.autoscale_view()
