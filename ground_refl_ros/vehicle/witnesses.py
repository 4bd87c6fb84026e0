"""How a sensor moved between two revolutions, by the uprights alone. It needs no poses, no mount and no compiling."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.clouds import Sweep
from ground_refl_ros.sensing.ground import UPRIGHT
from ground_refl_ros.sensing.thinning import one_a_voxel, thinned, voxel_keys
from ground_refl_ros.sensing.uprights import CELL, TURN_STEP, VIEW, possible_moves

_PIXEL, _BLUR = 0.1, 0.15  # metres: of the picture from above, and by which an upright may miss itself
_STEPS = np.array(list(itertools.product((0, -1, 1), repeat=3)))  # of a search in x, y and heading
_PLACE, _LEAST_PLACES = 3.0, 10  # metres; so many such places must tell a motion, which is more than a lorry fills
_MAJORITY = 2.0  # times the uprights that only a rival motion explains


@dataclass(frozen=True)
class Witness:
    times: Array  # (2,) the middles of the revolutions
    shift: complex  # metres along x and y of the first one's level frame
    turn: float  # radians


def witness(first: Sequence[Sweep], second: Sequence[Sweep], ground_mount: Array) -> Witness | None:
    """None unless one motion stands out. Standing still never does: lorries may keep pace, and walls run along."""
    (known, before), (seen, after) = _uprights(first, ground_mount), _uprights(second, ground_mount)
    if min(len(known), len(seen)) < _LEAST_PLACES or after <= before:
        return None
    picture, seen = _Picture(known), seen[one_a_voxel(seen * [1, 1, 0], CELL)]
    spots = seen @ [1, 1j, 0]
    standing = picture.fits(spots, np.zeros(3))
    if _places(spots, 1 - standing) < _LEAST_PLACES:
        return None
    moves = [picture.refined(spots, move) for move in possible_moves(known, seen, after - before)]
    moves.sort(key=lambda move: -picture.fits(spots, move).sum())
    if not moves:
        return None
    best = picture.fits(spots, moves[0])
    rivals = [picture.fits(spots, move) for move in moves if np.hypot(*(move - moves[0])[:2]) > CELL]
    for lead in (best - rival for rival in [standing, *rivals]):
        if _places(spots, lead) < max(_LEAST_PLACES, _MAJORITY * _places(spots, -lead)):
            return None
    return Witness(np.array([before, after]), complex(*moves[0][:2]), float(moves[0][2]))


def _uprights(revolution: Sequence[Sweep], ground_mount: Array) -> tuple[Array, float]:
    """(N, 3) in the level frame on the ground, and their usual time."""
    xyz, delays = thinned(revolution, 2 * _PIXEL)
    xyz = xyz @ ground_mount[:3, :3].T + ground_mount[:3, 3]
    _, columns = np.unique(voxel_keys(xyz * [1, 1, 0], CELL), return_inverse=True)
    lowest = np.full(len(xyz), np.inf)
    np.minimum.at(lowest, columns, xyz[:, 2])
    standing = (np.hypot(xyz[:, 0], xyz[:, 1]) < VIEW) & (xyz[:, 2] > lowest[columns] + UPRIGHT)
    return xyz[standing], revolution[0].stamp + float(np.median(delays) if len(delays) else 0.0)


def _places(spots: Array, lead: Array) -> int:
    return len(np.unique(np.round(spots[lead > 0.5] / _PLACE)))


class _Picture:
    """How near each pixel is to an upright, from 0 to 1. Spots are complex, and a move is x, y and heading."""

    def __init__(self, xyz: Array) -> None:
        self._middle = round(VIEW / _PIXEL) + 1
        empty = np.ones((2 * self._middle + 1,) * 2, np.uint8)
        empty[self._pixels(xyz @ [1, 1j, 0])] = 0
        self._nearness = np.exp(-0.5 * (cv2.distanceTransform(empty, cv2.DIST_L2, 3) * (_PIXEL / _BLUR)) ** 2)

    def _pixels(self, spots: Array) -> tuple[Array, Array]:
        rows, columns = (np.rint(one / _PIXEL).astype(int) + self._middle for one in (spots.imag, spots.real))
        return rows.clip(0, 2 * self._middle), columns.clip(0, 2 * self._middle)

    def fits(self, spots: Array, moves: Array) -> Array:
        x, y, heading = moves.T[..., None]
        fits: Array = self._nearness[self._pixels(spots * np.exp(1j * heading) + x + 1j * y)]
        return fits

    def refined(self, spots: Array, move: Array) -> Array:
        """By climbing, in ever smaller steps."""
        size = np.array([CELL, CELL, TURN_STEP]) / 2
        while size[0] > _PIXEL / 10:
            best = self.fits(spots, move + _STEPS * size).sum(axis=1).argmax()
            move, size = move + _STEPS[best] * size, size if best else size / 2
        return move
