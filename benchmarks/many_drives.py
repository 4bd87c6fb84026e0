"""One site from many drives. Name a part to run it alone: `four`, `control`, `loop`, `visits` or `avenue FOLDER`."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from multiprocessing import Pool
from pathlib import Path

import numpy as np

import common
from field import AS_GIVEN, folder_of, with_rings
from field_drives import find_drives, true_rings, write_poses
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.simulation.drive import Simulation, write_bag
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.judgement import MapAlignment, judge
from ground_refl_ros.simulation.road import Road
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ground_refl_ros.store.folder import MapFolder
from real_sharpness import agreement, raster

BLOCK = replace(SCENES["block"], seconds=26.0)
BIASES = 0.7 * 1j ** np.arange(4)
ORDERS = (0, 1, 2, 3), (3, 2, 1, 0), (2, 0, 3, 1)
CORNERS = np.array([2 - 2j, 58 + 22j, 42 + 74j, -16 + 48j])
RING = replace(SCENES["block"], road=Road(seed=24, block_length=600.0, block_width=370.0, grade=0.01), speed=11.0)
VISITS = 30
HEADER = ["Map", "From the truth, cm", "Shape, cm", "dB"]


def run(*words):
    command = [sys.executable, "-m", "ground_refl_ros", *map(str, words), "--json"]
    return json.loads(subprocess.run(command, check=True, capture_output=True, env=common.USERS_ENVIRONMENT).stdout)


def picture(path):
    common.OUT.mkdir(exist_ok=True)
    common.measured(common.COMMAND, "export", path, "--out", common.OUT / f"{path.name}.png")


def recorded(name, scene, vehicle, flaws=(), shift=0j, turn=0.0, poses=True, sensors=1):
    drive = Simulation(scene, Vehicle(vehicle, sensors))
    drive.ins = Flaws(flaws, vehicle).poses(drive.truth).copy()
    places = (drive.ins[:, 1] + 1j * drive.ins[:, 2]) * np.exp(1j * turn) + shift
    x, y, z, w = drive.ins[:, 4:].T.copy()
    cosine, sine = np.cos(turn / 2), np.sin(turn / 2)
    drive.ins[:, 1:3] = np.column_stack([places.real, places.imag])
    drive.ins[:, 4:] = cosine * drive.ins[:, 4:] + sine * np.column_stack([-y, x, w, -z])
    write_bag(common.SCRATCH / name, (one for one in drive.messages() if poses or "odom" not in one[1]))
    np.save(common.SCRATCH / f"{name}.npy", drive.truth)
    return common.SCRATCH / name


def in_processes(jobs):
    with Pool(2) as pool:
        return pool.starmap(recorded, jobs, 1)


def figures(path, scene=BLOCK):
    found = judge(raster(path), scene.road, MapAlignment())
    return [f"{100 * found.displacement:.1f}", f"{100 * found.shape:.1f}", f"{found.decibels:.1f}"]


def four():
    exact = in_processes([(f"exact{k}", BLOCK, k + 1) for k in range(4)])
    run("map", *exact, "--out", path := common.SCRATCH / "exact", "--set", "mapping.refine=never")
    rows = [["Exact poses", *figures(path)]]
    bags = in_processes([(f"biased{k}", BLOCK, k + 1, ["wander"], bias) for k, bias in enumerate(BIASES)])
    for order in ORDERS:
        name = "".join(map(str, order))
        for k in order:
            run("map", bags[k], "--out", path := common.SCRATCH / f"four-{name}")
        rows.append([f"Added as {name}", *figures(path)])
        run("optimize", path)
        rows.append(["After `optimize`", *figures(path)])
    picture(path)
    common.table("Four drives round the block", HEADER, rows)


def control():
    """The same drives, all 1 m off and turned about the block's middle."""
    turn, rows = np.radians(0.5), []
    shift = 0.8 - 0.6j + CORNERS.mean() * (1 - np.exp(1j * turn))
    bags = in_processes([(f"askew{k}", BLOCK, k + 1, ["wander"], shift + b, turn) for k, b in enumerate(BIASES)])
    run("map", *bags, "--out", path := common.SCRATCH / "askew")
    run("optimize", path)
    ours, true = ways(path)  # The map itself is further off than the judge looks.
    rows.append(["1 m and 0.5 degrees off", f"{100 * np.sqrt(np.mean(abs(ours - true) ** 2)):.1f}", "", ""])
    picked = CORNERS * np.exp(1j * turn) + shift
    table = np.column_stack([picked.real, picked.imag, CORNERS.real, CORNERS.imag])
    np.savetxt(file := common.SCRATCH / "control.csv", table, "%.3f", ",", header="map_x,map_y,x,y", comments="")
    run("optimize", path, "--control", file)
    rows.append(["With four control points", *figures(path)])
    common.table("Control points", HEADER, rows)


def ways(path):
    """x + iy of every drive in the map, and the truth at the same times."""
    folder, ours, true = MapFolder.open(path), [], []
    for drive, record in folder.drives().items():
        poses, truth = np.loadtxt(folder.poses_path(drive)), np.load(common.SCRATCH / f"{record.name}.npy")
        ours.append(poses[:, 1] + 1j * poses[:, 2])
        true.append(np.interp(poses[:, 0], truth[:, 0], truth[:, 1] + 1j * truth[:, 2]))
    return np.concatenate(ours), np.concatenate(true)


def loop():
    """2 km in three drives, which each share about 100 m with the next."""
    scenes = [replace(RING, start=667.0 * k, seconds=75.0) for k in range(3)]
    bags = in_processes([(f"third{k}", scene, k + 1, (), 0j, 0.0, False) for k, scene in enumerate(scenes)])
    path, rows = common.SCRATCH / "ring", []
    for name, words in {"Added": ("map", *bags, "--out", path), "After `optimize`": ("optimize", path)}.items():
        said, (ours, true) = run(*words), ways(path)
        turn, shift = MapAlignment.fit(ours, true)
        errors, sharpness = abs(turn * ours + shift - true), min(one["sharpness"] for one in said["drives"])
        pairs = {(file.stem, one[1]) for file in path.glob("links/*") for one in json.loads(file.read_text())}
        rows.append([name, len(pairs), f"{np.sqrt(np.mean(errors**2)):.2f}", f"{errors.max():.2f}"])
        rows[-1] += [f"{sharpness:.2f}", said["verdict"]]
    picture(path)
    header = ["Map", "Joints", "From the true way, m RMS", "At the most", "Least sharpness", "Verdict"]
    common.table("A loop of 2 km with no poses", header, rows)


def visits():
    scene, path, seconds, rows = replace(SCENES["urban"], seconds=10.0), common.SCRATCH / "street", [], []
    for k in range(VISITS):
        bag = recorded(f"visit{k}", scene, k + 1, (), 0.5 * np.exp(2.4j * k) * bool(k))
        runs = []
        for attempt in range(3 if k in (2, VISITS - 1) else 1):
            copy = shutil.copytree(path, f"{path}{attempt}") if k in (2, VISITS - 1) and attempt < 2 else path
            runs.append(common.measured(common.COMMAND, "map", bag, "--out", copy))
            shutil.rmtree(copy) if copy != path else None
        seconds.append(np.median(runs, axis=0))
        shutil.rmtree(bag)
        if k + 1 in (1, 3, 6, 10, 20, VISITS):
            rows.append([k + 1, f"{seconds[-1][0]:.1f}", f"{seconds[-1][1]:.0f}", figures(path, scene)[2]])
    picture(path)
    common.table("Visits to one street", ["Visit", "s", "MB", "dB"], rows)


def avenue(root):
    """Real sharpness is that of the even and the odd lasers' maps, both with the poses that the parts ended with."""
    (drive,) = find_drives(Path(root), ["avenue"])
    halves = [folder_of(drive, lambda cloud, k=k: with_rings(cloud)[true_rings(cloud) % 2 == k]) for k in (0, 1)]
    rows = []
    for name, parts in {"Whole": [()], "Two parts": [("--end", 19), ("--start", 11)]}.items():
        path, *maps = (common.SCRATCH / f"avenue-{len(parts)}{k}" for k in ("", "-even", "-odd"))
        for part in parts:
            run("map", drive.folder, "--out", path, *part)
        said, folder, tracks = run("optimize", path), MapFolder.open(path), []
        for part, (identity, record) in zip(parts, folder.drives().items(), strict=True):
            poses = np.loadtxt(folder.poses_path(identity))
            sensor = Pose.from_columns(poses[:, 1:]).compose(Pose(np.array(record.mounts[0])))
            file = write_poses(common.SCRATCH / "sensor.tum", poses[:, 0], sensor)
            tracks.append(np.column_stack([poses[:, 0], sensor.position]))
            for clouds, out in zip(halves, maps, strict=True):
                run("map", clouds, "--out", out, "--poses", file, *part, *AS_GIVEN)
        both = tracks[-1][tracks[-1][:, 0] < tracks[0][-1, 0]]
        apart = both[:, 1:] - np.transpose([np.interp(both[:, 0], tracks[0][:, 0], one) for one in tracks[0].T[1:]])
        sharpness = " and ".join(f"{one['sharpness']:.2f}" for one in said["drives"])
        rows.append([name, f"{agreement(*maps):.3f}", sharpness, f"{100 * np.sqrt((apart**2).sum(axis=1).mean()):.1f}"])
        rows[-1].append(said["verdict"])
        picture(path)
    common.table("The avenue", ["Mapped", "Real sharpness", "Sharpness", "Parts apart, cm RMS", "Verdict"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["avenue"]:
        avenue(sys.argv[2])
    else:
        for part in sys.argv[1:] or ("four", "control", "loop", "visits"):
            {"four": four, "control": control, "loop": loop, "visits": visits}[part]()
