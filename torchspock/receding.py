"""The closed-loop wrapper."""

from dataclasses import fields, replace
from typing import Any

import torch
from torch import nn

from torchspock.layer import RAOCPLayer
from torchspock.model.data import Data, is_exported, is_transformed
from torchspock.solution import LastPlan, Solution
from torchspock.solver.iterate import Iterate


class RecedingHorizon(nn.Module):
    """Calls `layer`, and starts each solve from the last plan, moved on by one stage.

    The results are those of the layer alone, to the tolerance. The plans hold no graph and are not in `state_dict`. A
    call with another batch shape, tree or size starts afresh, and so does a sample that was not solved.
    """

    def __init__(self, layer: RAOCPLayer) -> None:
        super().__init__()
        if not isinstance(layer, RAOCPLayer):
            raise ValueError(f"layer must be a RAOCPLayer, but is {layer!r:.80}")
        self.layer = layer
        self._plan: LastPlan | None = None

    def forward(self, x0: Data, **arguments: Any) -> Solution:
        """Solve as the layer does, from the last plan. A `warm_start` takes the place of that plan."""
        # A transform's tensors must not outlive it, and an exported program has no place for a plan.
        if is_transformed() or is_exported():
            return self.layer(x0, **arguments)
        plan = self._plan
        self._plan = None
        if arguments.get("warm_start") is None:
            arguments["warm_start"] = plan
        solution = self.layer(x0, **arguments)
        last = solution.detach()
        self._plan = LastPlan(*[getattr(last, entry.name) for entry in fields(last)])
        return solution

    def reset(self, mask: Data = None) -> None:
        """Forget the plans of the samples where `mask`, booleans in the batch's shape, is true. By default, all."""
        if mask is None:
            self._plan = None
            return
        expected = "mask must hold booleans in the shape of the last batch"
        try:
            mask = torch.as_tensor(mask)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{expected}, but is {mask!r:.80}") from error
        if mask.dtype != torch.bool and mask.numel() > 0:
            raise ValueError(f"{expected}, but has {mask.dtype}")
        plan = self._plan
        if plan is None or not plan._iterate:
            return
        if mask.ndim > 0 and mask.shape != plan.status.shape:
            raise ValueError(f"{expected}, {tuple(plan.status.shape)}, but has shape {tuple(mask.shape)}")
        iterate = Iterate(*plan._iterate)
        is_kept = iterate.is_solved & ~mask.to(iterate.is_solved.device)
        self._plan = replace(plan, _iterate=tuple(iterate._replace(is_solved=is_kept)))
