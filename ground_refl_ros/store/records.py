"""What a map says of each drive and of each piece, beside its cells. They are stored as JSON."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ground_refl_ros.config import Config, as_dict
from ground_refl_ros.findings import NOTE, PROBLEM, WARNING, Finding, Kind, at_level
from ground_refl_ros.mapping.sharpness import Agreement
from ground_refl_ros.sensing.sensor import Sensor

Matrix = list[list[float]]


@dataclass(frozen=True)
class SensorRecord:
    topic: str
    frame: str
    intensity_max: float
    mount: Matrix  # 3 x 4, as given


@dataclass(frozen=True)
class DriveRecord:
    name: str = ""
    stamp: float = 0.0  # of its first cloud
    pieces: int = 0  # that it is known to have: 0 until it is finished
    sweeps: int = 0
    seconds: float = 0.0
    sensors: list[SensorRecord] = field(default_factory=list)
    settings: dict[str, object] = field(default_factory=dict)
    inputs: str = ""  # a digest of the settings and the poses that shape its pieces
    clouds: list[str] = field(default_factory=list)  # a digest of each sensor's first
    mounts: list[Matrix] | None = None  # each sensor's corrected 4 x 4; empty if all is as given, None until checked
    findings: list[Finding] = field(default_factory=list)
    correction: Matrix | None = None  # by which `--align` moved it, in format 1

    @classmethod
    def of(cls, name: str, stamp: float, sensors: Iterable[Sensor], config: Config) -> "DriveRecord":
        listed = [SensorRecord(one.topic, one.frame, one.intensity_max, one.mount[:3].tolist()) for one in sensors]
        return cls(name, stamp, sensors=listed, settings=as_dict(config))

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "DriveRecord":
        return cls(
            name=str(stored["name"]),
            stamp=float(stored["stamp"]),
            pieces=int(stored["pieces"]),
            sweeps=int(stored.get("sweeps", 0)),
            seconds=float(stored.get("seconds", 0)),
            sensors=[SensorRecord(**one) for one in stored.get("sensors", ())],
            settings=dict(stored.get("settings", {})),
            inputs=str(stored.get("inputs", "")),
            clouds=list(map(str, stored.get("clouds", ()))),
            mounts=list(stored["refinement"]["mounts"]) if "refinement" in stored else None,
            findings=_findings(stored),
            correction=stored.get("correction"),
        )

    def to_json(self) -> dict[str, object]:
        stored = {name: value for name, value in asdict(replace(self, findings=[])).items() if value is not None}
        stored["findings"] = [one.to_json() for one in self.findings]
        if self.mounts is not None:  # The sentences are for the release before, which reads nothing else.
            notes, others = at_level(self.findings, NOTE), at_level(self.findings, WARNING, PROBLEM)
            said = {"findings": list(map(str, notes)), "warnings": [one.advice for one in others]}
            stored["refinement"] = {"mounts": stored.pop("mounts"), **said}
        return stored


def _findings(stored: Mapping[str, Any]) -> list[Finding]:
    if "findings" in stored:
        return [Finding.from_json(one) for one in stored["findings"]]
    said, kinds = dict(stored.get("refinement", {})), {"findings": Kind.OLDER_NOTE, "warnings": Kind.OLDER_WARNING}
    return [Finding.of(kind, text=str(line)) for name, kind in kinds.items() for line in said.get(name, ())]


@dataclass(frozen=True)
class PieceFacts:
    sweeps: int = 0
    agreements: list[Agreement] = field(default_factory=list)  # from which its sharpness is reckoned
    dropped: dict[str, int] = field(default_factory=dict)  # sweeps, by reason
    until: int = 0  # nanoseconds into the recording that it reaches
    warnings: list[str] = field(default_factory=list)  # of damage to the recording
    refined: bool = False  # whether its poses and mounts were corrected
    way: list[tuple[float, float, float]] = field(default_factory=list)  # the stamp, x and y of some of its sweeps

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "PieceFacts":
        return cls(
            sweeps=int(stored.get("sweeps", 0)),
            agreements=[
                Agreement(str(kind), float(x), float(y), int(cells), *map(float, sums))
                for kind, x, y, cells, *sums in stored.get("agreements", ())
            ],
            dropped={str(reason): int(count) for reason, count in dict(stored.get("dropped", {})).items()},
            until=int(stored.get("until", 0)),
            warnings=list(map(str, stored.get("warnings", ()))),
            refined=bool(stored.get("refined", False)),
            way=[(float(stamp), float(x), float(y)) for stamp, x, y in stored.get("way", ())],
        )
