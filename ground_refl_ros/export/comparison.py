"""Maps side by side, as one picture."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ground_refl_ros.export.layer import Region, display_range
from ground_refl_ros.store import files
from ground_refl_ros.store.mosaic import Raster


def draw(rows: Sequence[Mapping[str, Raster]], regions: Sequence[Region], path: Path, inches: float = 4.4) -> None:
    """A row for each region and a column for each titled raster. Each is stretched to its own range."""
    heights = [(y1 - y0) / (x1 - x0) for x0, y0, x1, y1 in regions]
    figure = Figure(figsize=(inches * len(rows[0]), inches * sum(heights) + 0.3 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False, gridspec_kw={"height_ratios": heights})
    palette = colormaps["gray"].with_extremes(bad="#16283c")
    for axes, rasters, (x0, y0, x1, y1) in zip(grid, rows, regions, strict=True):
        for axis, (title, raster) in zip(axes, rasters.items(), strict=True):
            shape = np.rint(np.array([y1 - y0, x1 - x0]) / raster.resolution).astype(int)
            values = raster.window((x0, y0), (shape[0], shape[1]))
            low, high = display_range(values)
            axis.imshow(values, palette, vmin=low, vmax=high, origin="lower", interpolation="nearest")
            axis.set_title(title, fontsize=10)
            axis.set_axis_off()
    with files.replacing(path) as partial:
        figure.savefig(partial, dpi=100)
