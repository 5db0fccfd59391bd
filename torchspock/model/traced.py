"""What `torch.compile` takes as constants. Importing this imports the compiler, so only a trace does."""

import json
from typing import Any

import torch

from torchspock.model.tree.index import TreeIndex
from torchspock.model.tree.scenario_tree import LIVING, ScenarioTree


def _tree(digest: str) -> ScenarioTree:
    living = (reference() for reference in LIVING.valuerefs())
    return next(tree for tree in living if tree and tree._digest == digest)


@torch.compiler.assume_constant_result
def tree_text(digest: str) -> str:
    return json.dumps(_tree(digest).__getstate__())


@torch.compiler.assume_constant_result
def distributions(digest: str, probabilities: str | None) -> Any:
    """Give `TreeIndex.distributions` of a tree. The index is not kept, since its tensors may be a trace's."""
    return TreeIndex(_tree(digest), torch.device("cpu")).distributions(probabilities)
