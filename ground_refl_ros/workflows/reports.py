"""What a run did."""

from collections import Counter
from dataclasses import dataclass, field

from ground_refl_ros.errors import InputError
from ground_refl_ros.workflows.sharpness import Sharpness


@dataclass(frozen=True)
class DriveReport:
    name: str
    sharpness: Sharpness
    findings: list[str]


@dataclass
class MapReport:
    added: int = 0  # recordings
    skipped: int = 0  # recordings that the map held already
    sweeps: int = 0
    seconds: float = 0.0  # of driving
    dropped: Counter[str] = field(default_factory=Counter)  # sweeps, by reason
    drives: list[DriveReport] = field(default_factory=list)
    tiles_made: int = 0
    tiles: int = 0
    refusals: list[InputError] = field(default_factory=list)  # recordings that turned out to add nothing
