"""Raw Velodyne packets to sweeps, through velodyne-decoder."""

import functools
from typing import Any

import numpy as np

from ground_refl_ros import limits
from ground_refl_ros.config import Sensors
from ground_refl_ros.errors import ConfigError, InputError, one_line
from ground_refl_ros.sensing.clouds import Sweep, decode_cloud
from ground_refl_ros.sensing.layouts import PACKETS
from ground_refl_ros.sensing.messages import frame_name, seconds

_POINTS_PER_PACKET = 384
_LOWER_BANK, _VLS128 = b"\xff\xdd", 0xA1  # the second block's flag on sensors of over 32 lasers; a packet's last byte


def decode_sweep(message: Any, kind: str, topic: str, sensors: Sensors) -> Sweep:
    """A PointCloud2 or a VelodyneScan."""
    if kind == PACKETS:
        return _decode_packets(message, topic, sensors)
    return decode_cloud(message, topic, sensors.point_time, sensors.seam)


def _decode_packets(message: Any, topic: str, sensors: Sensors) -> Sweep:
    import velodyne_decoder as velodyne

    if len(message.packets) * _POINTS_PER_PACKET > limits.POINTS_PER_CLOUD:
        raise InputError(f"{topic}: a scan is over the limit of {limits.POINTS_PER_CLOUD} points")
    config = _decoder_config(sensors.model, sensors.calibration)
    stamp, points = seconds(message.header.stamp), np.zeros((0, 8), np.float32)
    if message.packets:
        packets = [velodyne.VelodynePacket(seconds(one.stamp), one.data.tobytes()) for one in message.packets]
        first = message.packets[0].data.tobytes()
        if first[100:102] == _LOWER_BANK and first[-1] != _VLS128 and not (sensors.model and sensors.calibration):
            raise InputError(
                f"{topic}: an HDL-64E's packets name neither its model nor its lasers' angles; set sensors.model to "
                "HDL64E_S1, HDL64E_S2 or HDL64E_S3, and sensors.calibration to that unit's YAML file"
            )
        try:
            stamps, points = velodyne.ScanDecoder(config).decode(velodyne.PacketVector(packets))
        except (RuntimeError, ValueError, IndexError) as error:
            cure = "check sensors.model and sensors.calibration" if sensors.model else "set sensors.model"
            raise InputError(f"{topic}: cannot decode the packets ({one_line(error)}); {cure}") from error
        stamp = stamps.host
    x, y, z, intensity, time, _, ring, _ = np.ascontiguousarray(points.T)
    time = time * np.float32(sensors.point_time != "none")
    return Sweep(topic, frame_name(message.header.frame_id), stamp, x, y, z, intensity, ring.astype(np.uint8), time)


@functools.lru_cache(maxsize=2)
def _decoder_config(name: str, calibration: str) -> Any:
    import velodyne_decoder as velodyne

    models = {one.upper(): model for one, model in velodyne.Model.__members__.items()}
    model = models.get(name.upper().replace("-", ""))
    if name and model is None:
        raise ConfigError(f"sensors.model must be one of {', '.join(velodyne.Model.__members__)}, not '{name}'")
    try:
        return velodyne.Config(model=model, calibration=velodyne.Calibration.read(calibration) if calibration else None)
    except (RuntimeError, ValueError, IndexError) as error:
        raise ConfigError(f"sensors.calibration: cannot read {calibration}: {one_line(error)}") from error
