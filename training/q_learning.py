"""Q-learning, with the layer's `value` at a pinned first input as the action value."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from training.arguments import POSITIVE, OffPolicyOptions, one_of, option, run_command
from training.envs import SIMULATORS
from training.losses import masked_mean
from training.networks import Network
from training.policies import LayerPolicy
from training.replay import Replay
from training.rollout import rollout
from training.run import Run


@dataclass(frozen=True)
class Options(OffPolicyOptions):
    env: str = option("battery", "the environment", one_of(SIMULATORS))
    steps: int = option(30_000, "environment steps, rounded up to whole batches of episodes", POSITIVE)
    exploration: float = option(0.3, "the deviation of the noise on the actions", POSITIVE)
    learning_rate: float = option(0.05, "Adam's first learning rate for the layer's knobs", POSITIVE)


def advantage(policy: LayerPolicy, observation: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
    """How much more `action` costs than the best one, by the layer, and whether both were solved. Each `(batch,)`."""
    knobs = policy.knobs(observation)
    pinned, free = policy.controller(observation, knobs, action), policy.controller(observation, knobs)
    return pinned.value - free.value, pinned.solved & free.solved


def train(options: Options) -> Path:
    """Train, and return the checkpoint's path."""
    run = Run("q_learning", options, "layer")
    simulator = SIMULATORS[options.env](options.device)
    policy = LayerPolicy(options.env).to(options.device)
    # The layer looks a few steps ahead, and the episode lasts longer. So its value is shifted by a term that depends on
    # the state alone, Q(s, a) = value(s, a) - value(s) + state_value(s), which leaves the best action the layer's u0.
    network = Network(simulator, 1).to(options.device)
    optimizer = torch.optim.Adam(
        [{"params": policy.parameters(), "lr": options.learning_rate}, {"params": network.parameters()}],
        options.critic_learning_rate,
    )
    replay = Replay(options.replay_size, options.device)

    def state_value(observation: Tensor) -> Tensor:
        return simulator.cost_scale * network(observation)[:, 0]

    parts = {"policy": policy, "state_value": network, "optimizer": optimizer, "replay": replay}
    for _ in run.iterations(options.episodes * simulator.episode_length, **parts):
        with torch.no_grad():
            episodes = rollout(
                simulator, policy, options.episodes, run.generator, deviation=lambda _: options.exploration
            )
        replay.add(episodes)
        run.anneal(optimizer)

        for _ in range(options.updates):
            batch = replay.sample(options.batch_size, run.generator)
            excess, solved = advantage(policy, batch.observation, batch.action)
            # Solves are the dear part, so the network takes several steps on each. The knobs join the last.
            for remaining in reversed(range(options.critic_updates)):
                with torch.no_grad():
                    target = batch.cost + options.discount * batch.continues * state_value(batch.next_observation)
                action_value = state_value(batch.observation) + (excess.detach() if remaining else excess)
                loss = masked_mean((action_value - target).square(), solved)
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()

        run.log(episodes.metrics())
        run.log({"losses/temporal_difference": loss.item(), "solver/masked": 1 - solved.double().mean().item()})
    return run.path


if __name__ == "__main__":
    run_command(train, Options, __doc__)
