"""A later drive, laid on a map and compared with it. The map is only read."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import InputError, MapError, log
from ground_refl_ros.export.layer import Layer
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.changes import KINDS, View, find_changes
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.mapping.surfaces import on_one_level
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.recordings.bag import WHOLE, Span
from ground_refl_ros.recordings.drive import Drive
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.refinement.workspace import Workspace
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import BORDER, bordered
from ground_refl_ros.store.tiles import HIGHEST, LAYERS
from ground_refl_ros.workflows import checking
from ground_refl_ros.workflows.accumulation import dropped_sweeps
from ground_refl_ros.workflows.alignment import Aligner
from ground_refl_ros.workflows.examination import warn_of
from ground_refl_ros.workflows.exporting import MASK_FORMATS, suffix_of, write_mask
from ground_refl_ros.workflows.linking import Visit
from ground_refl_ros.workflows.upkeep import Upkeep
from ground_refl_ros.workflows.workers import runner


@dataclass(frozen=True)
class ChangeReport:
    compared: float  # square metres
    kinds: dict[str, float]  # square metres of each

    @property
    def changed(self) -> float:
        return sum(self.kinds.values())

    def to_json(self) -> dict[str, object]:
        return {"compared": self.compared, "changed": self.changed, "kinds": self.kinds}


def export_changes(
    recording: Path,
    map_path: Path,
    out: Path,
    config: Config,
    *,
    poses: Path | None = None,
    span: Span = WHOLE,
    progress: Progress = silent,
) -> ChangeReport:
    suffix_of(out, MASK_FORMATS)
    folder = MapFolder.open(map_path)
    grid = Layer.of(folder).cropped()
    if (method := folder.description.method) != "fused":
        raise MapError(
            f"{map_path} was made by '{method}'; 'ground-refl reconstruct --method fused' makes it comparable"
        )
    drive = open_drive(recording, config, poses, span).placed_on(folder.description.georeference)
    with tempfile.TemporaryDirectory(prefix="ground-refl-") as scratch, runner() as run:
        visit = _mapped_alone(drive, folder, Workspace(Path(scratch), run, progress))
        comparison = _TileComparison(folder, visit)
        write_mask(replace(grid, load=comparison.changes).watched(progress, "Comparing"), "changed", out, KINDS)
    areas = (sum(comparison.cells.values(), np.zeros(1 + len(KINDS))) * folder.resolution**2).round(4).tolist()
    return ChangeReport(sum(areas), dict(zip(KINDS, areas[1:], strict=True)))


def _mapped_alone(drive: Drive, folder: MapFolder, space: Workspace) -> MapFolder:
    """In the map's frame, and mended as `map` would mend it."""
    checked = checking.check(drive, space, folder.description)
    visit = Visit(checked.trial.folder, drive.identity, checking.finish_record(drive, checked))
    fit = Aligner(visit, folder, space.run, space.progress).anywhere(drive.config.localization, space.path / "placed")
    if fit is None:
        raise InputError(f"{drive.bag.path} is found nowhere on the map, so there is nothing to compare")
    drive.warn([], dropped_sweeps(checked.trial.pieces))
    warn_of(drive, checked.findings)
    if checked.sharpness.blurred:
        log.warning("%s is blurred (%s), which may pass for change", drive.bag.path, checked.sharpness)
    fit.folder.save_drive(drive.identity, visit.record)
    Upkeep(fit.folder, space.run, space.progress).update_tiles()
    return fit.folder


class _TileComparison:
    def __init__(self, old: MapFolder, new: MapFolder) -> None:
        self._resolution = old.resolution
        self._old, self._new = old.tile, new.tile
        self.cells: dict[Key, Array] = {}  # unchanged, and of each kind

    def changes(self, key: Key) -> Array | None:
        if not (visited := self._new(key)) or not (mapped := self._old(key)) or np.isnan(visited.height).all():
            return None
        depth = mapped.depth_at(float(np.nanmedian(visited.height)))
        old, new = (
            View(*(bordered(load, key, layer, level) for layer in LAYERS))
            for load, level in [(self._old, depth), (self._new, HIGHEST)]
        )
        same = on_one_level(old.height, new.height)
        new = View(*(np.where(same, getattr(new, layer), np.float32(np.nan)) for layer in LAYERS))
        found = find_changes(old, new, self._resolution)[BORDER:-BORDER, BORDER:-BORDER]
        self.cells[key] = np.bincount(found[np.isfinite(found)].astype(int), minlength=1 + len(KINDS))
        return found
