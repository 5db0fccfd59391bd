"""Each risk as a minimum over extra variables, in CVXPY, for many nodes with equally many children at once."""

import cvxpy as cp
import numpy as np

from benchmarks.references.nested import conic_set
from benchmarks.workloads.instance import Term


def upper_bound(
    risk: Term, outcomes: cp.Expression, p: np.ndarray, scalars: dict[str, np.ndarray], constraints: list[cp.Constraint]
) -> cp.Expression:
    """An expression whose least value is each row's risk, given what this appends to `constraints`.

    `outcomes` and `p` are `(nodes, children)`, and each of `scalars` is `(nodes,)`.
    """
    if risk.kind == "ConicRisk":
        return cp.hstack([_conic(risk, outcomes[i], p[i], constraints) for i in range(len(p))])
    if risk.kind == "MeanAVaR":
        tail = upper_bound(Term("AVaR", {}), outcomes, p, scalars, constraints)
        return cp.multiply(1 - scalars["weight"], _mean(p, outcomes)) + cp.multiply(scalars["weight"], tail)

    # At the ends of a scalar's range the minimum is not attained, or is along a whole ray, which costs accuracy.
    kinds = np.full(len(p), risk.kind, dtype=object)
    if "level" in scalars:
        kinds[scalars["level"] <= p.min(1)] = "WorstCase"
        kinds[scalars["level"] >= 1] = "Expectation"
    if "radius" in scalars:
        whole_simplex = 1 - p.min(1) if risk.kind == "TotalVariation" else 1 / p.min(1) - 1
        kinds[scalars["radius"] >= whole_simplex] = "WorstCase"
        kinds[scalars["radius"] <= 0] = "Expectation"
    groups = [np.flatnonzero(kinds == kind) for kind in sorted(set(kinds))]
    bounds = [
        _dual(kinds[rows[0]], outcomes[rows], p[rows], {name: one[rows] for name, one in scalars.items()}, constraints)
        for rows in groups
    ]
    return cp.hstack(bounds)[np.argsort(np.concatenate(groups))]


def _mean(p: np.ndarray, outcomes: cp.Expression) -> cp.Expression:
    return cp.sum(cp.multiply(p, outcomes), axis=1)


def _dual(
    kind: str, outcomes: cp.Expression, p: np.ndarray, scalars: dict[str, np.ndarray], constraints: list[cp.Constraint]
) -> cp.Expression:
    if kind == "Expectation":
        return _mean(p, outcomes)

    def across(column: cp.Expression) -> cp.Expression:
        return cp.reshape(column, (len(p), 1), order="C") @ np.ones((1, p.shape[1]))

    threshold, price, excess = cp.Variable(len(p)), cp.Variable(len(p)), cp.Variable(p.shape)
    shifted = outcomes - across(threshold)
    match kind:
        case "WorstCase":
            constraints.append(shifted <= 0)
            return threshold
        case "AVaR":
            constraints += [excess >= shifted, excess >= 0]
            return threshold + _mean(p / scalars["level"][:, None], excess)
        case "TotalVariation":
            constraints += [excess >= shifted, excess <= across(price), excess >= -across(price)]
            return threshold + _mean(p, excess) + cp.multiply(2 * scalars["radius"], price)
        case "ChiSquared":
            constraints += [excess >= shifted, cp.SOC(price, cp.multiply(np.sqrt(p), excess), axis=1)]
            return threshold + cp.multiply(np.sqrt(1 + scalars["radius"]), price)
        case "EVaR":
            # With `p` in the exponent, the excess of a rare child does not grow as `1 / p`.
            tilted = shifted + cp.multiply(np.log(p), across(price))
            constraints += [cp.ExpCone(tilted, across(price), excess), cp.sum(excess, axis=1) <= price]
            return threshold - cp.multiply(np.log(scalars["level"]), price)
    raise ValueError(f"unknown risk {kind}")


def _conic(risk: Term, outcomes: cp.Expression, p: np.ndarray, constraints: list[cp.Constraint]) -> cp.Expression:
    E, F, b, cones = conic_set(risk, p)
    y = cp.Variable(len(b))
    constraints += [E.T @ y == outcomes, *([F.T @ y == 0] if F.size else [])]
    start = 0
    for cone, size in cones:
        part, start = y[start : start + size], start + size
        if cone == "Nonnegative":
            constraints.append(part >= 0)
        elif cone == "SecondOrder":
            constraints.append(cp.SOC(part[0], part[1:]))
        elif cone == "Exponential":  # Its dual is the image of the cone under a linear map.
            constraints.append(cp.ExpCone(part[0] - part[1], -part[0], part[2]))
    return b @ y
