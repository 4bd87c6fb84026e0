"""What it takes to hand on a large map: `large_report.py [MAP]`. By default that is a simulated ring of 50 km."""

import sys
import time
from pathlib import Path

import numpy as np
from integrity import CITY, surveyed_ring

import common
from browsing import chromium
from ground_refl_ros.simulation.road import LANE, heights, lap_length, to_world
from ground_refl_ros.store import files

SHOWN = "[...document.querySelectorAll('img.leaflet-tile')].filter(one => one.complete).length"


def with_its_way(folder):
    """It was made without a recording, so it has no poses."""
    along = np.arange(0, lap_length(CITY.road), 0.5)
    x, y, _ = to_world(CITY.road, along, np.full_like(along, -LANE / 2))
    rows = np.column_stack([along / CITY.speed, x, y, heights(CITY.road, x, y), np.tile([0, 0, 0, 1], (len(x), 1))])
    files.write_poses(rows, folder.poses_path("0"))
    return folder.path


if __name__ == "__main__":
    path, rows = Path(sys.argv[1]) if sys.argv[1:] else with_its_way(surveyed_ring(CITY)), []
    for command, name in [("export", "map.tif"), ("report", "report.html")]:
        seconds, peak = common.measured(common.COMMAND, command, path, "--out", out := common.OUT / name)
        rows.append([f"`{name}`", f"{seconds:.0f}", f"{peak:.0f}", f"{out.stat().st_size / 1e6:.1f}"])
    common.table(str(path), ["File", "Time, s", "Peak memory, MB", "Size, MB"], rows)
    with chromium() as browser:
        page, began = browser.new_page(), time.perf_counter()
        page.goto(out.as_uri())
        page.wait_for_function(f"() => {SHOWN}")
        print(f"\nThe report shows its map after {time.perf_counter() - began:.1f} s. {page.inner_text('#detail')}")
