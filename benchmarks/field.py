"""Public real drives, mapped as a user maps them, with KISS-ICP beside them. It needs `pip install kiss-icp`.

    field.py FOLDER [PART...] [DRIVE...]

The parts are `drives`, which is the default, `published`, `excerpts`, `rings`, `calibration` and `spoilt`. The first
two draw each map into benchmarks/out/field. docs/benchmarks.md says where the drives come from.
"""

import itertools
import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import common
import spoiling
from field_drives import TRACKED, distance, find_drives, kiss_icp, true_rings, with_fields, write_folder, write_poses
from ground_refl_ros import load_config, read_map
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import Pose
from real_sharpness import agreement, raster
from surveys import NEVER

NEAR, FACTOR, KEPT = 0.15, 1.1, 0.98  # metres from the track, or times KISS-ICP's distance; the share of the sweeps
NO_RINGS = ("standing", "riverside", "riverside-2")  # and none that can be told here
AS_GIVEN = (*NEVER, "--set", "poses.check_heading=false")  # The poses are a sensor's own, and it may face sideways.
_NUMBERS = itertools.count()


def scratch(name):
    return common.SCRATCH / f"{os.getpid()}-{next(_NUMBERS)}-{name}"


@dataclass(frozen=True)
class Run:
    path: Path
    report: dict | None  # None if it was refused
    error: str

    @property
    def used(self):
        return self.report["sweeps"]["used"] if self.report else 0

    @property
    def verdict(self):
        if not self.report:
            return "refused"
        return ", ".join(dict.fromkeys(one["kind"] for one in self.report["problems"])) or "good"

    def sensor_poses(self, stamps):
        """At the stamps that the map's own poses cover, and which those are. None if it kept the given ones."""
        if not (files := list(self.path.glob("returns/*/own.tum"))):
            return None
        rows, record = np.loadtxt(files[0]), json.loads(next(self.path.glob("drives/*.json")).read_text())
        covered = (stamps > rows[0, 0] - 0.01) & (stamps < rows[-1, 0] + 0.01)
        rows[:, 4:] *= np.cumprod(np.sign(np.append(1, (rows[1:, 4:] * rows[:-1, 4:]).sum(axis=1))))[:, None]
        body = Pose.from_columns(np.transpose([np.interp(stamps[covered], rows[:, 0], one) for one in rows.T[1:]]))
        return body.compose(Pose(np.array(record["refinement"]["mounts"][0]))), covered

    def distance(self, stamps, track):
        if not self.report:
            return np.inf
        poses, covered = self.sensor_poses(stamps)
        return distance(poses.position, track[covered])


def command(*words):
    words = [sys.executable, "-m", "ground_refl_ros", *map(str, words)]
    return subprocess.run(words, capture_output=True, text=True, env=common.USERS_ENVIRONMENT)


def mapped(folder, *options):
    path = scratch("map")
    done = command("map", folder, "--out", path, "--json", *options)
    if "Traceback" in done.stderr:
        raise RuntimeError(done.stderr)
    return Run(path, None if done.returncode else json.loads(done.stdout), done.stderr)


def folder_of(drive, change=None):
    """Its clouds alone: as PCD files, unless that is all that was published."""
    if drive.folder and not (change or drive.body):
        return drive.folder
    return write_folder(scratch(drive.name), drive.stamps, map(change or (lambda points: points), drive.clouds()))


def with_rings(points):
    return with_fields(points, ("x", "y", "z", "intensity", "timestamp"), ring=true_rings(points))


def without_rings(points):
    return with_fields(points, ("x", "y", "z", "intensity", "timestamp"))


def given(stamps, body, mount=None):
    """The options for these poses. They are carried on for a sweep at either end, to cover the points' times."""
    ends = [body[0].compose(body[1].between(body[0])), body[-1].compose(body[-2].between(body[-1]))]
    body = Pose(np.array([ends[0].matrix, *body.matrix, ends[1].matrix]))
    stamps = np.concatenate([[2 * stamps[0] - stamps[1]], stamps, [2 * stamps[-1] - stamps[-2]]])
    options = ["--poses", write_poses(scratch("poses.tum"), stamps, body)]
    return options if mount is None else [*options, "--set", f"mounts.lidar={Pose(mount).columns().tolist()}"]


def real_sharpness(drive, poses):
    """Of the even and the odd lasers' maps, for each of some sets of the sensor's poses."""
    if drive.name in NO_RINGS:
        return ["" for _ in poses]

    def half(parity):
        return folder_of(drive, lambda points: with_rings(points)[true_rings(points) % 2 == parity])

    halves = [half(0), half(1)]
    figures = [agreement(*(mapped(one, *given(*own), *AS_GIVEN).path for one in halves)) for own in poses]
    for one in halves:
        shutil.rmtree(one)
    return [f"{one:.3f}" for one in figures]


def shown(run, name):
    print(name, run.error, file=sys.stderr)
    (pictures := common.OUT / "field").mkdir(parents=True, exist_ok=True)
    if run.report:
        command("export", run.path, "--out", pictures / f"{name}.png")
    return run


def published(found):
    """With no flag at all."""
    rows = []
    for drive in found:
        run = shown(mapped(drive.folder), f"{drive.name}-published")
        row = [f"`{drive.name}`", f"{run.used} of {len(drive.files)}", "", "", "", run.verdict]
        if run.report:
            own = run.report["drives"][0]
            row[2] = "no" if "no_poses" in (one["kind"] for one in own["findings"]) else "yes"
            row[3] = "yes" if read_map(run.path).crs else "no"
            row[4] = f"{own['sharpness']:.2f}" if own["sharpness"] else ""
        rows.append(row)
    common.table("As published", ["Drive", "Sweeps used", "Its poses", "Georeferenced", "Sharpness", "Verdict"], rows)
    rows = []
    for drive in (one for one in found if one.mount is not None):
        run = mapped(drive.folder, "--set", "poses.topic=none")
        timed = (with_fields(one, tuple("xyz"), timestamp=-np.arctan2(one["y"], one["x"])) for one in drive.clouds())
        metres = run.distance(drive.stamps, drive.track), distance(kiss_icp(timed).position, drive.track)
        rows.append([f"`{drive.name}`", *(f"{one:.3f}" for one in metres)])
    common.table("KITTI raw without its poses, timed by azimuth", ["Drive", "From the track, m", "KISS-ICP"], rows)


def drives(found):
    rows = []
    for drive in (one for one in found if not one.name.startswith("riverside")):
        run = shown(mapped(folder_of(drive)), drive.name)
        row = [f"`{drive.name}`", f"{run.used} of {len(drive.files)}", "", "", "", ""]
        if run.report:
            peer, (ours, covered) = kiss_icp(drive.clouds()), run.sensor_poses(drive.stamps)
            row[4:6] = real_sharpness(drive, [(drive.stamps[covered], ours), (drive.stamps, peer)])
            if drive.body:
                row[2:4] = (
                    f"{one:.3f}"
                    for one in (run.distance(drive.stamps, drive.track), distance(peer.position, drive.track))
                )
        rows.append([*row, run.verdict])
        print(rows[-1], file=sys.stderr)
    header = ["Drive", "Sweeps used", "From the track, m", "KISS-ICP", "Real sharpness", "KISS-ICP"]
    common.table("From clouds alone", [*header, "Verdict"], rows)


def excerpts(found):
    """Each kind of cut is tried with the ring field and without."""
    rows = []
    for drive in (one for one in found if one.name in TRACKED):
        third = len(drive.files) // 3
        cuts = {"Whole": np.s_[:], "Every other sweep": np.s_[::2]}
        cuts |= {"3 s": np.s_[20:50], "3 s, later": np.s_[third + 20 : third + 50], "5 s": np.s_[25:75]}
        for name, cut in (cuts | {"5 s, every other": np.s_[25:75:2]}).items():
            part = drive[cut]
            peer, row, holds = distance(kiss_icp(part.clouds()).position, part.track), [], True
            for change in (with_rings, without_rings):
                run = mapped(folder := folder_of(part, change))
                metres = run.distance(part.stamps, part.track)
                holds &= run.used >= KEPT * len(part.files) and metres <= max(NEAR, FACTOR * peer)
                row.append(f"{metres:.3f}" if run.verdict == "good" else f"{metres:.3f}, {run.verdict}")
                shutil.rmtree(folder)
            rows.append([f"`{drive.name}`", name, *row, f"{peer:.3f}", "yes" if holds else "no"])
            print(rows[-1], file=sys.stderr)
    common.table("Metres from the track", ["Drive", "Cut", "With rings", "Without", "KISS-ICP", "Holds"], rows)
    print(f"\n{sum(row[-1] == 'yes' for row in rows)} of {len(rows)} hold")


def rings(found):
    rows = []
    for drive in (one for one in found if one.name not in NO_RINGS):
        named, unnamed = folder_of(drive, with_rings), folder_of(drive, without_rings)
        options = *given(drive.stamps, drive.sensor if drive.body else kiss_icp(drive.clouds())), *AS_GIVEN
        first, second = (raster(mapped(folder, *options).path) for folder in (named, unnamed))
        values = np.array([first.values, second.window(first.corner, first.values.shape)])
        rows.append([f"`{drive.name}`", f"{np.corrcoef(values[:, np.isfinite(values).all(axis=0)])[0, 1]:.4f}"])
        shutil.rmtree(named)
        shutil.rmtree(unnamed)
    common.table("The same poses, with the ring field and without", ["Drive", "Correlation"], rows)


def calibration(found):
    rows = []
    for drive in (one for one in found if one.name in TRACKED):
        mount, out = np.eye(4) if drive.mount is None else drive.mount, scratch("car.yaml")
        done = command("calibrate", folder_of(drive), "--out", out, *given(drive.stamps, drive.body, mount))
        print(drive.name, done.stdout, done.stderr, out.read_text(), file=sys.stderr)
        config = load_config(out)
        written = rigid.transform(config.mounts["lidar"])
        degrees = np.degrees(Rotation.from_matrix(written[:3, :3] @ mount[:3, :3].T).magnitude())
        metres = np.linalg.norm(written[:3, 3] - mount[:3, 3])
        figures = f"{degrees:.2f}", f"{100 * metres:.0f}", f"{1e3 * config.poses.time_offset:.0f}"
        rows.append([f"`{drive.name}`", *figures, out.read_text().count("not shown by")])
    header = ["Drive", "Turned, degrees", "Shifted, cm", "Clock, ms", "Not shown, of 7"]
    common.table("`calibrate` from the published mount and poses", header, rows)


def spoilt(found):
    """A run passes if it names a problem, is refused, or ends near the track that the unspoilt input gives."""
    tracked, rows, silent, flagged, runs = [one for one in found if one.name in TRACKED], {}, 0, 0, 0
    for index, drive in enumerate(tracked):
        whole, other = folder_of(drive), tracked[index - 1]

        def outcome(case, drive=drive, whole=whole):
            folder = whole if case.drive is drive else folder_of(case.drive)
            run = mapped(folder, *(given(case.stamps, case.body, case.mount) if case.body else ()))
            if folder != whole:
                shutil.rmtree(folder)
            return run, run.report and (run.sensor_poses(case.drive.stamps) or case.sensor_poses())

        sound = {posed: outcome(spoiling.unspoilt(drive, posed)) for posed in (True, False)}
        for posed, (run, _) in sound.items():
            rows.setdefault("Unspoilt, with poses" if posed else "Unspoilt, clouds alone", []).append(run.verdict)
            flagged += run.verdict != "good"
        for name, case in spoiling.cases(drive, other):
            run, track = outcome(case)
            result = run.verdict
            if result == "good":
                reference = sound[case.body is not None][1][0].position[
                    np.searchsorted(drive.stamps, case.drive.stamps)
                ]
                metres = distance(track[0].position, reference[track[1]])
                result, silent = f"good, {100 * metres:.0f} cm off", silent + (metres > NEAR)
            rows.setdefault(name, []).append(result)
            runs += 1
            print(drive.name, name, result, run.error.splitlines()[-1:], file=sys.stderr)
    names = [f"`{one.name}`" for one in tracked]
    common.table("Verdicts", ["Input", *names], [[name, *results] for name, results in rows.items()])
    print(f"\nWrong with no problem named: {silent} of {runs}. Unspoilt but flagged: {flagged} of {2 * len(tracked)}.")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    parts = {part.__name__: part for part in (drives, published, excerpts, rings, calibration, spoilt)}
    chosen = find_drives(Path(sys.argv[1]), [word for word in sys.argv[2:] if word not in parts])
    if not chosen:
        sys.exit(f"there are no such drives under {sys.argv[1]}")
    for word in [word for word in sys.argv[2:] if word in parts] or ["drives"]:
        parts[word](chosen)
