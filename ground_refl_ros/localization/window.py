"""The last few revolutions, and the features that can be made of them."""

import copy
import math
from dataclasses import replace

import numpy as np

from ground_refl_ros.config import Localization
from ground_refl_ros.localization import local_map, nmi
from ground_refl_ros.localization.correction import Correction
from ground_refl_ros.localization.local_map import LocalMap, LocalMapper
from ground_refl_ros.localization.matching import CELLS, Features
from ground_refl_ros.localization.prior import Patch
from ground_refl_ros.localization.responses import Responses
from ground_refl_ros.localization.revolutions import Revolution, ThinnedSweep
from ground_refl_ros.localization.uprights import landmarks
from ground_refl_ros.sensing.sensor import BANDS

_OLDEST = 2.1  # seconds: past this, a slow sensor's revolutions carry more drift than information
# Shares of its usual agreement with the map that a revolution may lose: by chance, and by a step of the INS.
_SLIGHT_FALL, _DEEP_FALL = 0.2, 0.65
_FRESHEST = 2.5  # metres
_BEYOND_CHANCE = 4.0  # standard deviations
_AGREEMENT_GAIN = 0.3  # each revolution's share in that usual agreement
_LEAST_OVERLAP, _BRIEF = 6, 0.11  # revolutions, and seconds for each, at which one more changes a window little


class Window:
    def __init__(self, settings: Localization) -> None:
        self.settings = settings
        self.revolutions: list[Revolution] = []
        self.responses = Responses(calibrate=settings.features == "calibrated")
        self._mapper = LocalMapper()
        self._agreement = np.zeros(2)
        self.unchanged = False  # whether the newest revolution, by itself, shows the pose to be as good as it was
        self._made: tuple[Correction, LocalMap] | None = None

    def frozen(self) -> "Window":
        """A copy for another thread."""
        twin = copy.copy(self)
        twin.responses, twin._mapper, twin._made = copy.deepcopy(self.responses), LocalMapper(), None
        return twin

    @property
    def stamp(self) -> float:
        return self.revolutions[-1].stamp if self.revolutions else -np.inf

    @property
    def seconds(self) -> float:
        return self.revolutions[-1].stamp - self.revolutions[0].stamp

    @property
    def fresh(self) -> float:
        """Metres of new road that each revolution counts for."""
        turns = self.revolutions
        return min(math.dist(turns[-1].pose.xy, turns[0].pose.xy) / len(turns), _FRESHEST)

    @property
    def sweeps(self) -> list[ThinnedSweep]:
        return [sweep for revolution in self.revolutions for sweep in revolution.sweeps]

    def add(self, revolution: Revolution, correction: Correction, patch: Patch, *, jumped: bool) -> None:
        """After a jump of the INS the older revolutions still fit, and would vouch for a wrong pose. So they go."""
        self.responses.hear(revolution)
        agreement, chance = self.responses.agreement(revolution, correction, patch)
        fall = self._agreement - agreement
        self.unchanged = bool((fall < _SLIGHT_FALL * self._agreement).all())
        if jumped or ((fall > _DEEP_FALL * self._agreement) & (fall > _BEYOND_CHANCE * chance)).any():
            self.revolutions, self._agreement = [], np.zeros(2)
        self._agreement += _AGREEMENT_GAIN * (agreement - self._agreement)
        recent = [one for one in self.revolutions if 0 < revolution.stamp - one.stamp < _OLDEST]
        self.revolutions, self._made = [*recent, revolution][-self.settings.window :], None
        self.unchanged &= len(self.revolutions) >= _LEAST_OVERLAP and self.seconds < _BRIEF * len(self.revolutions)

    def detail(self, correction: Correction) -> LocalMap:
        """Levelled reflectivity less its blur. Searching and judging always use this."""
        if self._made is None or self._made[0] is not correction:
            levelled = self._mapper.reflectivity(self.sweeps, correction, self.responses.lines())
            self._made = correction, local_map.detail(levelled)
        return self._made[1]

    def halves(self, correction: Correction) -> tuple[LocalMap, LocalMap]:
        """The same, of the even and of the odd lasers."""
        lines = self.responses.lines()
        odd = (np.arange(len(lines)) // BANDS % 2 == 1)[:, None]
        first, second = (self._mapper.reflectivity(self.sweeps, correction, lines * half) for half in (~odd, odd))
        return local_map.detail(first), local_map.detail(second)

    def detail_of(self, slot: int, correction: Correction) -> LocalMap:
        """The same, of one sensor."""
        sweeps = [sweep for sweep in self.sweeps if sweep.slot == slot]
        return local_map.detail(self._mapper.reflectivity(sweeps, correction, self.responses.lines()))

    def uprights(self, correction: Correction) -> LocalMap:
        """Of the last revolution alone. That is dense enough, and no older one can vouch for it."""
        return landmarks(self._mapper.uprights(self.revolutions[-1].sweeps, correction))

    def skyline(self, correction: Correction) -> LocalMap:
        """The same, with what may be vans too. A sensor that sees little above itself cannot tell them from walls."""
        view = self._mapper.uprights(self.revolutions[-1].sweeps, correction)
        return replace(view, value=np.ones_like(view.value))

    def features(self, correction: Correction, patch: Patch) -> Features:
        """What tracking matches."""
        if self.settings.features == "gradient":
            magnitudes = local_map.gradient_magnitudes(self.sweeps, correction, patch.resolution)
            return Features(magnitudes, patch.gradient, cells=8 * CELLS)  # They are far noisier.
        if self.settings.features == "calibrated":
            table = self.responses.calibration()
            calibrated = self._mapper.reflectivity(self.sweeps, correction, self.responses.lines(), table)
            return Features(calibrated, patch.reflectivity, nmi.gaussian_likelihood, 2 * CELLS)
        return Features(self.detail(correction), patch.detail)
