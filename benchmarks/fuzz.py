"""Mutates each kind of file that this package parses or vets, and reads it under a cap on memory and time.

Only data or the package's own error may come of it. Give the seconds for each kind; findings go to `out`.
"""

import itertools
import random
import re
import resource
import shutil
import signal
import struct
import sys
import time
import traceback
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from pypcd4 import Encoding, PointCloud

import common
from ground_refl_ros import GroundReflError, load_config
from ground_refl_ros.localization.shortlist import Shortlist
from ground_refl_ros.recordings import data_sets
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.recordings.cloud_files import read_points
from ground_refl_ros.recordings.control_file import read_control_file
from ground_refl_ros.recordings.pose_files import read_pose_file
from ground_refl_ros.recordings.stamps import times_in
from ground_refl_ros.sensing.sensor import ground_points
from ground_refl_ros.simulation.drive import POINT
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.journal import journal_drive
from ground_refl_ros.store.pieces import read_piece
from ground_refl_ros.store.place_index import read_index, update_index
from ground_refl_ros.store.returns import read_returns
from ground_refl_ros.store.tiles import read_tile
from ground_refl_ros.textfiles import read_text

sys.path.insert(0, str(common.HERE.parent / "test"))
from cloud_formats import write_las, write_ply
from driving import Driver

import forms
from helpers import simulation

SPARE_BYTES, SECONDS = 2**30, 5
NUMBERS = [0, 1, 0x7F, 0xFF, 2**15, 2**16 - 1, 2**28, 2**31 - 1, 2**31, 2**32 - 1, 2**62, 2**63, 2**64 - 1]
WORDS = [
    b"-1",
    b"0",
    b"1e999",
    b"NaN",
    b"null",
    b"[]",
    b'""',
    b"9" * 19,
    b"9" * 400,
    b"0.5",
    b"4000000000",
    b",",
    b"\n",
]
STORED = common.HERE.parent / "test" / "store" / "version_1"

KITTI = {
    "oxts/timestamps.txt": "".join(f"2011-09-26 13:10:5{k}.174907648\n" for k in range(3)),
    "oxts/data/0000000000.txt": "49.01 8.43 116.4 0.03 0.01 -2.7 -3.2 -1.6 3.5\n",
    "oxts/data/0000000002.txt": "49.02 8.43 116.4 0.03 0.01 -2.7 -3.2 -1.6 3.5\n",
    "calib_imu_to_velo.txt": "calib_time: 25-May-2012 16:47:16\nR: 1 0 0 0 1 0 0 0 1\nT: -0.8 0.3 -0.8\n",
    "calib.txt": "Tr: 0 -1 0 0.1 0 0 -1 -0.1 1 0 0 -0.3\n",
    "poses.txt": "".join(f"1 0 0 0 0 1 0 0 0 0 1 {k}.5\n" for k in range(4)),
    "times.txt": "0.000000e+00\n1.037359e-01\n2.073381e-01\n3.110752e-01\n",
    "clouds/000001.bin": "",
    "clouds/000002.bin": "",
}


def with_other_bytes(data, draw):
    out = bytearray(data)
    for _ in range(draw.randint(1, 4)):
        at, size = draw.randrange(len(out)), draw.choice([1, 2, 4, 8])
        value = draw.choice([*NUMBERS, draw.getrandbits(64), int.from_bytes(out[at : at + size], "little") + 1])
        out[at : at + size] = (value % 256**size).to_bytes(size, "little")
    return bytes(out[: draw.choice([None, None, draw.randrange(len(out))])])


def with_other_words(text, draw):
    for _ in range(draw.randint(1, 3)):
        word = draw.choice(list(re.finditer(rb"[-\w.]+|$", text)))
        text = text[: word.start()] + draw.choice(WORDS) + text[word.end() :]
    return text


def with_another_header(packet, draw):
    """With a right checksum, or the parser would never see it."""
    end = 16 + struct.unpack_from("<I", packet, 8)[0]
    header = with_other_words(packet[16:end], draw)
    return packet[:8] + struct.pack("<II", len(header), zlib.crc32(header)) + header + packet[end:]


def read_bag(path):
    bag = Bag(path)
    for record in bag.records(bag.topics):
        with suppress(GroundReflError):
            bag.message(record)
    list(itertools.islice(bag.busy(), 1000))


def read_blocks(path):
    for block in itertools.islice(read_piece(path).blocks.values(), 2):
        block.read()


def a_journal(driver):
    folder, (drive,) = MapFolder.open(driver.path), driver.map.drives
    own = folder.journal_files(drive, "sweeps")[0]

    def read(path):
        shutil.copy(path, own)
        window = journal_drive(folder, drive, driver.record, (0.0, 10.0))
        for record in itertools.islice(window.bag.records(window.bag.topics), 100):
            with suppress(GroundReflError):
                window.bag.sweep(record, window.config.sensors)

    return Path(shutil.copy(own, common.SCRATCH)), read, [with_other_bytes, with_another_header]


def an_index(folder):
    """Of one tile, thirty times."""
    for x in range(30):
        shutil.copy(folder.tile_path(folder.keys()[0]), folder.tile_path((100 + x, 0)))
    update_index(folder)
    whole = shutil.copy(folder.places_path, folder.path.parent)

    def read(path):
        shutil.copy(path, folder.places_path)
        Shortlist(read_index(folder), 0.5)

    return Path(whole), read, [with_other_bytes, with_another_header]


def read_names(path):
    times_in(read_text(path).splitlines())


def with_a_data_set(name):
    """Reads the file as a part of a folder that has the rest of both of KITTI's layouts."""

    def read(path):
        folder = common.SCRATCH / "kitti"
        for own, text in KITTI.items():
            (folder / own).parent.mkdir(parents=True, exist_ok=True)
            (folder / own).write_bytes(path.read_bytes() if own == name else text.encode())
        data_sets.read_oxts(folder / "oxts")
        data_sets.oxts_mount(folder / "oxts")
        clouds, poses = Bag(folder / "clouds").clouds, folder / "poses.txt"
        for file, _ in data_sets.pairings(read_pose_file(poses, judged=True), poses, clouds):
            data_sets.covering_whole_sweeps(file, clouds)

    return read


def texts():
    for name, text in KITTI.items():
        if name.endswith(".txt"):
            yield Path(name).name, text, with_a_data_set(name)
    yield (
        "control.csv",
        "Name;map_x;map_y;Lat;Lon;Height (m);sigma\n" + "A;1,5;2;49,1;8,4;115;0,02\n" * 3,
        read_control_file,
    )
    yield "names", "1750000000_5000000\n1750000000_105000000\n2025-06-15-15-06-40-250\n", read_names
    yield (
        "arcs.csv",
        "Time;Lat;Lon;Alt [ft]\n" + "2025-06-15 15:06:40,5;49°0'45\"N;8°25'30\"W;9,5\n" * 3,
        read_pose_file,
    )
    yield (
        "a.yaml",
        "sensors: &a\n  max_range: 20\nposes.origin: [49, 8.4, 115]\nmounts:\n  a: [1, 0, 2, 0, 0, 9]\n",
        load_config,
    )


def clouds(folder):
    table = np.arange(15, dtype="f4").reshape(3, 5)
    for encoding in ("ascii", "binary", "binary_compressed"):
        PointCloud.from_xyzir_points(table).save(path := folder / f"{encoding}.pcd", Encoding(encoding))
        yield path
    for name in ("a.ply", "a.las", "a.laz"):
        (write_ply if name == "a.ply" else write_las)(folder / name, table)
        yield folder / name


def kinds():
    drive, folder = simulation("cruise", seconds=0.2), common.SCRATCH
    few = forms.changed(
        list(drive.messages())[::5], "points", lambda one: replace(one, height=1, data=one.data[: 32 * POINT.itemsize])
    )
    np.savetxt(folder / "a.tum", drive.truth[:4], fmt="%.3f")
    np.savetxt(
        folder / "a.csv", drive.truth[:4, :7], fmt="%.3f", delimiter=",", header="t,lat,lon,alt,roll,pitch,heading"
    )
    for name in ("NONE", "ZSTD"):
        yield (
            forms.write_mcap(folder / f"{name}.mcap", few, compression=name, chunk_size=3000, enable_crcs=False),
            read_bag,
            [with_other_bytes],
        )
    for name in (None, "LZ4"):
        yield forms.write_ros1(folder / f"{name}.bag", few, name), read_bag, [with_other_bytes]
    for name in ("a.tum", "a.csv"):
        yield folder / name, read_pose_file, [with_other_bytes, with_other_words]
    for name, text, read in texts():
        (folder / name).write_text(text)
        yield folder / name, read, [with_other_bytes, with_other_words]
    for path in clouds(folder):
        yield path, read_points, [with_other_bytes, with_other_words]
    yield next(STORED.glob("perspectives/*/*.piece")), read_blocks, [with_other_bytes, with_another_header]
    returns = min(STORED.with_name("version_3").glob("returns/*/*.returns"))
    yield (
        returns,
        lambda path: [ground_points(one) for one in read_returns(path)],
        [with_other_bytes, with_another_header],
    )
    yield a_journal(Driver(folder / "live").play(simulation("cruise", seconds=0.5).messages(), mending=False).close())
    yield next(STORED.glob("tiles/*.tile")), read_tile, [with_other_bytes, with_another_header]
    yield an_index(MapFolder.open(shutil.copytree(STORED, folder / "indexed")))


def out_of_time(*_):
    raise KeyboardInterrupt  # Nothing catches it, as it would an OSError.


def main():
    seconds, rows = float(sys.argv[1]) if sys.argv[1:] else 30.0, []
    files = list(kinds())
    used = int(re.search(r"VmSize:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES,) * 2)
    signal.signal(signal.SIGALRM, out_of_time)
    for source, read, mutations in files:
        data, path, end, found = (
            source.read_bytes(),
            common.SCRATCH / f"fuzzed{source.suffix}",
            time.monotonic() + seconds,
            set(),
        )
        for seed in itertools.takewhile(lambda _, end=end: time.monotonic() < end, itertools.count()):
            draw = random.Random(seed)
            path.write_bytes(draw.choice(mutations)(data, draw))
            signal.alarm(SECONDS)
            try:
                with suppress(GroundReflError):
                    read(path)
            except (Exception, KeyboardInterrupt) as error:
                if (place := str(traceback.extract_tb(error.__traceback__)[-1])) not in found:
                    found.add(place)
                    common.OUT.mkdir(exist_ok=True)
                    shutil.copy(path, common.OUT / f"{seed}-{source.name}")
                    print(source.name, seed, repr(error)[:200], place, file=sys.stderr)
            signal.alarm(0)
        rows.append([source.name, seed + 1, len(found)])
    common.table("Fuzzing", ["File", "Mutations", "Findings"], rows)


if __name__ == "__main__":
    main()
