"""Small problems for the tests of the model, and a plain CVXPY reading of the standard form."""

import math

import cvxpy as cp
import numpy as np
import torch

from torchspock.cones import Exponential, Nonnegative, SecondOrder, Zero
from torchspock.model.binding import bind
from torchspock.model.data import per_event
from torchspock.model.lowering import lower
from torchspock.model.problem import Problem
from torchspock.model.risks import AVaR
from torchspock.model.risks.conic import ConicRisk
from torchspock.model.tree import ScenarioTree

INF, NAN = math.inf, math.nan
# Three stages, with one, two and three children to a node, and an only child in a stage that branches.
IRREGULAR = ScenarioTree(
    [-1, 0, 0, 1, 1, 1, 2, 3, 4, 4, 5, 6, 6],
    [1, 0.6, 0.4, 0.2, 0.5, 0.3, 1, 1, 0.9, 0.1, 1, 0.25, 0.75],
    events=[0, 0, 1, 0, 1, 2, 1, 2, 0, 1, 1, 0, 1],
)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def gram(*shape):
    factor = randn(*shape, shape[-1])
    return factor @ factor.mT + 0.1 * torch.eye(shape[-1])


def cart(**data):
    """A double integrator on a binary tree of 15 nodes."""
    defaults = {
        "A": [[1, 0.1], [0, 1]],
        "B": [[0], [0.1]],
        "c": per_event([[0, 0.05], [0, -0.05]]),
        "Q": np.eye(2),
        "R": [[1]],
        "Q_N": np.eye(2),
        "u_min": -1,
        "u_max": 1,
        "x_min": -5,
        "x_max": 5,
        "risk": AVaR(0.5),
    }
    return Problem(ScenarioTree.iid([0.7, 0.3], 3), **{**defaults, **data})


def lowered(problem, x0=(1, 0), u0=None, dtype=torch.float64):
    return lower(bind(problem, x0, u0), dtype)


def conic_avar(level):
    """AVaR, with the rows of the simplex spelt out. `level` may be a batch."""

    def build(p):
        identity, ones = torch.eye(len(p), dtype=p.dtype, device=p.device), p.new_ones(1, len(p))
        scaled = torch.as_tensor(level, dtype=p.dtype, device=p.device)[..., None, None] * identity
        E = torch.cat([scaled, torch.cat([-identity, ones]).expand(*scaled.shape[:-2], -1, -1)], -2)
        return E, None, torch.cat([p, 0 * p, p.new_ones(1)]), [Nonnegative(len(p)), Nonnegative(len(p)), Zero(1)]

    return ConicRisk(build)


def pick(values, entry, sample=0):
    """One entry and one sample of a tensor whose first and last axes may be shared."""
    return values[entry if len(values) > 1 else 0, ..., sample if values.shape[-1] > 1 else 0].detach().numpy()


def matrix_at(matrix, entry, sample=0):
    return pick(matrix.table, entry if matrix.index is None else matrix.index[entry], sample)


def membership(rows, entry, vector, sample=0):
    """The CVXPY constraints that put `vector` in the active cones of `rows`."""
    count = vector.shape[0]
    active = np.broadcast_to(True if rows.active is None else pick(rows.active, entry, sample), count)
    if isinstance(rows.cone, Zero | Nonnegative):
        assert rows.cone.size == count
        chosen = np.flatnonzero(active)
        return [vector[k] == 0 if isinstance(rows.cone, Zero) else vector[k] >= 0 for k in chosen]
    starts = [k for k in range(0, count, rows.cone.size) if active[k]]
    if isinstance(rows.cone, SecondOrder):
        return [cp.SOC(vector[k], vector[k + 1 : k + rows.cone.size]) for k in starts]
    assert isinstance(rows.cone, Exponential)
    return [cp.ExpCone(vector[k], vector[k + 1], vector[k + 2]) for k in starts]


def minimise_form(tree, result, u=None, sample=0):
    """The least expected cost of a lowered problem and its inputs, which `u` may fix."""
    form = result.form
    z = cp.Variable((tree.num_nodes, form.num_states + form.num_inputs))
    parents, mass = tree.parents.tolist(), [1.0]
    constraints = [z[0, : len(form.root)] == form.root[:, sample].numpy()]
    for j in range(1, tree.num_nodes):
        mass.append(mass[parents[j]] * pick(form.conditional, j, sample))
        drift = 0 if form.drift is None else pick(form.drift, j - 1, sample)
        constraints.append(z[j, : form.num_states] == matrix_at(form.transition, j - 1, sample) @ z[parents[j]] + drift)
    objective = 0
    for cost in form.costs:
        for k, j in enumerate(cost.nodes):
            hessian = matrix_at(cost.hessian, k, sample)
            np.testing.assert_allclose(hessian, hessian.T)
            point = z[parents[j] if cost.on_edges else j, : len(hessian)]
            offset = point if cost.reference is None else point - pick(cost.reference, k, sample)
            objective += mass[j] * cp.quad_form(offset, cp.psd_wrap(hessian))
            objective += 0 if cost.linear is None else mass[j] * pick(cost.linear, k, sample) @ point
    for rows in form.rows:
        for k, i in enumerate(rows.nodes):
            matrix = matrix_at(rows.matrix, k, sample)
            vector = matrix @ z[i, : matrix.shape[1]] + pick(rows.offset, k, sample)
            constraints += membership(rows, k, vector, sample)
    inputs = z[: tree.num_nonleaf, result.input_columns]
    program = cp.Problem(cp.Minimize(objective), constraints + ([] if u is None else [inputs == u.numpy()]))
    return program.solve(cp.CLARABEL), inputs.value


def one_stage(risk, p):
    """The standard form of one node, whose children have the probabilities `p`."""
    tree = ScenarioTree.from_branching([len(p)])
    return lowered(Problem(tree, A=[[1]], B=[[1]], probabilities=per_event(p), risk=risk), [0]).form


def maximise_form(form, outcomes, sample=0):
    """The largest expectation of `outcomes` over the risk set of a form with one stage."""
    p = form.conditional[1:, 0].numpy()
    (risk_set,) = form.risk_sets
    w = cp.Variable((len(risk_set.children), risk_set.shift.shape[2]))
    constraints = [cp.sum(w[p > 0], axis=0) == 0] if risk_set.balanced else []
    objective = p @ outcomes.numpy()
    for unit, children in enumerate(risk_set.children):
        objective += outcomes[children - 1].numpy() @ pick(risk_set.shift, unit, sample) @ w[unit]
        for rows in risk_set.rows:
            vector = pick(rows.matrix, unit, sample) @ w[unit] + pick(rows.offset, unit, sample)
            constraints += membership(rows, unit, vector, sample)
    return cp.Problem(cp.Maximize(objective), constraints).solve(cp.CLARABEL)
