"""However a map comes to be made, it is the same map."""

import pickle
import re
import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest
from street import in_order

import forms
from ground_refl_ros import Config
from ground_refl_ros.recordings.preparation import open_drive
from ground_refl_ros.simulation.drive import cloud_message, odometry_message, received, write_bag
from helpers import assert_same_map, fingerprint, ok, refused, simulation, until

MAP = "map", "--set", "mapping.refine=never"  # A refinement that is killed has a test of its own.
COMMAND = [sys.executable, "-m", "ground_refl_ros", *MAP]


@pytest.fixture(scope="module")
def drives(shelf):
    """Two drives on one road; the longer has three pieces. Every fourth sweep is enough."""
    for vehicle, seconds in [(1, 21), (2, 8)]:
        simulated = simulation("cruise", vehicle=vehicle, seconds=seconds)
        simulated.ins = simulated.truth
        sweeps = (simulated.sweep(0, revolution) for revolution in range(0, simulated.revolutions, 4))
        clouds = [(received(at, 0.002), "/points", cloud_message(at, "velodyne_0", points)) for at, points in sweeps]
        write_bag(shelf / f"drive{vehicle}", in_order(simulated.navigation(), clouds))
    ok(*MAP, shelf / "drive1", shelf / "drive2", "--out", shelf / "both")
    return [shelf / "drive1", shelf / "drive2"], shelf / "both"


@pytest.mark.parametrize("sign", ["map.json", "drives/*.json", "perspectives/*/[!.]*.piece", "tiles/[!.]*.tile"])
def test_killed_and_run_again(tmp_path, drives, sign):
    out = tmp_path / "map"
    process = subprocess.Popen([*COMMAND, *drives[0], "--out", out])
    until(lambda: any(out.glob(sign)), process)
    process.kill()
    process.wait()
    ok(*MAP, *drives[0][::-1], "--out", out)
    assert fingerprint(out) == fingerprint(drives[1])


@pytest.mark.parametrize("order", [1, -1])
def test_one_drive_after_the_other_in_either_order(tmp_path, drives, order):
    for drive in drives[0][::order]:
        ok(*MAP, drive, "--out", tmp_path / "map")
    assert fingerprint(tmp_path / "map") == fingerprint(drives[1])


def test_local_workers_make_the_same_map_and_say_nothing(tmp_path, drives):
    command = [*COMMAND, *drives[0], "--out", tmp_path / "map", "--workers", "2"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert fingerprint(tmp_path / "map") == fingerprint(drives[1])


def test_a_known_drive_is_skipped_and_a_new_one_redoes_only_its_tiles(tmp_path, drives, short):
    out = shutil.copytree(drives[1], tmp_path / "map")
    times = {path: path.stat().st_mtime_ns for path in out.glob("tiles/*")}
    renamed = shutil.copytree(drives[0][0], tmp_path / "renamed")
    assert "in the map already" in ok(*MAP, renamed, renamed, "--out", out).err
    assert {path: path.stat().st_mtime_ns for path in out.glob("tiles/*")} == times
    write_bag(tmp_path / "late", forms.shifted(short[1], 1e6, 1e6))
    ok(*MAP, tmp_path / "late", "--out", out)
    redone = [int(path.name.partition("_")[0]) for path, before in times.items() if path.stat().st_mtime_ns != before]
    assert 0 < len(redone) < len(times) / 2
    assert max(redone) <= 1


def test_an_unfinished_drive_is_not_continued_with_other_poses(tmp_path, short, short_bag, short_map):
    write_bag(tmp_path / "wrong", forms.with_poses(short[1], lambda row: odometry_message(row + 0.5 * np.eye(8)[1])))
    ok(*MAP, tmp_path / "wrong", "--out", tmp_path / "map")
    record = next((tmp_path / "map").glob("drives/*.json"))
    record.write_text(re.sub(r'"pieces": \d+', '"pieces": 0', record.read_text()))
    ok(*MAP, short_bag, "--out", tmp_path / "map")
    assert_same_map(tmp_path / "map", short_map, 0.99999)


def test_a_job_names_its_pose_file_and_does_not_carry_it(tmp_path, short, short_bag):
    np.savetxt(tmp_path / "a.tum", short[0].truth)
    drive = open_drive(short_bag, Config(), tmp_path / "a.tum")
    job = pickle.dumps(drive)
    assert len(job) < drive.poses.rows.nbytes / 4
    assert (pickle.loads(job).poses.rows == drive.poses.rows).all()


def test_a_cluster_whose_worker_dies(tmp_path, drives):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, out, logs = f"tcp://127.0.0.1:{port}", tmp_path / "map", [tmp_path / f"{k}.log" for k in range(3)]
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    lines = [["scheduler", "--port", str(port), *common]] + [
        ["worker", address, "--nthreads", "1", "--no-nanny", *common]
    ] * 2
    processes = []
    try:
        for line, log in zip(lines, logs, strict=True):
            with log.open("w") as file:
                processes.append(subprocess.Popen([sys.executable, "-m", "dask", *line], stderr=file, cwd=tmp_path))
        until(lambda: all("Registered to" in log.read_text() for log in logs[1:]), processes[0])
        processes.append(subprocess.Popen([*COMMAND, *drives[0], "--out", out, "--scheduler", address]))
        until(lambda: any(out.glob("perspectives/*/[!.]*.piece")), processes[3])
        processes[1].kill()
        assert processes[3].wait(120) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert_same_map(out, drives[1], 0.99999, cover=1)
    assert "not both" in refused("map", drives[0][0], "--out", out, "--workers", "2", "--scheduler", address)
