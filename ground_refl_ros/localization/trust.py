"""Whether the filter can be taken at its word. Its covariance says how well the view fits here, and not elsewhere."""

import math

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.filter import GATE, Filter
from ground_refl_ros.sensing import rigid

_BORNE_OUT = (1.5, math.radians(2))  # within which lines seldom lie by chance where poses say that they do
_BEYOND = 100.0  # metres by which a vehicle may be off the map
_ANY_HEADING = math.pi / 2


class Trust:
    """`framed` says that the first guess is a pose in the map's own frame, as far as is known."""

    def __init__(self, *, framed: bool) -> None:
        self._framed, self._at_the_guess = framed, True
        self.confirmed = False  # whether any place has been
        self._vouched = False  # whether that, or an INS that the road bears out, says which street this is
        self._dispute = np.zeros((3, 3))  # between the present place and those that it has replaced

    def moved(self, before: Filter, after: Filter) -> None:
        """To a place that a search has found."""
        was, now = before.correction, after.correction
        move = np.append(now.position - was.position, rigid.wrap(now.heading - was.heading))
        if not self._vouched:
            near = math.hypot(*move[:2]) < _BORNE_OUT[0] and abs(move[2]) < _BORNE_OUT[1]
            self._vouched, self._at_the_guess = self._framed and self._at_the_guess and near, False
        elif move @ np.linalg.solve((before.covariance + after.covariance)[:3, :3], move) > GATE:
            self._dispute = self._dispute + np.outer(move, move) + before.covariance[:3, :3]

    def confirm(self) -> None:
        self.confirmed, self._vouched, self._dispute = True, True, np.zeros((3, 3))

    def take_back(self) -> None:
        """The pose is again the last confirmed one, carried on; or else the first guess."""
        self._vouched, self._at_the_guess, self._dispute = self.confirmed, True, np.zeros((3, 3))

    def doubt(self, farthest: float) -> Array:
        """(3, 3) to add to the filter's covariance. `farthest` is the distance to the map's far end."""
        return self._dispute if self._vouched else np.diag([farthest + _BEYOND, farthest + _BEYOND, _ANY_HEADING]) ** 2
