"""Our two readers against the reference writers' files, in many chunk sizes and cut at many places."""

import functools
import io
from contextlib import suppress
from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st
from mcap.records import Message
from mcap.stream_reader import StreamReader
from rosbags import rosbag1

import forms
from ground_refl_ros import InputError
from ground_refl_ros.recordings.bag import Bag
from ground_refl_ros.sensing.messages import typestore
from ground_refl_ros.simulation.drive import POINT
from helpers import simulation


@functools.cache
def messages():
    """A second sensor starts late."""
    small = forms.changed(
        list(simulation("cruise", seconds=0.4).messages()),
        "points",
        lambda one: replace(one, height=1, data=one.data[: 32 * POINT.itemsize]),
    )
    return [
        (at, "/late" if k > 40 and k % 3 == 0 else topic, small[2][2] if k > 40 and k % 3 == 0 else one)
        for k, (at, topic, one) in enumerate(small)
    ]


def read(path):
    with suppress(InputError):
        bag = Bag(path)
        records = [one for one in bag.records(bag.topics) if one.topic != "/custom"]
        return [(one.received, one.topic, bag.topics[one.topic], bytes(one.data)) for one in records]
    return []


def written(ros1=False):
    return [(at, topic, one.__msgtype__, forms.serialized(one, ros1)) for at, topic, one in messages()]


@given(
    chunk=st.integers(1, 9000),
    compression=st.sampled_from(["NONE", "ZSTD", "LZ4"]),
    chunked=st.booleans(),
    share=st.floats(0, 1.1),
)
def test_a_cut_mcap_gives_all_that_the_reference_can_stream(shelf, chunk, compression, chunked, share):
    path = forms.write_mcap(
        shelf / "cut.mcap", messages(), compression=compression, chunk_size=chunk, use_chunking=chunked
    )
    path.write_bytes(data := path.read_bytes()[: round(share * path.stat().st_size)])
    streamed = 0
    with suppress(Exception):
        for record in StreamReader(io.BytesIO(data)).records:
            streamed += isinstance(record, Message)
    found = read(path)
    assert found == written()[: len(found)]
    assert len(found) >= streamed - 2  # One is of the custom type, and the reference gives a last one that is cut.


@given(chunk=st.integers(1, 9000), compression=st.sampled_from([None, "BZ2", "LZ4"]), share=st.floats(0, 1.1))
def test_a_cut_ros_1_bag_gives_every_whole_chunk(shelf, chunk, compression, share):
    (path := shelf / "cut.bag").unlink(missing_ok=True)
    writer, connections, ends = rosbag1.Writer(path), {}, []
    writer.chunk_threshold = chunk
    if compression:
        writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    with writer:
        for at, topic, kind, data in written(ros1=True):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=typestore(ros1=True))
            writer.write(connections[topic], at, data)
            ends.append(writer.bio.tell())
    size = round(share * path.stat().st_size)
    path.write_bytes(path.read_bytes()[:size])
    found, flushed = read(path), [k + 1 for k in range(1, len(ends)) if ends[k - 1] < ends[k] <= size]
    assert found == written(ros1=True)[: len(found)]
    assert len(found) >= (len(messages()) if share >= 1 else max(flushed, default=0))
