"""Soft actor-critic with a CVaR objective: a network steers the layer, and two critics learn quantiles of the cost."""

import copy
import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

import torchspock as ts
from training.arguments import FRACTION, POSITIVE, OffPolicyOptions, option, run_command
from training.envs import SIMULATORS, Simulator
from training.losses import masked_mean
from training.networks import Network
from training.policies import SteeredLayerPolicy
from training.replay import Replay
from training.rollout import perturbed, rollout
from training.run import Run

QUANTILES = 24
TARGET_RATE = 0.1
LOG_DEVIATIONS = (math.log(0.05), math.log(1.0))
FIRST_TEMPERATURE, TEMPERATURE_LEARNING_RATE = 0.05, 0.02


@dataclass(frozen=True)
class Options(OffPolicyOptions):
    steps: int = option(50_000, "environment steps, rounded up to whole batches of episodes", POSITIVE)
    cvar_level: float = option(
        0.1, "the share of the cost-to-go's distribution in the tail; 1 is risk-neutral", FRACTION
    )
    exploration: float = option(0.2, "the deviation whose entropy the temperature aims for", POSITIVE)
    learning_rate: float = option(0.003, "Adam's first learning rate for the actor", POSITIVE)


class Exploration(nn.Module):
    """Gaussian noise around the layer's action, and the price that is put on its entropy."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__()
        self.network = Network(simulator, simulator.action_size)
        self.log_temperature = nn.Parameter(torch.tensor(math.log(FIRST_TEMPERATURE)))

    def forward(self, observation: Tensor) -> Tensor:
        """The deviations, `(batch, action_size)`."""
        low, high = LOG_DEVIATIONS
        return (low + (high - low) * self.network(observation).sigmoid()).exp()


def entropy(deviation: Tensor) -> Tensor:
    """Of the noise, before the action is clipped: `(...)` from `(..., action_size)`."""
    return torch.distributions.Normal(0.0, deviation).entropy().sum(-1)


class Critics(nn.Module):
    """Two estimates of the cost-to-go's distribution, as quantiles that crowd towards the costly end."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__()
        self.cost_scale = simulator.cost_scale
        self.networks = nn.ModuleList(Network(simulator, QUANTILES, takes_action=True) for _ in range(2))
        # Evenly spaced quantiles would all lie below an event as rare as one step's gust.
        edges = 1 - torch.linspace(1, 0, QUANTILES + 1, dtype=torch.float64).square()
        self.register_buffer("masses", edges.diff(), persistent=False)
        self.register_buffer("fractions", (edges[1:] + edges[:-1]) / 2, persistent=False)

    def forward(self, observation: Tensor, action: Tensor) -> Tensor:
        """`(2, batch, QUANTILES)`."""
        return self.cost_scale * torch.stack([network(observation, action) for network in self.networks])

    def loss(self, observation: Tensor, action: Tensor, targets: Tensor) -> Tensor:
        """The pinball loss, `(batch,)`, against `targets`, `(batch, QUANTILES)`, which have the quantiles' masses."""
        quantiles = self(observation, action)
        # Only the share of the targets below a quantile enters its gradient, so the pairs need no graph.
        with torch.no_grad():
            weights = ((targets[:, None] < quantiles[..., None]).double() - self.fractions[:, None]) * self.masses
        return (weights.sum(-1) * quantiles - (weights * targets[:, None]).sum(-1)).mean((0, 2))


def train(options: Options) -> Path:
    """Train, and return the checkpoint's path."""
    run = Run("sac", options, "steered")
    simulator = SIMULATORS[options.env](options.device)
    policy = SteeredLayerPolicy(options.env).to(options.device)
    exploration = Exploration(simulator).to(options.device)
    critics = Critics(simulator).to(options.device)
    target_critics = copy.deepcopy(critics).requires_grad_(False)
    actor_parameters = [*policy.parameters(), *exploration.network.parameters()]
    actor_optimizer = torch.optim.Adam(
        [{"params": actor_parameters}, {"params": [exploration.log_temperature], "lr": TEMPERATURE_LEARNING_RATE}],
        options.learning_rate,
    )
    critic_optimizer = torch.optim.Adam(critics.parameters(), options.critic_learning_rate)
    replay = Replay(options.replay_size, options.device)
    tail = ts.AVaR(options.cvar_level)
    target_entropy = entropy(torch.full((simulator.action_size,), options.exploration)).item()

    parts = {"policy": policy, "exploration": exploration, "critics": critics, "target_critics": target_critics}
    parts |= {"actor_optimizer": actor_optimizer, "critic_optimizer": critic_optimizer, "replay": replay}
    for _ in run.iterations(options.episodes * simulator.episode_length, **parts):
        with torch.no_grad():
            episodes = rollout(simulator, policy, options.episodes, run.generator, deviation=exploration)
        replay.add(episodes)
        run.anneal(actor_optimizer)
        run.anneal(critic_optimizer)

        for _ in range(options.updates):
            # Solves are the dear part, so one at the next states serves the critics' targets and the actor's loss.
            batch = replay.sample(options.batch_size, run.generator)
            state, temperature = batch.next_observation, exploration.log_temperature.detach().exp()
            decision, deviation = policy(state), exploration(state)
            action = simulator.admissible(state, perturbed(decision.action, deviation, run.generator))
            entropies = entropy(deviation)

            with torch.no_grad():
                to_go = target_critics(state, action).mean(0) - temperature * entropies[:, None]
                targets = batch.cost[:, None] + options.discount * batch.continues[:, None] * to_go
            has_target = decision.solved | ~batch.continues
            for rows in torch.arange(len(state)).tensor_split(options.critic_updates):
                losses = critics.loss(batch.observation[rows], batch.action[rows], targets[rows])
                critic_loss = masked_mean(losses, has_target[rows])
                critic_optimizer.zero_grad()
                critic_loss.backward()
                critic_optimizer.step()
            with torch.no_grad():
                for target, source in zip(target_critics.parameters(), critics.parameters(), strict=True):
                    target.lerp_(source, TARGET_RATE)

            # The gloomier critic, so that the actor cannot exploit the errors of one.
            risk = tail.measure(critics(state, action), critics.masses).amax(0)
            temperature_loss = exploration.log_temperature * (entropies.detach() - target_entropy)
            actor_loss = masked_mean(
                risk - temperature * entropies + temperature_loss, decision.solved & batch.continues
            )
            actor_optimizer.zero_grad()
            actor_loss.backward()
            actor_optimizer.step()

        run.log(episodes.metrics())
        run.log({"losses/critic": critic_loss.item(), "losses/actor": actor_loss.item()})
        run.log(
            {"parameters/temperature": temperature.item(), "solver/masked": (~decision.solved).double().mean().item()}
        )
    return run.path


if __name__ == "__main__":
    run_command(train, Options, __doc__)
