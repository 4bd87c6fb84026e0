"""Packages that a ROS installation has and the wheels lack. Without one, a node says so once and does the rest."""

import functools
import importlib
from types import ModuleType
from typing import Any

from ground_refl_ros.errors import log


@functools.cache
def module(name: str, without: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        log.warning("%s is not installed, so %s", name.partition(".")[0], without)
        return None


def message_class(kind: str) -> Any:
    """The class of 'package/msg/Name', or None."""
    package, _, name = kind.split("/")
    return getattr(module(f"{package}.msg", "its topics cannot be used"), name, None)
