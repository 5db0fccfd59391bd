"""The projection on the set `S_2` of (23): the kernel of each node's equations `E'y = tau + s` and `F'y = 0`.

The first equation makes each outcome the sum of its node's `n` epigraph variables, and is eliminated in closed form.
What is left is a projection on `shift' outcomes + matrix' y = 0`, in which an outcome weighs `(n + 1) / n`. The
multipliers of that equation are the standard form's risk variables `w`.
"""

import torch
from torch import Tensor

from torchspock.linalg.node_operator import add_product, product
from torchspock.linalg.topology import Topology
from torchspock.model.standard_form import RiskSet, StandardForm
from torchspock.solver.first_order.paper.variables import Primal, Variables, side_by_side


def _generalised_inverse(gram: Tensor) -> Tensor:
    """Give a generalised inverse of the semidefinite `gram`, `(count, size, size, batch)`.

    Scaling to a unit diagonal keeps units out of the rank.
    """
    gram = gram.movedim(3, 1)
    scales = gram.diagonal(dim1=2, dim2=3).rsqrt().nan_to_num(0, 0, 0)
    scales = scales.unsqueeze(2) * scales.unsqueeze(3)
    return (torch.linalg.pinv((gram * scales).nan_to_num(0, 0, 0), hermitian=True) * scales).movedim(1, 3).contiguous()


def _gram(matrix: Tensor) -> Tensor:
    return torch.einsum("urvb,urwb->uvwb", matrix, matrix)


class _RiskKernel:
    """One risk set. A unit's system has the size of its own variables, so a balanced set is linear in the children."""

    def __init__(self, risk_set: RiskSet, span: slice, compliance: Tensor, form: StandardForm, tree: Topology) -> None:
        self._span = span
        self._shape = risk_set.children.shape
        self._shift = risk_set.shift
        self.edges = risk_set.children.flatten() - 1
        self._matrix = side_by_side(
            [rows.matrix for rows in risk_set.rows], max(len(rows.matrix) for rows in risk_set.rows)
        )
        gram = _gram(self._shift * compliance[risk_set.children - 1, None].sqrt()) + _gram(self._matrix)
        self._inverse = _generalised_inverse(gram)
        self._parents = tree.parents[risk_set.children[:, 0]] if risk_set.balanced else None
        if self._parents is not None:
            is_singular = (gram * self._inverse).sum((1, 2)) < gram.shape[1] - 0.5  # this trace is the rank
            if (is_singular if form.live is None else is_singular & form.live[self.edges + 1]).any():
                raise ValueError(
                    "the paper's operator cannot take this risk: the rows of its balanced set leave a child's "
                    "variables free in some direction"
                )
            # A child that is not live has a zero inverse, and so no part in its siblings' balance.
            sums = gram.new_zeros(tree.num_nonleaf, *gram.shape[1:]).index_add_(0, self._parents, self._inverse)
            self._family_inverse = _generalised_inverse(sums)

    def _own(self, y: Tensor) -> Tensor:
        return y[self._span].view(self._shape[0], -1, y.shape[1])

    def multipliers(self, outcomes: Tensor, y: Tensor) -> Tensor:
        """Give the multipliers `w` of the kernel's second equation, `(units, variables, batch)`."""
        defect = product(self._matrix.transpose(1, 2), self._own(y))
        add_product(defect, self._shift.transpose(1, 2), outcomes.index_select(0, self.edges).view(*self._shape, -1))
        w = product(self._inverse, defect)
        if self._parents is not None:
            # The rows `sum(w) = 0` let siblings keep a common defect: the one at which their multipliers sum to zero.
            sums = w.new_zeros(len(self._family_inverse), *w.shape[1:]).index_add_(0, self._parents, w)
            add_product(w, self._inverse, product(self._family_inverse, sums).index_select(0, self._parents), -1.0)
        return w

    def shifts(self, w: Tensor) -> Tensor:
        """Give `shift w`, `(len(edges), batch)`."""
        return product(self._shift, w).flatten(0, 1)

    def correct(self, y: Tensor, w: Tensor) -> None:
        add_product(self._own(y), self._matrix, w, -1.0)


class KernelProjection:
    def __init__(self, form: StandardForm, topology: Topology, variables: Variables, risk_sets: list[RiskSet]) -> None:
        self._variables = variables
        counts = variables.counts[1:]
        self._compliance = counts / (counts + 1)
        self._kernels = [
            _RiskKernel(risk_set, span, self._compliance, form, topology)
            for risk_set, span in zip(risk_sets, variables.risk_spans, strict=True)
        ]

    def _solve(self, primal: Primal) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Give the epigraphs' totals, the outcomes that meet the first equation, and the second's multipliers."""
        totals = self._variables.totals(primal.epigraphs)
        outcomes = torch.lerp(totals[1:], primal.y[: len(totals) - 1], self._compliance)
        return totals, outcomes, [kernel.multipliers(outcomes, primal.y) for kernel in self._kernels]

    def __call__(self, primal: Primal) -> None:
        """Project the epigraph variables and `y`, in place. The root's are in no equation."""
        totals, outcomes, multipliers = self._solve(primal)
        for kernel, w in zip(self._kernels, multipliers, strict=True):
            kernel.correct(primal.y, w)
        outcomes.addcmul_(self._compliance, self.shifts(multipliers, outcomes), value=-1)
        primal.y[: len(outcomes)] = outcomes
        primal.epigraphs.add_(self._variables.shares(torch.cat([totals[:1], outcomes]).sub_(totals)))

    def multipliers(self, primal: Primal) -> list[Tensor]:
        """Give each risk set's `w`, `(units, variables, batch)`, for the kernel's normal that is nearest `primal`."""
        return self._solve(primal)[2]

    def shifts(self, multipliers: list[Tensor], like: Tensor) -> Tensor:
        """Give `shift w` for all nodes but the root, in the shape of `like`, `(num_nodes - 1, batch)`."""
        shifts = torch.zeros_like(like)
        for kernel, w in zip(self._kernels, multipliers, strict=True):
            shifts.index_copy_(0, kernel.edges, kernel.shifts(w))
        return shifts
