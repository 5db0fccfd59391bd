"""A point in buffers that last, so that the work on it is bound once for all the steps."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchspock.linalg.layout import Layout
from torchspock.linalg.operations import sequence
from torchspock.solver.costs import Costs, CostTerm
from torchspock.solver.rows import RowMap


@dataclass
class Point:
    """A primal-dual point, with the batch last."""

    primal: Tensor
    """In the `Layout`."""
    slack: Tensor
    """In the cones, and equal to the rows' values at a solution."""
    dual: Tensor
    """In the dual cones."""

    def select(self, samples: Tensor) -> "Point":
        return Point(*(part.index_select(1, samples) for part in (self.primal, self.slack, self.dual)))

    def where(self, is_kept: Tensor, other: "Point") -> "Point":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Point(*(torch.where(is_kept, mine, theirs) for mine, theirs in pairs))

    def with_samples(self, samples: Tensor, source: "Point") -> "Point":
        """Give a copy in which `source` replaces some samples."""
        pairs = zip(vars(self).values(), vars(source).values(), strict=True)
        return Point(*(whole.contiguous().index_copy(1, samples, part) for whole, part in pairs))


class Workspace:
    """A system has one, which a start, the steps, the termination test and the adjoint use in turn.

    Whoever changes `point.primal` calls `evaluate`, which brings `costs` and `values` up to date.
    """

    def __init__(self, layout: Layout, rows: RowMap, terms: list[CostTerm], like: Tensor) -> None:
        lengths = layout.length, rows.length, rows.length, rows.length, layout.length, rows.length
        primal, slack, dual, self.values, self.magnitudes, self._sizes = (
            like.new_empty(length, like.shape[1]) for length in lengths
        )
        self.point = Point(primal, slack, dual)
        self.scratch = torch.empty_like(slack), torch.empty_like(slack)
        """Flat vectors for anyone's passing use. Fresh memory of that size costs more than the arithmetic on it."""
        self.nodes = layout.nodes(primal)
        self.mass = layout.mass(primal)
        self.z = layout.z(primal)
        self.z_magnitudes = layout.z(self.magnitudes)
        self.costs = Costs(terms, self.nodes)
        self.evaluate = sequence(
            [self.costs.evaluate, partial(self.values.copy_, rows.offsets), rows.bind_add(self.values, primal)]
        )
        self._find_sizes = rows.bind_sizes(self._sizes, self.magnitudes)

    def load(self, point: Point) -> None:
        if point is not self.point:
            for mine, theirs in zip(vars(self.point).values(), vars(point).values(), strict=True):
                mine.copy_(theirs)
            self.evaluate()

    def row_sizes(self) -> Tensor:
        """Give the size of each row's terms where the primal vector has the `magnitudes`.

        It lasts until the next call.
        """
        self._find_sizes()
        return self._sizes
