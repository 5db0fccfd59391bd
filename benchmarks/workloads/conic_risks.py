"""Sets of distributions in `ConicRisk`'s form, one for each kind of cone. `p` may have leading axes."""

import torch
from torch import Tensor

from benchmarks.workloads.instance import Cones

ConicSet = tuple[Tensor, Tensor, Tensor, Cones]


def wasserstein(p: Tensor, radius: float) -> ConicSet:
    """Distributions that a transport plan `nu` reaches from `p` at a cost of `radius`, with outcomes on [0, 1]."""
    k = p.shape[-1]
    eye, ones, places = _eye(p, k), p.new_ones(1, k), torch.linspace(0, 1, k).to(p)
    distances = (places[:, None] - places).abs().reshape(1, -1)
    E = torch.cat([p.new_zeros(k, k), eye, p.new_zeros(k * k + 1, k)])
    F = torch.cat([torch.kron(eye, ones), -torch.kron(ones, eye), -_eye(p, k * k), distances])
    b = torch.cat([p, _constant(p, k + k * k, 0), _constant(p, 1, radius)], -1)
    return E, F, b, (("Zero", 2 * k), ("Nonnegative", k * k + 1))


def euclidean(p: Tensor, radius: float) -> ConicSet:
    """Distributions with `norm(mu - p) <= radius`."""
    k = p.shape[-1]
    E = torch.cat([p.new_ones(1, k), -_eye(p, k), p.new_zeros(1, k), _eye(p, k)])
    b = torch.cat([_constant(p, 1, 1), _constant(p, k, 0), _constant(p, 1, radius), p], -1)
    return E, p.new_zeros(len(E), 0), b, (("Zero", 1), ("Nonnegative", k), ("SecondOrder", k + 1))


def kullback_leibler(p: Tensor, radius: float) -> ConicSet:
    """Distributions with `sum(nu) <= radius`, where the cone `(-nu, mu, p)` says `nu >= mu * log(mu / p)`."""
    k = p.shape[-1]
    ones, zeros, slots = p.new_ones(1, k), p.new_zeros(1, k), _eye(p, 3).contiguous()
    E = torch.cat([ones, zeros, -torch.kron(_eye(p, k), slots[1].reshape(3, 1))])
    F = torch.cat([zeros, ones, torch.kron(_eye(p, k), slots[0].reshape(3, 1))])
    b = torch.cat([_constant(p, 1, 1), _constant(p, 1, radius), (p[..., None] * slots[2]).flatten(-2)], -1)
    return E, F, b, (("Zero", 1), ("Nonnegative", 1), *[("Exponential", 3)] * k)


def _eye(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _constant(p: Tensor, size: int, value: float) -> Tensor:
    return p.new_full((*p.shape[:-1], size), value)
