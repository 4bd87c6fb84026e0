"""What a run did."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from ground_refl_ros.errors import InputError
from ground_refl_ros.findings import PROBLEM, Finding, at_level
from ground_refl_ros.store.records import ASIDE, DriveRecord
from ground_refl_ros.workflows.sharpness import Sharpness


@dataclass(frozen=True)
class DriveReport:
    name: str
    sharpness: Sharpness
    findings: list[Finding]
    identity: str = ""
    sweeps: int = 0
    aside: bool = False
    fixed: bool = False
    finished: bool = True

    @classmethod
    def of(cls, identity: str, record: DriveRecord, sharpness: Sharpness) -> "DriveReport":
        aside, fixed = record.state == ASIDE, record.merged and not (record.movable or record.unmended)
        return cls(record.name, sharpness, record.findings, identity, record.sweeps, aside, fixed, record.stored)

    @property
    def standing(self) -> str:
        if not self.finished:
            return "unfinished"
        return f"{self.sweeps} sweeps" + (", kept aside" if self.aside else ", fixed" if self.fixed else "")

    def to_json(self) -> dict[str, object]:
        own = {"name": self.name, "identity": self.identity, "sweeps": self.sweeps, "sharpness": self.sharpness.value}
        return own | {"aside": self.aside, "fixed": self.fixed, "findings": [one.to_json() for one in self.findings]}


@dataclass(frozen=True)
class Verdict:
    """Good if there are no problems."""

    problems: list[tuple[str, Finding]]  # each with its drive's name, which is empty for one of the whole

    @classmethod
    def of(cls, drives: Iterable[DriveReport], others: Sequence[Finding] = ()) -> "Verdict":
        found = [(drive.name, one) for drive in drives for one in at_level(drive.findings, PROBLEM)]
        return cls(found + [("", one) for one in at_level(others, PROBLEM)])

    def to_json(self) -> dict[str, object]:
        problems = [{"drive": name, **one.to_json()} for name, one in self.problems]
        return {"verdict": "problems" if problems else "good", "problems": problems}


@dataclass
class MapReport:
    added: int = 0  # recordings
    sweeps: int = 0
    seconds: float = 0.0  # of driving
    dropped: Counter[str] = field(default_factory=Counter)  # sweeps, by reason
    drives: list[DriveReport] = field(default_factory=list)
    skipped: list[DriveReport] = field(default_factory=list)  # recordings that the map held already, as it has them
    tiles_made: int = 0
    tiles: int = 0
    refusals: list[InputError] = field(default_factory=list)  # recordings that turned out to add nothing

    def with_tiles(self, made: int, total: int) -> "MapReport":
        return replace(self, tiles_made=made, tiles=total)

    @property
    def verdict(self) -> Verdict:
        """Of the recordings that were named."""
        return Verdict.of([*self.drives, *self.skipped])

    def to_json(self) -> dict[str, object]:
        return {
            **self.verdict.to_json(),
            "drives": [one.to_json() for one in [*self.drives, *self.skipped]],
            "recordings": {"added": self.added, "skipped": len(self.skipped)},
            "sweeps": {"used": self.sweeps, "left_out": self.dropped.total()},
            "tiles": {"made": self.tiles_made, "total": self.tiles},
        }
