"""What a map says of each drive and of each piece, beside its cells. They are stored as JSON."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ground_refl_ros.config import Config, as_dict
from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.mapping.sharpness import Agreement
from ground_refl_ros.sensing.sensor import Sensor
from ground_refl_ros.store.files import digest

Matrix = list[list[float]]
ASIDE, LEAVING = "aside", "leaving"


@dataclass(frozen=True)
class SensorRecord:
    topic: str
    frame: str
    intensity_max: float
    mount: Matrix  # 3 x 4, as given

    @classmethod
    def of(cls, sensor: Sensor) -> "SensorRecord":
        return cls(sensor.topic, sensor.frame, sensor.intensity_max, sensor.mount[:3].tolist())

    @property
    def matrix(self) -> Array:
        return np.vstack([self.mount, [0.0, 0.0, 0.0, 1.0]])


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
    clock: float = 0.0  # seconds that were added to its poses' stamps, beyond poses.time_offset
    findings: list[Finding] = field(default_factory=list)
    recorded: float | None = None  # Unix time, where that is known
    movable: bool = False  # whether its returns are stored
    framed: bool = True  # whether its poses are in the map's frame
    accuracy: Matrix = field(default_factory=list)  # rows of t, and its poses' sigmas sideways and in height
    placement: str = ""  # the digest of its `Placement`; empty if it lies where its own poses put it
    state: str = ""  # ASIDE, or LEAVING while it is being removed
    searched: str = ""  # a digest of the map on which it was last not found
    mended: float | None = None  # seconds of a live drive that its pieces hold; None once its journal is gone

    @property
    def unmended(self) -> bool:
        """Whether its journal has sweeps that its pieces do not."""
        return self.mended is not None and self.mended <= self.seconds

    @property
    def stored(self) -> bool:
        """Whether the map has any of it."""
        return self.pieces > 0 or self.unmended

    @property
    def merged(self) -> bool:
        """Whether the tiles are made from it."""
        return self.stored and not self.state

    @property
    def date(self) -> float:
        return self.stamp if self.recorded is None else self.recorded

    @property
    def version(self) -> str:
        """It changes when the returns do."""
        return digest(self.inputs, self.seconds, self.pieces, self.sweeps, self.mounts)

    @classmethod
    def of(cls, name: str, stamp: float, sensors: Iterable[Sensor], config: Config) -> "DriveRecord":
        return cls(name, stamp, sensors=list(map(SensorRecord.of, sensors)), settings=as_dict(config))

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
            clock=float(stored.get("refinement", {}).get("clock", 0)),
            findings=_findings(stored),
            recorded=float(stored["recorded"]) if "recorded" in stored else None,
            movable=bool(stored.get("movable", False)),
            framed=bool(stored.get("framed", True)),
            accuracy=[[float(time), float(sideways), float(up)] for time, sideways, up in stored.get("accuracy", ())],
            placement=str(stored.get("placement", "")),
            state=str(stored.get("state", "")),
            searched=str(stored.get("searched", "")),
            mended=float(stored["mended"]) if "mended" in stored else None,
        )

    def to_json(self) -> dict[str, object]:
        stored = {name: value for name, value in asdict(replace(self, findings=[])).items() if value is not None}
        stored["findings"] = [one.to_json() for one in self.findings]
        clock = stored.pop("clock")
        if self.mounts is not None:
            stored["refinement"] = {"mounts": stored.pop("mounts"), "clock": clock}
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
    warnings: list[str] = field(default_factory=list)  # of damage to the recording
    way: list[tuple[float, float, float]] = field(default_factory=list)  # the stamp, x and y of some of its sweeps
    span: tuple[float, float] = (0.0, 0.0)  # the first and the last time of its returns
    placement: str = ""  # the digest of the drive's `Placement` over that span

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "PieceFacts":
        return cls(
            sweeps=int(stored.get("sweeps", 0)),
            agreements=[
                Agreement(str(kind), float(x), float(y), int(cells), *map(float, sums))
                for kind, x, y, cells, *sums in stored.get("agreements", ())
            ],
            dropped={str(reason): int(count) for reason, count in dict(stored.get("dropped", {})).items()},
            warnings=list(map(str, stored.get("warnings", ()))),
            way=[(float(stamp), float(x), float(y)) for stamp, x, y in stored.get("way", ())],
            span=(float(stored.get("span", [0, 0])[0]), float(stored.get("span", [0, 0])[1])),
            placement=str(stored.get("placement", "")),
        )


@dataclass(frozen=True)
class Summary:
    """What a drive was when its tiles were last made. It spares a run the reading of drives that it does not touch."""

    source: str = ""  # a digest of its pieces and the method; empty while its tiles are being made
    tiles: frozenset[Key] = frozenset()
    margins: frozenset[Key] = frozenset()  # tiles of which it saw only the margin
    context: str = ""  # a digest of the earlier drives that it touches
    tie: str = ""  # the name of its `Tie`
    reference: str = ""
    scale: tuple[float, ...] = ()  # the tie's gain and offset

    @property
    def keys(self) -> frozenset[Key]:
        return self.tiles | self.margins

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Summary":
        tiles, margins = (frozenset((int(x), int(y)) for x, y in stored[name]) for name in ("tiles", "margins"))
        source, context, tie, reference = (str(stored[name]) for name in ("source", "context", "tie", "reference"))
        return cls(source, tiles, margins, context, tie, reference, tuple(map(float, stored["scale"])))

    def to_json(self) -> dict[str, object]:
        return asdict(self) | {"tiles": sorted(self.tiles), "margins": sorted(self.margins)}
