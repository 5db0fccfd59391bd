"""What `torch.compile` takes as constants. Importing this imports the compiler, so only a trace does."""

import json
from typing import Any

import torch

from torchspock.model.tree.index import TreeIndex
from torchspock.model.tree.scenario_tree import LIVING, ScenarioTree


def _tree(digest: str) -> ScenarioTree:
    return next(tree for reference in LIVING.valuerefs() if (tree := reference()) and tree._digest == digest)


@torch.compiler.assume_constant_result
def tree_text(digest: str) -> str:
    return json.dumps(_tree(digest).__getstate__())


@torch.compiler.assume_constant_result
def distributions(digest: str, probabilities: str | None) -> Any:
    """`TreeIndex.distributions`. The index is not kept, since its tensors may be a trace's."""
    return TreeIndex(_tree(digest), torch.device("cpu")).distributions(probabilities)
