"""The clocks that stamps are on, and whether clouds and poses share one.

A *lead* is a message's stamp less the time that it was received. A cloud's lead is that of its last point, because a
driver sends it then, whichever end it stamps. On one clock all leads agree, but for the drivers' latencies.
"""

from ground_refl_ros.config import Poses
from ground_refl_ros.errors import ClockError

WEEK, GPS_EPOCH = 604_800.0, 315_964_800.0  # seconds
KNOWN_OFFSETS = {18.0: "GPS time against UTC", 37.0: "TAI against UTC", 19.0: "TAI against GPS time"}
_LEAPS = (1136073600, 1230768000, 1341100800, 1435708800, 1483228800)  # Unix times at which GPS gained a second
_SECONDS_BEFORE_LEAPS = 13
_SLACK = 1.6  # seconds by which leads may differ on one clock: a busy recorder is that late, and refinement mends it
_LATENCY = 0.15  # seconds by which two drivers' latencies usually differ at most


def units_per_second(time: float) -> int:
    """For a time since an epoch, which may be in anything from seconds to nanoseconds."""
    return next((10**power for power in (9, 6, 3) if abs(time) > 10 ** (8 + power)), 1)


def leap_seconds(unix_time: float) -> int:
    """How far GPS time is ahead of UTC."""
    return _SECONDS_BEFORE_LEAPS + sum(unix_time >= leap for leap in _LEAPS)


def unix_from_gps(week: int, seconds_of_week: float) -> float:
    unleapt = GPS_EPOCH + week * WEEK + seconds_of_week
    return unleapt - leap_seconds(unleapt - leap_seconds(unleapt))


def prefers_gps_time(cloud_lead: float, header_lead: float, gps_lead: float, settings: Poses) -> bool:
    """Whether to time an INS by the GPS time in its messages, which has neither the driver's epoch nor its latency.

    The header is kept where it is clearly the one on the clouds' clock, as on a computer that is not synchronized.
    """
    wanted = cloud_lead - settings.time_offset
    return abs(gps_lead - wanted) < abs(header_lead - wanted) + _LATENCY


def check_clocks(cloud_lead: float, pose_lead: float, settings: Poses, now: float) -> None:
    """The leads are before any offset. `now` is the clouds' stamp, which tells the leap seconds."""
    needed = cloud_lead - pose_lead
    if not settings.check_clock or abs(needed - settings.time_offset) < _SLACK:
        return
    exact, cause = _usual_offset(needed, now)
    number = f"{needed:.2f}" if exact is None else f"{exact:.0f}"
    raise ClockError(
        f"the poses' clock is {number.lstrip('-')} s {'behind' if needed > 0 else 'ahead of'} the clouds' ({cause}); "
        f"set poses.time_offset to {number}, or poses.check_clock to false if the stamps are right"
    )


def _usual_offset(needed: float, now: float) -> tuple[float | None, str]:
    """The exact offset between two well-known clocks that this one is near, if any, and its name."""
    size, epoch = abs(needed), GPS_EPOCH - leap_seconds(max(now, now - needed))
    usual = {
        round(size / 3600) * 3600.0: "whole hours, as with seconds past the hour or a time zone",
        epoch + round((size - epoch) / WEEK) * WEEK: "GPS seconds of the week against Unix time",
        epoch: "the GPS epoch of 1980 against the Unix epoch",
        **KNOWN_OFFSETS,
    }
    for offset, cause in usual.items():
        if offset and abs(size - offset) < 0.5:
            return offset if needed > 0 else -offset, cause
    return None, "another epoch" if size > 3000 else "unsynchronized clocks"
