"""Whatever is done to the bytes, the answer is data or the project's own error."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import forms
from ground_refl_ros import Config, GroundReflError, InputError
from ground_refl_ros.mapping.accumulator import Accumulator
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.pose_files import read_pose_file
from ground_refl_ros.sensing.layouts import CLOUD, PACKETS
from ground_refl_ros.sensing.rigid import transform
from ground_refl_ros.simulation.drive import POINT
from ground_refl_ros.vehicle.buffering import Topic
from ground_refl_ros.vehicle.live import LiveFeed
from helpers import damaged, damages


@pytest.mark.parametrize("kind", [CLOUD, PACKETS])
@given(damage=damages, head=st.booleans())
@example(damage=([(0.5, b"\x00")], 1.0), head=True)  # Its intensity has lost its name.
def test_damaged_clouds(short, kind, damage, head):
    simulated = short[0]
    stamp, points = simulated.sweep(0, 3)
    data = forms.serialized(
        forms.velodyne_scan(stamp, points) if kind == PACKETS else forms.cloud_message(stamp, "a", points[::9])
    )
    broken = damaged(data[:200], damage) + data[200:] if head else damaged(data, damage)
    feed = LiveFeed(Config(), lambda base, frame: transform(simulated.mounts["velodyne_0"]), mapping=True)
    feed.add_rows(Topic("/poses"), simulated.truth, simulated.truth[:, 0])
    for one in (data, broken):
        feed.add_message("/a", kind, one, stamp)
    accumulator = Accumulator(0.1)
    for ground in feed.ready():
        assert np.isfinite(ground.xyz).all()
        assert ((ground.intensity >= 0) & (ground.intensity <= 255)).all()
        accumulator.add(ground)
    assert accumulator.sweeps + feed.dropped.total() + len(feed.intake.waiting) + len(feed._held) == 2
    assert len(list(accumulator.tiles())) <= 9


@pytest.fixture(scope="module")
def small_files(tmp_path_factory, short):
    folder = tmp_path_factory.mktemp("small")
    few = forms.changed(
        short[1][:90], "points", lambda one: replace(one, height=3, data=one.data[: 96 * POINT.itemsize])
    )
    files = [
        forms.write_ros1(folder / "a.bag", few),
        forms.write_ros1(folder / "b.bag", few, "LZ4"),
        forms.write_humble(folder / "a.db3", few),
    ]
    files += [
        forms.write_mcap(folder / f"{name}.mcap", few, compression=name, chunk_size=9000) for name in ("NONE", "ZSTD")
    ]
    capture = forms.write_pcap(folder / "a.pcap", short[1][:70])
    capture.write_bytes(capture.read_bytes()[:6000])
    return [*files, capture]


@pytest.mark.parametrize("which", range(6))
@given(damage=damages)
def test_damaged_bags(small_files, which, damage):
    path = small_files[which].with_stem("damaged")
    path.write_bytes(damaged(small_files[which].read_bytes(), damage))
    with suppress(InputError):
        bag = Bag(path)
        assert bag.start <= bag.end or bag.warnings
        for record in bag.records(bag.topics):
            assert record.topic in bag.topics


ROWS = np.array([[1750000000.25 + k, 1.5 * k, -2.25, 0.125, 0, 0, 0.6, 0.8] for k in range(3)])
CSV = "time,x,y,z,qx,qy,qz,qw\n" + "".join(",".join(map(repr, row.tolist())) + "\n" for row in ROWS)
TUM = CSV.partition("\n")[2].replace(",", " ")


@pytest.mark.parametrize(
    "data",
    [
        TUM.encode(),
        ("# Format: time [s] x [m] y [m] z [m] qx qy qz qw\n" + TUM).encode(),
        ("# ground truth\n# timestamp tx ty tz qx qy qz qw\n" + TUM.replace(" ", "\t")).encode(),
        TUM.replace(".", ",").encode(),
        CSV.encode("utf-8-sig"),
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.replace("\n", "\r\n").encode(),
        CSV.replace(",", ";").replace(".", ",").upper().encode(),
        ("sep=;\n" + CSV.replace(",", "; ")).encode(),
        ("Fahrt 3, Straße,,,\n\n" + CSV.replace("\n", "\n,,,,,,,\n\n")).encode("cp1252"),
        ('"' + CSV.replace(",", '","').replace("\n", '"\n"').replace(".", ",")[:-1]).encode(),
        CSV.replace("\n", ",a note\n").encode(),
        "".join([CSV.splitlines(True)[0], *CSV.splitlines(True)[:0:-1]]).encode(),
    ],
)
def test_pose_files_as_people_save_them(tmp_path, data):
    (tmp_path / "a.csv").write_bytes(data)
    assert (read_pose_file(tmp_path / "a.csv").rows == ROWS).all()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no poses"),
        (CSV.replace("qw", "w?"), "lacks qw"),
        (CSV.replace("1.5", "one"), "line 3"),
        (TUM.replace("\n", " 1 2 3 4\n"), "12 values where TUM has 8"),
        ("t,x,y,z,roll,pitch,yaw\n1,0,0,0,0,0,1.5\n2,0,0,0,0,0,1.6\n", "degrees or radians"),
    ],
)
def test_ambiguous_pose_files_are_refused(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_pose_file(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["a.csv", "a.tum", "a.sbet"])
@given(damage=damages)
def test_damaged_pose_files(shelf, name, damage):
    whole = {"a.csv": CSV.encode(), "a.tum": TUM.encode(), "a.sbet": np.linspace(0.1, 1, 51).tobytes()}[name]
    (shelf / name).write_bytes(damaged(whole, damage))
    with suppress(GroundReflError):
        assert np.isfinite(read_pose_file(shelf / name).rows).all()
