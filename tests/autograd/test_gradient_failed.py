"""No gradient is lost without a mark on its sample."""

import copy
import pickle
from dataclasses import fields
from pathlib import Path

import pytest
import torch
from torch.func import grad, jacrev, vmap
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.checkpoint import checkpoint

import torchspock as ts
from tests.model_cases import cart, tensor
from tests.solver_cases import DOOMED, IGNORE, STARTS, leaf
from torchspock.sensitivity.attempts import Attempt

X0 = tensor(STARTS[:4])
SECOND = [False, True, False, False]


@pytest.fixture
def failing(monkeypatch):
    """The positions, in the derivative's flat batch, for which every attempt fails."""
    is_sound, positions = Attempt.is_sound, [1]

    def spoilt(attempt, **keywords):
        verdict = is_sound(attempt, **keywords)
        places = torch.arange(len(verdict)) if attempt.samples is None else attempt.samples
        return verdict & ~torch.isin(places, torch.tensor(positions, dtype=torch.int64))

    monkeypatch.setattr(Attempt, "is_sound", spoilt)
    return positions


def solved(x0, settings=IGNORE):
    return ts.solve(cart(), x0, settings=settings)


def loss_and_solution(x0):
    solution = solved(x0)
    return solution.u0.sum(), solution


def plan_and_solution(x0):
    solution = solved(x0)
    return solution.x[..., -1, :], solution


def test_neither_a_good_gradient_nor_an_unsolved_sample_is_marked():
    solution = solved(leaf([STARTS[0], DOOMED]))
    loss = solution.u0[:, 0].masked_fill(solution.gradient_failed, 0).sum()
    for _ in range(2):  # the graph has saved the flags
        loss.backward(retain_graph=True)
    assert solution.gradient_failed.dtype == torch.bool and solution.gradient_failed.tolist() == [False, False]


@pytest.mark.parametrize("policy", ["raise", "warn", "ignore"])
def test_the_backward_pass_marks_the_sample_under_every_policy(policy, failing):
    solution = solved(leaf(X0.view(2, 2, 2)), ts.Settings(on_failure=policy))
    assert not solution.gradient_failed.any()
    if policy == "raise":
        with pytest.raises(ts.SolveError, match=r"sample \(0, 1\)") as caught:
            solution.u0.sum().backward()
        for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
            assert torch.equal(error.solution.gradient_failed, solution.gradient_failed)
    elif policy == "warn":
        with pytest.warns(ts.SolveWarning):
            solution.u0.sum().backward()
    else:
        solution.u0.sum().backward()
    assert solution.gradient_failed.tolist() == [[False, True], [False, False]]


def test_marks_add_up_and_belong_to_one_solve(failing):
    solution = solved(leaf(X0))
    warmed = ts.solve(cart(), leaf(X0), warm_start=solution)
    for failing[:] in ([1], [3], []):
        solution.u0.sum().backward(retain_graph=True)
    assert solution.gradient_failed.tolist() == [False, True, False, True]
    assert not warmed.gradient_failed.any()
    assert not ts.solve(cart(), X0, warm_start=solution).gradient_failed.any()


def test_views_see_a_later_mark_and_copies_keep_an_earlier_one(failing):
    views = [ts.Solution.detach, lambda s: s[:], lambda s: s.to("cpu"), lambda s: tree_map(lambda part: part, s)]
    copies = [
        lambda s: s[[0, 1, 2, 3]],
        lambda s: copy.deepcopy(s.detach()),
        lambda s: pickle.loads(pickle.dumps(s.detach())),
    ]
    solution = solved(leaf(X0))
    one, viewed, copied = solution[1], [view(solution) for view in views], [make(solution) for make in copies]
    one.u0.sum().backward()
    assert one.gradient_failed.shape == () and one.gradient_failed
    assert not any(earlier.gradient_failed.any() for earlier in copied)
    for other in viewed + [make(solution) for make in copies]:
        assert other.gradient_failed.tolist() == SECOND


@pytest.mark.parametrize("transform", [lambda f: grad(f, has_aux=True), lambda f: vmap(grad(f, has_aux=True))])
def test_grad_marks_its_auxiliary_solution(transform, failing):
    gradient, solution = transform(loss_and_solution)(X0)
    assert solution.gradient_failed.tolist() == SECOND and not gradient[1].any()


def test_a_backward_pass_through_vmap_marks_the_sample(failing):
    solution = vmap(vmap(solved))(leaf(X0.view(2, 2, 2)))
    solution.u0.sum().backward()
    assert solution.gradient_failed.flatten().tolist() == SECOND


@pytest.mark.parametrize(
    "differentiate, position",
    [
        (jacrev(plan_and_solution, has_aux=True), 5),  # 8 rows of 4 samples
        (jacrev(vmap(plan_and_solution), has_aux=True), 5),
        (vmap(jacrev(plan_and_solution, has_aux=True)), 3),  # 4 samples of 2 rows
    ],
)
def test_one_failed_row_of_a_jacobian_marks_its_sample(differentiate, position, failing):
    failing[:] = [position]
    assert differentiate(X0)[1].gradient_failed.tolist() == SECOND


def test_checkpointing_and_compiling_keep_the_mark(failing):
    compiled = (
        torch.compile(ts.RAOCPLayer(cart(), IGNORE), fullgraph=True, backend=name) for name in ("aot_eager", "inductor")
    )
    for run in (lambda x0: checkpoint(solved, x0, use_reentrant=False), *compiled):
        solution = run(leaf(X0))
        solution.u0.sum().backward()
        assert solution.gradient_failed.tolist() == SECOND


def test_an_empty_batch_has_no_marks():
    solution = solved(leaf(torch.zeros(3, 0, 2)))
    solution.u0.sum().backward()
    assert solution.gradient_failed.shape == (3, 0) and solution.gradient_failed.dtype == torch.bool


def test_a_solution_built_or_pickled_by_the_first_release_has_no_marks():
    pickled = torch.load(Path(__file__).parents[1] / "fixtures" / "pickles_0_1.pt", weights_only=False)["solution"]
    values = [getattr(pickled, entry.name) for entry in fields(pickled)]
    assert values[9] is pickled.tree and values[10] is pickled._iterate
    for solution in (pickled, ts.Solution(*values[:10]), ts.Solution(*values[:12])):
        torch.testing.assert_close(solution.gradient_failed, torch.zeros_like(pickled.solved))


def test_the_leaves_of_a_solution_need_not_be_tensors():
    assert set(tree_leaves(tree_map(lambda _: None, solved(X0)))) == {None}
