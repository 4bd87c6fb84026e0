"""The last few revolutions, and the features that can be made of them."""

import numpy as np

from ground_refl_ros.config import Localization
from ground_refl_ros.kernels import Array
from ground_refl_ros.localization import local_map, nmi
from ground_refl_ros.localization.filter import Correction
from ground_refl_ros.localization.local_map import LocalMap, LocalMapper
from ground_refl_ros.localization.matching import CELLS, Score
from ground_refl_ros.localization.prior import Patch
from ground_refl_ros.localization.responses import Responses
from ground_refl_ros.localization.revolutions import Revolution, Scan

_OLDEST = 2.1  # seconds: past this, a slow sensor's revolutions carry more drift than information


class Window:
    def __init__(self, settings: Localization) -> None:
        self.settings = settings
        self.revolutions: list[Revolution] = []
        self.responses = Responses(calibrate=settings.features == "calibrated")
        self._mapper = LocalMapper()
        self._agreement = np.zeros(2)
        self._made: tuple[Correction, LocalMap] | None = None

    @property
    def scans(self) -> list[Scan]:
        return [scan for revolution in self.revolutions for scan in revolution.scans]

    def add(self, revolution: Revolution, correction: Correction, patch: Patch, *, jumped: bool) -> None:
        """After a jump of the INS the older revolutions still fit, and would vouch for a wrong pose. So they go."""
        self.responses.hear(revolution)
        agreement, chance = self.responses.agreement(revolution, correction, patch)
        fall = self._agreement - agreement
        if jumped or ((fall > 0.65 * self._agreement) & (fall > 4 * chance)).any():
            self.revolutions, self._agreement = [], np.zeros(2)
        self._agreement += 0.3 * (agreement - self._agreement)
        recent = [one for one in self.revolutions if 0 < revolution.stamp - one.stamp < _OLDEST]
        self.revolutions, self._made = [*recent, revolution][-self.settings.window :], None

    def detail(self, correction: Correction) -> LocalMap:
        """Levelled reflectivity less its blur. Searching and judging always use this."""
        if self._made is None or self._made[0] is not correction:
            levelled = self._mapper.reflectivity(self.scans, correction, self.responses.lines())
            self._made = correction, local_map.detail(levelled)
        return self._made[1]

    def features(self, correction: Correction, patch: Patch) -> tuple[LocalMap, Array, Score, int]:
        """What tracking matches: the local map, the map's image of the same kind, the score, and how many cells."""
        if self.settings.features == "gradient":
            magnitudes = local_map.gradient_magnitudes(self.scans, correction, patch.resolution)
            return magnitudes, patch.gradient, nmi.normalized_mutual_information, 8 * CELLS  # They are far noisier.
        if self.settings.features == "calibrated":
            table = self.responses.calibration()
            calibrated = self._mapper.reflectivity(self.scans, correction, self.responses.lines(), table)
            return calibrated, patch.reflectivity, nmi.gaussian_likelihood, 2 * CELLS
        return self.detail(correction), patch.detail, nmi.normalized_mutual_information, CELLS
