"""A recording localized on a map."""

import functools
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import yaml

from ground_refl_ros.config import Config, Poses, as_dict
from ground_refl_ros.errors import InputError, log
from ground_refl_ros.export import trajectory
from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.accuracy import SETTLING, Errors, compare
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.localizer import Localizer
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.relay import Relay
from ground_refl_ros.printing import encodable
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.recordings.bag import WHOLE, Span
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.pose_files import PoseFile, read_pose_file
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.recordings.stamps import SECOND
from ground_refl_ros.refinement.aiding import aids_of
from ground_refl_ros.sensing.geodesy import choose_georeference
from ground_refl_ros.sensing.intake import Arrival
from ground_refl_ros.sensing.poses import PoseConverter
from ground_refl_ros.sensing.quirks import Quirks
from ground_refl_ros.sensing.sensor import GroundPoints
from ground_refl_ros.store import files
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.vehicle.navigating import relay_for
from ground_refl_ros.workflows.warm_up import warm_up_localization

_SWEEP, _LOOPED, _AIDS = 0.1, 1.0, 20.0  # seconds: that a sweep may last, that stamps go back in a loop, of aids kept


@dataclass(frozen=True)
class LocalizationReport:
    estimates: list[Estimate]
    milliseconds: list[float]
    errors: Errors | None  # against the reference, if there was one
    findings: list[str]  # of the mounts and the clock

    @property
    def states(self) -> Counter[str]:
        return Counter(one.state for one in self.estimates)

    @property
    def reasons(self) -> Counter[str]:
        """For not tracking."""
        return Counter(one.reason for one in self.estimates if one.state != "tracking")

    @property
    def median_correction(self) -> float:
        return float(np.median([one.shift for one in self.estimates]))

    def to_json(self) -> dict[str, object]:
        errors = None
        if self.errors:
            settled = self.errors.after(SETTLING)
            errors = dict(zip(("along", "across", "heading"), settled.rms.tolist(), strict=True))
            errors["within_3_sigma"] = float(np.mean(settled.distance <= 3))
        return {
            "states": dict(self.states),
            "reasons": dict(self.reasons),
            "median_correction": self.median_correction,
            "milliseconds": float(np.mean(self.milliseconds)),
            "errors": errors,
            "found": self.findings,
        }


def localize_recording(
    recording: Path, map_path: Path, out: Path, config: Config, *,
    poses: Path | None = None, span: Span = WHOLE, reference: Path | None = None, progress: Progress = silent,
) -> LocalizationReport:  # fmt: skip
    folder, drive = MapFolder.open(map_path), open_drive(recording, config, poses, span)
    true = None
    if reference is not None:
        file = read_pose_file(reference, drive.stamp)
        georeference = folder.description.georeference
        if file.convention.geodetic:
            georeference = choose_georeference(georeference, Poses(), file.rows[0, 1:4])
        true = PoseConverter(Poses(), file.convention, georeference)(file.rows)
    files.write_bytes(out / "settings.yaml", [yaml.safe_dump(encodable(as_dict(config)), sort_keys=False).encode()])
    estimates, milliseconds, findings = [], [], list[str]()
    for estimate, spent, _ in follow(drive, folder, progress, findings):
        estimates.append(estimate)
        milliseconds.append(spent)
    trajectory.write_tum(estimates, out / "trajectory.tum")
    trajectory.write_matches(estimates, milliseconds, out / "matches.csv")
    errors = None if true is None else errors_of(estimates, true)
    trajectory.plot(estimates, errors, out / "corrections.png")
    return LocalizationReport(estimates, milliseconds, errors, findings)


def errors_of(estimates: list[Estimate], reference: Array) -> Errors:
    stamps, covariances = np.array([one.stamp for one in estimates]), np.array([one.covariance for one in estimates])
    return compare(stamps, trajectory.planar(one.pose for one in estimates), covariances, reference)


class _Stopwatch:
    """It leaves out the reading of the bag, which a vehicle does not do."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._began = time.perf_counter()

    def milliseconds(self) -> float:
        return 1e3 * (time.perf_counter() - self._began)

    def excusing(self, arrivals: Iterator[Arrival]) -> Iterator[Arrival]:
        paused = time.perf_counter()
        for arrival in arrivals:
            self._began += time.perf_counter() - paused - arrival.seconds
            yield arrival
            paused = time.perf_counter()


def follow(
    drive: Drive, folder: MapFolder, progress: Progress = silent, findings: list[str] | None = None
) -> Iterator[tuple[Estimate, float, GroundPoints]]:
    """Each revolution's estimate, the milliseconds of all its work but reading the bag, and its last sweep.

    At the end, what was learned of the mounts and the clock is added to `findings`.
    """
    drive = drive.placed_on(folder.description.georeference)
    if drive.motion.by_lidar:
        drive = replace(drive, notes=(*drive.notes, f"{drive.motion.reason}, so LiDAR odometry stands in for an INS"))
    relay = relay_for(drive.motion, next(iter(drive.sensors.values())).mount, drive.config.poses.max_gap)
    localizer = Localizer(folder, drive.config.localization, len(drive.sensors))
    if lacks := folder.lacks():
        log.warning("%s", lacks)
    warm_up_localization(drive.config)
    dropped, watch, estimates = Counter[str](), _Stopwatch(), 0
    for points in drive.intake(dropped).ground(_relayed(drive, watch.excusing(drive.arrivals(dropped)), relay)):
        if estimate := localizer.add(points, relay.world if drive.framed else None):
            yield estimate, watch.milliseconds(), points
            progress("Localizing", estimate.stamp - drive.stamp, (drive.bag.end - drive.start) / SECOND)
            estimates += 1
            watch.restart()
    localizer.stop_seeking()
    if not estimates:
        cause = dropped.most_common(1)[0][0] if dropped else "it holds no whole revolution"
        raise InputError(f"{drive.bag.path} cannot be localized: {cause}")
    if findings is not None:
        findings += localizer.findings({one.slot: one.frame for one in drive.sensors.values()})
    drive.warn(drive.bag.warnings, dropped)


def _relayed(drive: Drive, arrivals: Iterator[Arrival], relay: Relay) -> Iterator[Arrival]:
    """With the poses that a node would have had by each sweep. A file's are held back until then."""
    aids, from_a_file = functools.cache(lambda: aids_of(drive)), isinstance(drive.poses, PoseFile)
    loaded, given_until = np.zeros((0, 8)), -np.inf
    for arrival in arrivals:
        poses = arrival.poses
        if from_a_file and arrival.sweep:
            loaded, until = (
                poses if arrival.anew else loaded,
                arrival.sweep[0].stamp + drive.config.poses.max_gap + _SWEEP,
            )
            since = given_until if until > given_until - _LOOPED else -np.inf
            poses, given_until = loaded[(loaded[:, 0] > since) & (loaded[:, 0] <= until)], max(until, since)
        rows = relay.add_poses(poses)
        if arrival.sweep and (sensor := arrival.sweep[1]).slot == 0:
            sweep = sensor.quirks.mended(arrival.sweep[0])
            past = functools.partial(Aids.past, time=sweep.stamp, seconds=_AIDS, epoch=drive.stamp)
            rows = np.vstack([rows, relay.add_sweep(sweep, sensor.mount, lambda: past(aids()))])  # noqa: B023
            arrival = replace(arrival, sweep=(sweep, replace(sensor, quirks=Quirks())))
        yield replace(arrival, poses=rows, anew=False)
    if relay.navigator:
        yield Arrival(relay.navigator.run_out())
