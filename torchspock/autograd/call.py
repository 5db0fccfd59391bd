"""What the two passes of one call share, apart from the tensors that autograd sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchspock.autograd.results import Results
from torchspock.model.binding import Binding
from torchspock.settings import Settings
from torchspock.solver.batch import Observer

Plan = Callable[[], Sequence[Tensor]]
"""Makes `x`, `u` and `risk_weights` again from the iterate, so that a graph need not hold them for an error."""


@dataclass
class Notes:
    """What a solve leaves behind that is not a tensor."""

    reasons: dict[str, Tensor] = field(default_factory=dict)
    backend: str | None = None
    """The name of the back end that was chosen, if the settings are `verbose` and the method needs one."""
    is_mapped: bool = False
    """Whether `vmap` has joined an axis to the batch."""


@dataclass(frozen=True)
class Call:
    binding: Binding
    """Its tensors only lend their names. The values come as arguments, where autograd sees them."""
    settings: Settings
    notes: Notes
    is_warm_old: bool
    """Whether the warm start is the plan of one stage ago."""
    observer: Observer | None
    on_results: Callable[[Results], None] | None
    """Applies the policy on failures, where the caller cannot read the results."""
    on_unsettled: Callable[[Tensor, Plan], None]
    """Is given the samples of the forward pass, `(batch,)`, whose derivative did not settle."""
    on_flat: Callable[[], None]
    """Is called when the gradient in the prices is zero because the problem is linear."""

    def bound(self, tensors: Sequence[Tensor]) -> Binding:
        """The binding with these values for its tensors."""
        return replace(self.binding, tensors=dict(zip(self.binding.tensors, tensors, strict=True)))
