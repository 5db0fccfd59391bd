"""Plan a drone's approach to a wall in rare gusts, with and without aversion to risk.

`python examples/standalone_solve.py fan.png` also draws the plans, which needs matplotlib.
"""

import sys

import torch

import torchspock as ts

# The state is the position and the speed. The goal is at 0, and it is costly to pass the wall just behind it.
WALL = 0.2
tree = ts.ScenarioTree.iid([0.15, 0.75, 0.1], horizon=14, stop=3)
gusts = torch.tensor([[0, -0.15], [0, 0], [0, 0.35]])[tree.events] * (tree.stages <= 3)[:, None]
problem = ts.Problem(
    tree,
    A=[[1, 0.2], [0, 1]],
    B=[[0.02], [0.2]],
    c=ts.per_node(gusts),
    Q=torch.diag(torch.tensor([1.0, 0.1])),
    R=[[0.3]],
    Q_N=torch.eye(2),
    u_min=-1.5,
    u_max=1.5,
    penalties=[ts.SoftBox(x_max=[WALL, torch.inf], quadratic=20)],
)
x0 = [-1.0, 1.05]

plans = {
    "Expectation()": ts.solve(problem, x0),
    "MeanAVaR(0.1, 0.7)": ts.solve(problem.replace(risk=ts.MeanAVaR(0.1, 0.7)), x0),
}
for name, plan in plans.items():
    print(
        f"{name}: first input {plan.u0.item():+.3f}, furthest position {plan.x[:, 0].max():+.3f}, "
        f"expected cost {ts.evaluate(problem, x0, plan.u):.3f}, {plan.iterations} iterations"
    )

if len(sys.argv) > 1:
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.3), sharey=True, layout="constrained")
    for panel, color, (name, plan) in zip(panels, ("C0", "C3"), plans.items(), strict=True):
        ts.plotting.plot_fan(plan, color=color, ax=panel)
        panel.axhline(WALL, color="black", linestyle="--", linewidth=1)
        panel.annotate("wall", (0, WALL), (0, 3), textcoords="offset points")
        panel.set(title=name, ylabel="position")
        panel.label_outer()
    figure.supxlabel("One line for each scenario, as wide as its risk-adjusted probability", fontsize="medium")
    figure.savefig(sys.argv[1], dpi=100)
