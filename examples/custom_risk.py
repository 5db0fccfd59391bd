"""Define a risk by its set of distributions: each probability is known only to within a margin."""

import torch

import torchspock as ts


def within(margin: torch.Tensor) -> ts.ConicRisk:
    def build(p: torch.Tensor) -> tuple:
        # The set is `b - E mu >= 0`, that is, `p - margin <= mu <= p + margin`.
        identity = torch.eye(len(p), dtype=p.dtype, device=p.device)
        E, b = torch.cat([identity, -identity]), torch.cat([p + margin, margin - p])
        return E, None, b, [ts.Nonnegative(2 * len(p))]

    return ts.ConicRisk(build)


problem = ts.Problem(
    ts.ScenarioTree.iid([0.7, 0.2, 0.1], horizon=4, stop=2),
    A=[[1]],
    B=[[1]],
    c=ts.per_event([[0], [0.5], [2]]),
    Q=[[1]],
    R=[[1]],
    Q_N=[[1]],
)
margin = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
solution = ts.solve(problem.replace(risk=within(margin)), [1.0])
solution.value.backward()

print(f"nominal cost {ts.solve(problem, [1.0]).value:.3f}, cost with the margin {solution.value:.3f}")
print("worst distribution of the first event:", [round(weight, 3) for weight in solution.risk_weights[1:4].tolist()])
print(f"cost of widening the margin: {margin.grad:.3f} for each unit")
