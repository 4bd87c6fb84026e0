"""What holds for a whole map, as its map.json has it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from ground_refl_ros.config import METHODS, Paper, load_config
from ground_refl_ros.errors import ConfigError
from ground_refl_ros.kernels import Array
from ground_refl_ros.mapping.perspectives import TILE
from ground_refl_ros.sensing.geodesy import Georeference

FORMAT, VERSION = "ground_refl_ros map", 3


@dataclass(frozen=True)
class Description:
    resolution: float = 0.1
    georeference: Georeference = field(default_factory=Georeference)
    method: str = "fused"
    paper: Paper = field(default_factory=Paper)
    display_origin: tuple[float, float] = (0.0, 0.0)  # near the map, for viewers that draw in float32
    version: int = VERSION

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Description":
        names = {"mapping.resolution": stored["resolution"], "poses.origin": stored["origin"], "paper": stored["paper"]}
        try:
            checked = load_config(overrides=names)
        except ConfigError as error:
            raise ValueError(error) from error
        if stored["method"] not in METHODS or stored["tile_cells"] != TILE or not checked.mapping.resolution:
            raise ValueError("unknown method or tile size")
        x, y = map(float, stored["display_origin"])
        georeference = Georeference(checked.poses.origin, "" if checked.poses.origin else str(stored["crs"]))
        return cls(checked.mapping.resolution, georeference, stored["method"], checked.paper, (x, y), stored["version"])

    def to_json(self) -> dict[str, object]:
        return {
            "format": FORMAT,
            "version": self.version,
            "resolution": self.resolution,
            "tile_cells": TILE,
            "origin": self.georeference.origin,
            "crs": self.georeference.crs,
            "display_origin": self.display_origin,
            "method": self.method,
            "paper": asdict(self.paper),
        }


def display_origin(xy: Array) -> tuple[float, float]:
    """For a map that has this place in it."""
    if abs(xy).max() < 10_000:
        return 0.0, 0.0
    return round(float(xy[0]), -3), round(float(xy[1]), -3)
