"""Whether the localizer finds itself, and whether it ever misleads. Name `cases`, `real` or `anywhere` to run a part.

A revolution *misleads* if it is `tracking` or `degraded`, over 10 cm off and outside its own 3 sigma.
"""

import itertools
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import common
import visits
from ground_refl_ros import Config
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.simulation.drive import Simulation, write_bag
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.road import Road, lap_length
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.workflows.localization import follow
from ground_refl_ros.workflows.workers import runner

SEEDS = (0, 1, 2)
BLOCK, OPEN_SOLID = replace(SCENES["block"], seconds=20.0), replace(SCENES["solid"], surroundings="open", seconds=8.0)
HILL = replace(SCENES["cruise"], road=Road(grade=0.06, seed=24), speed=14.0)
CROSSING = SCENES["underpass"], SCENES["overpass"]
# The scenes of the map, that of the visit, and the visit's variants: a name, flaws, and settings.
CASES = [
    ([BLOCK], BLOCK, {
        "As surveyed": ((), {}),
        "No first guess": (["unplaced"], {}),
        "Mounts by tape": (["tape"], {}),
        "The clock 50 ms off": (["clock"], {}),
        "Flat wheel odometry": (["odometry"], {}),
        "A biased INS": (["biased"], {}),
        "The INS steps": (["steps"], {}),
        "`gradient`, the INS steps": (["steps"], {"features": "gradient"}),
    }),
    ([BLOCK], replace(SCENES["snow"], seconds=12.0), {"Snow": ((), {}), "Snow, no first guess": (["unplaced"], {})}),
    ([HILL], HILL, {"Hills of 8%, a biased INS": (["biased"], {}), "Hills of 8%, flat odometry": (["odometry"], {})}),
    (CROSSING, CROSSING[0], {"Under a bridge": ((), {})}),
    (CROSSING, CROSSING[1], {"On the bridge, flat odometry": (["odometry"], {})}),
    ([OPEN_SOLID], OPEN_SOLID, {"`gradient`, solid lines alone": ((), {"features": "gradient"})}),
    ([SCENES["smooth"]], replace(SCENES["smooth"], seconds=8.0), {"Dashes on smooth asphalt": ((), {})}),
]  # fmt: skip
HEADER = ["Case", "Found after, s", "Along, cm", "Across, cm", "Tracking", "Worst tracking, cm", "Misleading"]
HEADER += ["Height, cm", "Roll or pitch, degrees"]
TERRACES = replace(
    SCENES["block"], road=Road(seed=21, block_length=3000.0, block_width=2000.0), surroundings="terraces", speed=20.0
)
CITY = replace(TERRACES, road=TERRACES.road._replace(block_length=15000.0, block_width=10000.0))
STRETCH = 10.0  # seconds of a survey that one job simulates


def surveyed(name, drives, sensors=2):
    with runner() as run, ProcessPoolExecutor(2) as pool:
        return visits.surveyed(common.SCRATCH / name, drives, sensors, pool.map, run)


def row(name, outcomes):
    """The worst of several. RMS is over the revolutions that are tracking, or over all if none is."""

    def rms(one):
        kept = one.states == "tracking" if np.isfinite(one.found) else one.errors.time > 2
        return np.sqrt((np.hstack([one.errors.error[:, :2], one.stance])[kept] ** 2).mean(axis=0))

    found, worst_rms = max(one.found for one in outcomes), np.max([rms(one) for one in outcomes], axis=0)
    (along, across, height), tilt = 100 * worst_rms[:3], np.degrees(worst_rms[3:].max())
    tracking = min(np.mean(one.states[one.errors.time >= min(one.found, 2)] == "tracking") for one in outcomes)
    worst, misleading = 100 * max(one.worst_tracking for one in outcomes), sum(one.misleading for one in outcomes)
    planar = [f"{found:.1f}", f"{along:.1f}", f"{across:.1f}", f"{tracking:.0%}", f"{worst:.1f}", misleading]
    return [name, *planar, f"{height:.1f}", f"{tilt:.2f}"]


def visited(folder, scene, variants, seed):
    vehicle, outcomes = Vehicle(2 + seed), {}
    decoded = list(visits.sweeps(Simulation(scene, vehicle)))
    for name, (flaws, settings) in variants.items():
        visit = Simulation(scene, vehicle, Flaws(flaws, seed))
        estimates, _ = visits.localized(visits.ground(visit, decoded), folder, vehicle.sensors, **settings)
        outcomes[name] = visits.Outcome(estimates, visit.truth)
    return outcomes


def without_poses(folder, seed):
    """From a bag of clouds and mounts, with no first guess."""
    visit, bag = Simulation(BLOCK, Vehicle(2 + seed)), common.SCRATCH / f"clouds{seed}"
    write_bag(bag, itertools.chain(itertools.islice(visit.navigation(), 1), visit.clouds()))
    estimates = [estimate for estimate, _, _ in follow(open_drive(bag, Config()), folder)]
    shutil.rmtree(bag)
    return visits.Outcome(estimates, visit.truth)


def cases():
    folders = [surveyed(f"map{hash(tuple(scenes))}", [[scene] for scene in scenes]) for scenes, _, _ in CASES]
    with ProcessPoolExecutor(2) as pool:
        runs = [
            [pool.submit(visited, folder, *case[1:], seed) for seed in SEEDS]
            for folder, case in zip(folders, CASES, strict=True)
        ]
        rows = [
            row(name, [run.result()[name] for run in some])
            for some, case in zip(runs, CASES, strict=True)
            for name in case[2]
        ]
        rows.append(row("No poses at all", list(pool.map(without_poses, [folders[0]] * len(SEEDS), SEEDS))))
    common.table("Simulated: the worst of three vehicles", HEADER, rows)


def displaced(points, angle):
    """In a frame of its own."""
    move = Pose.shifted(300.0, 200.0).compose(Pose.turned(angle))
    return replace(
        points,
        pose=move.compose(points.pose),
        velocity=move.rotation[:2, :2] @ points.velocity,
        xyz=np.ascontiguousarray(move.apply(points.xyz)),
        uprights=replace(points.uprights, xyz=np.ascontiguousarray(move.apply(points.uprights.xyz))),
    )


def real():
    """Six starts along each drive, of four seconds each."""
    rows, maps = (
        [],
        {drive: MapFolder.open(common.mapped(common.real_bag(drive, "--lasers", "even"))) for drive in common.REAL},
    )
    for drive, folder in maps.items():
        bag, wrong = common.real_bag(drive, "--lasers", "odd", "--drift"), 0
        opened, truth = open_drive(bag, Config()), np.loadtxt(f"{bag}.tum")
        points = [one for piece in opened.pieces() for one in opened.ground_of_piece(piece)]
        starts = np.linspace(points[0].stamp, points[-1].stamp - 4, 6)
        clips = [[one for one in points if start <= one.stamp <= start + 4] for start in starts]
        unplaced = [[displaced(one, 1.0 + index) for one in clip] for index, clip in enumerate(clips)]
        for name, some in {"from the INS": clips, "no first guess": unplaced}.items():
            rows.append(
                row(
                    f"`{drive}`, {name}", [visits.Outcome(visits.localized(clip, folder, 1)[0], truth) for clip in some]
                )
            )
        for other, clip in itertools.product(maps.keys() - {drive}, clips):
            wrong += sum(one.state in ("tracking", "degraded") for one in visits.localized(clip, maps[other], 1)[0])
        print(f"On the other drives' maps, {drive} is tracking or degraded for {wrong} revolutions")
    common.table("Real: the worst of six starts", HEADER, rows)


def start_at(folder, scene, seed, seconds):
    """Until a second after it is found. Also gives the seconds of work that each search of the whole map took."""
    visit = Simulation(replace(scene, seconds=seconds), Vehicle(2 + seed, 1), Flaws(["unplaced"], seed))
    localizer, estimates = visits.TimedLocalizer(folder), []
    for points in visits.ground(visit):
        estimates += filter(None, [localizer.add(points)])
        if sum(one.state == "tracking" for one in estimates) > 3:
            break
    localizer.stop_seeking()
    return visits.Outcome(estimates, visit.truth), localizer.searches[:1]


def surveyed_ring(scene, metres=None):
    metres = metres or lap_length(scene.road)
    starts = np.arange(0, metres, scene.speed * STRETCH)
    return surveyed(f"{metres:.0f}m", [[replace(scene, start=float(one), seconds=STRETCH + 1) for one in starts]], 1)


def anywhere():
    lap, rows = lap_length(TERRACES.road), []
    elsewhere = replace(TERRACES, road=TERRACES.road._replace(seed=22))
    runs = [("1", 1000.0, TERRACES, 20), ("10", lap, TERRACES, 200), ("10, of somewhere else", lap, elsewhere, 50)]
    runs += [("50", lap_length(CITY.road), CITY, 40)]
    for name, metres, scene, count in runs:
        folder = surveyed_ring(TERRACES if scene is elsewhere else scene, metres)
        scenes = [
            replace(scene, start=start, speed=11.0)
            for start in np.random.default_rng(count).uniform(20, metres - 80, count)
        ]
        seconds = 2.0 if scene is elsewhere else 6.0
        with ProcessPoolExecutor(2) as pool:
            outcomes, searches = zip(
                *pool.map(start_at, [folder] * count, scenes, range(count), [seconds] * count), strict=True
            )
        found = np.array([one.found for one in outcomes])
        wrong = sum(np.isfinite(one.found) and (scene is elsewhere or one.worst_tracking > 0.3) for one in outcomes)
        times = f"{np.median(found):.1f} / {found[np.isfinite(found)].max(initial=0):.1f}"
        misleading = sum(one.misleading for one in outcomes) if scene is not elsewhere else ""
        rows.append(
            [
                name,
                count,
                np.isfinite(found).sum(),
                times,
                "{:.2f} / {:.2f}".format(*np.quantile(np.concatenate(searches), [0.5, 1])),
                wrong,
                misleading,
            ]
        )
        print(rows[-1], file=sys.stderr)
    header = [
        "Map, km",
        "Starts",
        "Found",
        "After, s: median / most",
        "One search, s: median / most",
        "Wrongly tracking",
        "Misleading",
    ]
    common.table("Look-alike terraces, one sensor, no first guess", header, rows)
    print(f"Tiles: {sum(one.stat().st_size for one in folder.path.glob('tiles/*')) / metres / 1e3:.1f} MB/km")
    print(f"The index: {folder.places_path.stat().st_size / metres / 1e3:.2f} MB/km")


if __name__ == "__main__":
    for part in (cases, real, anywhere):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
