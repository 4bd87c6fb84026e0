"""The clocks that stamps are on, and whether clouds and poses share one.

A *lead* is a message's stamp less the time that it was received. A cloud's lead is that of its last point, because a
driver sends it then, whichever end it stamps. On one clock all leads agree, but for the drivers' latencies.
"""

from ground_refl_ros.config import Poses
from ground_refl_ros.errors import ClockError

HOUR, WEEK, GPS_EPOCH = 3600.0, 604_800.0, 315_964_800.0  # seconds
_LEAPS = (1136073600, 1230768000, 1341100800, 1435708800, 1483228800)  # Unix times at which GPS gained a second
_SECONDS_BEFORE_LEAPS = 13
_LEAP_TODAY = float(_SECONDS_BEFORE_LEAPS + len(_LEAPS))
_FIRST_DATE, _LAST_DATE = 1e9, 4e9  # 2001 and 2096, past the dates that computers without a clock start from
SLACK = 1.6  # seconds by which leads may differ on one clock: a busy recorder is that late, and refinement mends it
LATENCY = 0.15  # seconds by which two drivers' latencies usually differ at most


def units_per_second(time: float) -> int:
    """For a time since an epoch, which may be in anything from seconds to nanoseconds."""
    return next((10**power for power in (9, 6, 3) if abs(time) > 10 ** (8 + power)), 1)


def leap_seconds(unix_time: float) -> int:
    """How far GPS time is ahead of UTC."""
    return _SECONDS_BEFORE_LEAPS + sum(unix_time >= leap for leap in _LEAPS)


def unix_from_gps(week: int, seconds_of_week: float) -> float:
    unleapt = GPS_EPOCH + week * WEEK + seconds_of_week
    return unleapt - leap_seconds(unleapt - leap_seconds(unleapt))


def date_of(stamp: float, received: float) -> float | None:
    """The Unix time of a message, by its stamp or else by its receipt. None if both count from something else."""
    on_gps_time = abs(received - stamp - GPS_EPOCH) < HOUR
    return next(
        (time for time in ([received] if on_gps_time else [stamp, received]) if _FIRST_DATE < time < _LAST_DATE), None
    )


def prefers_gps_time(cloud_lead: float, header_lead: float, gps_lead: float, settings: Poses) -> bool:
    """Whether to time an INS by the GPS time in its messages, which has neither the driver's epoch nor its latency.

    The header is kept where it is clearly the one on the clouds' clock, as on a computer that is not synchronized.
    """
    wanted = cloud_lead - settings.time_offset
    return abs(gps_lead - wanted) < abs(header_lead - wanted) + LATENCY


def usual_offsets(now: float) -> dict[float, str]:
    """The seconds between well-known clocks at about that Unix time, in either direction, and their names."""
    leap = float(leap_seconds(now))
    sizes = {19.0: "TAI against GPS time"}
    for gps in (leap, _LEAP_TODAY):
        sizes |= {gps: "GPS time against UTC", gps + 19: "TAI against UTC"}
    return {sign * size: name for size, name in sizes.items() for sign in (-1, 1)}


def name_of_offset(offset: float, now: float) -> str:
    """Empty if no two well-known clocks are that far apart. GPS weeks and its epoch are whole hours too."""
    size, epoch = abs(offset), GPS_EPOCH - leap_seconds(max(now, now - offset))
    if size < HOUR / 2:
        return usual_offsets(now).get(offset, "")
    if size == epoch:
        return "the GPS epoch of 1980 against the Unix epoch"
    if (size - epoch) % WEEK == 0:
        return "GPS seconds of the week against Unix time"
    if size % HOUR == 0:
        return "whole hours, as with seconds past the hour or a time zone"
    return "whole hours, and GPS time against UTC" if (offset + GPS_EPOCH - epoch) % HOUR == 0 else ""


def exact_offset(needed: float, now: float) -> float | None:
    """The offset between two well-known clocks that a measured one is near, if any."""
    exact = float(round(needed))
    return exact if name_of_offset(exact, now) else None


def clock_error(needed: float, now: float) -> ClockError:
    """For poses that need about that offset."""
    exact = exact_offset(needed, now)
    number = f"{needed:.2f}" if exact is None else f"{exact:.0f}"
    unknown = "another epoch" if abs(needed) > HOUR / 2 else "unsynchronized clocks"
    return ClockError(
        f"the poses' clock is {number.lstrip('-')} s {'behind' if needed > 0 else 'ahead of'} the clouds' "
        f"({name_of_offset(round(needed), now) or unknown}); "
        f"set poses.time_offset to {number}, or poses.check_clock to false if the stamps are right"
    )
