"""Balance a pendulum of uncertain mass, by linearising it along the last plan at every step."""

import torch
from torch import Tensor

import torchspock as ts


def pendulum(x: Tensor, u: Tensor, mass: Tensor | float) -> Tensor:
    """The state is the angle from upright and its rate."""
    rate = x[..., 1] + 0.1 * (9.81 * x[..., 0].sin() + u[..., 0] / mass)
    return torch.stack([x[..., 0] + 0.1 * rate, rate], dim=-1)


# The mass is light or heavy, and stays so. Entry j of per-node dynamics belongs to the edge from j's parent.
tree = ts.ScenarioTree.iid([0.5, 0.5], horizon=8, stop=1)
masses, parents = torch.tensor([0.8, 1.3])[tree.events], tree.parents.clamp(min=0)

x = torch.tensor([0.9, 0.0])
states, inputs, plan = x.expand(tree.num_nodes, 2), torch.zeros(tree.num_nonleaf, 1), None
for step in range(31):
    A, B, c = ts.linearize(lambda x, u: pendulum(x, u, masses), states[parents], inputs[parents])
    problem = ts.Problem(
        tree,
        A=ts.per_node(A),
        B=ts.per_node(B),
        c=ts.per_node(c),
        Q=torch.diag(torch.tensor([10, 0.1])),
        R=[[0.01]],
        Q_N=10 * torch.eye(2),
        u_min=-12,
        u_max=12,
        risk=ts.MeanAVaR(0.5, 0.8),
    )
    plan = ts.solve(problem, x, warm_start=plan)
    states, inputs = plan.x, plan.u
    x = pendulum(x, plan.u0, mass=1.2)
    if step % 5 == 0:
        print(f"step {step:2}: angle {x[0]:+.3f}, torque {plan.u0.item():+.2f}")
