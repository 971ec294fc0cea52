"""How much work a solve may do."""

import math
import time
from dataclasses import dataclass

OVERRUN_S = 0.3  # how long after the deadline a repair may still finish


@dataclass(frozen=True)
class Budget:
    """A deadline on the `time.perf_counter` clock, a number of search moves, or both."""

    deadline_s: float = math.inf
    iterations: int | None = None

    @property
    def left_s(self) -> float:
        return max(self.deadline_s - time.perf_counter(), 0.0)

    @property
    def expired(self) -> bool:
        return self.left_s == 0

    def part(self, share: float) -> "Budget":
        """A budget that ends after `share` of the time that is left."""
        return Budget(time.perf_counter() + share * self.left_s, self.iterations)

    def shifted(self, seconds: float) -> "Budget":
        """A budget that ends `seconds` later, or earlier if that is negative."""
        return Budget(self.deadline_s + seconds, self.iterations)


UNLIMITED = Budget()
