"""What mending has learnt of a vehicle: its mounts and its clock. A map keeps that with each drive."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ground_refl_ros.config import load_config
from ground_refl_ros.export.settings_file import write_learnt
from ground_refl_ros.findings import AXES, Finding, Kind
from ground_refl_ros.kernels import Array
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.pose_files import PoseFile
from ground_refl_ros.sensing.mounts import NOTABLE, NOTABLE_CLOCK
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.records import DriveRecord, SensorRecord

_SAME_MOUNT = 0.03  # of any entry of its matrix. One that was taken from the ground differs from day to day.


@dataclass(frozen=True)
class Learnt:
    mounts: Mapping[str, Array]  # (4, 4) by the sensor's frame
    clock: float = 0.0  # seconds that are added to the poses' stamps, beyond poses.time_offset

    @classmethod
    def of(cls, record: DriveRecord) -> "Learnt":
        found = zip(record.sensors, record.mounts or [], strict=False)
        return cls({one.frame: np.array(mount, np.float64) for one, mount in found}, record.clock)

    def applied_to(self, drive: Drive) -> Drive:
        """One whose poses are rows in the map's conventions."""
        assert isinstance(drive.poses, PoseFile)
        sensors = {
            name: replace(one, mount=self.mounts.get(one.frame, one.mount)) for name, one in drive.sensors.items()
        }
        rows, errors = (one + np.eye(one.shape[1])[0] * self.clock for one in (drive.poses.rows, drive.poses.errors))
        return replace(drive, sensors=sensors, poses=replace(drive.poses, rows=rows, errors=errors))

    def kept_in(self, record: DriveRecord) -> DriveRecord:
        """With its findings of the mounts and the clock, against those that the user gave."""
        mounts = [self.mounts.get(one.frame, one.matrix).tolist() for one in record.sensors] if self.mounts else []
        others = [one for one in record.findings if one.kind not in (Kind.MOUNT, Kind.CLOCK)]
        return replace(record, mounts=mounts, clock=self.clock, findings=[*self._findings(record), *others])

    def _findings(self, record: DriveRecord) -> Iterator[Finding]:
        for sensor in (one for one in record.sensors if one.frame in self.mounts):
            offset = Pose(sensor.matrix).offset_to(Pose(self.mounts[sensor.frame]))
            sizes = [*offset[:3], *np.degrees(offset[3:])]
            if len(notable := np.flatnonzero(abs(offset) > NOTABLE)):
                yield Finding.of(Kind.MOUNT, frame=sensor.frame, offsets={AXES[k]: sizes[k] for k in notable})
        if abs(self.clock) > NOTABLE_CLOCK:
            yield Finding.of(Kind.CLOCK, lead=-self.clock, time_offset=_time_offset(record) + self.clock)


def learnt_before(folder: MapFolder, drive: str, record: DriveRecord) -> Learnt:
    """By the latest other drive of the same vehicle: one that was given the same sensors, mounts and clock."""
    for other, earlier in reversed(folder.drives().items()):
        same = _time_offset(earlier) == _time_offset(record) and _has_all(earlier.sensors, record.sensors)
        if other != drive and earlier.pieces and earlier.mounts and same:
            return Learnt.of(earlier)
    return Learnt({})


def save_settings(folder: MapFolder, drive: str, record: DriveRecord) -> None:
    """If anything was learnt."""
    if record.mounts:
        learnt, config = Learnt.of(record), load_config(overrides=record.settings)
        write_learnt(config, learnt.mounts, learnt.clock, record.name, folder.calibration_path(drive))


def _time_offset(record: DriveRecord) -> float:
    return float(str(record.settings.get("poses.time_offset", 0.0)))


def _has_all(known: Sequence[SensorRecord], sensors: Sequence[SensorRecord]) -> bool:
    mounts = {one.frame: one.matrix for one in known}
    return all(one.frame in mounts and abs(mounts[one.frame] - one.matrix).max() < _SAME_MOUNT for one in sensors)
