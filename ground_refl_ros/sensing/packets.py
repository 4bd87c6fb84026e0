"""Raw Velodyne packets to sweeps, through velodyne-decoder."""

from typing import Any

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.config import Sensors
from ground_refl_ros.errors import ConfigError, InputError, one_line
from ground_refl_ros.sensing.clouds import Sweep, decode_cloud
from ground_refl_ros.sensing.messages import PACKETS, frame_name, seconds

_POINTS_PER_PACKET = 384


def decode_sweep(message: Any, kind: str, topic: str, sensors: Sensors) -> Sweep:
    """A PointCloud2 or a VelodyneScan."""
    if kind == PACKETS:
        return _decode_packets(message, topic, sensors)
    return decode_cloud(message, topic, sensors.point_time, sensors.seam)


def _decode_packets(message: Any, topic: str, sensors: Sensors) -> Sweep:
    import velodyne_decoder as velodyne

    if len(message.packets) * _POINTS_PER_PACKET > limits.POINTS_PER_CLOUD:
        raise InputError(f"{topic}: a scan is over the limit of {limits.POINTS_PER_CLOUD} points")
    models = {name.upper(): model for name, model in velodyne.Model.__members__.items()}
    model = models.get(sensors.model.upper().replace("-", ""))
    if sensors.model and model is None:
        raise ConfigError(
            f"sensors.model must be one of {', '.join(velodyne.Model.__members__)}, not '{sensors.model}'"
        )
    stamp, points = seconds(message.header.stamp), np.zeros((0, 8), np.float32)
    if message.packets:
        packets = [velodyne.VelodynePacket(seconds(one.stamp), one.data.tobytes()) for one in message.packets]
        try:
            stamps, points = velodyne.ScanDecoder(velodyne.Config(model=model)).decode(velodyne.PacketVector(packets))
        except (RuntimeError, ValueError, IndexError) as error:
            raise InputError(f"{topic}: cannot decode the packets ({one_line(error)}); set sensors.model") from error
        stamp = stamps.host
    x, y, z, intensity, time, _, ring, _ = np.ascontiguousarray(points.T)
    time = time * np.float32(sensors.point_time != "none")
    return Sweep(topic, frame_name(message.header.frame_id), stamp, x, y, z, intensity, ring.astype(np.uint8), time)
