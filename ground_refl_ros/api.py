"""The public functions. They are kept few and plain, because each must keep working in every later release."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ground_refl_ros.config import Config

if TYPE_CHECKING:
    from ground_refl_ros.kernels import Array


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


def build_map(
    recordings: str | Path | Iterable[str | Path],
    out: str | Path,
    *,
    config: Config | None = None,
    poses: str | Path | None = None,
    align: bool = False,
) -> None:
    """What `ground-refl map` does."""
    from ground_refl_ros.workflows import mapping

    paths = [Path(one) for one in ([recordings] if isinstance(recordings, str | Path) else recordings)]
    mapping.build_map(paths, Path(out), config or Config(), poses=Path(poses) if poses else None, align=align)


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
