"""PointCloud2 messages to sweeps, whatever the driver's layout and time convention."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.errors import InputError, NoReflectivityError
from ground_refl_ros.kernels import Array
from ground_refl_ros.sensing.lasers import LEAST_LASERS, ByElevation
from ground_refl_ros.sensing.messages import FIELD_TYPES, frame_name, seconds

_INTENSITY = ("reflectivity", "intensity", "i", "intensities", "reflectance", "remission")
_RING = ("ring", "channel", "laser_id", "laser_number", "laser", "line")
TIME_FIELDS = ("time", "t", "timestamp", "time_stamp", "timestamps", "offset_time", "time_offset")
_NANOSECOND_FIELDS = ("t", "time_stamp", "offset_time")
_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
TURN_SECONDS = 0.1  # of a turn that is timed by azimuth, until the stamps show another rate
_PROBES = 257


@dataclass(frozen=True)
class Sweep:
    """One message of one sensor: usually a revolution, sometimes a part of one. Arrays are (N,)."""

    topic: str
    frame: str
    stamp: float  # seconds
    x: Array  # float32 metres in the sensor's frame; NaN where there was no return
    y: Array
    z: Array
    intensity: Array  # float32, on the driver's scale
    ring: Array  # uint8
    time: Array  # float32 seconds from the stamp
    notes: tuple[str, ...] = ()  # what had to be assumed
    received: float = 0.0  # live: when it was sent, on the node's steady clock
    ring_field: str = "ring"  # empty if the cloud names no lasers, so that its sensor's `Quirks` must tell them apart

    def sample(self, most: int) -> tuple[Array, Array]:
        """(N, 3) float64 places of some of the real returns, and their indices."""
        real = np.flatnonzero(np.isfinite(self.x) & ((self.x != 0) | (self.y != 0)))
        chosen = real[:: len(real) // most | 1]
        xyz = np.column_stack([self.x[chosen], self.y[chosen], self.z[chosen]]).astype(np.float64)
        sane = (abs(xyz) < limits.COORDINATE_METRES).all(axis=1)
        return xyz[sane], chosen[sane]


def decode_cloud(message: Any, topic: str, point_time: str = "field", seam: float = 180.0) -> Sweep:
    columns = _Columns(message, topic)
    stamp, notes = seconds(message.header.stamp), []
    with np.errstate(all="ignore"):
        x, y, z = (columns.required(axis).astype(np.float32).ravel() for axis in "xyz")
        intensity = columns.required(*_INTENSITY).astype(np.float32).ravel()
        if ring_field := columns.find(*_RING) or "":
            ring = _checked_rings(columns.required(ring_field), x, topic)
        elif (ordered := _rings_from_shape(columns.shape)) is not None:
            ring, ring_field = ordered, "order"
        else:
            ring = ByElevation().rings(x, y, z)
        time = None
        if point_time == "azimuth":
            time = (-TURN_SECONDS * ((np.degrees(np.arctan2(y, x)) - seam) / 360 % 1)).astype(np.float32)
        elif point_time == "field":
            name = columns.find(*TIME_FIELDS)
            time = _relative_times(columns.required(name).flatten(), x, name, stamp, topic) if name else None
            if time is None and len(x):
                notes.append("has no point times, so it is not corrected for motion (see sensors.point_time)")
    time = np.zeros(len(x), np.float32) if time is None else time
    frame = frame_name(message.header.frame_id)
    return Sweep(topic, frame, stamp, x, y, z, intensity, ring, time, tuple(notes), ring_field=ring_field)


def intensity_max(sweep: Sweep) -> float:
    """The full scale that the values suggest: 1, 255 or 65535. 0 when this sweep cannot tell."""
    values = sweep.intensity[np.isfinite(sweep.intensity) & np.isfinite(sweep.x)]
    top = float(np.quantile(values, 0.999)) if len(values) else 0.0
    return 0.0 if top <= 0 else 1.0 if top <= 1.5 else 255.0 if top <= 256 else 65535.0


class _Columns:
    """Views of a cloud's fields, built from its own offsets and steps."""

    def __init__(self, message: Any, topic: str) -> None:
        self.message, self.topic = message, topic
        self.fields = {field.name.lower(): field for field in message.fields}
        self.shape = height, width = message.height, message.width
        if height * width > limits.POINTS_PER_CLOUD:
            raise InputError(
                f"{topic}: {height * width} points in a cloud is over the limit of {limits.POINTS_PER_CLOUD}"
            )
        packed = width * message.point_step
        # row_step is believed only when the data is as long as it says: drivers send 0, or a stale value.
        padded = message.row_step > packed and len(message.data) >= height * message.row_step
        self.strides = (message.row_step if padded else packed, message.point_step)
        if len(message.data) < height * packed:
            raise InputError(f"{topic}: a cloud has {len(message.data)} bytes where its size needs {height * packed}")

    def find(self, *names: str) -> str | None:
        return next((name for name in names if name in self.fields), None)

    def required(self, *names: str) -> Array:
        if 0 in self.shape:
            return np.zeros(0, np.float32)
        name = self.find(*names)
        if name is None:
            wanted, fault = ("intensity", NoReflectivityError) if len(names) > 1 else (names[0], InputError)
            raise fault(f"{self.topic}: the cloud has no {wanted} field, only: {', '.join(self.fields)}")
        field = self.fields[name]
        if field.datatype not in FIELD_TYPES:
            raise InputError(f"{self.topic}: the field {name} has the unknown type {field.datatype}")
        dtype = np.dtype("<>"[bool(self.message.is_bigendian)] + FIELD_TYPES[field.datatype])
        if field.offset + dtype.itemsize > self.message.point_step:
            raise InputError(f"{self.topic}: the field {name} lies outside the point's {self.message.point_step} bytes")
        return np.ndarray(self.shape, dtype, self.message.data, field.offset, self.strides)


def _checked_rings(column: Array, x: Array, topic: str) -> Array:
    ring = column.astype(np.int32).ravel()
    # Points without a return may hold anything.
    if len(ring) and ring.view(np.uint32).max() >= limits.LASERS_PER_SENSOR:
        wild = (ring.view(np.uint32) >= limits.LASERS_PER_SENSOR) & np.isfinite(x)
        if wild.mean() > 0.01:
            raise InputError(f"{topic}: ring {ring[wild][0]} is past the limit of {limits.LASERS_PER_SENSOR} lasers")
        x[wild] = np.nan
    return ring.astype(np.uint8)


def _rings_from_shape(shape: tuple[int, int]) -> Array | None:
    """An organized cloud has a row or a column for each laser. A camera's has hundreds of both."""
    lasers, firings = sorted(shape)
    if not (LEAST_LASERS <= lasers <= limits.LASERS_PER_SENSOR // 2 and firings > 2 * lasers):
        return None
    ring: Array = np.indices(shape, np.uint8)[shape.index(lasers)].ravel()
    return ring


def probe_times(time: Array, x: Array) -> Array:
    """A sorted sample of the real returns' times."""
    step = len(time) // _PROBES | 1
    probes = time[::step][np.isfinite(x[::step])].astype(np.float64)
    return np.sort(probes[np.isfinite(probes)])


def _relative_times(column: Array, x: Array, name: str, stamp: float, topic: str) -> Array | None:
    probes = probe_times(column, x)
    if not len(probes):
        return None
    low, middle, high = probes[len(probes) // 20], probes[len(probes) // 2], probes[-1 - len(probes) // 20]
    if low == high == 0:
        return None
    whole = column.dtype.kind != "f"
    for unit in _UNITS[3:] if whole and name in _NANOSECOND_FIELDS else _UNITS[whole:]:
        if (high - low) * unit > 0.6:
            continue
        if abs(middle * unit - stamp) < min(0.6, abs(middle * unit)) and stamp > 0.25:
            if column.itemsize < 8 and not whole and stamp > 1e4:
                break  # float32 cannot resolve such a time.
            return (column.astype(np.float64) * unit - stamp).astype(np.float32)
        # A sweep's points spread over about as long as they lie from its stamp.
        if abs(middle * unit) < 0.6 and (high - low > 1e-3 * abs(middle) or unit == 1):
            return column.astype(np.float32, copy=False) if unit == 1 else column.astype(np.float32) * np.float32(unit)
    raise InputError(
        f"{topic}: the field {name} (about {middle:.6g}) fits no time convention for the stamp {stamp:.3f}; "
        "set sensors.point_time to azimuth or none"
    )
