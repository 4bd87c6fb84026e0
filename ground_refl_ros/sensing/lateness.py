"""How late live messages are, when the clocks that time them may differ from this computer's."""

import math

_MEMORY = 30.0  # seconds, at least, for which the quickest delivery is remembered; clocks drift and are set
_SAME_CLOCK = 1.0  # seconds within which stamps must follow the node's clock to be on it


class _Quickest:
    """The least lag seen lately. That much is the clocks' offset and the usual latency; only the rest is delay."""

    def __init__(self) -> None:
        self._before, self._least, self._since = math.inf, math.inf, -math.inf

    def note(self, lag: float, now: float) -> float:
        if not 0 <= now - self._since < _MEMORY:
            self._before, self._least, self._since = self._least, math.inf, now
        self._least = min(self._least, lag)
        return min(self._least, self._before)


class Transit:
    """One publisher's messages, by the times that the middleware gives them."""

    def __init__(self) -> None:
        self._quickest = _Quickest()

    def age(self, sent: float, received: float, now: float) -> float:
        """Seconds since a message was sent. `sent` is on the sender's clock; a time that is not known is 0."""
        if not sent:
            return max(now - received, 0.0) if received else 0.0
        return max(now - sent - self._quickest.note((received or now) - sent, now), 0.0)


class StampLag:
    """Stamps against the node's clock, which also shows a driver that is itself behind."""

    def __init__(self) -> None:
        self._quickest = _Quickest()

    def age(self, stamp: float, clock: float) -> float:
        """0 where the stamps are on another clock, as when a bag is played without /clock."""
        usual = self._quickest.note(clock - stamp, clock)
        return clock - stamp - max(usual, 0.0) if abs(usual) < _SAME_CLOCK else 0.0
