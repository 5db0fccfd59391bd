"""The Riccati recursion over the tree. Newton steps, the fitted operator and gradients all use it.

The paper's Algorithms 1 and 2 are apart from it, in `solver/operators/paper/dynamics_projection.py`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchspock.linalg.blocked import BlockedKernels
from torchspock.linalg.branching import Branching, GeneralBranching, ScalarBranching, StageUnits
from torchspock.linalg.curvature import Curvature
from torchspock.linalg.interleaved import InterleavedKernels
from torchspock.linalg.kernels import Elimination, Kernels, Transition
from torchspock.linalg.layout import Layout
from torchspock.linalg.node_operator import NodeOperator
from torchspock.linalg.topology import Topology
from torchspock.standard_form import NodeMatrix, StandardForm

# Stages are assembled together until their blocks have this many entries, which about fills a core's cache.
_CHUNK_ENTRIES = 1 << 17


def _prefers_interleaved(size: int, batch: int) -> bool:
    return size <= 16 and batch >= 8


@dataclass
class _Stage:
    nodes: slice
    matrices: Tensor
    diagonal: Tensor
    elimination: Elimination
    chunk: tuple[Tensor, int, int] | None = None
    """The blocks to assemble when the recursion reaches this stage, and their nodes."""


@dataclass
class _Edges:
    children: slice
    transition: Transition
    branching: Branching | None
    rhs: Tensor
    solution: Tensor


class Riccati:
    """Solves `K step = rhs` over the steps that keep the dynamics and the sums of probabilities.

    `K` is convex in `z` and concave in `(m, w)`. Fill `rhs`, a vector in the `Layout`, and call `solve`. The buffers
    are reused, so a result lasts until the next call.
    """

    def __init__(self, form: StandardForm, topology: Topology, layout: Layout) -> None:
        self._layout = layout
        self.rhs = form.root.new_zeros(layout.length, form.batch_size)
        self.rhs_nodes, self._variables = layout.nodes(self.rhs), layout.risk_variables(self.rhs)
        kind = InterleavedKernels if _prefers_interleaved(layout.size, form.batch_size) else BlockedKernels
        self._kernels: Kernels = kind(self.rhs_nodes)
        self._state_size = 1 + form.num_states
        self._root = self._kernels.solution[0, : 1 + len(form.root)]
        # Rounding must not make a Schur complement indefinite, however stiff the constraints.
        self._inflation = form.root.new_full((), 1 + layout.size**0.5 * torch.finfo(form.root.dtype).eps)
        self._stages = self._plan_stages(form, topology)
        self._edges = self._plan_edges(form, topology)
        self._upwards = list(zip(self._stages[-2::-1], self._edges[::-1], strict=True))

    def _plan_stages(self, form: StandardForm, topology: Topology) -> list[_Stage]:
        size, kernels = self._layout.size, self._kernels
        widest = max(nodes.stop - nodes.start for nodes in topology.stages[:-1])
        capacity = min(max(widest, _CHUNK_ENTRIES // (size * size * form.batch_size)), topology.num_nonleaf)
        buffer = kernels.empty(capacity, size, size)
        leaves, leaf_size = topology.stages[-1], size if form.leaf_inputs else self._state_size
        chunk = kernels.empty(leaves.stop - leaves.start, leaf_size, leaf_size), leaves.start, leaves.stop
        stages = []
        for nodes in reversed(topology.stages):
            if nodes.start < chunk[1]:
                start = next(offset for offset in topology.offsets if nodes.stop - offset <= capacity)
                chunk = buffer[: nodes.stop - start], start, nodes.stop
            matrices = chunk[0][nodes.start - chunk[1] : nodes.stop - chunk[1]]
            elimination = kernels.elimination(matrices, nodes, self._state_size if nodes.start else len(self._root))
            diagonal = matrices.diagonal(dim1=1, dim2=2)
            stages.append(_Stage(nodes, matrices, diagonal, elimination, chunk if nodes.stop == chunk[2] else None))
        return stages[::-1]

    def _plan_edges(self, form: StandardForm, topology: Topology) -> list[_Edges]:
        size, kernels = self._layout.size, self._kernels
        table = torch.nn.functional.pad(form.transition.table, (0, 0, 1, 0, 1, 0))
        table[:, 0, 0] = 1
        transition = NodeOperator(NodeMatrix(table, form.transition.index))
        widths = [len(siblings.parents) for siblings in topology.siblings if not siblings.is_chain]
        matrices, vectors = (
            kernels.empty(max(widths, default=0), size, size),
            kernels.empty(max(widths, default=0), size),
        )
        edges, prepared, previous = [], None, None
        for stage, siblings in enumerate(topology.siblings):
            parents, children = topology.stages[stage : stage + 2]
            blocks = transition.at(children.start - 1, children.stop - 1)
            if prepared is None or blocks is not previous:
                prepared, previous = kernels.prepare(blocks), blocks
            branching: Branching | None = None
            if not siblings.is_chain:
                count = children.stop - children.start
                shared = siblings, matrices[:count], vectors[:count], form.conditional[children]
                units = [
                    StageUnits(number, risk_set, span, children.start, self._variables[number][span])
                    for number, risk_set in enumerate(form.risk_sets)
                    if (span := self._layout.unit_spans[number][stage + 1]).stop > span.start
                ]
                is_scalar = len(units) == 1 and units[0].is_scalar
                branching = ScalarBranching(*shared, units[0]) if is_scalar else GeneralBranching(*shared, units)
            out = branching.matrices if branching else self._stages[stage].matrices
            step = kernels.transition(prepared, children, branching.vectors if branching else parents, out)
            edges.append(_Edges(children, step, branching, *kernels.edge_buffers(parents)))
        return edges

    def factor(self, curvature: Curvature) -> None:
        """The offline part: eliminate the stages from the leaves to the root."""
        leaves = self._stages[-1]
        curvature.assemble(leaves.matrices, leaves.nodes.start, leaves.nodes.stop)
        leaves.diagonal.mul_(self._inflation)
        cost_to_go = leaves.elimination.factor()
        for count, (stage, edges) in enumerate(self._upwards, 1):
            if count % 3 == 0 and not edges.transition.symmetrises:
                # No feedback acts on the asymmetry that rounding leaves, so unstable dynamics would blow it up.
                cost_to_go = torch.lerp(cost_to_go, cost_to_go.transpose(1, 2), 0.5).contiguous()
            if stage.chunk:
                curvature.assemble(*stage.chunk)
            branching = edges.branching
            matrices = branching.matrices if branching else stage.matrices
            edges.transition.pull_matrix(cost_to_go)
            for term in curvature.edge_terms:
                term.add_to(matrices, edges.children.start - 1, edges.children.stop - 1)
            if branching:
                branching.factor(curvature.risk)
                branching.siblings.add_to(stage.matrices, branching.grouped_matrices)
            stage.diagonal.mul_(self._inflation)
            cost_to_go = stage.elimination.factor()

    def _sweep_up(self) -> None:
        if self._kernels.rhs is not self.rhs_nodes:
            self._kernels.rhs.copy_(self.rhs_nodes)
        self._stages[-1].elimination.backward()
        for stage, edges in self._upwards:
            edges.transition.pull()
            if branching := edges.branching:
                branching.backward()
                branching.siblings.add_to(edges.rhs, branching.grouped_vectors)
            stage.elimination.backward()

    def _sweep_down(self, drift: Tensor | None = None) -> Tensor:
        solution = self._kernels.solution
        for stage, edges in zip(self._stages, self._edges, strict=False):
            stage.elimination.forward()
            if branching := edges.branching:
                branching.grouped_vectors.copy_(branching.siblings.spread(edges.solution))
                branching.forward()
            edges.transition.push()
            if drift is not None:
                solution[edges.children, : self._state_size] += drift[
                    edges.children.start - 1 : edges.children.stop - 1
                ]
        self._stages[-1].elimination.forward()
        if solution is not self.rhs_nodes:
            self.rhs_nodes.copy_(solution)
        return self.rhs

    def solve(self) -> Tensor:
        """The online part: the step for `rhs`, which it overwrites."""
        self._sweep_up()
        return self.finish()

    def finish(self) -> Tensor:
        """The step for the `rhs` that `costates` was last given."""
        self._root.zero_()
        return self._sweep_down()

    def costates(self) -> Tensor:
        """The multipliers of the dynamics, if `rhs` is the gradient at a stationary point.

        They are the state entries, and the root's fixed entries, of a `(num_nodes, size, batch)` tensor. The feedback
        gains keep this sweep stable where the open-loop dynamics are not.
        """
        self._sweep_up()
        return self._kernels.solution.clone(memory_format=torch.contiguous_format)

    def rollout(self, root: Tensor, drift: Tensor) -> Tensor:
        """The closed-loop response to a change of the root's fixed `z`, and to `drift` on each child's `(m, state)`."""
        self.rhs.zero_()
        self._kernels.solution.zero_()
        self._root[1:] = root
        return self._sweep_down(drift)
