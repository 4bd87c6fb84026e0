"""A map's report: what `inspect` finds, beside the map itself."""

import math
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.export.layer import Layer
from ground_refl_ros.findings import NOTE, WARNING, Finding, at_level
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.report import pictures, shapes
from ground_refl_ros.report.page import write_page
from ground_refl_ros.report.pyramid import Pyramid, in_order, keep_within, top_level
from ground_refl_ros.roads.drawing import COLOURS
from ground_refl_ros.store import files
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.records import DriveRecord, SensorRecord
from ground_refl_ros.workflows.exporting import find_road, suffix_of
from ground_refl_ros.workflows.inspection import Inspection, inspect_map
from ground_refl_ros.workflows.reports import DriveReport
from ground_refl_ros.workflows.workers import runner

_BUDGET = 30_000_000  # bytes of pictures. As text they take a third more, and the lanes of 50 km some megabytes.


def write_report(path: Path, out: Path, config: Config, progress: Progress = silent) -> Inspection:
    suffix_of(out, (".html", ".htm"))
    folder = MapFolder.open(path)
    box = Layer.of(folder).cropped().box
    extent = [one * folder.resolution for one in (box.left, box.bottom, box.right, box.top)]
    progress("Inspecting", 0, 1)
    found, road = inspect_map(path), find_road(folder, config, progress)
    pyramids, records = _pyramids(folder, config, progress), folder.drives()
    content = {
        "name": path.resolve().name,
        "facts": found.sections["Map"],
        "control": found.sections.get("Control points", []),
        "findings": _findings(folder, found),
        "drives": [_drive(folder, one, records[one.identity]) for one in found.drives],
        "extent": extent,
        "globe": shapes.globe(folder.description.georeference, extent),
        "resolution": folder.resolution,
        "tile": TILE,
        "pyramids": {name: {"finest": one.finest, "top": one.top} for name, one in pyramids.items() if one.pictures},
        "crossings": [place[1:] for place in pyramids["lower"].pictures if place[0] == pyramids["lower"].finest],
        "sharpness": shapes.sharpness(one.agreement for drive in found.drives for one in drive.sharpness.stretches),
        "lanes": shapes.lanes(road.features),
        "colours": {"lanes": COLOURS, "paint": pictures.PAINT, "coverage": pictures.coverage_colours()},
        "mostReturns": pictures.MOST_RETURNS,
    }
    write_page(content, pyramids, out)
    return found


def _pyramids(folder: MapFolder, config: Config, progress: Progress) -> dict[str, Pyramid]:
    keys, painter = in_order(folder.keys()), pictures.Painter(folder, config.markings)
    pyramids = {name: Pyramid(top_level(keys), worth) for name, worth in pictures.WORTH.items()}
    with runner() as run:
        for done, (key, layers) in enumerate(zip(keys, run(painter.layers, ((key,) for key in keys)), strict=True), 1):
            for name, image in layers.items():
                pyramids[name].add(key, image)
            keep_within(pyramids, _BUDGET)
            progress("Drawing", done, len(keys))
    for pyramid in pyramids.values():
        pyramid.finish()
    keep_within(pyramids, _BUDGET)
    return pyramids


def _findings(folder: MapFolder, found: Inspection) -> list[dict[str, Any]]:
    """The problems, and then the warnings."""
    drives = {id(finding): drive for drive in found.drives for finding in drive.findings}
    every = [*(one for drive in found.drives for one in drive.findings), *found.others]
    shown = [*(one for _, one in found.verdict.problems), *at_level(every, WARNING)]
    return [_finding(folder, one, drives.get(id(one))) for one in shown]


def _finding(folder: MapFolder, finding: Finding, drive: DriveReport | None) -> dict[str, Any]:
    """One that has only a time is placed where the vehicle was then."""
    place: Any = finding.place
    if drive and not place and finding.span and (poses := folder.poses_path(drive.identity)).exists():
        stamp = folder.drive(drive.identity).stamp + float(np.mean(finding.span))
        place = files.pose_before(poses, stamp + 0.5)[1:3]
    said = {"level": finding.kind.level, "text": str(finding), "cure": finding.kind.cure}
    return said | {
        "drive": drive.name if drive else "",
        "place": place if place and not (drive and drive.aside) else None,
    }


def _drive(folder: MapFolder, drive: DriveReport, record: DriveRecord) -> dict[str, Any]:
    offset = record.settings.get("poses.time_offset")
    return {
        "name": drive.name,
        "date": _date(record.recorded),
        "standing": f"{drive.standing}, {record.seconds:.0f} s",
        "sharpness": str(drive.sharpness),
        "sensors": [_sensor(one) for one in record.sensors],
        "clock": {"given": offset if isinstance(offset, float | int) else 0.0, "corrected": record.clock},
        "notes": [_finding(folder, one, drive) for one in at_level(drive.findings, NOTE)],
        **(shapes.ways(folder, drive.identity, record) if record.merged else {"placed": [], "given": []}),
    }


def _date(stamp: float | None) -> str:
    try:
        return datetime.fromtimestamp(stamp or math.nan, timezone.utc).strftime("%Y-%m-%d %H:%M UTC")
    except (ValueError, OverflowError, OSError):
        return "undated"


def _sensor(sensor: SensorRecord) -> dict[str, Any]:
    from scipy.spatial.transform import Rotation

    angles = Rotation.from_matrix(sensor.matrix[:3, :3]).as_euler("xyz", degrees=True)
    return {"topic": sensor.topic, "frame": sensor.frame, "mount": [*sensor.matrix[:3, 3], *angles]}
