"""A map, or its paint, to the format that the file's suffix names."""

from pathlib import Path

from ground_refl_ros.config import Config
from ground_refl_ros.errors import ConfigError
from ground_refl_ros.export import images
from ground_refl_ros.export.layer import Layer, Region
from ground_refl_ros.markings import scoring
from ground_refl_ros.progress import Progress, silent
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.tiles import HIGHEST, LAYERS, LOWEST

_DEPTHS = {"lowest": LOWEST, "highest": HIGHEST}


def _suffix(out: Path, allowed: tuple[str, ...]) -> str:
    suffix = out.suffix.lower().replace(".tiff", ".tif").replace(".yml", ".yaml")
    if suffix not in allowed:
        raise ConfigError(f"cannot tell the format of {out}; end --out with one of {', '.join(allowed)}")
    return suffix


def export_map(
    path: Path, out: Path, region: Region | None = None, progress: Progress = silent, level: str = "highest"
) -> None:
    if level not in _DEPTHS:
        raise ConfigError(f"--level is {' or '.join(_DEPTHS)}, not '{level}'")
    suffix, folder = _suffix(out, (".tif", ".png", ".yaml")), MapFolder.open(path)
    layers = {name: Layer.of(folder, name, region, _DEPTHS[level]).watched(progress) for name in LAYERS}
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
    from ground_refl_ros.export import geojson, geotiff

    suffix = _suffix(out, (".tif", ".png", ".geojson"))
    paint = Layer.of(MapFolder.open(path), region=region).paint(config.markings).watched(progress)
    score = None
    if reference is not None:
        with geotiff.reference_tiles(reference, paint.folder.resolution) as true:
            counts = [
                scoring.count_cells(found, true(key)) for key in paint.keys if (found := paint.load(key)) is not None
            ]
        score = scoring.score(sum(counts[1:], counts[0]))
    if suffix == ".tif":
        geotiff.write_geotiff({"paint": paint}, out)
    elif suffix == ".png":
        images.write_png(paint, out, (-0.25, 1.0))
    else:
        geojson.write_geojson(paint, out)
    return score
