"""Several drives over one site."""

import json
import os
import shutil
import threading
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.spatial.transform import Rotation

from ground_refl_ros.simulation.drive import write_bag
from ground_refl_ros.simulation.flaws import Flaws
from ground_refl_ros.simulation.judgement import MapAlignment, judge
from ground_refl_ros.store.folder import MapFolder
from helpers import cli, fingerprint, raster, simulation

NEVER = "--set", "mapping.refine=never"


def visit(scene, vehicle, seconds, *, off=(0, 0, 0), turn=0.0, flaws=(), start=None):
    """Its poses are the truth with these flaws, turned by degrees about the origin, and shifted."""
    drive = simulation(scene if start is None else replace(scene, start=start), vehicle=vehicle, seconds=seconds)
    drive.ins, turned = Flaws(flaws, vehicle).poses(drive.truth).copy(), Rotation.from_euler("z", turn, degrees=True)
    drive.ins[:, 1:4] = turned.apply(drive.ins[:, 1:4]) + off
    drive.ins[:, 4:] = (turned * Rotation.from_quat(drive.ins[:, 4:])).as_quat()
    return drive


def bag(path, drive, *, poses=True, until=np.inf):
    kept = (one for one in drive.messages() if (poses or "odom" not in one[1]) and one[0] / 1e9 < drive.epoch + until)
    write_bag(path, kept)
    return path


def report(*arguments):
    result = cli(*arguments, "--json")
    assert result.code == 0, result.err
    return json.loads(result.out)


def kinds(said):
    return [one["kind"] for one in said["problems"]]


def poses_of(path, name):
    folder = MapFolder.open(path)
    return np.loadtxt(folder.poses_path(next(drive for drive, one in folder.drives().items() if one.name == name)))


def errors(path, name, drive):
    """(N, 3) metres from the true way."""
    poses = poses_of(path, name)
    return poses[:, 1:4] - np.transpose([np.interp(poses[:, 0], drive.truth[:, 0], one) for one in drive.truth.T[1:4]])


def against_the_truth(path, scene):
    return judge(raster(path), scene.road, MapAlignment())


@contextmanager
def copied_at_each_change(folder, copies, ignoring=()):
    """Each copy is what a kill at that moment would leave."""

    def lasting():
        found = fingerprint(folder).items()
        return {name: one for name, one in found if ".partial-" not in name and not name.startswith(ignoring)}

    lock, states = threading.RLock(), [lasting()]

    def watching(change):
        def changed(*arguments, **options):
            with lock:
                change(*arguments, **options)
                state = lasting()
                if state != states[-1]:
                    states.append(state)
                    copies.append(shutil.copytree(folder, folder.with_name(f"killed{len(copies)}")))

        return changed

    def watched(owner):
        names = "replace", "rename", "unlink"
        return mock.patch.multiple(owner, **{name: watching(getattr(owner, name)) for name in names})

    with watched(os), watched(Path):  # Python 3.10's Path keeps its own hold on the functions.
        yield
