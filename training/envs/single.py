"""One episode of a simulator, behind the Gymnasium API."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box

from training.envs import SIMULATORS
from training.envs.simulator import Simulator


class SingleEnv(gymnasium.Env):
    """The reward is minus the cost. The clock is observed, so the episode's end is a termination."""

    observation_space: Box

    def __init__(self, simulator_type: type[Simulator] | str, render_mode: None = None) -> None:
        """Wrap a simulator's class or its name. A name, such as "drone", lets the spec be written as JSON."""
        if render_mode is not None:
            raise ValueError(f"render_mode must be None, as nothing is drawn, but is {render_mode!r}")
        simulator_type = SIMULATORS[simulator_type] if isinstance(simulator_type, str) else simulator_type
        self._simulator = simulator = simulator_type()
        low, high = np.array([simulator.observation_low, simulator.observation_high], dtype=np.float32)
        self.observation_space = Box(low, high)
        self.action_space = Box(-1.0, 1.0, (simulator.action_size,))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        generator = torch.Generator().manual_seed(int(self.np_random.integers(2**32)))
        return self._array(self._simulator.reset(1, generator)), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        action = np.array(action, dtype=np.float64)
        if action.shape != self.action_space.shape or not np.isfinite(action).all():
            raise ValueError(f"action must be finite and of shape {self.action_space.shape}, got {action!r}")
        observation, cost, violation = self._simulator.step(torch.from_numpy(action)[None])
        is_over = observation[0, -1].item() == 1
        return self._array(observation), -cost.item(), is_over, False, {"violation": violation.item()}

    def _array(self, observation: torch.Tensor) -> np.ndarray:
        # Rounding can leave an emptied battery a hair below zero.
        return observation[0].float().numpy().clip(self.observation_space.low, self.observation_space.high)
