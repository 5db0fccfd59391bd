"""The diagonal preconditioner: the change of variables (41), and the scaling of the constraints that follows it."""

from dataclasses import replace

import torch
from torch import Tensor

from torchspock.cones import CurvedCone
from torchspock.model.standard_form import RiskRows, Rows
from torchspock.solver.rows import Block
from torchspock.solver.system import System

# The rows of a set that has shrunk to a point must still hold its variables.
_LEAST_RISK_WEIGHT = 0.02


class Preconditioner:
    def __init__(self, system: System) -> None:
        form = system.form
        topology = system.topology
        self.scales = _scales(system)
        """The diagonals of `S` at the nonleaf nodes and at the leaves, `(2, width, batch|1)`."""
        is_leaf = torch.arange(topology.num_nodes, device=form.root.device) >= topology.num_nonleaf
        self.by_node = self.scales.index_select(0, is_leaf.long())
        """Each node's `S`, `(num_nodes, width, batch|1)`."""

        weights: list[tuple[Block, Tensor]] = []
        for rows, block in zip(form.rows, system.rows.constraints, strict=True):
            nodes = slice(rows.nodes.start, rows.nodes.stop)
            weight = 1 / self._row_norms(rows, is_leaf[nodes]).clamp_min(1)  # 1 / a, for each block of rows
            for mask in (rows.active, None if form.live is None else form.live[nodes, None]):
                weight = weight if mask is None else weight * mask
            weights.append((block, weight))

        self.risk_sets = []
        """The form's risk sets, with each row times its weight."""
        for risk_set, blocks in zip(form.risk_sets, system.rows.risks, strict=True):
            scaled = []
            for part, risk_block in zip(risk_set.rows, blocks, strict=True):
                weight = _risk_row_weights(part, risk_set.shift)
                weights.append((risk_block, weight))
                scaled.append(replace(part, matrix=part.matrix * weight.unsqueeze(2), offset=part.offset * weight))
            self.risk_sets.append(replace(risk_set, rows=tuple(scaled)))

        batch = max((weight.shape[2] for _, weight in weights), default=1)
        self.row_weights = form.root.new_empty(system.rows.length, batch)
        """What each of the system's rows is multiplied by, `(length, batch|1)`: 0 for one that is ignored."""
        for owner, weight in weights:
            owner.view(self.row_weights).copy_(weight)

    def _row_norms(self, rows: Rows, is_leaf: Tensor) -> Tensor:
        """Give the norm of `Gamma / S` at each of the rows' nodes, `(count, 1, batch|1)`."""
        table = rows.matrix.table
        index = rows.matrix.index
        scaled = table / self.scales[:, None, None, : table.shape[2]]
        norms = torch.linalg.matrix_norm(scaled, 2, dim=(2, 3))
        inner, leaf = norms if index is None else norms.index_select(1, index)
        return torch.where(is_leaf[:, None], leaf, inner)[:, None]


def _scales(system: System) -> Tensor:
    form = system.form
    topology = system.topology
    batch = max((cost.hessian.table.shape[3] for cost in form.costs), default=1)
    diagonals = form.root.new_zeros(2, form.num_states + form.num_inputs, batch)
    for cost in form.costs:
        largest = cost.hessian.table.diagonal(dim1=1, dim2=2).amax(0).T
        if cost.on_edges or cost.nodes.start < topology.num_nonleaf:
            diagonals[0, : len(largest)] += largest
        if not cost.on_edges and cost.nodes.stop > topology.num_nonleaf:
            diagonals[1, : len(largest)] += largest
    scales = diagonals.clamp_min(1).sqrt()  # (41b) to (41d)
    scales[0] *= torch.bincount(topology.edge_parents).max().to(scales.dtype).sqrt()  # (41a)
    # The factors of Algorithm 1 depend on the scales, so the batch shares them only if it shares these.
    return scales[..., :1] if batch > 1 and (scales == scales[..., :1]).all() else scales


def _risk_row_weights(rows: RiskRows, shift: Tensor) -> Tensor:
    """Give weights, `(units|1, rows, batch|1)`, that put a risk's rows in units of probability, as the paper's are.

    The standard form's `w` are magnified where a set is small, which suits Newton steps and slows these.
    """
    largest = rows.matrix.abs().amax(2)
    if isinstance(rows.cone, CurvedCone):
        by_cone = largest.unflatten(1, (-1, rows.cone.size))
        largest = by_cone.amax(2, keepdim=True).expand_as(by_cone).flatten(1, 2)
    weights = (shift.abs().amax((1, 2)).unsqueeze(1) / largest).nan_to_num(1).clamp(_LEAST_RISK_WEIGHT, 1)
    return weights if rows.active is None else weights * rows.active
