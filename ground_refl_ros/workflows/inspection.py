"""What a recording or a map holds, what would be used, and what is wrong."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ground_refl_ros.config import Config, changed_settings
from ground_refl_ros.errors import GroundReflError, InputError, MapError
from ground_refl_ros.findings import NOTE, WARNING, Finding, Kind, at_level
from ground_refl_ros.jobs import Runner, in_turn
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.recordings.bag import WHOLE, Bag, Span
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.pose_sources import TopicPoses, frame_tree
from ground_refl_ros.recordings.preparation import prepare_drive
from ground_refl_ros.recordings.probing import probe_sensor, probe_sensors
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.sensing.clouds import intensity_max
from ground_refl_ros.sensing.lasers import find_lasers
from ground_refl_ros.sensing.layouts import CLOUD, SWEEPS
from ground_refl_ros.sensing.mounts import base_frame
from ground_refl_ros.sensing.sensor import time_span
from ground_refl_ros.store.catalog import Catalog, check_drives, has_returns
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import bounds
from ground_refl_ros.store.pieces import read_piece
from ground_refl_ros.store.records import LEAVING
from ground_refl_ros.store.site import read_site
from ground_refl_ros.workflows.examination import examined, of_the_unmended
from ground_refl_ros.workflows.foresight import foresee, navigation_of
from ground_refl_ros.workflows.reports import DriveReport, Verdict
from ground_refl_ros.workflows.sharpness import Fullest, Sharpness, measure_against, measure_drive
from ground_refl_ros.workflows.upkeep import stale_pieces

_WORST_STRETCHES = 3


@dataclass
class Inspection:
    sections: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)  # of the whole
    drives: list[DriveReport] = field(default_factory=list)  # of a map
    others: list[Finding] = field(default_factory=list)  # of a map's links and control points
    settings: dict[str, Any] = field(default_factory=dict)  # a configuration to start from

    @property
    def verdict(self) -> Verdict:
        return Verdict.of(self.drives, [*self.others, *(Finding.of(Kind.FAULT, text=one) for one in self.problems)])

    def to_json(self) -> dict[str, object]:
        drives = [one.to_json() for one in self.drives]
        return {**self.verdict.to_json(), "drives": drives, "sections": self.sections, "settings": self.settings}


def inspect_recording(path: Path, config: Config, poses: Path | None = None, span: Span = WHOLE) -> Inspection:
    bag, found = Bag(path, span), Inspection()
    counts = Counter(record.topic for record in bag.records(bag.topics))
    seconds = (bag.end - bag.start) / SECOND
    found.sections["Recording"] = [("Messages", "ROS 1" if bag.ros1 else "ROS 2"), ("Length", f"{seconds:.2f} s")]
    found.sections["Topics"] = [(name, f"{kind}, {counts[name]} messages") for name, kind in sorted(bag.topics.items())]
    found.settings = changed_settings(config)
    for topic in sorted(name for name, kind in bag.topics.items() if kind in SWEEPS):
        try:
            _describe_sensor(bag, topic, config, found)
        except InputError as error:
            found.sections[topic] = [("Unusable", str(error))]
    try:
        _describe_use(prepare_drive(bag, config, poses).placed_on(None), found)
    except InputError as error:
        found.problems.append(str(error))
        with suppress(InputError):
            _suggest_mounts(bag, config, found)
    found.problems = list(dict.fromkeys([*found.problems, *bag.warnings]))
    return found


def _describe_use(drive: Drive, found: Inspection) -> None:
    sharpness, problems = foresee(drive)
    used, motion = [("Poses", navigation_of(drive))], drive.motion
    if motion.wheels:
        used.append(("Wheels", motion.wheels))
    if motion.imu and motion.by_lidar:
        used.append(("IMU", motion.imu.topic))
    for name, sensor in drive.sensors.items():
        place = " ".join(f"{value:.2f}" for value in sensor.mount[:3, 3])
        used.append((name, f"mounted at {place} m, {'canted' if sensor.canted else 'level'}"))
    found.sections["Would be used"] = used + [("Sharpness as given", str(sharpness))] * bool(sharpness)
    found.problems += problems
    if isinstance(drive.poses, TopicPoses) and not motion.wheels:
        found.settings["poses.topic"] = drive.poses.topic
    found.settings["sensors.topics"] = list(drive.sensors)


def _suggest_mounts(bag: Bag, config: Config, found: Inspection) -> None:
    """Preparation stops at the first fault, and this is the likeliest next one."""
    tree, probes = frame_tree(bag), probe_sensors(bag, config)[0]
    tree.add_files(config.sensors.mount_files, bag.path.parent)
    found.settings["sensors.topics"] = list(probes)
    for frame in (probe.frame for probe in probes.values()):
        if frame not in config.mounts and tree.lookup(base_frame(config, tree.lookup, frame), frame) is None:
            found.settings[f"mounts.{frame}"] = None
            if f"mounts.{frame}" not in found.problems[-1]:
                found.problems.append(f"no mount for the frame '{frame}'; with full poses, set mounts.{frame}")


def _describe_sensor(bag: Bag, topic: str, config: Config, found: Inspection) -> None:
    sweep = max(probe_sensor(bag, topic, config).first, key=lambda one: len(one.x))
    real = np.isfinite(sweep.x) & ((sweep.x != 0) | (sweep.y != 0))
    first, last = time_span(sweep)
    rows = [("Frame", sweep.frame), ("Points", f"{len(sweep.x)} a message, {real.sum()} with a return")]
    if bag.topics[topic] == CLOUD:
        try:
            message = bag.message(next(bag.records([topic])))
            rows.append(
                ("Fields", f"{' '.join(one.name for one in message.fields)}; {message.point_step} bytes a point")
            )
        except InputError as error:
            found.problems.append(f"{topic}: {error}")
    ring = sweep.ring if sweep.ring_field else find_lasers(sweep.x, sweep.y, sweep.z).rings(sweep.x, sweep.y, sweep.z)
    rows += [("Lasers", str(len(np.unique(ring[real])))), ("Intensity", f"0 to {intensity_max(sweep):g}")]
    rows.append(("Point times", f"{first:+.3f} to {last:+.3f} s from the stamp" if last > first else "none"))
    found.sections[topic] = rows


def examine_drives(folder: MapFolder, run: Runner = in_turn) -> list[DriveReport]:
    """Each that is in the tiles is also compared with those that were recorded before it."""
    reports, earlier = [], Fullest()
    for identity, record in folder.drives().items():
        pieces = folder.pieces(identity)
        own, shared = measure_drive(pieces, folder.resolution, run), Sharpness([])
        if record.merged:
            shared = measure_against(pieces, earlier, folder.resolution, run)
            earlier.add(pieces)
        findings = examined(record, pieces, own, shared) if pieces else record.findings
        if record.unmended:
            rough = Sharpness.within([read_piece(path) for path in folder.journal_files(identity, "piece")])
            own += rough
            findings = [*findings, *of_the_unmended(record, rough)]
        if not record.stored or record.state == LEAVING:
            findings = [Finding.of(Kind.HALF_REMOVED if record.state == LEAVING else Kind.UNFINISHED)]
        reports.append(DriveReport.of(identity, replace(record, findings=findings), own + shared))
    return reports


def _describe_drives(folder: MapFolder, found: Inspection) -> None:
    found.drives, site = examine_drives(folder), read_site(folder)
    found.sections["Drives"] = [(one.name, one.standing) for one in found.drives]
    for one in found.drives:
        rows = [
            ("Sharpness", str(one.sharpness)),
            *(("Worst", str(at)) for at in one.sharpness.worst(_WORST_STRETCHES)),
        ]
        rows += [("Found", str(finding)) for finding in at_level(one.findings, NOTE, WARNING)]
        if (poses := folder.poses_path(one.identity)).exists():
            rows.append(("Poses", str(poses)))
        found.sections[f"Drive {one.name} ({one.identity})"] = rows
    if site.control:
        found.sections["Control points"] = [(one.name, str(one)) for one in site.control]
    found.others = site.findings


def _check_derived(folder: MapFolder, found: Inspection) -> None:
    cure = "'ground-refl reconstruct' finishes the map"
    check_drives(folder)
    for drive, record in folder.drives().items():
        if record.movable and record.state != LEAVING and not has_returns(folder, drive, record):
            found.problems.append(
                f"the returns of '{record.name}' are missing, so it cannot move; map its recording again"
            )
    if folder.interrupted:
        found.problems.append(f"a run was interrupted while it stored its work; run it again, or {cure}")
    elif count := len(list(stale_pieces(folder, everything=True))):
        found.problems.append(f"{count} pieces of its drives are missing or out of date; {cure}")
    else:
        catalog = Catalog(folder)
        catalog.refresh()
        if count := len(catalog.stale()) + len(set(folder.keys()) - catalog.tiles):
            found.problems.append(f"{count} tiles are missing or out of date; 'ground-refl reconstruct' makes them")


def inspect_map(path: Path) -> Inspection:
    folder, found = MapFolder.open(path), Inspection()
    own, keys, cells = folder.description, folder.keys(), 0
    for key in keys:
        try:
            cells += np.isfinite(tile.reflectivity).sum() if (tile := folder.tile(key)) else 0
        except MapError as error:
            found.problems.append(str(error))
    rows = [("Format", f"version {own.version}"), ("Method", own.method), ("Cell", f"{own.resolution:g} m")]
    rows += [
        ("Georeference", str(own.georeference)),
        ("Tiles", f"{len(keys)}, {cells * own.resolution**2:.0f} m2 seen"),
    ]
    if keys:
        (x0, y0), (x1, y1) = np.add(bounds(keys), [[0, 0], [1, 1]]) * TILE * own.resolution
        rows.append(("Extent", f"x {x0:.0f} to {x1:.0f} m, y {y0:.0f} to {y1:.0f} m"))
    for name in ("tiles", "perspectives", "returns"):
        rows.append(
            (f"Size of {name}", f"{sum(file.stat().st_size for file in (path / name).rglob('*.*')) / 1e6:.1f} MB")
        )
    found.sections["Map"] = rows + [("Lacks", folder.lacks())] * bool(folder.lacks())
    for part in (_describe_drives, _check_derived):
        try:
            part(folder, found)
        except GroundReflError as error:
            found.problems.append(str(error))
    found.problems = list(dict.fromkeys(found.problems))
    return found
