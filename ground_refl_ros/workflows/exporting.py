"""A map, its paint or its lanes, to the format that the file's suffix names."""

import functools
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ground_refl_ros.config import Config
from ground_refl_ros.errors import ConfigError, MapError, log
from ground_refl_ros.export import images, points
from ground_refl_ros.export.layer import Layer, Region
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import Key
from ground_refl_ros.markings import scoring
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.roads.reading import RoadFeatures, read_road
from ground_refl_ros.roads.spots import spot_finder
from ground_refl_ros.roads.ways import driven_ways, track_of
from ground_refl_ros.store import files
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.tiles import HIGHEST, LAYERS, LOWEST
from ground_refl_ros.workflows.workers import runner

MASK_FORMATS = (".tif", ".png", ".geojson")
_DEPTHS = {"lowest": LOWEST, "highest": HIGHEST}
_AUTOWARE_CELL = 0.2  # metres between its points


def suffix_of(out: Path, allowed: tuple[str, ...]) -> str:
    suffix = out.suffix.lower().replace(".tiff", ".tif").replace(".yml", ".yaml")
    if suffix not in allowed:
        raise ConfigError(f"cannot tell the format of {out}; end --out with one of {', '.join(allowed)}")
    return suffix


_KEPT_MASKS = 32  # tiles of a mask, which are slow to work out and are asked for by each band and block


def export_map(
    path: Path, out: Path, region: Region | None = None, progress: Progress = silent, level: str | None = None
) -> None:
    """With no `level`, a raster has the highest, and points are of all."""
    if level and level not in _DEPTHS:
        raise ConfigError(f"--level is {' or '.join(_DEPTHS)}, not '{level}'")
    suffix, folder = suffix_of(out, (".tif", ".png", ".yaml", ".pcd", ".laz")), MapFolder.open(path)
    whole = Layer.of(folder, region=region).cropped(region)
    if suffix in (".pcd", ".laz"):
        write = points.write_pcd if suffix == ".pcd" else points.write_laz
        write(points.ground_points(whole, _DEPTHS[level] if level else None, progress), whole, out)
        return
    layers = {
        name: replace(Layer.of(folder, name, region, _DEPTHS[level or "highest"]), box=whole.box).watched(progress)
        for name in LAYERS
    }
    if suffix == ".tif":
        from ground_refl_ros.export.geotiff import write_geotiff

        write_geotiff(layers, out)
    else:
        (images.write_png if suffix == ".png" else images.write_nav2)(layers["reflectivity"], out)


def export_markings(
    path: Path,
    out: Path,
    config: Config,
    region: Region | None = None,
    reference: Path | None = None,
    progress: Progress = silent,
) -> scoring.MarkingScore | None:
    """The score is against `reference`, a raster in the map's coordinates with paint above 0."""
    from ground_refl_ros.export import geotiff

    suffix_of(out, MASK_FORMATS)
    paint = Layer.of(MapFolder.open(path), region=region).cropped(region).paint(config.markings).watched(progress)
    score = None
    if reference is not None:
        with geotiff.reference_tiles(reference, paint.folder.resolution) as true:
            counts = [
                scoring.count_cells(found, true(key)) for key in paint.keys if (found := paint.load(key)) is not None
            ]
        score = scoring.score(sum(counts[1:], counts[0]))
    write_mask(paint, "paint", out)
    return score


def write_mask(layer: Layer, name: str, out: Path, kinds: Sequence[str] = ()) -> None:
    """The layer is 0, or above. With `kinds`, its values from 1 up stand for those."""
    from ground_refl_ros.export import geojson, geotiff

    coded = replace(layer, load=functools.lru_cache(_KEPT_MASKS)(layer.load))

    def flags(key: Key) -> Array | None:
        return None if (values := coded.load(key)) is None else np.minimum(values, 1)

    if (suffix := suffix_of(out, MASK_FORMATS)) == ".tif":
        geotiff.write_geotiff(
            {name: replace(layer, load=flags)} | ({"kind": coded} if kinds else {}), out, smooth=not kinds
        )
    elif suffix == ".png":
        images.write_png(replace(layer, load=flags), out, (-0.25, 1.0))
    else:
        geojson.write_areas(layer, out, kinds)


def find_road(folder: MapFolder, config: Config, progress: Progress = silent) -> RoadFeatures:
    folder.check_has_tiles()
    keys, spots_of, spots = folder.keys(), spot_finder(folder.tile, folder.resolution, config.markings), []
    with runner() as run:
        for done, found in enumerate(run(spots_of, ((key,) for key in keys)), 1):
            spots.append(found)
            progress("Tracing", done, len(keys))
    progress("Laying lanes", 0, 1)
    tracks = (track_of(folder, drive) for drive in folder.merged())
    return read_road(spots, driven_ways(tracks, folder.tile, folder.resolution))


def export_lanes(path: Path, out: Path, config: Config, progress: Progress = silent) -> RoadFeatures:
    from ground_refl_ros.export import geojson, lanelet

    suffix, folder = suffix_of(out, (".geojson", ".osm")), MapFolder.open(path)
    road, georeference = _with_lanes(folder, config, progress), folder.description.georeference
    if suffix == ".osm":
        lanelet.write_osm(road, georeference, out)
    else:
        geojson.write_lines(road.features, georeference, out)
    return road


def _with_lanes(folder: MapFolder, config: Config, progress: Progress) -> RoadFeatures:
    road = find_road(folder, config, progress)
    if not road.lanelets:
        log.warning("%s has no way that was driven, so it gets lines and no lanes", folder.path)
    return road


def export_autoware(path: Path, out: Path, config: Config, progress: Progress = silent) -> RoadFeatures:
    """Autoware's `Local` projector takes coordinates as they stand, so its frame is the map's."""
    from ground_refl_ros.export import lanelet

    folder = MapFolder.open(path)
    whole = Layer.of(folder).cropped()
    if (metres := points.reach(whole.box, folder.resolution)) > points.FLOAT32_REACH:
        raise MapError(
            f"{path} lies up to {metres / 1000:.0f} km from its origin, where Autoware's float32 points are too "
            "coarse; map it again with poses.origin in place of poses.crs"
        )
    road, stride = _with_lanes(folder, config, progress), max(round(_AUTOWARE_CELL / folder.resolution), 1)
    names = ("pointcloud_map.pcd", "lanelet2_map.osm", "map_projector_info.yaml")
    with ExitStack() as stack:  # None is replaced until all are written.
        cloud, lanes, projector = (stack.enter_context(files.replacing(out / name)) for name in names)
        points.write_pcd(points.ground_points(whole, None, progress, stride), whole, cloud)
        lanelet.write_osm(road, folder.description.georeference, lanes, ellipsoidal=False)
        projector.write_text("projector_type: Local\n")
    return road
