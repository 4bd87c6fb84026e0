"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ground_refl_ros.config import METHODS, Config, load_config
from ground_refl_ros.errors import ConfigError

Map = Annotated[Path, typer.Argument(metavar="MAP", help="A map folder.")]
ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="Settings: YAML, or a ROS 2 parameter file.")
]
Sets = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="One setting, over the file's. Repeatable.")
]
Method = Annotated[str | None, typer.Option(metavar="|".join(METHODS), help="By default the map's own, or fused.")]
PoseFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Poses in place of the recorded ones: TUM, CSV, SBET, KITTI, PCD or a bag."),
]
Start = Annotated[float, typer.Option(metavar="SECONDS", help="Leave out this much of each recording's beginning.")]
End = Annotated[float | None, typer.Option(metavar="SECONDS", help="Leave out all after this time from its beginning.")]
Workers = Annotated[int, typer.Option(metavar="N", min=0, help="Start a local Dask cluster of N workers.")]
Scheduler = Annotated[
    str, typer.Option(metavar="ADDRESS", help="Use a Dask cluster that shares this machine's folders.")
]
Region = Annotated[
    tuple[float, float, float, float] | None,
    typer.Option(metavar="X0 Y0 X1 Y1", help="Only this box, in the map's metres."),
]
Json = Annotated[bool, typer.Option("--json", help="Print the report as one JSON object, and nothing else.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with status 3 if a problem is found.")]


def read_config(file: Path | None, sets: list[str] | None, method: str | None = None) -> Config:
    overrides: dict[str, Any] = {}
    for item in sets or []:
        name, equals, value = item.partition("=")
        if not equals:
            raise ConfigError(f"--set takes NAME=VALUE, not '{item}'")
        overrides[name] = (
            [one.strip() for one in value[1:-1].split(",") if one.strip()] if value.startswith("[") else value
        )
    return load_config(file, overrides | ({"mapping.method": method} if method else {}))
