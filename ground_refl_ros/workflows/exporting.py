"""A map, or its paint, to the format that the file's suffix names."""

from dataclasses import replace
from pathlib import Path

from ground_refl_ros.config import Config
from ground_refl_ros.errors import ConfigError
from ground_refl_ros.export import images
from ground_refl_ros.export.layer import Layer, Region
from ground_refl_ros.markings import scoring
from ground_refl_ros.markings.lanes import Line, trace_lines
from ground_refl_ros.markings.spots import spot_finder
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.tiles import HIGHEST, LAYERS, LOWEST

MASK_FORMATS = (".tif", ".png", ".geojson")
_DEPTHS = {"lowest": LOWEST, "highest": HIGHEST}


def suffix_of(out: Path, allowed: tuple[str, ...]) -> str:
    suffix = out.suffix.lower().replace(".tiff", ".tif").replace(".yml", ".yaml")
    if suffix not in allowed:
        raise ConfigError(f"cannot tell the format of {out}; end --out with one of {', '.join(allowed)}")
    return suffix


def export_map(
    path: Path, out: Path, region: Region | None = None, progress: Progress = silent, level: str = "highest"
) -> None:
    if level not in _DEPTHS:
        raise ConfigError(f"--level is {' or '.join(_DEPTHS)}, not '{level}'")
    suffix, folder = suffix_of(out, (".tif", ".png", ".yaml")), MapFolder.open(path)
    box = Layer.of(folder, region=region).cropped(region).box
    layers = {
        name: replace(Layer.of(folder, name, region, _DEPTHS[level]), box=box).watched(progress) for name in LAYERS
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


def write_mask(mask: Layer, name: str, out: Path) -> None:
    from ground_refl_ros.export import geojson, geotiff

    if (suffix := suffix_of(out, MASK_FORMATS)) == ".tif":
        geotiff.write_geotiff({name: mask}, out)
    elif suffix == ".png":
        images.write_png(mask, out, (-0.25, 1.0))
    else:
        geojson.write_areas(mask, out)


def export_lanes(path: Path, out: Path, config: Config, progress: Progress = silent) -> list[Line]:
    from ground_refl_ros.export import geojson, lanelet

    suffix, folder = suffix_of(out, (".geojson", ".osm")), MapFolder.open(path)
    folder.check_has_tiles()
    keys, spots_of, spots = folder.keys(), spot_finder(folder.tile, folder.description, config.markings), []
    for done, key in enumerate(keys, 1):
        spots.append(spots_of(key))
        progress("Tracing", done, len(keys))
    lines = trace_lines(spots)
    (lanelet.write_osm if suffix == ".osm" else geojson.write_lines)(lines, folder.description.georeference, out)
    return lines
