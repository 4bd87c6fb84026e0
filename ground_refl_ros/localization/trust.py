"""Whether the filter can be taken at its word. Its covariance says how well the view fits here, and not elsewhere."""

import math

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.filter import GATE, Filter
from ground_refl_ros.sensing import rigid

_BORNE_OUT = (1.5, math.radians(2))  # within which lines seldom lie by chance where poses say that they do
_PROOF = 6.0  # metres of fitting marks that take two thirds off the variance
_BEYOND = 100.0  # metres by which a vehicle may be off the map
_ANY_HEADING = math.pi / 2


class Trust:
    """`framed` says that the first guess is a pose in the map's own frame, as far as is known."""

    def __init__(self, *, framed: bool) -> None:
        self._framed, self._at_the_guess = framed, True
        self.confirmed = False  # whether any place has been
        self.vouched = False  # whether that, or an INS that the road bears out, says which street this is
        self._dispute = np.zeros((3, 3))  # between the present place and those that it has replaced
        self._unproven = np.zeros((3, 3))  # the doubt along the road before marks were found

    def moved(self, before: Filter, after: Filter, *, by_marks: bool) -> None:
        """To a place that a search has found. One mark may be a car's shadow, so it takes more to bear that out."""
        was, now = before.correction, after.correction
        move = np.append(now.position - was.position, rigid.wrap(now.heading - was.heading))
        if not self.vouched:
            near = math.hypot(*move[:2]) < _BORNE_OUT[0] and abs(move[2]) < _BORNE_OUT[1]
            self.vouched, self._at_the_guess = self._framed and self._at_the_guess and near, False
        elif move @ np.linalg.solve((before.covariance + after.covariance)[:3, :3], move) > GATE:
            self._dispute = self._dispute + np.outer(move, move) + before.covariance[:3, :3]
        if by_marks:
            ahead = np.array([math.cos(now.heading), math.sin(now.heading), 0.0])
            self._unproven = (before.sigma(ahead) ** 2 + (move @ ahead) ** 2) * np.outer(ahead, ahead)

    def marks_fit(self, metres: float) -> None:
        """Over so much fresh road."""
        self._unproven = self._unproven * math.exp(-metres / _PROOF)

    def confirm(self) -> None:
        self.confirmed = True
        self.take_back()

    def take_back(self) -> None:
        """The pose is again the last confirmed one, carried on; or else the first guess."""
        self.vouched, self._at_the_guess = self.confirmed, True
        self._dispute = self._unproven = np.zeros((3, 3))

    def doubt(self, farthest: float) -> Array:
        """(3, 3) to add to the filter's covariance. `farthest` is the distance to the map's far end."""
        anywhere = np.diag([farthest + _BEYOND, farthest + _BEYOND, _ANY_HEADING]) ** 2
        doubt: Array = self._dispute + self._unproven if self.vouched else anywhere
        return doubt
