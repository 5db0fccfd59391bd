"""The elimination of inputs and risk variables together, whose matrix is indefinite."""

import torch
from torch import Tensor


class PivotedElimination:
    """As `blocked.CholeskyElimination`, by LU factors. `matrices` is `(blocks, size, size)`, with the border first.

    `is_input`, `(size - border,)`, marks the variables that stay free while `holds_risk` is set.
    """

    def __init__(self, matrices: Tensor, rhs: Tensor, solution: Tensor, border: int, is_input: Tensor) -> None:
        self.holds_risk = False
        self._gain: Tensor | None = None
        sizes = [border, matrices.shape[1] - border]
        self._state_block = matrices[:, :border, :border]
        self._rows = matrices[:, border:]
        self._coupling = self._rows[:, :, :border].mT
        self._diagonal = matrices.diagonal(dim1=1, dim2=2)[:, border:, None]
        self._is_free = is_input.unsqueeze(1)
        self._is_held = ~is_input
        self._least = torch.finfo(matrices.dtype).tiny ** 0.8
        self._scaled = torch.empty_like(self._rows, memory_format=torch.contiguous_format)
        self._scaled_coupling, self._scaled_block = self._scaled.split_with_sizes(sizes, 2)
        self._scaled_diagonal = self._scaled_block.diagonal(dim1=1, dim2=2)
        self._rhs_states, self._rhs_own = rhs.unsqueeze(2).split_with_sizes(sizes, 1)
        self._solution = solution.unsqueeze(2)
        self._states, self._own = self._solution.split_with_sizes(sizes, 1)

    def factor_into(self, schur: Tensor | None) -> None:
        # Pivots are chosen among rows in units in which the diagonal is 1. A balance has no diagonal, and so outweighs
        # all other rows. It then holds exactly, as it must: no later step would mend it.
        self._scale = self._diagonal.abs().clamp_min_(self._least).rsqrt_()
        if self.holds_risk:
            self._scale.mul_(self._is_free)
        torch.mul(self._rows, self._scale, out=self._scaled)
        if self.holds_risk:
            self._scaled_diagonal.add_(self._is_held)
        self._factors = torch.linalg.lu_factor_ex(self._scaled_block)[:2]
        self._gain = None
        if schur is not None:
            self._gain = torch.linalg.lu_solve(*self._factors, self._scaled_coupling)
            torch.baddbmm(self._state_block, self._coupling, self._gain, alpha=-1, out=schur)

    def solve_own(self) -> None:
        """Do `backward` and `forward` together, for a border of zero."""
        self._own.copy_(torch.linalg.lu_solve(*self._factors, self._rhs_own * self._scale))
        self._states.zero_()

    def backward(self) -> None:
        own = torch.linalg.lu_solve(*self._factors, self._rhs_own * self._scale)
        torch.cat([torch.baddbmm(self._rhs_states, self._coupling, own, alpha=-1), own], 1, out=self._solution)

    def forward(self) -> None:
        if self._gain is None:
            self._own.sub_(torch.linalg.lu_solve(*self._factors, torch.bmm(self._scaled_coupling, self._states)))
        else:
            self._own.sub_(torch.bmm(self._gain, self._states))
