"""PointCloud2 messages to sweeps, whatever the driver's layout and time convention."""

import functools
from collections.abc import Callable, Mapping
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
TIME_FIELDS = (
    "time",
    "t",
    "timestamp",
    "time_stamp",
    "timestamps",
    "offset_time",
    "time_offset",
    "gps_time",
    "gpstime",
)
_NANOSECOND_FIELDS = ("t", "time_stamp", "offset_time")
_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
TURN_SECONDS = 0.1  # of a turn that is timed by azimuth, until the stamps show another rate
_LONGEST_SWEEP = 0.6  # seconds
_PROBES = 257
OWN_CLOCK = "has point times on another clock than its stamps, so only their differences are used"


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
    origin: tuple[float, ...] = ()  # from which x, y and z count, if they are a grid's coordinates

    def sample(self, most: int) -> tuple[Array, Array]:
        """(N, 3) float64 places of some of the real returns, and their indices."""
        real = np.flatnonzero(np.isfinite(self.x) & ((self.x != 0) | (self.y != 0)))
        chosen = real[:: len(real) // most | 1]
        xyz = np.column_stack([self.x[chosen], self.y[chosen], self.z[chosen]]).astype(np.float64)
        sane = (abs(xyz) < limits.COORDINATE_METRES).all(axis=1)
        return xyz[sane], chosen[sane]


def decode_cloud(message: Any, topic: str, point_time: str = "field", seam: float = 180.0) -> Sweep:
    stamp, frame = seconds(message.header.stamp), frame_name(message.header.frame_id)
    return _decode(_Columns.of_message(message, topic), frame, stamp, point_time, seam)


def decode_points(points: Array, topic: str, frame: str, stamp: float, point_time: str, seam: float) -> Sweep:
    """From a structured array."""
    fields = {name: functools.partial(points.__getitem__, name) for name in points.dtype.names or ()}
    return _decode(_Columns(topic, (1, len(points)), fields), frame, stamp, point_time, seam)


def _decode(columns: "_Columns", frame: str, stamp: float, point_time: str, seam: float) -> Sweep:
    topic, notes = columns.topic, []
    with np.errstate(all="ignore"):
        (x, y, z), origin = _places([columns.required(axis) for axis in "xyz"])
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
            if name := columns.find(*TIME_FIELDS):
                time, anchored = _relative_times(columns.required(name).flatten(), x, name, stamp, topic)
                notes += [OWN_CLOCK] * (not anchored)
            if time is None and len(x):
                notes.append("has no point times, so it is not corrected for motion (see sensors.point_time)")
    time = np.zeros(len(x), np.float32) if time is None else time
    return Sweep(
        topic, frame, stamp, x, y, z, intensity, ring, time, tuple(notes), ring_field=ring_field, origin=origin
    )


def _places(columns: list[Array]) -> tuple[list[Array], tuple[float, ...]]:
    """As float32, about an origin near them if that type could not resolve them otherwise."""
    wide = [one[np.isfinite(one)] for one in columns if one.itemsize == 8]
    origin = tuple(float(np.round(np.median(one), -4)) for one in wide if len(one))
    if len(origin) < len(columns) or not any(origin):
        return [one.astype(np.float32).ravel() for one in columns], ()
    return [(one - shift).astype(np.float32).ravel() for one, shift in zip(columns, origin, strict=True)], origin


def intensity_max(sweep: Sweep) -> float:
    """The full scale that the values suggest: 1, 255 or 65535. 0 when this sweep cannot tell."""
    values = sweep.intensity[np.isfinite(sweep.intensity) & np.isfinite(sweep.x)]
    top = float(np.quantile(values, 0.999)) if len(values) else 0.0
    return 0.0 if top <= 0 else 1.0 if top <= 1.5 else 255.0 if top <= 256 else 65535.0


@dataclass(frozen=True)
class _Columns:
    """A cloud's fields. Only those that are used need be sound."""

    topic: str
    shape: tuple[int, int]
    fields: Mapping[str, Callable[[], Array]]

    def __post_init__(self) -> None:
        if (count := self.shape[0] * self.shape[1]) > limits.POINTS_PER_CLOUD:
            raise InputError(f"{self.topic}: {count} points in a cloud is over the limit of {limits.POINTS_PER_CLOUD}")

    @classmethod
    def of_message(cls, message: Any, topic: str) -> "_Columns":
        """As views, built from its own offsets and steps."""
        height, width, packed = message.height, message.width, message.width * message.point_step
        # row_step is believed only when the data is as long as it says: drivers send 0, or a stale value.
        padded = message.row_step > packed and len(message.data) >= height * message.row_step
        strides = message.row_step if padded else packed, message.point_step

        def view(field: Any) -> Array:
            if field.datatype not in FIELD_TYPES:
                raise InputError(f"{topic}: the field {field.name} has the unknown type {field.datatype}")
            dtype = np.dtype("<>"[bool(message.is_bigendian)] + FIELD_TYPES[field.datatype])
            if field.offset + dtype.itemsize > message.point_step:
                raise InputError(f"{topic}: the field {field.name} lies outside the point's {message.point_step} bytes")
            return np.ndarray((height, width), dtype, message.data, field.offset, strides)

        columns = cls(
            topic, (height, width), {one.name.lower(): functools.partial(view, one) for one in message.fields}
        )
        if len(message.data) < height * packed:
            raise InputError(f"{topic}: a cloud has {len(message.data)} bytes where its size needs {height * packed}")
        return columns

    def find(self, *names: str) -> str | None:
        return next((name for name in names if name in self.fields), None)

    def required(self, *names: str) -> Array:
        if 0 in self.shape:
            return np.zeros(0, np.float32)
        name = self.find(*names)
        if name is None:
            wanted, fault = ("intensity", NoReflectivityError) if len(names) > 1 else (names[0], InputError)
            raise fault(f"{self.topic}: the cloud has no {wanted} field, only: {', '.join(self.fields)}")
        return self.fields[name]()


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


def _relative_times(column: Array, x: Array, name: str, stamp: float, topic: str) -> tuple[Array | None, bool]:
    """And whether they are tied to the stamp. If they are on another clock, they are made to end there."""
    probes = probe_times(column, x)
    if not len(probes):
        return None, True
    low, middle, high = probes[len(probes) // 20], probes[len(probes) // 2], probes[-1 - len(probes) // 20]
    if low == high == 0:
        return None, True
    whole = column.dtype.kind != "f"
    units = _UNITS[3:] if whole and name in _NANOSECOND_FIELDS else _UNITS[whole:]
    units = tuple(unit for unit in units if (high - low) * unit <= _LONGEST_SWEEP)
    for unit in units:
        if abs(middle * unit - stamp) < min(_LONGEST_SWEEP, abs(middle * unit)) and stamp > 0.25:
            if column.itemsize < 8 and not whole and stamp > 1e4:
                break  # float32 cannot resolve such a time.
            return (column.astype(np.float64) * unit - stamp).astype(np.float32), True
        # A sweep's points spread over about as long as they lie from its stamp.
        if abs(middle * unit) < _LONGEST_SWEEP and (high - low > 1e-3 * abs(middle) or unit == 1):
            times = column.astype(np.float32, copy=False)
            return times if unit == 1 else times * np.float32(unit), True
    if units and column.itemsize == 8:
        last = column[column <= high + (high - low)].max()
        return ((column.astype(np.float64) - last) * units[0]).astype(np.float32), False
    raise InputError(
        f"{topic}: the field {name} (about {middle:.6g}) fits no time convention for the stamp {stamp:.3f}; "
        "set sensors.point_time to azimuth or none"
    )
