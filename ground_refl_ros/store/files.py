"""How the map's files are written and read: atomically, and as plain data that can run no code.

A *packet* is MAGIC, a uint32 length, a JSON header with its CRC-32, and a body. Arrays in a body are zstd frames
with checksums, their bytes regrouped by significance, which compresses far better.
"""

import bisect
import hashlib
import json
import os
import struct
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import zstandard

from ground_refl_ros.errors import MapError, one_line
from ground_refl_ros.kernels import Array, kernel
from ground_refl_ros.printing import encodable

MAGIC = b"GREFL\r\n\x1a"
PARTIAL = ".partial-"
_PREFIX = struct.Struct("<8sII")
_MAX_HEADER, _MAX_ARRAY = 2**24, 2**30
# Measurements hardly repeat, so a short search for matches packs them as small, and a fifth quicker.
_COMPRESSION = zstandard.ZstdCompressionParameters.from_level(1, min_match=7, hash_log=10, write_checksum=True)
# What parsing raises on bytes that are not what they should be.
DAMAGE = (ValueError, LookupError, TypeError, ArithmeticError, RecursionError, struct.error, zstandard.ZstdError)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to. It replaces `path` once whole and on the disk; after a fault `path` is as it was."""
    partial = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise MapError(f"cannot write {path}: {error.strerror or one_line(error)}") from error
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)


def write_bytes(path: Path, chunks: Iterable[bytes]) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        file.writelines(chunks)


def write_together(contents: Mapping[Path, bytes]) -> None:
    """None of the files is replaced until all are written."""
    with ExitStack() as stack:
        for path, content in contents.items():
            stack.enter_context(replacing(path)).write_bytes(content)


def write_json(path: Path, content: Any, indent: int | None = 1) -> None:
    write_bytes(path, [json.dumps(encodable(content), indent=indent).encode(), b"\n"])


def write_poses(rows: Array, path: Path, after: Path | None = None) -> None:
    """They follow the earlier ones in the file `after`, which are not even parsed."""
    with replacing(path) as partial, partial.open("wb") as file:
        if after:
            file.writelines(_lines_before(after, rows[0, 0] if len(rows) else np.inf))
        np.savetxt(file, rows, fmt=["%.6f"] + ["%.4f"] * 3 + ["%.8f"] * 4)


def pose_before(path: Path, time: float) -> list[float]:
    """The last such row of a file from `write_poses`. Empty if there is none."""
    return [float(word) for line in _lines_before(path, time)[-1:] for word in line.split()]


def _lines_before(path: Path, time: float) -> list[bytes]:
    with reading(path) as file:
        lines = file.readlines()
        return lines[: bisect.bisect_left(lines, round(time, 6), key=lambda line: float(line.split()[0]))]


def write_packet(path: Path, header: dict[str, Any], body: Iterable[bytes]) -> None:
    text = json.dumps(encodable(header), separators=(",", ":")).encode()
    write_bytes(path, [_PREFIX.pack(MAGIC, len(text), zlib.crc32(text)), text, *body])


@contextmanager
def reading(path: Path, cure: str = "restore it from a copy") -> Iterator[IO[bytes]]:
    """Whatever goes wrong while the file is parsed becomes a MapError that names it."""
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise MapError(f"cannot read {path}: {error.strerror}") from error
    except DAMAGE as error:
        raise MapError(f"{path} is damaged ({one_line(error)[:80]}); {cure}") from error


def read_header(file: IO[bytes]) -> dict[str, Any]:
    magic, length, checksum = _PREFIX.unpack(file.read(_PREFIX.size))
    if magic != MAGIC or length > _MAX_HEADER or zlib.crc32(text := file.read(length)) != checksum:
        raise ValueError("bad header")
    return dict(json.loads(text))


def pack(arrays: Iterable[Array]) -> bytes:
    compressor = zstandard.ZstdCompressor(compression_params=_COMPRESSION)
    frames = [compressor.compress(_by_significance(np.ascontiguousarray(one).reshape(-1)).data) for one in arrays]
    return b"".join(part for frame in frames for part in (struct.pack("<I", len(frame)), frame))


def unpack(data: bytes | memoryview, types: Sequence[str]) -> list[Array]:
    """The first arrays of a body, flat, as far as it has them, less those whose type is left empty.

    The caller knows their types: the file has no say in them.
    """
    arrays, offset, decompressor = [], 0, zstandard.ZstdDecompressor()
    for name in types:
        if offset == len(data):
            break
        end = offset + 4 + struct.unpack_from("<I", data, offset)[0]
        frame, offset = memoryview(data)[offset + 4 : end], end
        if not name:
            continue
        dtype, size = np.dtype(name), zstandard.frame_content_size(frame)
        if not 0 <= size <= _MAX_ARRAY or size % dtype.itemsize:
            raise ValueError("bad array size")
        planes = np.frombuffer(decompressor.decompress(frame), np.uint8).reshape(dtype.itemsize, size // dtype.itemsize)
        out = np.zeros(planes.shape[1], f"<u{dtype.itemsize}")
        _join(planes, out)
        arrays.append(out.view(dtype))
    return arrays


def _by_significance(values: Array) -> Array:
    planes = np.empty((values.itemsize, len(values)), np.uint8)
    _split(values.view(f"<u{values.itemsize}"), planes)
    return planes.reshape(-1)


@kernel
def _split(values: Array, planes: Array) -> None:
    for byte in range(len(planes)):
        for i in range(len(values)):
            planes[byte, i] = values[i] >> np.uint8(8 * byte)


@kernel
def _join(planes: Array, values: Array) -> None:
    for byte in range(len(planes)):
        for i in range(len(values)):
            values[i] |= np.uint32(planes[byte, i]) << np.uint8(8 * byte)
