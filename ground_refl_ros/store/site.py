"""What ties a map's drives to each other and to the Earth: the links that were measured, and the control points."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field

import numpy as np

from ground_refl_ros.findings import Finding
from ground_refl_ros.kernels import Array
from ground_refl_ros.store import files
from ground_refl_ros.store.folder import SITE, MapFolder
from ground_refl_ros.store.records import DriveRecord


@dataclass(frozen=True)
class Link:
    """One piece of a drive, found on the ground that another pass saw."""

    drive: str
    piece: int
    other: str  # empty for a drive that cannot move, and then the poses are in the map
    versions: str  # a digest of both drives' returns
    source: str  # what it was found on: the other's pieces, or nothing for the map's tiles
    # For each match: its time, the other's, its x y z qx qy qz qw as the other saw it, and its sigmas in x, y and yaw
    rows: Array

    @property
    def times(self) -> Array:
        """(2, N)"""
        return self.rows[:, :2].T


def versions_of(drives: Mapping[str, DriveRecord], *names: str) -> str:
    return files.digest([drives[name].version if name in drives else name for name in names])


def read_links(folder: MapFolder, drive: str, drives: Mapping[str, DriveRecord]) -> list[Link]:
    """Those that still hold between these drives."""
    return [one for one in stored_links(folder, drive) if one.versions == versions_of(drives, drive, one.other)]


def stored_links(folder: MapFolder, drive: str) -> list[Link]:
    if not folder.links_path(drive).exists():
        return []
    with files.reading(folder.links_path(drive), "delete it; 'ground-refl optimize' measures its links again") as file:
        links = [
            Link(drive, int(piece), str(other), str(versions), str(source), np.array(rows, np.float64).reshape(-1, 12))
            for piece, other, versions, source, rows in json.load(file)
        ]
        if not all(np.isfinite(one.rows).all() and (one.rows[:, 9:] > 0).all() for one in links):
            raise ValueError("impossible links")
    return links


def write_links(folder: MapFolder, drive: str, links: Iterable[Link]) -> None:
    listed = [[one.piece, one.other, one.versions, one.source, one.rows.tolist()] for one in links]
    files.write_json(folder.links_path(drive), listed, indent=None)


@dataclass(frozen=True)
class ControlPoint:
    """Each place is x, y and, if heights are controlled, z."""

    name: str
    picked: tuple[float, ...]  # on the map, as the file has it. By this the point is known again.
    target: tuple[float, ...]  # where it is
    sigma: float
    place: tuple[float, ...]  # on the map as it now lies
    used: bool = True

    @property
    def residual(self) -> list[float]:
        return [round(ours - true, 4) for ours, true in zip(self.place, self.target, strict=False)]

    def __str__(self) -> str:
        offsets = ", ".join(f"{axis} {metres:+.3f}" for axis, metres in zip("xyz", self.residual, strict=False))
        return f"{np.linalg.norm(self.residual):.3f} m off ({offsets})" + ("" if self.used else ", left out")

    def to_json(self) -> dict[str, object]:
        return asdict(self) | {"residual": self.residual}


@dataclass(frozen=True)
class Site:
    """What the last `optimize` was given, and what it found."""

    solved: str = ""  # a digest of the drives and the control points
    control: list[ControlPoint] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)


def read_site(folder: MapFolder) -> Site:
    if not (folder.path / SITE).exists():
        return Site()
    with files.reading(folder.path / SITE, "restore it, or delete it and give the control points again") as file:
        stored, points = json.load(file), []
        for one in stored["control"]:
            picked, target, place = (tuple(map(float, one[name])) for name in ("picked", "target", "place"))
            points.append(ControlPoint(str(one["name"]), picked, target, float(one["sigma"]), place, bool(one["used"])))
        return Site(str(stored["solved"]), points, [Finding.from_json(one) for one in stored["findings"]])


def write_site(folder: MapFolder, site: Site) -> None:
    listed = {"control": [one.to_json() for one in site.control], "findings": [one.to_json() for one in site.findings]}
    files.write_json(folder.path / SITE, {"solved": site.solved, **listed})
