"""The time that a solve may take."""

import time
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Deadline:
    seconds: float | None
    start: float = field(default_factory=time.perf_counter)

    def has_passed(self) -> bool:
        return self.seconds is not None and time.perf_counter() - self.start > self.seconds
