"""The project's errors. Each message is one line that names the cause and, where there is one, the cure."""

import logging

from ground_refl_ros.printing import printable

log = logging.getLogger("ground_refl_ros")


class GroundReflError(Exception):
    """A known fault. Any other exception is a bug."""


class ConfigError(GroundReflError):
    """A setting or an option is wrong."""


class InputError(GroundReflError):
    """A recording, a message or a pose file cannot be used."""


class NoPosesError(InputError):
    """There is no source of poses. Live, one may yet appear."""


class NoMountError(InputError):
    """A sensor's place on the vehicle is unknown. Live, it may yet come."""


class NoReflectivityError(InputError):
    """A cloud holds nothing that could be mapped. Beside a LiDAR's, it is left out."""


class ClockError(InputError):
    """Clouds and poses seem to be on different clocks. Live, one of them may only be late."""


class ReadingError(InputError):
    """The poses, as they are read, are not the vehicle's. Live, more sweeps may yet show how to read them."""


class MapError(GroundReflError):
    """A map folder or an output cannot be read or written."""


def one_line(error: BaseException) -> str:
    """The text of any exception, fit to be quoted inside a one-line message."""
    if isinstance(error, OSError) and error.strerror:
        return printable(f"{error.strerror}: {error.filename}" if error.filename else error.strerror)
    ours = isinstance(error, GroundReflError)  # A line break in one of these is a part of a name.
    return printable(str(error) if ours else " ".join(str(error).split())) or type(error).__name__
