"""Backpropagate the CVaR of the episode's cost through closed-loop rollouts. Runs under torchrun too."""

import os
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from training.arguments import FRACTION, POSITIVE, TrainingOptions, UsageError, one_of, option, run_command
from training.envs import SIMULATORS, Simulator
from training.losses import cvar_share
from training.policies import POLICIES
from training.rollout import Episodes, rollout
from training.run import Run

BETAS = (0.8, 0.99)  # a short memory, since a run has few updates


@dataclass(frozen=True)
class Options(TrainingOptions):
    env: str = option("drone", "the environment", one_of([n for n, s in SIMULATORS.items() if s.is_differentiable]))
    policy: str = option("steered", "what to train", one_of(POLICIES))
    cvar_level: float = option(0.1, "the share of episodes in the tail; 1 is risk-neutral", FRACTION)
    episodes: int = option(64, "episodes in an update, over all processes", POSITIVE)
    learning_rate: float = option(0.01, "Adam's first learning rate", POSITIVE)
    max_gradient: float = option(100.0, "the norm to which gradients are clipped", POSITIVE)


class ClosedLoop(nn.Module):
    """Whole episodes as one forward pass, since DistributedDataParallel expects one for each backward pass."""

    def __init__(self, simulator: Simulator, policy: nn.Module) -> None:
        super().__init__()
        self.simulator, self.policy = simulator, policy

    def forward(self, count: int, generator: torch.Generator, share: slice) -> Episodes:
        return rollout(self.simulator, self.policy, count, generator, share=share)


def train(options: Options) -> Path:
    """Train, and return the checkpoint's path."""
    rank, processes = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    if options.episodes % processes:
        raise UsageError(f"--episodes must be a multiple of the {processes} processes, got {options.episodes}")
    # Every process draws the same episodes and runs its own share, so their number does not change the result.
    share = slice(rank, None, processes)

    run = Run("policy_gradient", options, options.policy)
    simulator = SIMULATORS[options.env](options.device)
    policy = POLICIES[options.policy](options.env).to(options.device)
    optimizer = torch.optim.Adam(policy.parameters(), options.learning_rate, betas=BETAS)
    closed_loop: nn.Module = ClosedLoop(simulator, policy)
    if dist.is_initialized():
        closed_loop = DistributedDataParallel(closed_loop, broadcast_buffers=False)

    for _ in run.iterations(options.episodes * simulator.episode_length, policy=policy, optimizer=optimizer):
        episodes = closed_loop(options.episodes, run.generator, share)
        optimizer.zero_grad()
        cvar_share(episodes.costs.sum(1), options.cvar_level).backward()
        norm = nn.utils.clip_grad_norm_(policy.parameters(), options.max_gradient, error_if_nonfinite=True)
        run.anneal(optimizer)
        optimizer.step()
        run.log(episodes.metrics() | {"losses/gradient_norm": norm.item()})
    return run.path


def main(options: Options) -> None:
    """Train, in the process group that torchrun has described, if any."""
    if "LOCAL_RANK" not in os.environ:
        train(options)
        return
    is_cuda = torch.device(options.device).type == "cuda"
    if is_cuda:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if is_cuda else "gloo")
    try:
        train(options)
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    run_command(main, Options, __doc__)
