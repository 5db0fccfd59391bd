"""Recover an expert's hidden cost weights and risk level from its noisy actions."""

from dataclasses import dataclass
from pathlib import Path

import torch

from training.arguments import NONNEGATIVE, POSITIVE, TrainingOptions, option, run_command
from training.envs import SIMULATORS
from training.envs.simulator import uniform
from training.losses import masked_mean
from training.policies import LayerPolicy
from training.replay import Replay
from training.rollout import rollout
from training.run import Run

EXPERT_OFFSETS = (-0.7, 0.7)  # weights of between half and twice the learner's first guess
EXPERT_LEVEL_OFFSETS = (-2.8, -1.0)  # levels from 0.16 to 0.47, where the learner starts at 0.7
STEPS_BETWEEN_ROLLOUTS = 50


@dataclass(frozen=True)
class Options(TrainingOptions):
    steps: int = option(400, "gradient steps", POSITIVE)
    episodes: int = option(128, "episodes that the expert demonstrates", POSITIVE)
    noise: float = option(0.02, "the deviation of the noise on the expert's actions", NONNEGATIVE)
    batch_size: int = option(128, "demonstrated steps in an update", POSITIVE)
    learning_rate: float = option(0.1, "Adam's first learning rate", POSITIVE)


def hidden_expert(env: str, generator: torch.Generator) -> LayerPolicy:
    """The environment's controller, with every knob drawn at random."""
    expert = LayerPolicy(env).requires_grad_(False)
    knobs = expert.controller.knobs
    expert.offsets.copy_(uniform(*EXPERT_OFFSETS, (len(knobs),), generator))
    expert.offsets[list(knobs).index("level")] = uniform(*EXPERT_LEVEL_OFFSETS, (), generator)
    return expert


def train(options: Options) -> Path:
    """Train, and return the checkpoint's path."""
    run = Run("imitation", options, "layer")
    simulator = SIMULATORS[options.env](options.device)
    expert = hidden_expert(options.env, run.generator).to(options.device)
    policy = LayerPolicy(options.env).to(options.device)
    optimizer = torch.optim.Adam(policy.parameters(), options.learning_rate, betas=(0.9, 0.99))

    # The seed fixes the demonstrations, so a resumed run makes the same ones again.
    demonstrations = Replay(options.episodes * simulator.episode_length, options.device)
    demonstrations.add(rollout(simulator, expert, options.episodes, run.generator, deviation=lambda _: options.noise))

    for _ in run.iterations(1, policy=policy, optimizer=optimizer, expert=expert):
        batch = demonstrations.sample(options.batch_size, run.generator)
        decision = policy(batch.observation)
        loss = masked_mean((decision.action - batch.action).square().mean(-1), decision.solved)
        optimizer.zero_grad()
        # The logarithm keeps Adam's steps from dying away as the error falls by orders of magnitude.
        (loss + 1e-12).log().backward()
        run.anneal(optimizer)
        optimizer.step()

        run.log({"losses/action_error": loss.sqrt().item()})
        if run.step % STEPS_BETWEEN_ROLLOUTS == 0:
            with torch.no_grad():
                run.log(rollout(simulator, policy, options.episodes, run.generator).metrics())
            run.log({f"expert/{name}": value.item() for name, value in expert.knobs(batch.observation).items()})
    return run.path


if __name__ == "__main__":
    run_command(train, Options, __doc__)
