import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchspock.model.tree import ScenarioTree


def walks(paths, horizon, dim=1):
    return torch.from_numpy(np.random.default_rng(0).normal(size=(paths, horizon, dim)).cumsum(1))


def paths_of(tree):
    return tree.values[tree.scenarios()[:, 1:]]


def test_a_known_tree_is_recovered_from_its_samples():
    source = ScenarioTree.iid([0.5, 0.25, 0.25], horizon=3, stop=2)
    values = torch.tensor([-1.1, 0.3, 4.7], dtype=torch.float64)[source.events, None] * source.stages[:, None]
    repeats = (16 * source.probabilities[source.num_nonleaf :]).long()
    samples = values[source.scenarios()[:, 1:]].repeat_interleave(repeats, dim=0)
    expected = ScenarioTree(source.parents, source.conditional, values=values)
    assert ScenarioTree.from_samples(samples, [3, 3, 1]) == expected
    assert ScenarioTree.from_samples(samples, [3, 50, 10**30]) == expected


@pytest.mark.parametrize("branching", [[1, 1, 1, 1], [4, 3, 2, 1], [1, 5, 1, 2], [37, 1, 1, 1]])
def test_the_tree_has_the_branching_and_the_mean_of_every_stage(branching):
    samples = walks(600, 4, dim=2)
    tree = ScenarioTree.from_samples(samples, branching)
    assert torch.equal(tree.parents, ScenarioTree.from_branching(branching).parents)
    means = samples.new_zeros(5, 2).index_add(0, tree.stages, tree.probabilities[:, None] * tree.values)
    assert_close(means[1:], samples.mean(0))
    assert not tree.values[0].any()


def test_one_stage_is_near_the_best_quantiser_of_a_normal():
    quantiles = torch.special.ndtri((torch.arange(2000, dtype=torch.float64) + 0.5) / 2000)
    tree = ScenarioTree.from_samples(quantiles.view(-1, 1, 1), [3])
    assert_close(tree.values[1:, 0].tolist(), [-1.224, 0.0, 1.224], atol=0.01, rtol=0)


def test_a_rare_spike_gets_its_own_branch():
    samples = walks(500, 3)
    samples[:2, 2] += 300
    tree = ScenarioTree.from_samples(samples, [2, 1, 1])
    assert_close(tree.probabilities[-2:].min().item(), 2 / 500)


def test_order_repetition_and_units_do_not_matter():
    samples, units = walks(200, 3, dim=2), torch.tensor([1e-150, 1e200], dtype=torch.float64)
    tree = ScenarioTree.from_samples(samples, [3, 2, 2])
    assert ScenarioTree.from_samples(samples.flip(0).numpy(), [3, 2, 2]) == tree
    assert ScenarioTree.from_samples(samples.repeat(2, 1, 1), [3, 2, 2]) == tree
    assert_close(ScenarioTree.from_samples(samples * units, [3, 2, 2]).values / units, tree.values)


@pytest.mark.parametrize("count", [1, 7])
def test_equal_paths_give_a_chain(count):
    path = walks(1, 3, dim=2)
    assert torch.equal(paths_of(ScenarioTree.from_samples(path.expand(count, -1, -1), [4, 4, 4])), path)


def test_many_long_paths_are_all_kept_when_the_branching_allows():
    samples = walks(10_000, 48)
    tree = ScenarioTree.from_samples(samples, [3] * 48)
    assert torch.equal(paths_of(tree)[:, -1].sort(0).values, samples[:, -1].sort(0).values)


@pytest.mark.parametrize(
    "samples, branching, message",
    [
        (torch.zeros(5, 2), [2, 2], r"samples must have shape \(paths, horizon, dim\)"),
        (torch.zeros(0, 2, 1), [2, 2], "samples must have shape"),
        ([[[0.0]], [[float("nan")]]], [2], "samples must be finite, but path 1"),
        (torch.zeros(5, 2, 1), [2], "branching must have 2 entries"),
        (torch.zeros(5, 2, 1), [2, 0], r"branching\[1\]"),
    ],
)
def test_bad_arguments_are_refused(samples, branching, message):
    with pytest.raises(ValueError, match=message):
        ScenarioTree.from_samples(samples, branching)
