"""Places that a drive comes back to: recognized by their uprights, registered, and verified on the ground's texture."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.scans import EVEN, LOW, ODD, STANDING, deskewed
from ground_refl_ros.refinement.registration import REACHES, Cloud, CloudMatch, align
from ground_refl_ros.refinement.track import Track
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.sensing.thinning import one_a_voxel
from ground_refl_ros.sensing.uprights import best_overlays

_SPACING, _LEAST_TRAVEL, _REACH = 15.0, 50.0, 12.0  # metres: between tries, driven in between, and between the visits
_GATE, _DRIFT, _WIDEST_GATE = 4.0, 0.03, 150.0  # the most that odometry is off: metres, and a share of the way driven
_USUAL_DRIFT = 0.005  # a share within which shapes and paint are proof enough, where the asphalt is smooth
_TURN, _TURN_A_METRE = np.radians([1.5, 0.08])  # of the heading's error: its least, and more with the gate
_VIEW = 30.0  # metres within which uprights are compared
_LEAST_FIT, _LEAST_OVERLAP = 0.3, 0.5
# Metres; cells a side, of a block, and of a wrong shift
_TEXTURE_CELL, _TEXTURE_CELLS, _BLOCK, _ASIDE = 0.15, 160, 16, 4
_LEAST_BLOCKS, _MAJORITY, _ALIKE = 25, 0.7, 0.3


@dataclass(frozen=True)
class Loop:
    earlier: int  # indices in the track
    later: int
    match: CloudMatch


def find_loops(track: Track, poses: Pose) -> list[Loop]:
    """`poses` are the track's, roughly levelled. Each loop corrects those after it, which narrows the next search."""
    search, loops = _Search(track, poses), list[Loop]()
    marks = np.unique(search.travelled // _SPACING, return_index=True)[1]
    for later in marks:
        if loop := search.loop_at(int(later), loops[-1] if loops else None):
            loops.append(loop)
            search.close(loop)
        track.space.progress("Looking for loops", later, marks[-1])
    return loops


class _Search:
    def __init__(self, track: Track, poses: Pose) -> None:
        self.track, self.poses = track, Pose(poses.matrix.copy())
        self.travelled = np.append(0, np.cumsum(np.linalg.norm(np.diff(poses.position, axis=0), axis=1)))

    def close(self, loop: Loop) -> None:
        move = self.poses[loop.earlier].compose(loop.match.move).compose(self.poses[loop.later].inverse())
        self.poses.matrix[loop.later :] = move.compose(self.poses[loop.later :]).matrix

    def loop_at(self, later: int, last: Loop | None) -> Loop | None:
        travelled, here = self.travelled, self.poses[later]
        between = travelled[later] - travelled[: np.searchsorted(travelled, travelled[later] - _LEAST_TRAVEL)]
        if last:
            round_about = (
                travelled[later] - travelled[last.later] + abs(travelled[: len(between)] - travelled[last.earlier])
            )
            between = np.minimum(between, round_about)
        gates = np.minimum(_GATE + _DRIFT * between, _WIDEST_GATE)
        near = np.flatnonzero(self._distances(np.arange(len(gates)), here) < gates + _REACH)
        if not len(near):
            return None
        for guess in self._recognized(later, near, float(gates[near].max())):
            distances = self._distances(near, guess)
            earlier = int(near[distances.argmin()])
            if distances.min() < _REACH and (match := self._registered(earlier, later, guess)):
                off = np.linalg.norm((self.poses[earlier].compose(match.move).position - here.position)[:2])
                if self._verified(Loop(earlier, later, match), usual=off < 1 + _USUAL_DRIFT * between[earlier]):
                    return Loop(earlier, later, match)
        return None

    def _distances(self, indices: Array, pose: Pose) -> Array:
        distances: Array = np.linalg.norm(self.poses.position[indices, :2] - pose.position[:2], axis=1)
        return distances

    def _returns(self, index: int, metres: Array, kinds: tuple[int, ...]) -> tuple[Array, Array]:
        """Of the scans those distances along the way from one: places in its frame, and details."""
        scans = np.unique(np.searchsorted(self.travelled, self.travelled[index] + metres).clip(0, len(self.track) - 1))
        parts = [(self.track.fix(scan), self.track.scan(scan).of(*kinds)) for scan in scans]
        own = self.track.poses[index]
        xyz = [own.between(fix.pose).apply(deskewed(returns, fix.twist)) for fix, returns in parts]
        return np.vstack(xyz), np.concatenate([returns["detail"] for _, returns in parts])

    def _recognized(self, later: int, near: Array, gate: float) -> Iterator[Pose]:
        """The poses at which the uprights fit those of the earlier visits best."""
        here, some = self.poses[later], near[np.unique(self.travelled[near] // (_VIEW / 4), return_index=True)[1]]
        known = np.vstack([self.poses[one].apply(self._returns(one, np.zeros(1), (STANDING,))[0]) for one in some])
        seen = self._returns(later, np.array([-5.0, 0.0, 5.0]), (STANDING,))[0] @ here.rotation.T
        for fit, (x, y, turn) in best_overlays(known - here.position, seen, _VIEW, gate, _TURN + _TURN_A_METRE * gate):
            if fit >= _LEAST_FIT:
                yield here.nudged(np.array([x, y, 0, 0, 0, turn]))

    def _registered(self, earlier: int, later: int, guess: Pose) -> CloudMatch | None:
        """Height and tilt have drifted too. Both visits stand on one road, so those start as equal."""
        move = self.poses[earlier].levelled().between(guess.levelled())
        move = Pose.of(move.position * [1, 1, 0], move.rotation)
        shapes = (self._returns(one, np.array([-4.0, 0.0, 4.0]), (LOW, STANDING))[0] for one in (earlier, later))
        target, source = (Cloud(xyz[one_a_voxel(xyz)]) for xyz in shapes)
        match = align(target, source, move, REACHES)
        return match if match and match.overlap > _LEAST_OVERLAP else None

    def _verified(self, loop: Loop, *, usual: bool) -> bool:
        """Most blocks of the ground must fit better as registered than a little aside. Houses and paint repeat."""
        metres, move = np.arange(-9.0, 9.5, 0.8), loop.match.move
        (first, first_detail), (second, second_detail) = (
            self._returns(one, metres, (EVEN, ODD)) for one in (loop.earlier, loop.later)
        )
        known, seen = _texture(move.inverse().apply(first), first_detail), _texture(second, second_detail)

        def blocks(image: Array) -> Array:
            sums: Array = image.reshape(-1, _BLOCK, _TEXTURE_CELLS // _BLOCK, _BLOCK).sum(axis=(1, 3))
            return sums

        aside = [blocks(seen * (np.roll(known, _ASIDE, axis) + np.roll(known, -_ASIDE, axis))) / 2 for axis in (0, 1)]
        both = (known != 0) & (seen != 0)
        votes = (blocks(known * seen) > np.maximum(*aside))[blocks(both) > _BLOCK**2 / 4]
        if len(votes) < _LEAST_BLOCKS:
            return False
        return bool(votes.mean() > _MAJORITY or (usual and np.corrcoef(known[both], seen[both])[0, 1] > _ALIKE))


def _texture(xyz: Array, detail: Array) -> Array:
    """0 where nothing was seen."""
    cells = np.floor(xyz[:, :2] / _TEXTURE_CELL).astype(int) + _TEXTURE_CELLS // 2
    inside = ((cells >= 0) & (cells < _TEXTURE_CELLS)).all(axis=1)
    index = cells[inside] @ [1, _TEXTURE_CELLS]
    sums, counts = (np.bincount(index, weights, _TEXTURE_CELLS**2) for weights in (detail[inside], None))
    image: Array = (sums / np.maximum(counts, 1)).reshape(_TEXTURE_CELLS, -1)
    return image
