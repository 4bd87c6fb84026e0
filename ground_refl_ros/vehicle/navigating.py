"""LiDAR odometry for a source of motion. Its libraries are slow to import, and most drives are mapped without it."""

from ground_refl_ros.kernels import Array
from ground_refl_ros.odometry.relay import Relay
from ground_refl_ros.odometry.streaming import LiveNavigator
from ground_refl_ros.vehicle.motion_source import MotionSource


def navigator_for(motion: MotionSource, mount: Array, *, eager: bool = False) -> LiveNavigator:
    """`mount` is the first sensor's."""
    return LiveNavigator(mount, motion.antenna if motion.has_frame else None, eager=eager)


def relay_for(motion: MotionSource, mount: Array, max_gap: float) -> Relay:
    """A localizer's. It finds north on the map, so it need not wait for that."""
    return Relay(max_gap, navigator_for(motion, mount, eager=True) if motion.by_lidar else None)
