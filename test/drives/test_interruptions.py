"""A run that is killed at any moment, or finds the disk full, loses nothing, and the next one finishes it."""

import errno
import itertools
import os
import shutil
from unittest import mock

import pytest
from site_helpers import NEVER, bag, copied_at_each_change, report, visit

from ground_refl_ros import read_map
from ground_refl_ros.simulation.scenes import SCENES
from ground_refl_ros.store.folder import MapFolder
from helpers import cli, fingerprint, ok, once

NEAR = "--set", "sensors.max_range=15"


@pytest.fixture(scope="module")
def site(common):
    """A map of one drive, a later drive that is off, and a map of both as they were given."""

    def make(folder):
        bag(folder / "a", visit(SCENES["urban"], 1, 1.2, off=(12, 18, 0)))
        bag(folder / "b", visit(SCENES["urban"], 2, 1.2, off=(12.3, 17.8, 0)))
        ok("map", folder / "a", "--out", folder / "one", *NEAR, *NEVER)
        ok("map", folder / "a", folder / "b", "--out", folder / "both", *NEAR, *NEVER)
        (folder / "control.csv").write_text("map_x,map_y,x,y\n14,17,15,17.5\n20,20,21,20.5\n")

    return once(common / "interrupted", make)


def job(site, name):
    """The map that it starts from, and its words for a copy of that."""
    return {
        "map": ("one", lambda out: ("map", site / "b", "--out", out, "--align", *NEAR, *NEVER)),
        "optimize": ("both", lambda out: ("optimize", out, "--control", site / "control.csv")),
        "remove": ("both", lambda out: ("remove", out, "b")),
    }[name]


def assert_usable(out, start, name):
    assert read_map(out).values.size
    assert report("inspect", out)["drives"]
    kept = {drive for drive, one in MapFolder.open(start).drives().items() if (name, one.name) != ("remove", "b")}
    assert kept <= MapFolder.open(out).merged().keys()
    assert all(fingerprint(out / "returns" / drive) == fingerprint(start / "returns" / drive) for drive in kept)


@pytest.mark.parametrize("name", ["map", "optimize", "remove"])
def test_killed_at_every_moment(tmp_path, site, name):
    (start, words), copies = job(site, name), []
    out = shutil.copytree(site / start, tmp_path / "map")
    with copied_at_each_change(out, copies):
        ok(*words(out))
    assert len(copies) > 6
    for copy in copies:
        assert_usable(copy, site / start, name)
        again = cli(*words(copy))
        assert again.code == 0 or "has no drive 'b'" in again.err, again.err
        assert fingerprint(copy) == fingerprint(out), copy


@pytest.mark.parametrize("name", ["map", "optimize", "remove"])
def test_the_disk_fills_at_every_file(tmp_path, site, name):
    start, words = job(site, name)
    ok(*words(whole := shutil.copytree(site / start, tmp_path / "whole")))
    for room in itertools.count(0, 2):
        out, written = shutil.copytree(site / start, tmp_path / f"full{room}"), itertools.count()

        def fsync(_, written=written, room=room):
            if next(written) >= room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        with mock.patch.object(os, "fsync", fsync):
            if (stopped := cli(*words(out))).code == 0:
                break
        assert "No space left" in stopped.err
        assert_usable(out, site / start, name)
        ok(*words(out))
        assert fingerprint(out) == fingerprint(whole), room
    assert room > 2
