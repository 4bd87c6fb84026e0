"""How regularly a live topic's messages come."""

import time
from collections import deque
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Stream:
    """One topic's rate and gaps."""

    count: int = 0
    missed: int = 0
    stamp: float = np.nan
    heard: float = -np.inf  # steady seconds
    _steps: deque[float] = field(default_factory=lambda: deque(maxlen=15))
    _uncounted: list[float] = field(default_factory=list)  # steps

    @property
    def rate(self) -> float:
        """Messages a second of stamp time."""
        steps = sorted(self._steps.copy())
        return 1 / steps[len(steps) // 2] if steps else 0.0

    def note(self, stamp: float) -> None:
        if 0 < (step := stamp - self.stamp) < 60:
            self._steps.append(step)
            self._uncounted.append(step)
            while self._uncounted and len(self._steps) > 4:  # Until then the rate is not known.
                self.missed += max(round(self._uncounted.pop() * self.rate) - 1, 0)
        self.count, self.stamp, self.heard = self.count + 1, stamp, time.monotonic()
