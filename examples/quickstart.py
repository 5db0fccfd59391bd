"""Solve a risk-averse control problem, then train a small policy network through the solver."""

import torch
from torch import Tensor, nn

import torchspock as ts

# A cart, with a position and a speed, is pushed by a rare gust. The tree branches twice, and looks 8 steps ahead.
problem = ts.Problem(
    ts.ScenarioTree.iid([0.8, 0.2], horizon=8, stop=2),
    A=[[1, 0.2], [0, 1]],
    B=[[0.02], [0.2]],
    c=ts.per_event([[0, 0], [0, 0.15]]),
    Q=torch.eye(2),
    R=[[0.5]],
    Q_N=5 * torch.eye(2),
    u_min=-2,
    u_max=2,
)
for level in (1.0, 0.5, 0.0):  # from the expectation to the worst case
    solution = ts.solve(problem.replace(risk=ts.AVaR(level)), [0.5, 0.0])
    print(f"AVaR({level}): first input {solution.u0.item():+.3f}, cost {solution.value.item():.3f}")


class Policy(nn.Module):
    """A network chooses the controller's goal and its level of risk."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 3))
        self.controller = ts.RAOCPLayer(problem)

    def forward(self, states: Tensor) -> Tensor:
        heads = self.network(states)
        return self.controller(states, x_ref=heads[:, :2], risk=ts.AVaR(heads[:, 2].sigmoid())).u0


# The policy learns from the actions of an expert, whose goal and level it is not told.
torch.manual_seed(0)
states = 0.5 * torch.randn(32, 2)
actions = ts.solve(problem.replace(x_ref=[0.6, 0], risk=ts.AVaR(0.3)), states).u0

policy, losses = Policy(), []
optimiser = torch.optim.Adam(policy.parameters(), lr=0.02)
for step in range(51):
    loss = (policy(states) - actions).square().mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
    if step % 10 == 0:
        print(f"step {step:2}: imitation loss {losses[-1]:.5f}")
