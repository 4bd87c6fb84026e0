"""Poses for a drive that has none, or none that would serve."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation, RotationSpline

from ground_refl_ros.errors import InputError
from ground_refl_ros.findings import Finding, Kind
from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.aids import Aids
from ground_refl_ros.odometry.inertia import GRAVITY
from ground_refl_ros.odometry.scans import EVEN, ODD
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.refinement import doubts
from ground_refl_ros.refinement.aiding import aids_of
from ground_refl_ros.refinement.anchoring import NODE, Anchoring, Ups
from ground_refl_ros.refinement.findings import of_shape
from ground_refl_ros.refinement.keyframes import primary_sensor
from ground_refl_ros.refinement.links import LINK, Links
from ground_refl_ros.refinement.loops import Loop, find_loops
from ground_refl_ros.refinement.registration import CloudMatch, link_of, observability_of
from ground_refl_ros.refinement.track import Track, follow_pieces
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.trajectory import spaced

_ROW, _OVERHANG = 0.02, 0.16  # seconds between the poses that are written, and past a run's first and last scan
_LONGEST_BRIDGE = 0.55  # seconds without a scan; a slower sensor may miss none
_STEADY, _JITTER = 0.7, 0.03  # seconds over which a vehicle's way is a cubic; metres by which registration may miss it
_ROAD_TILT, _IMU_TILT, _FORCE_TILT = 0.1, 0.015, 0.05  # radians: what each says of up at a node, as if independently
_IMU_ASTRAY = np.cos(np.radians(8))  # from the road's normal, on average: its axes are not what they seem
_NORTH_SHOWN = 10.0  # times the fixes' error that the vehicle must travel
_SHORTEST_RUN = 1.5  # seconds; for less, it may be one passing car that was followed


@dataclass
class Navigation:
    rows: Array  # t x y z qx qy qz qw, on the clouds' clock
    mounts: Array  # (S, 4, 4)
    links: Links  # what was measured, for the adjustment
    misfit: float  # metres by which the given positions depart from the shape of the way
    findings: list[Finding]


def navigate(drive: Drive, space: Workspace) -> Navigation:
    if drive.leaps:
        raise InputError(f"{drive.bag.path} needs LiDAR odometry, but its clouds' clock leaps; split it there")
    aids = aids_of(drive)
    prior, track = aids.poses, follow_pieces(drive, drive.pieces(), space, aids)
    runs = [run for run in track.runs() if len(run) > 1]
    if len(prior.rows):
        runs = [run for run in runs if ((prior.times > run.times[0]) & (prior.times < run.times[-1])).any()]
    else:
        runs = [run for run in sorted(runs, key=len)[-1:] if np.ptp(run.times) > min(_SHORTEST_RUN, drive.seconds / 2)]
    if not runs:
        raise InputError(
            f"{drive.bag.path}: LiDAR odometry fails throughout: too little stands in sight, and the road has too "
            "little texture; give poses with --poses, however poor"
        )
    return _Navigator(drive, aids, runs).navigation(list(doubts.losses(runs, track.scan_times, drive.seconds)))


class _Navigator:
    """It works in the body's frame as the mounts have it, and turns that forwards at the end."""

    def __init__(self, drive: Drive, aids: Aids, runs: list[Track]) -> None:
        self.drive, self.prior, self.runs = drive, aids.poses, runs
        self.inertia, self.levelled_by = aids.inertia, "the ground"
        self.forwards = Pose.turned(_forwards(runs) if drive.motion.estimated_mount else 0.0)
        self.mounts = Pose(np.array([sensor.mount for sensor in drive.sensors.values()]))
        self.findings: list[Finding] = []

    def navigation(self, losses: list[Finding]) -> Navigation:
        rows, links, loops, misfit = list[Array](), list[tuple[object, ...]](), 0, 0.0
        for run in self.runs:
            anchoring = Anchoring(run, self._ups(run), self.prior, self.drive.motion.antenna)
            if anchoring.guided:
                self.findings += of_shape(*anchoring.ways, noise=float(np.median(self.prior.errors[:, 0])))
            anchoring.solve()
            if found := find_loops(run, anchoring.poses):
                anchoring.solve(found, follow_prior=self.drive.fix is not None or not anchoring.drifts(found))
            poses = self._in_its_world(run, anchoring)
            rows += smooth_rows(run.times, poses)
            self.findings += self._doubts(run, anchoring, poses)
            links += self._links(run, found)
            loops, misfit = loops + len(found), max(misfit, float(np.hypot(*anchoring.misfit)))
        table = np.vstack(rows) + np.eye(8)[0] * self.drive.stamp
        mounts = self.forwards.between(self.mounts).matrix
        findings = [self._source(loops), *losses, *self.findings]
        return Navigation(table, mounts, Links(np.array(links, LINK)), misfit, findings)

    def _ups(self, run: Track) -> Ups:
        prior, inertia, times = self.prior, self.inertia, run.times
        imu, by_the_road = self.drive.motion.imu, Ups(np.tile([0.0, 0.0, 1.0], (len(run), 1)), _ROAD_TILT)
        if prior.oriented and abs(prior.rows[:, 4:6]).max(initial=0) > 1e-6:
            self.levelled_by = "the poses"
            return Ups(_directions(times, prior.times, prior.poses.rotation[:, 2]), _IMU_TILT)
        if inertia and imu and inertia.times[0] < times[-1] and inertia.times[-1] > times[0]:
            axes = self._imu().rotation
            if inertia.turns:
                ups = Ups(_directions(times, inertia.times, inertia.turns.rotation[:, 2] @ axes.T), _IMU_TILT)
            elif inertia.forces is not None:
                ups = Ups(_less_motion(run, inertia.times, inertia.forces @ axes.T), _FORCE_TILT)
            else:
                return by_the_road
            if np.median(ups.directions[:, 2]) > _IMU_ASTRAY:
                self.levelled_by = f"the IMU on {imu.topic}"
                return ups
            self.findings.append(Finding.of(Kind.IMU_ASTRAY, topic=imu.topic))
        return by_the_road

    def _imu(self) -> Pose:
        imu = self.drive.motion.imu
        return self.forwards if imu is None or imu.mount is None else Pose(imu.mount)

    def _in_its_world(self, run: Track, anchoring: Anchoring) -> Pose:
        poses = anchoring.poses.compose(self.forwards)
        if not anchoring.guided:
            ground = anchoring.poses[0].apply(run.scan(0).of(EVEN, ODD)["xyz"].astype(np.float64))
            first = poses[0].levelled()
            first.position[2] = np.median(ground[:, 2]) if len(ground) else first.position[2]
            return first.between(poses)
        error = max(anchoring.misfit[0], np.median(self.prior.errors[:, 0]), 0.1)
        if self.prior.oriented or np.ptp(poses.position[:, :2], axis=0).max() > _NORTH_SHOWN * error:
            return poses
        if self.inertia is None or self.inertia.turns is None:
            self.findings.append(Finding.of(Kind.NO_NORTH))
            return poses
        own = np.interp(self.inertia.times, run.times, np.unwrap(anchoring.poses.compose(self._imu()).heading()))
        turn = Pose.turned(float(np.angle(np.exp(1j * (self.inertia.turns.heading() - own)).sum())))
        middle = Pose.of(anchoring.poses.apply(self.drive.motion.antenna).mean(axis=0), np.eye(3))
        return middle.compose(turn).compose(middle.between(poses))

    def _links(self, run: Track, loops: Sequence[Loop]) -> Iterator[tuple[object, ...]]:
        slot, nodes = primary_sensor(self.drive).slot, spaced(run.times, NODE)
        steps = []
        for first, second in pairwise(nodes):
            observability = observability_of(run.move_covariance(first, second)[:2, :2])
            steps.append(
                Loop(first, second, CloudMatch(run.poses[first].between(run.poses[second]), 1.0, observability))
            )
        mount = self.mounts[slot]
        for one in [*steps, *loops]:
            move, observability = mount.between(one.match.move.compose(mount)), one.match.observability
            on_sensor = CloudMatch(move, one.match.overlap, mount.rotation.T @ observability @ mount.rotation)
            yield link_of([slot, slot], run.times[[one.earlier, one.later]].tolist(), on_sensor)

    def _source(self, loops: int) -> Finding:
        motion, odometry = self.drive.motion, {"levelled_by": self.levelled_by, "loops": loops}
        if not motion.has_frame:
            return Finding.of(Kind.NO_POSES, odometry=odometry)
        return Finding.of(Kind.GUIDED, lack=motion.reason, odometry=odometry)

    def _doubts(self, run: Track, anchoring: Anchoring, poses: Pose) -> Iterator[Finding]:
        yield from doubts.unsure_stretches(run, poses, anchoring.pinned)
        yield from doubts.jerks(run)
        if len(strays := anchoring.strays):
            yield Finding.of(Kind.STRAY_FIXES, strays[[0, -1], 0], count=len(strays), metres=strays[:, 1].max())


def smooth_rows(times: Array, poses: Pose) -> Iterator[Array]:
    """Rows of t x y z qx qy qz qw for each stretch in which no scans are missing."""
    longest = max(_LONGEST_BRIDGE, 1.5 * float(np.median(np.diff(times))))
    for part in np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) > longest) + 1):
        if len(part) > 1:
            own, known = times[part], poses[part]
            wanted = np.arange(own[0] - _OVERHANG, own[-1] + _OVERHANG, _ROW)
            places = CubicSpline(own, _steadied(own, known.position), bc_type="natural")(wanted)
            turns = RotationSpline(own, Rotation.from_matrix(known.rotation))(wanted)
            yield np.column_stack([wanted, places, turns.as_quat()])


def _steadied(times: Array, places: Array) -> Array:
    """Registration jitters by a centimetre or so, which no vehicle does along the ground."""
    count = round(_STEADY / np.median(np.diff(times))) | 1
    if not 5 <= count <= len(times):
        return places
    even = np.linspace(times[0], times[-1], len(times))
    steady = _local_cubics(CubicSpline(times, places[:, :2])(even), count)
    jitter = np.clip(places[:, :2] - CubicSpline(even, steady)(times), -_JITTER, _JITTER)
    return np.column_stack([places[:, :2] - jitter, places[:, 2]])


def _local_cubics(values: Array, count: int) -> Array:
    """Savitzky and Golay's filter. SciPy's takes half a second to import."""
    powers = np.vander(np.linspace(-1, 1, count), 4)
    fitted, half = powers @ np.linalg.pinv(powers), count // 2
    middle = np.lib.stride_tricks.sliding_window_view(values, count, axis=0) @ fitted[half]
    return np.vstack([fitted[:half] @ values[:count], middle, fitted[half + 1 :] @ values[-count:]])


def _forwards(runs: Sequence[Track]) -> float:
    """The direction in which the body mostly moves. A median, because in a turn a sensor moves sideways too."""
    velocities = np.concatenate([run.fixes["twist"][:, :2] for run in runs]) @ [1, 1j]
    velocities = velocities[abs(velocities) > max(0.5, np.quantile(abs(velocities), 0.5) / 2)]
    if len(velocities) < 3:
        return 0.0
    return float(np.angle(velocities.sum()) + np.median(np.angle(velocities / velocities.sum())))


def _directions(wanted: Array, times: Array, vectors: Array) -> Array:
    between = np.transpose([np.interp(wanted, times, column) for column in vectors.T])
    directions: Array = between / (np.linalg.norm(between, axis=1, keepdims=True) + 1e-12)
    return directions


def _less_motion(run: Track, times: Array, forces: Array) -> Array:
    """Up, from an accelerometer less the odometry's acceleration, each over about a second."""
    forces = uniform_filter1d(forces, max(round(len(times) / (times[-1] - times[0] + 1)), 1), axis=0)
    forces = GRAVITY * _directions(run.times, times, forces)
    velocity = (run.poses.rotation @ run.fixes["twist"][:, :3, None])[..., 0]
    span = max(round(len(run) / (run.times[-1] - run.times[0])), 1)
    acceleration = uniform_filter1d(np.gradient(velocity, run.times, axis=0), span, axis=0)
    return _directions(run.times, run.times, forces - np.einsum("nji,nj->ni", run.poses.rotation, acceleration))
