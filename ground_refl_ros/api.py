"""The public functions. They are kept few and plain, because each must keep working in every later release."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ground_refl_ros.config import Config

if TYPE_CHECKING:
    from ground_refl_ros.kernels import Array
    from ground_refl_ros.workflows import reports


@dataclass(frozen=True, kw_only=True)
class Reflectivity:
    values: "Array"  # (rows, columns) float32, row 0 at the lowest y, NaN where unknown
    corner: tuple[float, float]  # x and y of the lower left corner of cell (0, 0), in metres
    resolution: float  # metres
    crs: str  # empty if the map has none


@dataclass(frozen=True, kw_only=True)
class Pose:
    """The vehicle in the map at one revolution."""

    stamp: float  # seconds
    x: float
    y: float
    yaw: float  # radians
    covariance: "Array"  # (3, 3) of x, y and yaw
    state: str  # initializing, tracking, degraded or lost
    reason: str


@dataclass(frozen=True, kw_only=True)
class Problem:
    kind: str
    drive: str  # its name; empty for a problem of the whole map
    text: str
    cure: str
    place: tuple[float, float] | None  # x and y in the map
    span: tuple[float, float] | None  # seconds from the drive's first cloud


@dataclass(frozen=True, kw_only=True)
class Verdict:
    problems: tuple[Problem, ...]

    @property
    def good(self) -> bool:
        return not self.problems


@dataclass(frozen=True, kw_only=True)
class Line:
    kind: str  # solid, dashed, stop, crosswalk, arrow, border or lane
    points: "Array"  # (N, 3) in the map's metres
    confidence: float  # 0 to 1. Under 0.5 it is doubtful.


def _verdict(reached: "reports.Verdict") -> Verdict:
    problems = (
        Problem(
            kind=one.kind.name.lower(), drive=drive, text=str(one), cure=one.kind.cure, place=one.place, span=one.span
        )
        for drive, one in reached.problems
    )
    return Verdict(problems=tuple(problems))


def build_map(
    recordings: str | Path | Iterable[str | Path],
    out: str | Path,
    *,
    config: Config | None = None,
    poses: str | Path | None = None,
    align: bool = False,
) -> Verdict:
    """What `ground-refl map` does."""
    from ground_refl_ros.workflows import mapping

    paths = [Path(one) for one in ([recordings] if isinstance(recordings, str | Path) else recordings)]
    report = mapping.build_map(paths, Path(out), config or Config(), poses=Path(poses) if poses else None, align=align)
    return _verdict(report.verdict)


def check_map(path: str | Path) -> Verdict:
    """That of `ground-refl inspect`."""
    from ground_refl_ros.workflows.inspection import inspect_map

    return _verdict(inspect_map(Path(path)).verdict)


def optimize_map(path: str | Path, *, control: str | Path | None = None) -> Verdict:
    """What `ground-refl optimize` does."""
    from ground_refl_ros.workflows import optimization

    return _verdict(optimization.optimize_map(Path(path), control=Path(control) if control else None).verdict)


def find_lanes(path: str | Path, out: str | Path | None = None, *, config: Config | None = None) -> list[Line]:
    """What `ground-refl lanes` finds. With `out`, that is written too."""
    from ground_refl_ros.store.folder import MapFolder
    from ground_refl_ros.workflows import exporting

    if out is None:
        road = exporting.find_road(MapFolder.open(Path(path)), config or Config())
    else:
        road = exporting.export_lanes(Path(path), Path(out), config or Config())
    return [Line(kind=one.kind, points=one.points, confidence=one.confidence) for one in road.features]


def export_map(
    path: str | Path,
    out: str | Path,
    *,
    region: tuple[float, float, float, float] | None = None,
    level: str | None = None,
) -> None:
    """What `ground-refl export` does."""
    from ground_refl_ros.workflows import exporting

    exporting.export_map(Path(path), Path(out), region, level=level)


def export_autoware(path: str | Path, out: str | Path, *, config: Config | None = None) -> None:
    """What `ground-refl export --autoware` does."""
    from ground_refl_ros.workflows import exporting

    exporting.export_autoware(Path(path), Path(out), config or Config())


def write_report(path: str | Path, out: str | Path, *, config: Config | None = None) -> Verdict:
    """What `ground-refl report` does."""
    from ground_refl_ros.workflows import reporting

    return _verdict(reporting.write_report(Path(path), Path(out), config or Config()).verdict)


def read_map(path: str | Path, *, region: tuple[float, float, float, float] | None = None) -> Reflectivity:
    """The whole map, or the tiles that touch `region`: lowest x and y, highest x and y."""
    from ground_refl_ros.export.layer import Layer
    from ground_refl_ros.store.folder import MapFolder

    folder = MapFolder.open(Path(path))
    raster, crs = Layer.of(folder, region=region).raster(), folder.description.georeference.crs
    return Reflectivity(values=raster.values, corner=raster.corner, resolution=raster.resolution, crs=crs)


def localize(
    recording: str | Path, map_path: str | Path, *, config: Config | None = None, poses: str | Path | None = None
) -> Iterator[Pose]:
    """A pose for each revolution, as the recording is read. Nothing is written."""
    from ground_refl_ros.recordings.preparation import open_drive
    from ground_refl_ros.store.folder import MapFolder
    from ground_refl_ros.workflows.localization import follow

    folder = MapFolder.open(Path(map_path))
    drive = open_drive(Path(recording), config or Config(), Path(poses) if poses else None)
    return (
        Pose(
            stamp=one.stamp, x=float(one.pose.xy[0]), y=float(one.pose.xy[1]), yaw=float(one.pose.heading()),
            covariance=one.covariance, state=one.state, reason=one.reason,
        )
        for one, _, _ in follow(drive, folder)
    )  # fmt: skip
