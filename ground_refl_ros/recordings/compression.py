"""Decompression that gives what it can of a damaged stream, and never more than the limit on a message."""

import bz2
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import lz4.frame
import zstandard

from ground_refl_ros.errors import InputError
from ground_refl_ros.recordings.parts import check_size

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_BLOCK = 2**18


def blocks(source: IO[bytes], name: str, path: Path) -> Iterator[bytes]:
    stream: Any
    if name == "zstd":
        stream = zstandard.ZstdDecompressor().stream_reader(source, read_across_frames=True)
    elif name == "lz4":
        stream = lz4.frame.open(source)
    elif name == "bz2":
        stream = bz2.BZ2File(source)
    else:
        raise InputError(f"{path}: the compression '{name}' is not supported")
    try:
        while block := stream.read1(_BLOCK):
            yield block
    except (zstandard.ZstdError, EOFError, OSError, RuntimeError):
        return


def decompress(data: bytes | memoryview, name: str, path: Path) -> memoryview:
    if name in ("", "none"):
        return memoryview(data)
    out = bytearray()
    for block in blocks(io.BytesIO(data), name, path):
        out += block
        check_size(len(out), path)
    return memoryview(out)
