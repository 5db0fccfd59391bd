"""Where everything sits when several stages of a tree are merged into one level. None of it depends on the data.

A level is a forest: each node of its first stage roots a subtree, which ends at the next level's roots or at the
leaves. A subtree's variables are its border, which is its root's `(m, state)`, and then its own: its inputs, its risk
variables, and the multipliers that balance them. Its matrix is a sum of small elements, each of which acts on a few
entries of the primal vector: one for each node, for each edge of a branching stage that has a cost, and for each unit
of a risk set. Subtrees and elements are padded to one size, so that a level is a few batched products.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from torchspock.linalg.topology import Topology
from torchspock.model.standard_form import StandardForm
from torchspock.support.caches import remembered


@dataclass(frozen=True)
class RiskShape:
    children: tuple[int, ...]
    siblings: int
    variables: int
    balanced: bool

    def units(self) -> np.ndarray:
        """Give the children, `(units, siblings)`."""
        return np.reshape(self.children, (-1, self.siblings))


@dataclass(frozen=True)
class Shape:
    """What the cost model and the addresses need to know of a standard form."""

    topology: Topology
    num_states: int
    num_inputs: int
    num_fixed: int
    leaf_inputs: bool
    has_edge_costs: bool
    risks: tuple[RiskShape, ...]
    batch: int
    is_shared: bool
    """Whether all samples have the same dynamics, of the states and of `m`."""

    @classmethod
    def of(cls, form: StandardForm, topology: Topology) -> "Shape":
        risks = tuple(
            RiskShape(
                tuple(each.children.flatten().tolist()), each.children.shape[1], each.shift.shape[2], each.balanced
            )
            for each in form.risk_sets
        )
        dynamics = form.transition.table, form.conditional, *(each.shift for each in form.risk_sets)
        sizes = form.num_states, form.num_inputs, len(form.root)
        kinds = form.leaf_inputs, any(cost.on_edges for cost in form.costs)
        return cls(topology, *sizes, *kinds, risks, form.batch_size, all(part.shape[-1] == 1 for part in dynamics))

    @property
    def size(self) -> int:
        """Of a node's block."""
        return 1 + self.num_states + self.num_inputs

    @property
    def element_size(self) -> int:
        return max([self.size, *(1 + risk.variables for risk in self.risks)])

    def branching_children(self) -> np.ndarray:
        """Give the nodes whose edges are elements of their own."""
        topology = self.topology
        stages = [topology.stages[1 + k] for k, each in enumerate(topology.siblings) if not each.is_chain]
        nodes = [node for stage in stages for node in range(stage.start, stage.stop)] if self.has_edge_costs else []
        return np.array(nodes, dtype=np.int64)


def _ranks(owners: np.ndarray) -> tuple[np.ndarray, int]:
    """Give each item's place among those of its owner, given owners in ascending order, and the most that any has."""
    ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
    return ranks, int(ranks.max(initial=-1)) + 1


class Subtrees:
    """The subtrees from stage `first` to stage `last`. The per-node arrays have meaning for those stages alone."""

    def __init__(self, shape: Shape, first: int, last: int) -> None:
        topology = shape.topology
        offsets = topology.offsets
        parents = topology.host_parents
        self.shape = shape
        self.count = offsets[first + 1] - offsets[first]
        self.nodes = np.arange(offsets[first], offsets[last + 1])
        self.roots = self.nodes[: self.count]
        self.children = self.nodes[self.count :]
        self.ends = self.nodes[offsets[last] - offsets[first] :]
        self.is_last = last == topology.horizon
        self.owner = np.zeros(topology.num_nodes, dtype=np.int64)
        self.owner[self.roots] = np.arange(self.count)
        for stage in topology.stages[first + 1 : last + 1]:
            self.owner[stage] = self.owner[parents[stage]]
        self.slot = np.zeros_like(self.owner)
        self.slot[self.nodes], self.num_slots = self.places(self.nodes)
        """A node's place in its subtree. Parents come before their children, so nodes with inputs come first."""
        self.deciding = self.nodes if self.is_last and shape.leaf_inputs else self.nodes[: -len(self.ends)]
        self.num_states = 1 + shape.num_states
        self.border = self.num_states if first else 1 + shape.num_fixed
        self.width = self.first_risk_column = self.num_states + shape.num_inputs * self.places(self.deciding)[1]

        self.units: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        """For each risk set: the numbers of its units here, their parents, and their columns `(units, variables)`."""
        self.balances: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        """For each balanced one: its units' subtrees, their columns, and those of their multipliers."""
        for risk in shape.risks:
            heads = risk.units()[:, 0]
            units = np.flatnonzero((heads >= offsets[first + 1]) & (heads < offsets[last + 1]))
            owners = parents[heads[units]]
            self.units.append((units, owners, columns := self._new_columns(owners, risk.variables)))
            if risk.balanced:
                distinct, which = np.unique(owners, return_inverse=True)
                self.balances.append((self.owner[owners], columns, self._new_columns(distinct, risk.variables)[which]))

    def places(self, nodes: np.ndarray) -> tuple[np.ndarray, int]:
        """Number some items, each of which belongs to one of `nodes`, within their subtrees."""
        order = np.argsort(self.owner[nodes], stable=True)
        places = np.empty_like(nodes)
        places[order], most = _ranks(self.owner[nodes][order])
        return places, most

    def _new_columns(self, nodes: np.ndarray, variables: int) -> np.ndarray:
        places, most = self.places(nodes)
        start = self.width
        self.width += most * variables
        return start + variables * places[:, None] + np.arange(variables)

    def state_rows(self, nodes: np.ndarray) -> np.ndarray:
        """Give where the `(m, state)` of `nodes` are among those of their subtree, `(nodes, 1 + states)`."""
        return self.slot[nodes, None] * self.num_states + np.arange(self.num_states)

    def input_columns(self, nodes: np.ndarray) -> np.ndarray:
        return self.num_states + self.slot[nodes, None] * self.shape.num_inputs + np.arange(self.shape.num_inputs)


class Pool:
    """Sections of one flat buffer, so that a single gather can reach them all. The buffer's first entry stays zero."""

    def __init__(self) -> None:
        self.length = 1
        self._sections: dict[object, tuple[int, tuple[int, ...]]] = {}

    def add(self, name: object, *shape: int) -> np.ndarray:
        """Give a new section, as the addresses of its entries."""
        self._sections[name] = (self.length, shape)
        start = self.length
        self.length += int(np.prod(shape))
        return np.arange(start, self.length).reshape(shape)

    def section(self, buffer: Tensor, name: object) -> Tensor:
        start, shape = self._sections[name]
        strides = list(accumulate(shape[:0:-1], int.__mul__, initial=1))[::-1]
        return buffer.as_strided(shape, strides, start)


@dataclass
class Level:
    """Sizes, and flat addresses for `index_select`. Subtrees that share their map form one of the `groups`."""

    groups: int
    members: int
    elements: int
    states: int
    """The entries of all the `(m, state)` of a subtree."""
    width: int
    border: int
    equations: Tensor
    """Into the dynamics: `(subtrees, states, 2 * states + width)`, for `x = [0] x + [1] drift + [2] variables`."""
    rows: Tensor
    """Into `(subtrees, states + width + 1)`: what each element's entries are, of the states, the variables and zero."""
    matrices: Tensor
    """Into the matrices: `(groups, elements, size, members, size)`."""
    rhs: Tensor
    """Into the upward vectors: `(groups, members, elements * size)`."""
    drift: Tensor
    """Into a zero and then `(edges, 1 + states, batch)`: `(groups, members, states)`."""
    frame: Tensor
    """The balances, and ones for the columns that are padding, `(groups, width, members, width)`, as booleans."""
    is_input: Tensor | None
    """Booleans for its own variables, `(own,)`. `None` if it has no others."""
    borders: Tensor | None = None
    """Into the downward vectors: `(groups * members, border)`."""


class Addresses:
    """All levels, from the root down, and the three pools that join them."""

    def __init__(self, shape: Shape, cuts: Sequence[int]) -> None:
        topology = shape.topology
        batch = shape.batch
        size = shape.size
        self._shape = shape
        self._edges = shape.branching_children()
        self.matrices = Pool()
        self.upward = Pool()
        self.downward = Pool()
        self._node_matrices = self.matrices.add("nodes", topology.num_nodes, size, size, batch)
        self._edge_matrices = self.matrices.add("edges", len(self._edges), size, size, batch)
        counts = [(len(risk.units()), risk.variables) for risk in shape.risks]
        self._risk_matrices = [
            self.matrices.add(("risk", k), units, 1 + variables, 1 + variables, batch)
            for k, (units, variables) in enumerate(counts)
        ]
        ends = list(accumulate([topology.num_nodes * size, *(units * variables for units, variables in counts)]))
        rhs = self.upward.add("rhs", ends[-1], batch)

        def parts(primal: np.ndarray) -> list[np.ndarray]:
            shapes = (topology.num_nodes, size), *counts
            return [part.reshape(*own, batch) for part, own in zip(np.split(primal, ends[:-1]), shapes, strict=True)]

        step = np.zeros_like(rhs)
        costates = np.zeros((topology.num_nodes, size, batch), dtype=np.int64)
        self._rhs = parts(rhs)
        self._step = parts(step)
        self._costates = costates
        self.levels: list[Level] = []
        below = None
        for number, (first, last) in reversed(list(enumerate(pairwise(cuts)))):
            below = self._add_level(number, Subtrees(shape, first, last), below)
        self.step, self.costates = self._tensor(step), self._tensor(costates)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array.ravel(), device=self._shape.topology.parents.device)

    def _grouped(self, array: np.ndarray, member_axis: int) -> Tensor:
        """Flatten `(subtrees, ..., batch)`, with the batch at `member_axis` if it shares its maps, and else first."""
        return self._tensor(np.moveaxis(array, -1, member_axis if self._shape.is_shared else 0))

    def _section(self, pool: Pool, name: object, count: int, *own: int) -> np.ndarray:
        """Give a section `(groups * members, *own)`, whose addresses are given as `(subtrees, *own, batch)`."""
        addresses = pool.add(name, count * self._shape.batch, *own)
        if self._shape.is_shared:
            return np.moveaxis(addresses.reshape(count, -1, *own), 1, -1)
        return np.moveaxis(addresses.reshape(-1, count, *own), 0, -1)

    def _add_level(
        self, number: int, trees: Subtrees, below: tuple[np.ndarray, np.ndarray] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`below`, and the result, are the addresses of a level's Schur complements and of its costates."""
        shape = self._shape
        count = trees.count
        states = trees.num_slots * trees.num_states
        batch = shape.batch
        size = shape.element_size
        parents = shape.topology.host_parents
        zero_row = states + trees.width
        node_rows = np.full((shape.topology.num_nodes, shape.size), zero_row)
        node_rows[trees.nodes, : trees.num_states] = trees.state_rows(trees.nodes)
        node_rows[trees.deciding, trees.num_states :] = states + trees.input_columns(trees.deciding)

        # Each kind of element: the nodes that own them, their rows, and the addresses of their matrices and vectors.
        inner = trees.nodes if below is None else trees.nodes[: -len(trees.ends)]
        kinds = [(inner, node_rows[inner], self._node_matrices[inner], self._rhs[0][inner])]
        if below is not None:
            kinds.append((trees.ends, trees.state_rows(trees.ends), *below))
        for (units, owners, columns), matrices, rhs in zip(
            trees.units, self._risk_matrices, self._rhs[1:], strict=True
        ):
            own_rows = np.hstack([node_rows[owners, :1], states + columns])
            kinds.append((owners, own_rows, matrices[units], np.pad(rhs[units], ((0, 0), (1, 0), (0, 0)))))
        is_here = np.isin(self._edges, trees.children)
        edges = self._edges[is_here]
        edge_rows = np.hstack([node_rows[edges, :1], node_rows[parents[edges], 1:]])
        kinds.append((edges, edge_rows, self._edge_matrices[is_here], np.zeros((1, 1, 1), dtype=np.int64)))

        places, elements = trees.places(np.concatenate([kind[0] for kind in kinds]))
        rows = np.full((count, elements, size), zero_row)
        matrices = np.zeros((count, elements, size, size, batch), int)
        rhs = np.zeros((count, elements, size, batch), int)
        where = []
        for (nodes, own_rows, own_matrices, own_rhs), place in zip(
            kinds, np.split(places, list(accumulate(len(kind[0]) for kind in kinds))), strict=False
        ):
            owner = trees.owner[nodes]
            own = slice(own_rows.shape[1])
            rows[owner, place, own] = own_rows
            matrices[owner, place, own, own] = own_matrices
            rhs[owner, place, own] = own_rhs
            where.append((owner, place, own))

        moves = self._section(self.downward, number, count, elements, size)
        self._step[0][inner] = moves[where[0]]
        for (units, _, _), step, found in zip(trees.units, self._step[1:], where[2 - (below is None) :], strict=False):
            step[units] = moves[found][:, 1:]
        if below is not None:
            borders = moves[where[1]]
            self.levels[0].borders = self._grouped(borders, 1)
        solution = self._section(self.upward, ("solution", number), count, trees.width)[:, : trees.border]
        open_loop = self._section(self.upward, ("costates", number), count, states)
        self._costates[inner, : trees.num_states] = open_loop[trees.owner[inner, None], trees.state_rows(inner)]
        self._costates[trees.roots, : trees.border] = solution

        drift = np.zeros((count, states, batch), int)
        given = 1 + np.arange((shape.topology.num_nodes - 1) * trees.num_states * batch)
        given = given.reshape(-1, trees.num_states, batch)[trees.children - 1]
        drift[trees.owner[trees.children, None], trees.state_rows(trees.children)] = given
        is_input = np.arange(trees.border, trees.width) < trees.first_risk_column
        level = Level(
            *((count, batch) if shape.is_shared else (count * batch, 1)),
            elements,
            states,
            trees.width,
            trees.border,
            self._tensor(_equations(trees)),
            self._tensor(rows + (zero_row + 1) * np.arange(count)[:, None, None]),
            self._grouped(matrices, 3),
            self._grouped(rhs, 1),
            self._grouped(drift, 1),
            self._grouped(np.repeat(_frame(trees, rows - states)[..., None], batch, -1), 2),
            None if is_input.all() else self._tensor(is_input),
        )
        self.levels.insert(0, level)
        return self._section(self.matrices, number, count, trees.border, trees.border), solution


def _equations(trees: Subtrees) -> np.ndarray:
    """Give `Level.equations`. The dynamics are 0, 1, the transitions, the conditional probabilities and the shifts."""
    shape = trees.shape
    topology = trees.shape.topology
    states = trees.num_slots * trees.num_states
    pool = Pool()
    first_variable = 2 * states
    (one,) = pool.add("one", 1)
    transitions = pool.add("transition", topology.num_nodes - 1, shape.num_states, shape.size - 1)
    conditional = pool.add("conditional", topology.num_nodes)
    equations = np.zeros((trees.count, states, 2 * states + trees.width), int)
    equations[:, np.arange(states), states + np.arange(states)] = one
    equations[:, np.arange(trees.num_states), first_variable + np.arange(trees.num_states)] = one

    children = trees.children
    parents = topology.host_parents[trees.children]
    owner = trees.owner[children]
    own = trees.state_rows(children)
    before = trees.state_rows(parents)
    equations[owner, own[:, 0], before[:, 0]] = conditional[children]
    columns = np.hstack([before[:, 1:], first_variable + trees.input_columns(parents)])
    equations[owner[:, None, None], own[:, 1:, None], columns[:, None]] = transitions[children - 1]
    for number, (risk, (units, _, columns)) in enumerate(zip(shape.risks, trees.units, strict=True)):
        shifts = pool.add(number, *risk.units().shape, risk.variables)
        moved = risk.units()[units, :, None]
        masses = trees.slot[moved] * trees.num_states
        equations[trees.owner[moved], masses, first_variable + columns[:, None]] = shifts[units]
    return equations


def _frame(trees: Subtrees, columns: np.ndarray) -> np.ndarray:
    """Give `Level.frame` for one sample. `columns`, `(subtrees, ...)`, holds all that the elements act on."""
    frame = np.zeros((trees.count, trees.width, trees.width), bool)
    for owners, variables, multipliers in trees.balances:
        frame[owners[:, None], variables, multipliers] = frame[owners[:, None], multipliers, variables] = True
    is_used = np.pad(frame.any(2), ((0, 0), (0, 1)))
    is_used[np.arange(trees.count)[:, None], columns.reshape(trees.count, -1).clip(0)] = True
    is_used[:, : trees.num_states] = True
    frame[:, np.arange(trees.width), np.arange(trees.width)] = ~is_used[:, :-1]
    return frame


@remembered(16)
def addresses(shape: Shape, cuts: tuple[int, ...]) -> Addresses:
    """Give the addresses of levels that run from each of the stages `cuts` to the next."""
    return Addresses(shape, cuts)
