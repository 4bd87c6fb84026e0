"""PNG with a world file, and nav2's map files."""

from pathlib import Path
from xml.sax.saxutils import escape

import cv2
import numpy as np
import yaml

from ground_refl_ros.errors import MapError
from ground_refl_ros.export.layer import Layer, display_range, occupancy, shades
from ground_refl_ros.kernels import Array
from ground_refl_ros.printing import printable_name
from ground_refl_ros.store import files


def write_png(layer: Layer, path: Path, limits: tuple[float, float] | None = None) -> None:
    """Grey, north up. Black (0) is kept for the unknown."""
    raster = layer.raster()
    grey = shades(raster.values, limits or display_range(raster.values), 254)
    grey += np.isfinite(raster.values)
    size, (left, bottom) = raster.resolution, raster.corner
    world = [size, 0.0, 0.0, -size, left + size / 2, bottom + (len(grey) - 0.5) * size]
    text = "".join(f"{value:.6f}\n" for value in world)
    contents = {path: _encoded(grey, path), path.with_suffix(".pgw"): text.encode()}
    beside = path.with_name(f"{path.name}.aux.xml")  # A world file names no CRS.
    if (crs := layer.folder.description.georeference.crs) or beside.exists():
        contents[beside] = _for_gdal(crs).encode()
    files.write_together(contents)


def _for_gdal(crs: str) -> str:
    import pyproj

    system = ""
    if crs:
        parsed = pyproj.CRS(crs)
        axes = "2,1" if parsed.axis_info[0].direction in ("north", "south") else "1,2"
        system = f'<SRS dataAxisToSRSAxisMapping="{axes}">{escape(parsed.to_wkt())}</SRS>'
    return f'<PAMDataset>{system}<PAMRasterBand band="1"><NoDataValue>0</NoDataValue></PAMRasterBand></PAMDataset>\n'


def write_nav2(layer: Layer, path: Path) -> None:
    """In raw mode, which alone keeps grey levels: 0..100 pass through, and 255 is unknown."""
    raster, image = layer.raster(), path.with_name(printable_name(f"{path.stem}.pgm"))
    cells = occupancy(raster.values, display_range(raster.values)).view(np.uint8)
    content = {"image": image.name, "mode": "raw", "resolution": raster.resolution, "origin": [*raster.corner, 0.0]}
    content |= {"negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.25}
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
    files.write_together({path: text.encode(), image: _encoded(cells, image)})


def _encoded(rows_upward: Array, path: Path) -> bytes:
    done, data = cv2.imencode(path.suffix, rows_upward[::-1])
    if not done:
        raise MapError(f"cannot encode {path}; export to .tif, or choose a part with --region")
    return data.tobytes()
