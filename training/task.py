"""A task: an environment and its controller, found by name."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import gymnasium
import torch

from training.controllers import CONTROLLERS, Controller
from training.envs import SIMULATORS, Simulator
from training.envs.outside import GymnasiumBatch
from training.errors import UsageError


@dataclass(frozen=True)
class Task:
    """What `--env package.module:name` names.

    Attributes:
        env: A Gymnasium id, or a function that makes an environment, with a `Box` of one axis for its observations and
            a bounded one for its actions. Or a `Simulator` class, if it is written in torch for batches.
        controller: Makes the `Controller`, which names the knobs. Its first inputs are the action.
        max_steps: Episodes are truncated here. By default, at the environment's own `max_episode_steps`.
        observation_scale: The typical size of each entry, by which networks divide it. By default, ones.
        cost_scale: The typical size of an episode's total reward.
    """

    env: str | Callable[[], gymnasium.Env] | type[Simulator]
    controller: Callable[[], Controller]
    max_steps: int | None = None
    observation_scale: Sequence[float] | None = None
    cost_scale: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.env, str) or callable(self.env)):
            raise ValueError(f"Task's env must be a Gymnasium id, or a function that makes one, but is {self.env!r}")
        if isinstance(self.controller, torch.nn.Module) or not callable(self.controller):
            raise ValueError("Task's controller must be a Controller's class, or a function that makes one")
        if self.max_steps is not None and not (isinstance(self.max_steps, int) and self.max_steps > 0):
            raise ValueError(f"Task's max_steps must be a positive integer, but is {self.max_steps!r}")
        if not self.cost_scale > 0:
            raise ValueError(f"Task's cost_scale must be positive, but is {self.cost_scale!r}")

    def simulator(self, device: torch.device | str = "cpu") -> Simulator:
        if isinstance(self.env, type) and issubclass(self.env, Simulator):
            return self.env(device)
        return GymnasiumBatch(self.env, self.max_steps, self.observation_scale, self.cost_scale, device)


# These need packages of their own, so they are imported when they are named.
OUTSIDE = {"lander": "training.tasks.lander:TASK", "inventory": "training.tasks.inventory:SERIAL"}


def expected_names() -> str:
    return f"one of {', '.join([*SIMULATORS, *OUTSIDE])}, or package.module:name"


def is_task_name(name: str) -> bool:
    module, _, attribute = name.partition(":")
    return name in SIMULATORS or name in OUTSIDE or all(part.isidentifier() for part in (*module.split("."), attribute))


def find_task(name: str) -> Task:
    """Give one of our tasks, or the `Task` at "package.module:name", whose module this imports."""
    if name in SIMULATORS:
        return Task(SIMULATORS[name], CONTROLLERS[name])
    if not is_task_name(name):
        raise UsageError(f"the task must be {expected_names()}, got {name!r}")
    module, _, attribute = OUTSIDE.get(name, name).partition(":")
    try:
        found = getattr(importlib.import_module(module), attribute, "missing")
    except ImportError as error:
        advice = (
            'pip install ".[tasks]"' if module.startswith("training.") else "name a module on PYTHONPATH, without .py"
        )
        raise UsageError(f"the task {name} cannot be imported ({error}): {advice}") from error
    if not isinstance(found, Task):
        raise UsageError(f"the task {name} must name a training.task.Task, but {module}.{attribute} is {found!r:.80}")
    return found
