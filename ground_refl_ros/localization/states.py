"""What a pose is worth, and how that changes."""

from enum import Enum

INITIALIZING, TRACKING, DEGRADED, LOST = STATES = ("initializing", "tracking", "degraded", "lost")
LOST_AFTER = 3.0  # seconds without a match


class Event(Enum):
    CONFIRMED = "a match that could not be of another place"
    MATCHED = "a match that another place might give too"
    MISSED = "no match, or none that is fresh"
    OVERDUE = "no match for LOST_AFTER"


_TRANSITIONS = {
    #              CONFIRMED MATCHED   MISSED        OVERDUE
    INITIALIZING: (TRACKING, DEGRADED, INITIALIZING, LOST),
    TRACKING:     (TRACKING, DEGRADED, DEGRADED,     LOST),
    DEGRADED:     (TRACKING, DEGRADED, DEGRADED,     LOST),
    LOST:         (TRACKING, DEGRADED, LOST,         LOST),
}  # fmt: skip


def after(state: str, event: Event) -> str:
    return _TRANSITIONS[state][list(Event).index(event)]
