"""The maximisation over the children's probabilities at a stage that branches.

Each edge arrives with a block on `(dm[child], dz[parent])` and leaves with one on `(dm[parent], dz[parent])`. Its first
row is `(-C, g)`: the child's cost-to-go is concave in `dm` with curvature `C`, and has the slope `g` along `dz`. The
risk variables answer the parent's block with `dw = response @ block + offset`.

Weights span twenty decades near a solution. So responses are centred before they are squared, and the curvature in
`dm` is summed from squares: the shorter formulas cancel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchspock.cones import CurvedCone
from torchspock.linalg.curvature import RiskCurvature, weigh
from torchspock.linalg.derived import Derived
from torchspock.linalg.node_operator import matrix_product
from torchspock.linalg.operations import Operation
from torchspock.linalg.topology import Siblings
from torchspock.model.standard_form import RiskSet


def _cut(tensor: Tensor, units: slice) -> Tensor:
    return tensor if tensor.shape[0] == 1 else tensor[units]


@dataclass
class StageUnits:
    """The units of one risk set that lie in one stage."""

    number: int
    risk_set: RiskSet
    units: slice
    first_child: int
    variables: Tensor
    """`(units, variables, batch)`: the right-hand side on the way up, and the solution on the way down."""

    @property
    def is_scalar(self) -> bool:
        rows = self.risk_set.rows
        is_linear = len(rows) == 1 and not isinstance(rows[0].cone, CurvedCone)
        return self.risk_set.balanced and is_linear and self.variables.shape[1] == 1


class Branching(ABC):
    """`matrices`, `(edges, size, size, batch)`, and `vectors`, `(edges, size, batch)`, are changed in place."""

    def __init__(self, siblings: Siblings, matrices: Tensor, vectors: Tensor) -> None:
        self.siblings = siblings
        self.matrices = matrices
        self.vectors = vectors
        self.grouped_matrices = siblings.group(matrices)
        self.grouped_vectors = siblings.group(vectors)

    def bind_factor(self, risk: list[RiskCurvature] | None) -> Operation:
        return partial(self.factor, risk)

    @abstractmethod
    def factor(self, risk: list[RiskCurvature] | None) -> None: ...

    @abstractmethod
    def backward(self) -> None: ...

    @abstractmethod
    def forward(self) -> None: ...


class ScalarBranching(Branching):
    """One balanced variable for each child, as AVaR has."""

    def __init__(
        self, siblings: Siblings, matrices: Tensor, vectors: Tensor, conditional: Tensor, stage: StageUnits
    ) -> None:
        super().__init__(siblings, matrices, vectors)
        self._number = stage.number
        self._units = stage.units
        (rows,) = stage.risk_set.rows
        shape = (len(vectors), -1, -1)
        self._conditional = siblings.group(conditional.unsqueeze(1))
        self._shift = siblings.group(_cut(stage.risk_set.shift, stage.units)[:, 0].expand(shape))
        self._slope = _cut(rows.matrix, stage.units)[:, :, 0]
        self._offset = _cut(rows.offset, stage.units)
        self._variables = siblings.group(stage.variables)
        self._mass = self.grouped_vectors[:, :, :1]
        self._first_row = self.grouped_matrices[:, :, 0]
        self._first_column = self.grouped_matrices[:, :, :, 0]
        self._corner = self._first_row[:, :, :1]
        self._is_held = True

    def factor(self, risk: list[RiskCurvature] | None) -> None:
        self._is_held = risk is None
        if risk is None:
            return
        slope = self._slope
        offset = self._offset
        group = self.siblings.group
        total = self.siblings.total
        weights = risk[self._number].weights[0][self._units]
        damping = risk[self._number].damping[self._units]
        weighted = weights * slope
        stiffness = (weighted * slope).sum(1, keepdim=True).add_(damping)
        cross = group((weighted * offset).sum(1, keepdim=True))

        self._corner.clamp_max_(0)
        drive = self._shift * self._first_row
        mass_drive = drive[:, :, :1]
        self._compliance = torch.addcmul(group(stiffness), self._shift, mass_drive, value=-1).reciprocal_()
        self._share = self._compliance / total(self._compliance)
        mass_drive.mul_(self._conditional).sub_(cross)
        drive -= total(self._share * drive)
        self._response = drive * self._compliance

        mass_response = self._response[:, :, :1]
        passed = torch.addcmul(self._conditional, self._shift, mass_response)
        coupling = passed * self._first_row
        flat_response = mass_response.flatten(0, 1)
        moved = torch.addcmul(offset, slope, flat_response).square_().mul_(weights).sum(1, keepdim=True)
        coupling[:, :, :1].mul_(passed).sub_(group(moved.addcmul_(damping, flat_response.square())))
        self.grouped_matrices.addcmul_(drive.unsqueeze(3), self._response.unsqueeze(2))
        self._first_row.copy_(coupling)
        self._first_column.copy_(coupling)

    def backward(self) -> None:
        if self._is_held:
            self._variables.zero_()
            self._mass.mul_(self._conditional)
            return
        pull = self._variables.addcmul_(self._shift, self._mass)
        pull -= self.siblings.total(self._share * pull)
        self._mass.mul_(self._conditional)
        self.grouped_vectors.addcmul_(self._response, pull)
        pull.mul_(self._compliance)

    def forward(self) -> None:
        if not self._is_held:
            moved = self._variables
            torch.sub((self._response * self.grouped_vectors).sum(2, keepdim=True), moved, out=moved)
            # A large compliance magnifies rounding, which must not unbalance the probabilities.
            moved.addcmul_(self._share, self.siblings.total(moved), value=-1)
        self._mass.mul_(self._conditional).addcmul_(self._shift, self._variables)


class _Factor:
    """Solves with positive definite matrices, `(count, size, size, batch)`."""

    def __init__(self, matrices: Tensor) -> None:
        size = matrices.shape[1]
        matrices.diagonal(dim1=1, dim2=2).mul_(1 + 8 * size * torch.finfo(matrices.dtype).eps)
        self._root = None if size == 2 else torch.linalg.cholesky_ex(matrices.movedim(3, 1)).L
        if self._root is None:
            self._first = matrices[:, :1, :1]
            self._ratio = matrices[:, 1:, :1] / self._first
            self._second = torch.addcmul(matrices[:, 1:, 1:], self._ratio, matrices[:, 1:, :1], value=-1)

    def solve(self, rhs: Tensor) -> Tensor:
        if self._root is not None:
            half = torch.linalg.solve_triangular(self._root, rhs.movedim(3, 1), upper=False)
            return torch.linalg.solve_triangular(self._root.mT, half, upper=True).movedim(1, 3)
        top, bottom = rhs.split(1, 1)
        second = torch.addcmul(bottom, self._ratio, top, value=-1).div_(self._second)
        return torch.cat([torch.addcmul(top / self._first, self._ratio, second, value=-1), second], 1)


class _Units:
    """The dense elimination of each unit's variables, and the balance between the units of a parent."""

    def __init__(self, stage: StageUnits, siblings: Siblings, conditional: Tensor, derived: Derived) -> None:
        risk_set = stage.risk_set
        self.number = stage.number
        self._units = stage.units
        self._siblings = siblings
        self._is_balanced = risk_set.balanced
        self._children = risk_set.children[stage.units] - stage.first_child
        self._edges = self._children.flatten()
        self._first_edges = self._children[:, 0]
        self._conditional = derived(Tensor.__getitem__, conditional, self._children).unsqueeze(2)
        self._shift = _cut(risk_set.shift, stage.units)
        self._rows = [
            (_cut(rows.matrix, stage.units), _cut(rows.offset, stage.units).unsqueeze(2)) for rows in risk_set.rows
        ]
        self.variables = stage.variables.unsqueeze(2)

    def _balance(self, moves: Tensor) -> Tensor:
        """Give the common pull that brings the sum of the siblings' `moves` to zero."""
        pull = self._total.solve(self._siblings.sum(self._siblings.group(moves)))
        return pull.index_select(0, self._siblings.parents)

    def _respond(self, drive: Tensor) -> tuple[Tensor, Tensor]:
        """Give the centred drive, and the response to it."""
        response = self._factor.solve(drive)
        for _ in range(2 if self._is_balanced else 0):
            drive = drive - self._balance(response)
            response = self._factor.solve(drive)
        return drive, response

    def factor(self, risk: RiskCurvature, first_rows: Tensor, matrices: Tensor, passed: Tensor, corner: Tensor) -> None:
        """Add to the edges' `matrices`, to the share of `dm` that is `passed` on, and to its curvature `corner`."""
        weights = [block[self._units] for block in risk.weights]
        damping = risk.damping[self._units].unsqueeze(1)
        rows = first_rows[self._children]
        concavity = rows[:, :, :1]
        shift_t = self._shift.transpose(1, 2)
        stiffness = -matrix_product(shift_t, concavity * self._shift)
        stiffness.diagonal(dim1=1, dim2=2).add_(damping[:, 0].mT)
        concavity.mul_(self._conditional)
        drive = matrix_product(shift_t, rows)
        for (matrix, offset), weight in zip(self._rows, weights, strict=True):
            weighted = weigh(weight, matrix).transpose(1, 2)
            stiffness += matrix_product(weighted, matrix)
            drive[:, :, :1] -= matrix_product(weighted, offset)
        self._factor = _Factor(stiffness)
        if self._is_balanced:
            identity = torch.eye(stiffness.shape[1], dtype=drive.dtype, device=drive.device)[:, :, None]
            compliance = self._factor.solve(identity.expand_as(stiffness))
            self._total = _Factor(self._siblings.sum(self._siblings.group(compliance)))
        drive, self._response = self._respond(drive)

        mass_response = self._response[:, :, :1]
        passed.index_add_(0, self._edges, matrix_product(self._shift, mass_response).flatten(0, 1))
        moved = (damping * mass_response.square()).sum(1)
        for (matrix, offset), weight in zip(self._rows, weights, strict=True):
            change = offset + matrix_product(matrix, mass_response)
            moved += (change * weigh(weight, change)).sum(1).clamp_min_(0)
        corner.index_add_(0, self._first_edges, moved)
        outer = matrix_product(drive.transpose(1, 2), self._response)
        matrices.index_add_(0, self._first_edges, outer + outer.transpose(1, 2), alpha=0.5)

    def backward(self, masses: Tensor, vectors: Tensor) -> None:
        pull = self.variables + matrix_product(self._shift.transpose(1, 2), masses[self._children])
        pull, offset = self._respond(pull)
        vectors.index_add_(0, self._first_edges, (self._response * pull).sum(1))
        self.variables.copy_(offset)

    def forward(self, vectors: Tensor, masses: Tensor) -> None:
        moved = (self._response * vectors[self._first_edges].unsqueeze(1)).sum(2, keepdim=True) - self.variables
        if self._is_balanced:
            moved = moved - self._factor.solve(self._balance(moved))
        self.variables.copy_(moved)
        masses.index_add_(0, self._edges, matrix_product(self._shift, moved).flatten(0, 1))


class GeneralBranching(Branching):
    """Any risk sets. With none, the children keep their nominal shares."""

    def __init__(
        self,
        siblings: Siblings,
        matrices: Tensor,
        vectors: Tensor,
        conditional: Tensor,
        stages: list[StageUnits],
        derived: Derived,
    ) -> None:
        super().__init__(siblings, matrices, vectors)
        self._conditional = conditional.unsqueeze(1)
        self._all_units = [_Units(stage, siblings, conditional, derived) for stage in stages]
        self._free_units: list[_Units] = []
        self._mass = vectors[:, :1]

    def factor(self, risk: list[RiskCurvature] | None) -> None:
        self._free_units = self._all_units if risk else []
        first_rows = self.matrices[:, 0].clone()
        first_rows[:, :1].clamp_max_(0)
        passed = self._conditional.expand_as(self._mass).clone()
        corner = torch.zeros_like(self._mass)
        for units in self._free_units:
            assert risk is not None
            units.factor(risk[units.number], first_rows, self.matrices, passed, corner)
        first_rows *= passed
        first_rows[:, :1].mul_(passed).sub_(corner)
        self.matrices[:, 0] = self.matrices[:, :, 0] = first_rows

    def backward(self) -> None:
        masses = self._mass.clone()
        self._mass.mul_(self._conditional)
        for units in self._all_units:
            if self._free_units:
                units.backward(masses, self.vectors)
            else:
                units.variables.zero_()

    def forward(self) -> None:
        masses = self._mass * self._conditional
        for units in self._free_units:
            units.forward(self.vectors, masses)
        self._mass.copy_(masses)
