"""Maps from observations to actions: the layer with constant knobs, the layer under a network, and a plain network."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from training.controllers import CONTROLLERS
from training.envs import SIMULATORS
from training.networks import Network


class Decision(NamedTuple):
    action: Tensor  # (batch, action_size)
    solved: Tensor  # (batch,)
    iterations: Tensor  # (batch,)
    knobs: dict[str, Tensor]  # each () or (batch,)


class LayerPolicy(nn.Module):
    """The layer, with knobs that are the same in every state. Untrained, it is the nominal controller."""

    def __init__(self, env: str) -> None:
        super().__init__()
        self.controller = CONTROLLERS[env]()
        self.offsets = nn.Parameter(torch.zeros(len(self.controller.knobs), dtype=torch.float64))

    def knobs(self, observation: Tensor) -> dict[str, Tensor]:
        return self.controller.decode(self.offsets)

    def forward(self, observation: Tensor) -> Decision:
        knobs = self.knobs(observation)
        solution = self.controller(observation, knobs)
        # A failed solve's input is finite but arbitrary, so do nothing instead.
        action = solution.u0 * solution.solved[:, None]
        return Decision(action, solution.solved, solution.iterations, knobs)


class SteeredLayerPolicy(LayerPolicy):
    """The layer, with a network that moves its costs, references and risk level from state to state."""

    def __init__(self, env: str) -> None:
        super().__init__(env)
        self.network = Network(SIMULATORS[env](), len(self.offsets))

    def knobs(self, observation: Tensor) -> dict[str, Tensor]:
        return self.controller.decode(self.offsets + self.network(observation))


class MLPPolicy(nn.Module):
    """The baseline: the same network, with no layer."""

    def __init__(self, env: str) -> None:
        super().__init__()
        simulator = SIMULATORS[env]()
        self.network = Network(simulator, simulator.action_size)

    def forward(self, observation: Tensor) -> Decision:
        solved = observation.new_ones(len(observation), dtype=torch.bool)
        return Decision(self.network(observation).tanh(), solved, torch.zeros_like(solved, dtype=torch.long), {})


POLICIES: dict[str, type[nn.Module]] = {"layer": LayerPolicy, "steered": SteeredLayerPolicy, "mlp": MLPPolicy}
