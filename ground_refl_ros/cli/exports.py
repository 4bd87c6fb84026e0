"""The commands that only read a map, and write a file for someone else."""

from pathlib import Path
from typing import Annotated

import typer

from ground_refl_ros.cli import display
from ground_refl_ros.cli.options import (
    ConfigFile,
    End,
    Json,
    Map,
    PoseFile,
    Region,
    Sets,
    Start,
    read_config,
)
from ground_refl_ros.errors import ConfigError


def markings(
    path: Map,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .tif, .png or .geojson file.")],
    reference: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A raster of the true paint, to score against.")
    ] = None,
    region: Region = None,
    config: ConfigFile = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Extract the road paint from a map."""
    settings = read_config(config, sets)
    from ground_refl_ros.workflows.exporting import export_markings

    with display.working(as_json) as progress:
        score = export_markings(path, out, settings, region, reference, progress)
    if as_json:
        display.as_json({"score": score and score.to_json()})
        return
    if score:
        display.table(
            "Against the reference", [(name.capitalize(), f"{value:.3f}") for name, value in score.to_json().items()]
        )
    display.line(f"Wrote {out}")


def lanes(
    path: Map,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .geojson or .osm (Lanelet2) file.")],
    config: ConfigFile = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Trace a map's lines, kerbs, crosswalks and stop lines, and lay lanes that a planner can route on."""
    settings = read_config(config, sets)
    from ground_refl_ros.workflows.exporting import export_lanes

    with display.working(as_json) as progress:
        road = export_lanes(path, out, settings, progress)
    if as_json:
        display.as_json({"features": road.to_json()})
        return
    display.road(road)
    display.line(f"Wrote {out}")


def changes(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="A later drive.")],
    path: Annotated[Path, typer.Option("--map", metavar="MAP", help="The map folder. It is only read.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .tif, .png or .geojson file.")],
    poses: PoseFile = None,
    start: Start = 0.0,
    end: End = None,
    config: ConfigFile = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Show where a later drive finds new asphalt, or paint that has moved or gone."""
    settings = read_config(config, sets)
    from ground_refl_ros.workflows.changes import export_changes

    with display.working(as_json) as progress:
        report = export_changes(recording, path, out, settings, poses=poses, span=(start, end), progress=progress)
    if as_json:
        display.as_json(report.to_json())
        return
    areas = {"Compared": report.compared, "Changed": report.changed}
    areas |= {f"  {kind.replace('_', ' ')}": area for kind, area in report.kinds.items()}
    display.table("Ground", [(name, f"{area:.0f} m2") for name, area in areas.items()])
    display.line(f"Wrote {out}")


def export(
    path: Map,
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="A .tif (GeoTIFF), .png, .yaml (nav2), .pcd or .laz file; with --autoware, a folder."
        ),
    ],
    region: Region = None,
    level: Annotated[
        str | None,
        typer.Option(
            metavar="lowest|highest", help="Which road, where they cross. Else the highest, or for points all."
        ),
    ] = None,
    autoware: Annotated[
        bool, typer.Option("--autoware", help="A map folder for Autoware: lanelets and points.")
    ] = False,
    config: ConfigFile = None,
    as_json: Json = False,
) -> None:
    """Write a map in another tool's format."""
    settings, road = read_config(config, None), None
    if autoware and (region or level):
        raise ConfigError("--autoware writes the whole map, and takes no --region or --level")
    from ground_refl_ros.workflows.exporting import export_autoware, export_map

    with display.working(as_json) as progress:
        if autoware:
            road = export_autoware(path, out, settings, progress)
        else:
            export_map(path, out, region, progress, level)
    if as_json:
        display.as_json({"features": road.to_json()} if road else {})
        return
    if road:
        display.road(road)
    display.line(f"Wrote {out}")


def report(
    path: Map,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="One file, which opens with no network.")],
    config: ConfigFile = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Write a page with a map's verdict, the map itself to pan and zoom, and its drives."""
    settings = read_config(config, sets)
    from ground_refl_ros.workflows.reporting import write_report

    with display.working(as_json) as progress:
        found = write_report(path, out, settings, progress)
    if as_json:
        display.as_json(found.to_json())
        return
    display.verdict(found.verdict)
    display.line(f"Wrote {out}")
