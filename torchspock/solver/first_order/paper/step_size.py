"""The step size `alpha`, with `alpha |L| < 1`, from Lanczos's estimate of the norm of `L`."""

import torch
from torch import Tensor

from torchspock.solver.first_order.paper.linear_operator import LinearOperator

# The estimate is from below. After k steps its relative error falls as (log(length) / k)^2 even without a gap in the
# spectrum, where that of the power method falls as log(length) / k. The margin is several times that error.
_LANCZOS_STEPS = 40
_MARGIN = 0.98


def step_size(linear: LinearOperator) -> Tensor:
    """Give each sample's `alpha`, `(batch|1,)`. Every sample starts from the same vector, on every device."""
    like = linear.variables.b
    generator = torch.Generator("cpu").manual_seed(0)
    start = torch.randn(linear.variables.primal_length, 1, generator=generator, dtype=torch.float32, device="cpu")
    vector = (start / start.norm()).to(like).repeat(1, linear.batch)
    previous = torch.zeros_like(vector)
    coupling = like.new_zeros(linear.batch)
    tridiagonal = like.new_zeros(linear.batch, _LANCZOS_STEPS + 1, _LANCZOS_STEPS)
    for step in range(_LANCZOS_STEPS):
        image = linear.adjoint(linear(vector)).addcmul_(previous, coupling, value=-1)
        tridiagonal[:, step, step] = diagonal = (image * vector).sum(0)
        image.addcmul_(vector, diagonal, value=-1)
        tridiagonal[:, step + 1, step] = coupling = image.square().sum(0).sqrt()
        previous = vector
        vector = (image / coupling).nan_to_num_(0, 0, 0)
    # An overflow in one sample must not make the whole batch raise.
    squared_norm = torch.linalg.eigvalsh(tridiagonal[:, :-1].nan_to_num_(0, 0, 0))[:, -1]
    return _MARGIN * squared_norm.rsqrt()
