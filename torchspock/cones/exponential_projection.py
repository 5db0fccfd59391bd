"""The projection on the exponential cone, and its smoothing by the barrier.

Both search for one number, `log(z / y)` of the result, and take float64 vectors `(count, 3, batch)`.
"""

import torch
from torch import Tensor

from torchspock.cones.exponential_scaling import resolution
from torchspock.cones.scalar import bisect, positive_root

# Beyond these, the boundary ray `(ratio, 1, exp(ratio))` no longer turns in float64.
_LOWEST_RATIO = -1e16
_HIGHEST_RATIO = 45.0

# A smaller weight, relative to the squared norm, changes the pair by no more than 1e-12.
_LEAST_WEIGHT = 1e-24


def project(vectors: Tensor) -> Tensor:
    """Give the nearest point of the cone."""
    x, y, z = vectors.unbind(1)

    # A point outside the cone and its polar is a positive combination of a boundary ray and that ray's normal,
    # `(1, 1 - ratio, -exp(-ratio))`. The first two rows give the coefficients, and the third leaves this residual.
    def residual(ratio: Tensor) -> tuple[Tensor, ...]:
        # All three terms are scaled by `exp(-abs(ratio))`, so that none overflows.
        rising = ratio.clamp(max=0).exp()
        falling = (-ratio).clamp(max=0).exp()
        before = ratio - 1
        on_ray = before * x + y
        on_normal = x - ratio * y
        rest = z * (ratio * before + 1)
        both = rising * falling
        rising = rising.square()
        falling = falling.square()
        return on_ray * rising - on_normal * falling - rest * both, on_ray, on_normal, rest, rising, falling, both

    ends = torch.stack([torch.where(x > 0, 1 - y / x, -torch.inf), torch.where(y > 0, x / y, torch.inf)])
    low, high = ends.clamp(_LOWEST_RATIO, _HIGHEST_RATIO).asinh()
    low, high = torch.stack(bisect(lambda angle: residual(angle.sinh())[0] < 0, low, high, bits=12)).sinh()
    ratio = (low + high) / 2
    for _ in range(4):
        value, on_ray, on_normal, rest, rising, falling, both = residual(ratio)
        slope = (x + on_ray) * rising + (y + on_normal) * falling - z * (2 * ratio - 1) * both - ratio.sign() * value
        ratio = (ratio - (value / slope).nan_to_num()).clamp(low, high)

    # Projecting on the ray is insensitive to the error in `ratio`, where the coefficients above are not.
    ray = torch.stack([ratio, torch.ones_like(ratio), ratio.exp()], dim=1)
    on_boundary = ray * ((ray * vectors).sum(1, keepdim=True).clamp(min=0) / ray.square().sum(1, keepdim=True))
    on_face = torch.stack([x, torch.zeros_like(y), z.clamp(min=0)], dim=1)
    is_inside = (y > 0) & (z >= 0) & (y * (x / y).exp() <= z)
    is_polar = (x > 0) & (x * (y / x - 1).exp() <= -z)
    outside = torch.where(((x <= 0) & (y <= 0))[:, None], on_face, torch.where(is_polar[:, None], 0.0, on_boundary))
    return torch.where(is_inside[:, None], vectors, outside)


def split(vectors: Tensor, weight: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Give the central pair at `weight`, `(count, 1, batch)`, that differs by `vectors`, and is interior in `dtype`.

    With `L = log(z / y)` of the slack and `a` the dual's first entry negated, the three rows read

        a - weight / a + y L = x0,    y - weight / y - a (L - 1) = y0,    z - weight / z - a exp(-L) = z0.
    """
    scale = (vectors.square().sum(1, keepdim=True) + weight).sqrt()
    vectors = vectors / scale
    weight = (weight / scale.square()).clamp(min=_LEAST_WEIGHT)[:, 0]
    root = weight.sqrt()

    def is_below(log_ratio: Tensor) -> Tensor:
        y, a = _solve_first_rows(vectors, root, log_ratio)
        ratio = log_ratio.exp()
        return y * ratio < positive_root(vectors[:, 2] + a / ratio, root)[0]

    reach = 8 - weight.log()
    log_ratio, _ = bisect(is_below, -reach, reach, bits=52)
    y, a = _solve_first_rows(vectors, root, log_ratio)

    # Where `y` or `a` is tiny, the third row magnifies its rounding error. Newton steps on all rows share it out.
    for _ in range(2):
        z = y * log_ratio.exp()
        b = a * (-log_ratio).exp()
        y_row, z_row, a_row = (t + weight / t for t in (y, z, a))
        slack, dual = _central_pair(y, a, log_ratio, weight / (a * y), 0.0)
        by_y = torch.stack([y * log_ratio, y_row, z_row], dim=1)
        by_a = torch.stack([a_row, a * (1 - log_ratio), -b], dim=1)
        by_ratio = torch.stack([y, -a, z_row + b], dim=1)
        columns = torch.stack([by_y, by_a, by_ratio])
        adjugate = torch.linalg.cross(columns.roll(-1, 0), columns.roll(-2, 0), dim=2)
        step = (adjugate * (vectors - slack + dual)).sum(2) / (adjugate[0] * by_y).sum(1)
        y = y * step[0].exp()
        a = a * step[1].exp()
        log_ratio = log_ratio + step[2]

    slack, dual = _central_pair(y, a, log_ratio, weight / (a * y), resolution(log_ratio, dtype))
    return slack * scale, dual * scale


def _solve_first_rows(vectors: Tensor, root: Tensor, log_ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Solve the first two rows of `split` for `y` and `a`, where `root**2` is the weight.

    The first row makes `a` convex in `y`, so solving the second with `a` linearised converges monotonically.
    """
    x0, y0, _ = vectors.unbind(1)
    before = log_ratio - 1
    coupling = log_ratio * before
    y = ((y0 + before * x0) / (1 + coupling)).clamp(min=0)
    for _ in range(8):
        a, total = positive_root(x0 - y * log_ratio, root)
        feedback = coupling * a / total
        gain = 1 + feedback
        y, _ = positive_root((y0 + before * a + feedback * y) / gain, root * gain.rsqrt())
    return y, positive_root(x0 - y * log_ratio, root)[0]


def _central_pair(
    y: Tensor, a: Tensor, log_ratio: Tensor, depth: Tensor, least_depth: Tensor | float
) -> tuple[Tensor, Tensor]:
    ratio = log_ratio.exp()
    depth = depth.clamp(min=least_depth)
    slack = torch.stack([y * (log_ratio - depth), y, y * ratio], dim=1)
    return slack, torch.stack([-a, a * (log_ratio - 1 + depth), a * (1 + depth) / ratio], dim=1)
