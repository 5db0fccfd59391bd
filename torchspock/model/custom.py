"""The public way to add a risk, a constraint or a penalty: a dataclass that states itself in the library's own."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchspock.model.data import Data, Varying
from torchspock.model.fields import Field, Home
from torchspock.model.term import Term


class Custom(Term):
    """Its attributes that are tensors are its data. Only what `expand` makes of them is checked."""

    def __post_init__(self) -> None:
        """Leave the attributes as they were given."""

    def fields(self) -> dict[str, Field]:
        if not dataclasses.is_dataclass(self):
            raise ValueError(f"{type(self).__name__} must be a dataclass")
        found = {}
        for entry in dataclasses.fields(self):
            value = getattr(self, entry.name)
            items = value if isinstance(value, (list, tuple)) else [value]
            if not isinstance(value, Tensor) and any(isinstance(item, (Tensor, Varying, Term)) for item in items):
                raise ValueError(
                    f"{type(self).__name__}'s {entry.name} holds tensors that a layer would not find: give each "
                    "tensor an attribute of its own, and build terms and wrappers such as per_stage in expand"
                )
            if value is ... or isinstance(value, Tensor):
                axes = () if value is ... else [f"{entry.name}[{axis}]" for axis in range(value.ndim)]
                found[entry.name] = Field(tuple(axes), Home.ROOT)
        return found

    @abstractmethod
    def expand(self) -> Any:
        """State this term in the library's own terms. Every solve calls it, with the present tensors."""


class CustomRisk(Custom):
    """Subclass it as a dataclass, and let `expand` return a risk, such as a `ConicRisk`."""

    def measure(self, outcomes: Data, probabilities: Data = None) -> Tensor:
        """Give the `measure` of the risk that `expand` returns."""
        return self.expand().measure(outcomes, probabilities)


class CustomConstraint(Custom):
    """Subclass it as a dataclass, and let `expand` return a list of constraints and penalties."""


class CustomPenalty(Custom):
    """Subclass it as a dataclass, and let `expand` return a list of constraints and penalties."""


def expansion(terms: Sequence[Any], kinds: tuple[type, ...]) -> list[Any]:
    """Expand the custom ones among `terms` into the library's own, which must be of the `kinds`."""
    found = []
    for term in terms:
        if not isinstance(term, Custom):
            found.append(term)
            continue
        result = term.expand()
        is_list = isinstance(result, (list, tuple)) and not isinstance(term, CustomRisk)
        parts = expansion(result if is_list else [result], kinds)
        if not all(isinstance(part, kinds) for part in parts):
            expected = "a risk" if isinstance(term, CustomRisk) else "a list of constraints and penalties"
            raise ValueError(f"{type(term).__name__}'s expand must return {expected}, but returned {result!r:.80}")
        found += parts
    return found
