"""Both back ends against a dense solve of the same KKT system."""

import pytest
import torch

import torchspock as ts
from tests.linalg.dense_kkt import DenseKKT
from tests.model_cases import IRREGULAR, conic_avar, gram, lowered, randn
from torchspock.cones import CurvedCone, Nonnegative, SecondOrder
from torchspock.linalg.condensed.levels import Shape
from torchspock.linalg.condensed.subtrees import Condensed
from torchspock.linalg.curvature import CostCurvature, Curvature, RiskCurvature, RowCurvature
from torchspock.linalg.layout import Layout
from torchspock.linalg.node_operator import NodeOperator
from torchspock.linalg.riccati import recursion as riccati
from torchspock.linalg.topology import Topology
from torchspock.model.standard_form import Cost, NodeMatrix, RiskRows, RiskSet, StandardForm

NX, NU = 2, 2
# A chain before, between and after stages that branch, of which one is regular and one is not.
CHAINED = ts.ScenarioTree([-1, 0, 1, 1, 2, 3, 4, 4, 4, 5, 6, 7, 8, 9], [1, 1, 0.3, 0.7, 1, 1, 0.2, 0.5, 0.3] + [1] * 5)
MERGED = {"unmerged": 1, "in pairs": 2, "whole": 100}
CASES = {
    "shared": {"tree": IRREGULAR, "batch": 3, "own": 1},
    "per sample": {"tree": IRREGULAR, "batch": 3, "own": 3, "leaf_inputs": True},
    "pinned": {"tree": CHAINED, "batch": 2, "own": 2, "pinned": 1},
    "alone": {"tree": CHAINED, "batch": 1, "own": 1, "leaf_inputs": True},
    "risk held": {"tree": IRREGULAR, "batch": 2, "own": 1, "holds_risk": True},
}


def positive(*shape):
    return 0.5 + torch.rand(shape, dtype=torch.float64)


def definite(*shape, batch):
    return gram(batch, *shape).movedim(0, -1).contiguous()


def cone_weights(cone, count, rows, batch):
    if isinstance(cone, CurvedCone):
        return definite(count, rows // cone.size, cone.size, batch=batch)
    return positive(count, rows, batch)


def balanced_set(tree, own, variables, cones):
    stages = tree.stages
    children = torch.isin(stages, stages[1:][tree.conditional[1:] < 1]).nonzero()
    units = len(children)
    rows = tuple(RiskRows(c, randn(units, c.size, variables, own), randn(units, c.size, own)) for c in cones)
    return (RiskSet(children, randn(units, 1, variables, own), rows, randn(1, variables, 1), balanced=True),)


def conic_sets(tree, own):
    problem = ts.Problem(tree, A=[[1]], B=[[1]], risk=conic_avar(torch.linspace(0.3, 0.8, own)))
    return lowered(problem, [0]).form.risk_sets


RISKS = {
    "none": lambda tree, own: (),
    "scalar": lambda tree, own: balanced_set(tree, own, 1, [Nonnegative(2)]),
    "two variables": lambda tree, own: balanced_set(tree, own, 2, [Nonnegative(1), SecondOrder(3)]),
    "three variables": lambda tree, own: balanced_set(tree, own, 3, [Nonnegative(4)]),
    "conic": conic_sets,
}


class Case:
    """A random system, factorised. `own` is the batch of the data, which is 1 where the samples share them."""

    def __init__(self, backend, risk, tree, batch, own, pinned=0, leaf_inputs=False, holds_risk=False):
        self.tree, self.batch, self.own, self.holds_risk = tree, batch, own, holds_risk
        self.form = StandardForm(
            num_states=NX,
            num_inputs=NU,
            root=randn(NX + pinned, batch),
            transition=NodeMatrix(0.7 * randn(tree.num_events, NX, NX + NU, own), tree.events[1:]),
            drift=None,
            costs=(Cost(range(1, tree.num_nodes), True, NodeMatrix(definite(1, NX, batch=1))),),
            rows=(),
            conditional=tree.conditional[:, None],
            risk_sets=RISKS[risk](tree, own),
            leaf_inputs=leaf_inputs,
        )
        self.topology = Topology(tree.parents, tree.stage_offsets, torch.device("cpu"))
        self.layout = Layout(self.form, self.topology)
        self.stages_in_a_level = MERGED.get(backend)
        if self.stages_in_a_level:
            cuts = (*range(0, tree.horizon, self.stages_in_a_level), tree.horizon)
            self.backend = Condensed(self.form, self.layout, Shape.of(self.form, self.topology), cuts)
        else:
            self.backend = riccati.Riccati(self.form, self.topology, self.layout)
        self.factor()

    def factor(self):
        curvature = self.curvature()
        self.backend.bind_factor(curvature)()
        self.dense = [DenseKKT(self.form, self.topology, self.layout, curvature, k) for k in range(self.batch)]

    def curvature(self):
        tree, batch, own, size = self.tree, self.batch, self.own, self.layout.size
        nonleaf, edges = range(tree.num_nonleaf), range(1, tree.num_nodes)

        def cost(nodes, width):
            hessian = NodeOperator(NodeMatrix(definite(1, width, batch=own)))
            # Holding the risk variables holds `m`, so the solver gives no slopes then, and the recursion relies on it.
            slope = None if self.holds_risk else randn(len(nodes), width, batch)
            return CostCurvature(nodes, hessian, positive(len(nodes), 1, batch), slope)

        def rows(nodes, cone, entries):
            matrix = randn(entries, cone.size, size, own)
            matrix[:, :, 0] = 0
            return RowCurvature(
                nodes, NodeOperator(NodeMatrix(matrix)), cone_weights(cone, len(nodes), cone.size, batch)
            )

        diagonal = positive(tree.num_nodes, size, batch)
        diagonal[:, 0] = 0
        terms = [cost(nonleaf, NX + NU), cost(range(tree.num_nonleaf, tree.num_nodes), NX)]
        terms += [rows(edges, Nonnegative(2), 1), rows(nonleaf, SecondOrder(3), len(nonleaf))]
        risk = []
        for risk_set in self.form.risk_sets:
            units = len(risk_set.children)
            weights = [cone_weights(block.cone, units, block.offset.shape[1], batch) for block in risk_set.rows]
            risk.append(RiskCurvature(weights, positive(units, 1, batch)))
        return Curvature(diagonal, terms, [cost(edges, NX + NU)], None if self.holds_risk else risk)

    def random_rhs(self):
        rhs = randn(self.layout.length, self.batch)
        if not self.form.leaf_inputs:
            self.layout.nodes(rhs)[self.tree.num_nonleaf :, 1 + NX :] = 0
        return rhs

    def dense_steps(self, rhs):
        return torch.stack([dense.solve(column)[0] for dense, column in zip(self.dense, rhs.T, strict=True)], 1)


@pytest.fixture(params=["blocked", "interleaved", *MERGED])
def backend(request, monkeypatch):
    monkeypatch.setattr(riccati, "prefers_interleaved", lambda size, batch: request.param == "interleaved")
    return request.param


@pytest.fixture(params=[(risk, name) for risk in RISKS for name in CASES], ids="-".join)
def case(request, backend):
    torch.manual_seed(0)
    risk, name = request.param
    return Case(backend, risk, **CASES[name])


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-9)


def test_solve_gives_the_dense_step_for_each_rhs_and_each_factorisation(case):
    for _ in range(2):
        for _ in range(2):
            rhs = case.random_rhs()
            assert_close(case.backend.solve(rhs), case.dense_steps(rhs))
        case.factor()


def test_stages_may_be_assembled_a_few_at_a_time(backend, monkeypatch):
    monkeypatch.setattr(riccati, "_CHUNK_ENTRIES", 1)
    torch.manual_seed(0)
    case = Case(backend, "scalar", CHAINED, batch=2, own=1)
    rhs = case.random_rhs()
    assert_close(case.backend.solve(rhs), case.dense_steps(rhs))


def test_costates_are_the_multipliers_at_a_stationary_point(case):
    fixed, edges = 1 + len(case.form.root), case.tree.num_nodes - 1
    multipliers = randn(len(case.dense[0].C), case.batch)
    gradient = torch.stack([dense.C.T @ multipliers[:, k] for k, dense in enumerate(case.dense)], 1)
    costates = case.backend.costates(gradient)
    assert_close(costates[0, :fixed], multipliers[:fixed])
    assert_close(costates[1:, : 1 + NX].flatten(0, 1), multipliers[fixed : fixed + edges * (1 + NX)])


def test_costates_give_the_multipliers_of_the_root_for_any_rhs(case):
    rhs, fixed = case.random_rhs(), 1 + len(case.form.root)
    expected = torch.stack([dense.solve(rhs[:, k])[1][:fixed] for k, dense in enumerate(case.dense)], 1)
    assert_close(case.backend.costates(rhs)[0, :fixed], expected)


def test_rollout_answers_the_root_and_each_drift_without_foreseeing_it(case):
    root, stages = case.form.root, case.tree.stages
    drift, zero = randn(len(stages) - 1, 1 + NX, case.batch), torch.zeros(case.layout.length, dtype=torch.float64)
    # The stage from which each entry may respond. Risk variables act on their children, from the parent's stage.
    entry_stages = torch.zeros(case.layout.length, 1, dtype=torch.long)
    case.layout.nodes(entry_stages)[:] = stages[:, None, None]
    for risk_set, entries in zip(case.form.risk_sets, case.layout.risk_variables(entry_stages), strict=True):
        entries[:] = stages[risk_set.children[:, :1], None] - 1
    is_decision = torch.ones(case.layout.length, 1, dtype=torch.bool)
    case.layout.nodes(is_decision)[:, : 1 + NX] = False
    is_decision = is_decision[:, 0]
    is_decision[1 + NX : 1 + len(root)] = False
    case.backend.solve(case.random_rhs())  # what it leaves in the buffers must not matter
    found = case.backend.rollout(root, drift)
    for k, dense in enumerate(case.dense):
        start = torch.cat([zero[:1], root[:, k]])
        expected, _ = dense.solve(zero, start)
        for stage in range(1, case.tree.horizon + 1):
            targets = torch.cat([0 * start, (drift[..., k] * (stages[1:, None] == stage)).flatten()])
            # Merged stages answer a drift from the next level on.
            merged = case.stages_in_a_level or 1
            answer = -(-stage // merged) * merged if case.stages_in_a_level else stage
            answer += case.stages_in_a_level is not None and answer >= case.tree.horizon
            expected += dense.solve(zero, targets, held=is_decision & (entry_stages[:, 0] < answer))[0]
        assert_close(found[:, k], expected)
