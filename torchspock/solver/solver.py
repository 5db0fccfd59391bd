"""From a call's tensors to what the solver reads: the lowered problem, its variable shift and its scaling."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchspock.linalg.topology import Topology
from torchspock.model.binding import Binding
from torchspock.model.lowering import Lowered, lower
from torchspock.model.standard_form import StandardForm, select_samples
from torchspock.model.tree import ScenarioTree
from torchspock.settings import Settings
from torchspock.solver.cache import Key, Shelf
from torchspock.solver.iterate import Iterate
from torchspock.solver.memory import bytes_for_a_sample, samples_in_a_chunk
from torchspock.solver.scaling.shift import ShiftRule, shifted_form
from torchspock.solver.scaling.sizes import Scaling
from torchspock.solver.system import Point, System
from torchspock.solver.ties import lacks_curvature
from torchspock.support.precision import widest_dtype

# A second derivative's graph takes about this many times the memory of a solve.
_GRAPH_MEMORY = 3


@dataclass
class Prepared:
    """Some consecutive `samples` of a batch."""

    samples: slice
    system: System
    scaling: Scaling
    shift: Tensor | None
    """What the system's `z` is measured from, `(width, batch)`. An `Iterate` is measured from zero."""
    last_attempt: tuple[Settings, Iterate, Any] | None = None
    """The attempt at a derivative whose factors are in the workspace, after its settings and solution, or `None`."""

    def shifted(self, point: Point, sign: float) -> Point:
        """`point` with `sign` times the shift added."""
        if self.shift is None:
            return point
        primal = point.primal.clone(memory_format=torch.contiguous_format)
        num_states = self.system.form.num_states
        z = self.system.layout.z(primal)
        z[:, :num_states] += sign * self.shift[:num_states]
        z[: self.system.topology.num_nonleaf, num_states:] += sign * self.shift[num_states:]
        return replace(point, primal=primal)

    @property
    def layout(self) -> object:
        """What an iterate's meaning depends on. Pickles hold the code of its `repr`."""
        system = self.system
        return system.layout.size, system.layout.length, *((b.cone, b.span.stop) for b in system.rows.blocks)

    def own_part(self, form: StandardForm) -> StandardForm:
        """The system's form again, by differentiable operations on that of the whole batch."""
        # A tensor made under `inference_mode` cannot enter a graph, but its clone can.
        return shifted_form(_part(form, self.samples), None if self.shift is None else self.shift.clone())


def _part(form: StandardForm, samples: slice) -> StandardForm:
    return form if samples.stop - samples.start == form.batch_size else select_samples(form, samples)


@lru_cache(maxsize=32)
def _topology(tree: ScenarioTree, device: torch.device) -> Topology:
    return Topology(tree.parents, tree.stage_offsets, device)


class Setup:
    """A lowered problem, and the last chunk of its batch that was prepared. It holds inference tensors."""

    def __init__(self, binding: Binding, dtype: torch.dtype, backend: str = "auto") -> None:
        self.lowered: Lowered = lower(binding, dtype)
        widest = widest_dtype(binding.device)
        # Rounding the data would break their ties.
        if dtype != widest and lacks_curvature(self.lowered.form, binding.structure.tree.num_nonleaf).any():
            self.lowered = lower(binding, widest)
        self.dtype = self.lowered.form.root.dtype
        self._backend = backend
        self._tree = binding.structure.tree
        self._has_shared_data = binding.batched <= {"x0"}
        self._last: tuple[Prepared, ShiftRule] | None = None
        self._is_current = False
        self.num_bytes = 0

    def fitted(self, settings: Settings) -> Settings:
        """Give `settings` with the dtype that this problem is solved in."""
        return settings if settings.compute_dtype == self.dtype else replace(settings, compute_dtype=self.dtype)

    def start_from(self, x0: Tensor) -> bool:
        """Change the start to `x0`, `(batch, nx)` or `(nx,)`, and give whether it is valid."""
        form = self.lowered.form
        root = form.root.clone(memory_format=torch.contiguous_format)
        root[self.lowered.state_columns].T.copy_(x0)
        if torch.equal(root, form.root):  # the host waits for the device here
            return True
        self.lowered = replace(self.lowered, form=replace(form, root=root))
        self._is_current = False
        return math.isfinite(root.abs().max())

    def chunks(self, settings: Settings, has_factors: bool = True, keeps_graph: bool = False) -> Iterator[Prepared]:
        """The batch, in as few chunks as fit in memory. Each is void once the next is drawn."""
        form = self.lowered.form
        offsets = self._tree.stage_offsets
        each = bytes_for_a_sample(form, offsets, settings, has_factors)
        size = samples_in_a_chunk(form, offsets, each * (_GRAPH_MEMORY if keeps_graph else 1))
        self.num_bytes = each * size
        for start in range(0, form.batch_size, size):
            yield torch.inference_mode()(self.prepared)(slice(start, min(start + size, form.batch_size)))

    def prepared(self, samples: slice) -> Prepared:
        form = _part(self.lowered.form, samples)
        last, rule = self._last or (None, None)
        self._last = None
        is_same = last is not None and last.samples == samples
        if not (is_same and self._is_current):
            if last and not is_same and not (self._has_shared_data and last.system.form.batch_size == form.batch_size):
                last = rule = None
            rule = rule or ShiftRule(form)
            shift = rule.shift_for(form.root)
            if last and last.shift is None and shift is None:
                (system := last.system).start_from(form.root)
            else:
                system = System(shifted_form(form, shift), _topology(self._tree, form.root.device), self._backend)
            last = Prepared(samples, system, Scaling.of(system), shift)
        assert last and rule
        self._last = (last, rule)
        self._is_current = True
        return last


# Data of more bytes take a solve so long that its set-up is not worth their copies: the key's, the set-up's own, and
# the tables that are made of that.
_MOST_DATA = 2 << 20
_DATA_COPIES = 8
SETUPS: Shelf[Setup] = Shelf()


@contextmanager
def borrowed(binding: Binding, settings: Settings) -> Iterator[Setup]:
    """The set-up of `binding`, from an earlier call if there is one. It is void after the block."""
    data_bytes = sum(tensor.numel() * tensor.element_size() for tensor in binding.tensors.values())
    with torch.inference_mode():
        key = Key.of(binding, (settings.compute_dtype, settings.backend)) if data_bytes <= _MOST_DATA else None
        setup = SETUPS.take(key) if key else None
        if setup is None or not setup.start_from(binding.tensors["x0"]):
            own = {name: part.detach() if key is None else part.clone() for name, part in binding.tensors.items()}
            setup = Setup(replace(binding, tensors=own), settings.compute_dtype, settings.backend)
    yield setup
    if key and not setup.lowered.reasons:
        SETUPS.put(key, setup, setup.num_bytes + _DATA_COPIES * data_bytes)
