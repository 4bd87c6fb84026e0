"""The Fast DDS profile that makes a writer resend promptly. Each major version refuses the other's spelling."""

import os
from pathlib import Path

from rclpy.utilities import get_rmw_implementation_identifier

_PROFILES = {
    2: ("FASTRTPS_DEFAULT_PROFILES_FILE", "fastdds_writer.xml"),
    3: ("FASTDDS_DEFAULT_PROFILES_FILE", "fastdds3_writer.xml"),
}


def resend_promptly() -> None:
    """For this process and those that it starts, unless the user has a profile. Call it before rclpy.init."""
    if any(variable in os.environ for variable, _ in _PROFILES.values()):
        return
    if "fastrtps" not in get_rmw_implementation_identifier():
        return
    # That call has loaded the library, which version 3 renamed. Nothing else tells its version.
    variable, file = _PROFILES[3 if "libfastdds" in Path("/proc/self/maps").read_text() else 2]
    os.environ[variable] = str(Path(__file__).with_name(file))
