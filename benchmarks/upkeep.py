"""What is handed on and kept current. Name `paint`, `lanes`, `pinholes`, `changes` or `growth` to run a part."""

import shutil
import sys
from dataclasses import replace

import numpy as np
import rasterio
from scipy import ndimage

import common
from ground_refl_ros import Config, build_map
from ground_refl_ros.export.layer import Layer
from ground_refl_ros.mapping.coverage import tidy
from ground_refl_ros.simulation.drive import Simulation
from ground_refl_ros.simulation.lines import score_lines
from ground_refl_ros.simulation.quality import Truth
from ground_refl_ros.simulation.road import lap_length
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import Raster
from ground_refl_ros.workflows.changes import export_changes
from ground_refl_ros.workflows.exporting import export_lanes
from routing import round_the_block
from strokes import against_labels


def layer(path, name="reflectivity"):
    return Layer.of(MapFolder.open(path), name)


def paint():
    found = layer(common.mapped(common.real_bag("town"))).paint(Config().markings).raster()
    covered, false = against_labels(found, common.SHARED / "drives" / "town_paint.geojson")
    print(
        f"\nIn town, {covered:.0%} of the strokes have paint within 20 cm, and {false:.2%} of the bare areas is paint"
    )


def lanes():
    road = SCENES["block"].road
    path = common.mapped(common.simulated_bag("block", Simulation(SCENES["block"], Vehicle())))
    found = export_lanes(path, osm := common.SCRATCH / "lanes.osm", Config())
    lines, (metres, rms) = (
        [one for one in found.features if one.kind in ("solid", "dashed")],
        round_the_block(osm, road),
    )
    print(f"\nlanelet2 routes {metres:.0f} m round the block, {100 * rms:.1f} cm RMS from the lane's middle")
    rows = [
        [one.kind, f"{one.covered:.0%}", one.pieces, f"{100 * one.rms:.1f}"]
        for one in score_lines(lines, road, 0, lap_length(road))
    ]
    common.table(f"Round the block: {len(lines)} lines in all", ["Line", "Covered", "Polylines", "RMS, cm"], rows)


def pinholes():
    bag = common.real_bag("carpark")
    shown, seen = layer(path := common.mapped(bag)).raster(), layer(path, "confidence").raster().values > 0
    track, off = np.loadtxt(f"{bag}.tum")[:, 1:3], np.ones(seen.shape, bool)
    columns, rows = ((np.linspace(track[:-1], track[1:], 40).reshape(-1, 2) - shown.corner) * 10).astype(int).T
    off[rows, columns] = False
    near = ndimage.distance_transform_edt(off) < 80
    for name, known in {"as seen": seen, "as shown": np.isfinite(shown.values)}.items():
        share = (ndimage.binary_closing(known, np.ones((3, 3))) & ~known)[near].mean()
        print(f"\nWithin 8 m of carpark's path, {name}, {share:.1%} of the cells are unknown between known ones")

    town = common.mapped(common.real_bag("town"))
    whole, sure, height = (layer(town, name).raster().values for name in ("reflectivity", "confidence", "height"))
    hidden = ndimage.binary_dilation(np.random.default_rng(0).random(whole.shape) < 0.03, np.ones((3, 3)))
    holed = np.where(hidden, np.float32(np.nan), whole)
    filled = tidy(holed, np.where(hidden, np.float32(np.nan), height), np.zeros_like(whole), 0.1)[0]
    nearest = holed[tuple(ndimage.distance_transform_edt(np.isnan(holed), return_indices=True)[1])]
    judged = hidden & np.isfinite(filled) & (sure > np.nanmedian(sure))
    ours, theirs = (np.sqrt(np.mean((one - whole)[judged] ** 2)) for one in (filled, nearest))
    print(f"Hidden 30 cm squares of town are {ours:.2f} levels off when filled, and {theirs:.2f} by nearest neighbour")


def changed(visit, path):
    export_changes(visit, path, out := common.SCRATCH / "changes.tif", Config())
    with rasterio.open(out) as file:
        return Raster(file.read(1)[::-1], file.bounds[:2], 0.1)


def changes():
    survey = Simulation(SCENES["urban"], Vehicle())
    path, old, road = (
        common.mapped(common.simulated_bag("urban", survey)),
        Truth(**survey.true_map()),
        SCENES["repaved"].road,
    )
    y, x = np.indices(old.road.shape) / 10 + old.corner[::-1, None, None]
    s, rows = x * np.cos(road.heading) + y * np.sin(road.heading), []
    stretch = old.road & (s > road.repaved_from) & (s < road.repaved_to)
    rest = old.road & (s > 5) & (s < 100) & ((s < road.repaved_from - 2) | (s > road.repaved_to + 2))
    survey.scene = SCENES["repaved"]
    new = Truth(**survey.true_map())
    for name, vehicle in [("repaved", 2), ("repaved", 3), ("wet", 2), ("wet", 3), ("urban", 4)]:
        visit = common.simulated_bag("visit", Simulation(SCENES[name], Vehicle(vehicle)))
        found = old.under(changed(visit, path))
        rows.append(
            [f"`{name}`, vehicle {vehicle}", *(f"{np.nanmean(found[one]):.1%}" for one in (stretch, rest)), "", "", ""]
        )
        if name == "repaved":
            build_map(visit, merged := shutil.copytree(path, common.SCRATCH / f"merged{vehicle}"))
            image, gone = layer(merged).raster(), stretch & (old.paint > 0.7) & (new.paint == 0)
            values = new.under(image)
            asphalt, fresh = (
                np.nanmean(values[stretch & one]) for one in (new.paint + old.paint == 0, new.paint > 0.7)
            )
            ghost = (np.nanmean(values[gone]) - asphalt) / (fresh - asphalt)
            seen = new.under(layer(merged, "confidence").raster()) > 0
            scores = (
                f"{new.decibels(image, one & seen):.1f} ({new.decibels(image, one):.1f})" for one in (stretch, rest)
            )
            rows[-1][3:] = *scores, f"{ghost:.0%}"
        shutil.rmtree(visit)
    header = ["Later drive", "Flagged: the stretch", "The rest", "Added, dB: the stretch", "The rest", "Ghost"]
    common.table("Simulated changes; dB on the cells that were seen (and with the filled ones)", header, rows)
    for drive in common.REAL:
        found = changed(
            common.real_bag(drive, "--lasers", "odd", "--drift"),
            common.mapped(common.real_bag(drive, "--lasers", "even")),
        )
        print(f"{drive}: the odd lasers flag {np.nanmean(found.values):.2%} of the even ones' map")


def growth():
    rows = {}
    for seconds in (12.0, 120.0):
        scene = replace(SCENES["urban"], seconds=seconds, speed=14.0)
        first, later = (
            common.simulated_bag(f"{seconds}-{number}", Simulation(scene, Vehicle(number, 1))) for number in (1, 2)
        )
        path, out = common.mapped(first), common.SCRATCH / "out"
        commands = {
            "export": (path, "--out", f"{out}.tif"),
            "markings": (path, "--out", f"{out}.tif"),
            "lanes": (path, "--out", f"{out}.osm"),
            "changes": (later, "--map", path, "--out", f"{out}.tif"),
            "map": (later, "--out", path),
            "remove": (path, later.name),
        }
        for name, arguments in commands.items():
            rows.setdefault(name, [f"`{name}`"]).append(
                "{:.0f} s, {:.0f} MB".format(*common.measured(common.COMMAND, name, *arguments))
            )
        for bag in (first, later):
            shutil.rmtree(bag)
    common.table("One sensor", ["Command", "170 m", "1.7 km"], list(rows.values()))


if __name__ == "__main__":
    for part in (paint, lanes, pinholes, changes, growth):
        if (part.__name__ in sys.argv[1:] or not sys.argv[1:]) and (common.REAL or part not in (paint, pinholes)):
            part()
