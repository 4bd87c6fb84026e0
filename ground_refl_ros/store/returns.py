"""What was measured: the returns of a few seconds of one drive, in their sensors' frames, with its own poses.

Each value is stored as a step from the same laser's last one, which is mostly a few bits.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.errors import MapError
from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.sensor import KNOTS, Columns, Returns, knot_times
from ground_refl_ros.sensing.thinning import has_its_turn
from ground_refl_ros.sensing.trajectory import Trajectory
from ground_refl_ros.store import files
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.records import PieceFacts

OWN, GIVEN = "own.tum", "given.tum"  # beside the returns of a drive that was mended
_CURE = "delete it, and map its recording into this map again"
# Of x, y, z, the intensity and the time, which each take 16 bits: 4 mm, 1/256 of a level, and 31 microseconds.
_STEPS = np.array([2**-8, 2**-8, 2**-8, 2**-8, 2**-15], np.float32)
_ZEROS = np.array([2**15, 2**15, 2**15, 0, 2**15], np.float32)
_ROW = 0.015  # the least seconds between the rows of a trajectory that is read from its sweeps


@dataclass(frozen=True)
class Packed:
    slot: int
    stamp: float
    span: tuple[float, float]
    ground: int  # returns, which the standing ones follow
    poses: Array  # (1 + KNOTS, 7): the mount, and then the body's
    body: bytes

    def with_poses(self, mount: Pose, poses: Pose) -> "Packed":
        return replace(self, poses=np.vstack([mount.columns(), poses.columns()]))

    def unpacked(self) -> Returns:
        try:
            return _returns(self, *_unpacked(self.body))
        except files.DAMAGE as error:
            raise MapError("an interrupted run left damaged returns; delete the map's .refining folder") from error


def pack(returns: Returns) -> Packed:
    return _packed(returns, *_encoded(returns.ground, returns.standing))


def round_trip(returns: Returns) -> tuple[Packed, Returns]:
    """Also the returns as they will be read, so that a piece is the same whenever it is made."""
    steps, rings = _encoded(returns.ground, returns.standing)
    packed = _packed(returns, steps, rings)
    return packed, _returns(packed, steps, rings)


def _packed(returns: Returns, steps: Array, rings: Array) -> Packed:
    poses = Pose(np.concatenate([returns.mount[None], returns.poses.matrix])).columns()
    return Packed(returns.slot, returns.stamp, returns.span, len(returns.ground.x), poses, files.pack([*steps, rings]))


def pack_columns(returns: Columns) -> tuple[bytes, Columns]:
    """Also the returns as they will be read."""
    steps, rings = _encoded(returns, _columns(np.zeros((len(_STEPS), 0), np.float32), np.zeros(0, np.uint8)))
    return files.pack([*steps, rings]), _columns(*_decoded(steps, rings))


def unpack_columns(body: bytes | memoryview) -> Columns:
    return _columns(*_decoded(*_unpacked(body)))


def _unpacked(body: bytes | memoryview) -> tuple[Array, Array]:
    *steps, rings = files.unpack(body, ["<u2"] * len(_STEPS) + ["u1"])
    return np.array(steps).reshape(len(_STEPS), len(rings)), rings


def _columns(values: Array, lasers: Array, part: slice = np.s_[:]) -> Columns:
    return Columns(values[0, part], values[1, part], values[2, part], values[3, part], lasers[part], values[4, part])


def _returns(packed: Packed, steps: Array, rings: Array) -> Returns:
    values, lasers = _decoded(steps, rings)
    ground, standing = (_columns(values, lasers, part) for part in (np.s_[: packed.ground], np.s_[packed.ground :]))
    poses = Pose.from_columns(packed.poses)
    return Returns(packed.slot, poses.matrix[0], packed.stamp, packed.span, poses[1:], ground, standing)


def write_returns(path: Path, sweeps: Sequence[Packed], facts: PieceFacts) -> None:
    """`facts` are those that only the recording tells."""
    poses = files.pack([np.array([one.poses for one in sweeps], "<f8").reshape(-1).view("<u4")])
    listed = [[one.slot, one.stamp, *one.span, one.ground, len(one.body)] for one in sweeps]
    header = {"facts": asdict(facts), "poses": len(poses), "sweeps": listed}
    files.write_packet(path, header, [poses, *(one.body for one in sweeps)])


def read_facts(path: Path) -> PieceFacts:
    with files.reading(path, _CURE) as file:
        return PieceFacts.from_json(dict(_header(file)["facts"]))


def read_returns(path: Path, sensors: int = 1) -> Iterator[Returns]:
    """With a number of `sensors`, they take turns."""
    with files.reading(path, _CURE) as file:
        for listed, size in _listed(file):
            body = file.read(size)
            if has_its_turn(listed.slot % sensors, listed.stamp, sensors):
                yield _returns(listed, *_unpacked(body))


def read_packed(path: Path) -> list[Packed]:
    with files.reading(path, _CURE) as file:
        return [replace(listed, body=file.read(size)) for listed, size in _listed(file)]


def repose(path: Path, move: Callable[[Array, Pose], Pose], remount: Pose) -> None:
    """Give its sweeps the poses that `move` makes of their times and poses, and put `remount` before their mounts."""
    sweeps = []
    for one in read_packed(path):
        poses = Pose.from_columns(one.poses)
        sweeps.append(one.with_poses(remount.compose(poses[0]), move(knot_times(one.stamp, one.span), poses[1:])))
    write_returns(path, sweeps, read_facts(path))


def read_mounts(path: Path) -> dict[int, Pose]:
    """By slot."""
    with files.reading(path, _CURE) as file:
        return {one.slot: Pose.from_columns(one.poses[0]) for one, _ in _listed(file)}


def own_poses(folder: MapFolder, drive: str) -> Array:
    """Rows of t x y z qx qy qz qw: the drive's trajectory before it is placed."""
    if (mended := folder.returns_path(drive) / OWN).exists():
        with files.reading(mended, _CURE) as file:
            return np.loadtxt(file).reshape(-1, 8)
    parts = []
    for index in folder.returns_indices(drive):
        with files.reading(folder.returns_file(drive, index), _CURE) as file:
            parts += [np.column_stack([knot_times(one.stamp, one.span), one.poses[1:]]) for one, _ in _listed(file)]
    rows = Trajectory(np.inf, np.vstack([np.zeros((0, 8)), *parts])).rows
    slots = (rows[:, 0] - rows[:1, 0]) // _ROW
    kept: Array = rows[(np.diff(slots, prepend=-1) > 0) | (np.diff(rows[:, 0], append=np.inf) > _ROW)]
    return kept


def _header(file: IO[bytes]) -> dict[str, Any]:
    header, start = files.read_header(file), file.tell()
    if start + header["poses"] + sum(one[-1] for one in header["sweeps"]) != file.seek(0, 2):
        raise ValueError("wrong length")
    file.seek(start)
    return header


def _listed(file: IO[bytes]) -> list[tuple[Packed, int]]:
    """Each sweep without its body, and the size of that. The kernels check no bounds, so their indices are checked."""
    header = _header(file)
    table = files.unpack(file.read(header["poses"]), ["<u4"])[0].view("<f8").reshape(-1, 1 + KNOTS, 7)
    listed = [
        (Packed(int(slot), float(stamp), (float(first), float(last)), int(ground), poses, b""), int(size))
        for (slot, stamp, first, last, ground, size), poses in zip(header["sweeps"], table, strict=True)
    ]
    usable = (0 <= one.slot < limits.SENSORS and np.isfinite([one.stamp, *one.span]).all() for one, _ in listed)
    if not (all(usable) and (abs(table) <= limits.COORDINATE_METRES).all()):
        raise ValueError("impossible sweeps")
    return listed


@kernel
def _encoded(ground: Columns, standing: Columns) -> tuple[Array, Array]:
    """Steps have their sign in the lowest bit, so that the high byte of a small one is 0."""
    count = len(ground.x) + len(standing.x)
    steps, rings = np.empty((len(_STEPS), count), np.uint16), np.empty(count, np.uint8)
    start, ring_before, last = 0, np.uint8(0), np.zeros((len(_STEPS), limits.LASERS_PER_SENSOR), np.uint16)
    for x, y, z, intensity, ring, time in (ground, standing):
        for k, column in enumerate((x, y, z, intensity, time)):
            out, before = steps[k, start:], last[k]
            scale, zero = np.float32(1) / _STEPS[k], _ZEROS[k] + np.float32(0.5)
            for i in range(len(column)):
                out[i] = np.int32(min(max(column[i] * scale + zero, np.float32(0)), np.float32(65535)))
            for i in range(len(column)):
                step, before[ring[i]] = np.int16(out[i] - before[ring[i]]), out[i]
                out[i] = (step << 1) ^ (step >> 15)
        for i in range(len(ring)):
            rings[start + i], ring_before = ring[i] - ring_before, ring[i]
        start += len(ring)
    return steps, rings


@kernel
def _decoded(steps: Array, rings: Array) -> tuple[Array, Array]:
    values, lasers, ring = np.empty(steps.shape, np.float32), np.empty(len(rings), np.uint8), np.uint8(0)
    for i in range(len(rings)):
        lasers[i] = ring = np.uint8(ring + rings[i])
    for k in range(len(_STEPS)):
        last, own, out = np.zeros(limits.LASERS_PER_SENSOR, np.uint16), steps[k], values[k]
        zero, size = _ZEROS[k], _STEPS[k]
        for i in range(len(lasers)):
            last[lasers[i]] = whole = np.uint16(last[lasers[i]] + ((own[i] >> 1) ^ -np.int32(own[i] & 1)))
            out[i] = (np.float32(whole) - zero) * size
    return values, lasers
