"""Judge a checkpoint's policy, or the untrained layer, on episodes that training never sees."""

from dataclasses import dataclass
from pathlib import Path
from typing import cast

import torch
from torch import nn

from training import arguments
from training.arguments import POSITIVE, TASK, Rule, UsageError, one_of, option, run_command
from training.checkpoints import check_knobs, load_checkpoint
from training.policies import POLICIES, LayerPolicy
from training.randomness import Purpose, stream
from training.rollout import rollout
from training.task import find_task


@dataclass(frozen=True)
class Options(arguments.Options):
    checkpoint: str = option("", "the checkpoint file of any script")
    untrained: str = option(
        "",
        "the environment whose untrained layer to judge",
        Rule(TASK.expected, lambda name: not name or TASK.holds(name)),
    )
    episodes: int = option(1024, "how many episodes", POSITIVE)
    split: str = option("test", "which episodes; tune on validation", one_of(["test", "validation"]))


def load_policy(path: Path | str) -> tuple[str, nn.Module]:
    """Give a checkpoint's task, and its policy on the CPU. This imports the module of a task that is the user's own."""
    saved = load_checkpoint(path := Path(path))
    env = saved["options"]["env"]
    policy = POLICIES[saved["policy_kind"]](env)
    check_knobs(path, saved, policy)
    policy.load_state_dict(saved["parts"]["policy"])
    return env, policy


@torch.no_grad()
def evaluate(
    env: str, policy: nn.Module, episodes: int, split: Purpose = "test", device: str = "cpu"
) -> dict[str, float]:
    """Give the metrics of `policy`, without exploration. Every policy meets the same episodes."""
    return rollout(find_task(env).simulator(device), policy.to(device), episodes, stream(split)).metrics()


def main(options: Options) -> None:
    if bool(options.checkpoint) == bool(options.untrained):
        raise UsageError("give either --checkpoint FILE or --untrained ENV")
    env = options.untrained
    env, policy = (env, LayerPolicy(env)) if env else load_policy(Path(options.checkpoint))
    for name, value in evaluate(env, policy, options.episodes, cast(Purpose, options.split), options.device).items():
        print(f"{name:32}{value:10.4g}")


if __name__ == "__main__":
    run_command(main, Options, __doc__)
