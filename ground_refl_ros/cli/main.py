"""The commands and their options. The work is imported only when a command runs, so that --help is instant."""

import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from ground_refl_ros.cli import display, exports
from ground_refl_ros.cli.options import (
    ConfigFile,
    End,
    Json,
    Map,
    Method,
    PoseFile,
    Scheduler,
    Sets,
    Start,
    Strict,
    Workers,
    read_config,
)
from ground_refl_ros.errors import GroundReflError, log, one_line
from ground_refl_ros.process import tune_process

app = typer.Typer(
    help="Ground-reflectivity mapping and localization with LiDAR. No intensity calibration is needed.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

_PROBLEMS_FOUND = 3


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the bags, the map and the pictures go.")] = Path(
        "ground-refl-demo"
    ),
    config: ConfigFile = None,
    as_json: Json = False,
) -> None:
    """Simulate a survey, map it, mend a flawed copy of it, and localize another vehicle on the map."""
    settings = read_config(config, None)
    from ground_refl_ros.workflows.demo import run_demo

    with display.working(as_json) as progress:
        report = run_demo(out, settings, progress)
    if as_json:
        display.as_json(report.to_json())
        return
    display.table(
        "Map against the simulated truth", [(name, f"{value:.1f} dB") for name, value in report.decibels.items()]
    )
    display.drive(report.mended)
    display.localization(report.localization)
    display.line(f"Pictures in {out}: methods.png, mending.png, map.png, markings.png and localization/corrections.png")
    display.line(f"The map's report, to open in a browser: {out / 'report.html'}")


@app.command("map")
def map_command(
    recordings: Annotated[
        list[Path], typer.Argument(metavar="RECORDING...", help="Bags, captures or folders of clouds.")
    ],
    out: Annotated[Path, typer.Option(metavar="MAP", help="The map folder: made, or added to.")],
    method: Method = None,
    poses: PoseFile = None,
    start: Start = 0.0,
    end: End = None,
    align: Annotated[bool, typer.Option("--align", help="Register each drive to the map before merging it.")] = False,
    workers: Workers = 0,
    scheduler: Scheduler = "",
    config: ConfigFile = None,
    sets: Sets = None,
    as_json: Json = False,
    strict: Strict = False,
) -> None:
    """Make a map from recordings, or add them to one. Run it again to finish an interrupted run."""
    settings = read_config(config, sets, method)
    from ground_refl_ros.workflows.mapping import build_map

    with display.working(as_json) as progress:
        report = build_map(
            recordings,
            out,
            settings,
            poses=poses,
            span=(start, end),
            align=align,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    if as_json:
        display.as_json(report.to_json())
    else:
        display.mapping(report, out)
        display.verdict(report.verdict)
    if strict and report.verdict.problems:
        raise typer.Exit(_PROBLEMS_FOUND)


@app.command()
def optimize(
    path: Map,
    control: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Surveyed points, in place of those that the map has.")
    ] = None,
    workers: Workers = 0,
    scheduler: Scheduler = "",
    config: ConfigFile = None,
    sets: Sets = None,
    as_json: Json = False,
    strict: Strict = False,
) -> None:
    """Place all of a map's drives together. Run it again to finish an interrupted run."""
    read_config(config, sets)
    from ground_refl_ros.workflows.optimization import optimize_map

    with display.working(as_json) as progress:
        report = optimize_map(path, control=control, workers=workers, scheduler=scheduler, progress=progress)
    if as_json:
        display.as_json(report.to_json())
    else:
        display.optimization(report, path)
    if strict and report.verdict.problems:
        raise typer.Exit(_PROBLEMS_FOUND)


@app.command()
def calibrate(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="A drive with turns and changes of speed.")],
    out: Annotated[Path, typer.Option(metavar="FILE.yaml", help="The settings file. FILE.png goes beside it.")],
    poses: PoseFile = None,
    start: Start = 0.0,
    end: End = None,
    config: ConfigFile = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Find the sensors' mounts and the poses' clock offset from an ordinary drive."""
    settings = read_config(config, sets)
    from ground_refl_ros.workflows import calibration

    with display.working(as_json) as progress:
        report = calibration.calibrate(recording, out, settings, poses=poses, span=(start, end), progress=progress)
    if as_json:
        display.as_json(report.to_json())
        return
    display.drive(report)
    display.line(f"Wrote {out} and {out.with_suffix('.png')}")


@app.command()
def reconstruct(
    path: Map,
    method: Method = None,
    workers: Workers = 0,
    scheduler: Scheduler = "",
    config: ConfigFile = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Make a map's tiles again from its stored perspectives, by another method if you like."""
    settings = read_config(config, sets, method)
    from ground_refl_ros.workflows.mapping import reconstruct_map

    with display.working(as_json) as progress:
        report = reconstruct_map(path, settings, workers=workers, scheduler=scheduler, progress=progress)
    if as_json:
        display.as_json(report.to_json())
        return
    display.mapping(report, path)


@app.command()
def localize(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="A bag, a capture or a folder of clouds.")],
    path: Annotated[Path, typer.Option("--map", metavar="MAP", help="The map folder. It is only read.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where trajectory.tum, matches.csv and the plot go.")],
    poses: PoseFile = None,
    start: Start = 0.0,
    end: End = None,
    reference: Annotated[
        Path | None, typer.Option(metavar="FILE", help="True poses in the map, to measure errors by.")
    ] = None,
    config: ConfigFile = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Correct a recording's poses against a map."""
    settings = read_config(config, sets)
    from ground_refl_ros.workflows.localization import localize_recording

    with display.working(as_json) as progress:
        report = localize_recording(
            recording, path, out, settings, poses=poses, span=(start, end), reference=reference, progress=progress
        )
    if as_json:
        display.as_json(report.to_json())
        return
    display.localization(report)
    display.line(f"Wrote trajectory.tum, matches.csv and corrections.png in {out}")


app.command()(exports.markings)
app.command()(exports.lanes)
app.command()(exports.changes)


@app.command()
def remove(
    path: Map,
    drive: Annotated[str, typer.Argument(metavar="DRIVE", help="Its name or identity, as `inspect` lists them.")],
    config: ConfigFile = None,
    as_json: Json = False,
) -> None:
    """Take a drive out of a map. Run it again to finish an interrupted run."""
    read_config(config, None)
    from ground_refl_ros.workflows.mapping import remove_drive

    with display.working(as_json) as progress:
        report = remove_drive(path, drive, progress=progress)
    if as_json:
        display.as_json(report.to_json())
        return
    display.mapping(report, path)


app.command()(exports.export)
app.command()(exports.report)


@app.command()
def inspect(
    path: Annotated[Path, typer.Argument(metavar="RECORDING|MAP", help="A recording, or a map folder.")],
    poses: PoseFile = None,
    start: Start = 0.0,
    end: End = None,
    config: ConfigFile = None,
    sets: Sets = None,
    as_json: Json = False,
    strict: Strict = False,
) -> None:
    """Say what a recording or a map holds, what would be used and what is wrong."""
    settings = read_config(config, sets)
    from ground_refl_ros.workflows.inspection import inspect_map, inspect_recording

    of_a_map = (path / "map.json").exists()
    found = inspect_map(path) if of_a_map else inspect_recording(path, settings, poses, (start, end))
    if as_json:
        display.as_json(found.to_json())
    else:
        display.inspection(found, of_a_map=of_a_map)
    if strict and found.verdict.problems:
        raise typer.Exit(_PROBLEMS_FOUND)


@app.command()
def simulate(
    scene: Annotated[str, typer.Argument(metavar="SCENE", help="cruise, stop, uturn, block, motorway and more.")],
    out: Annotated[Path, typer.Option(metavar="BAG", help="The bag folder. BAG.tum and BAG.truth.npz go beside it.")],
    vehicle: Annotated[
        int, typer.Option(help="1 surveys. Others have their own lasers and lane, and a drifting INS.")
    ] = 1,
    sensors: Annotated[int, typer.Option(help="HDL-32Es, 1 to 4. The third and fourth are canted.")] = 2,
    seconds: Annotated[float | None, typer.Option(help="Length of the drive.")] = None,
    linear: Annotated[bool, typer.Option("--linear", help="Nearly linear lasers, in place of curved ones.")] = False,
    flaws: Annotated[
        list[str] | None,
        typer.Option(
            "--flaw",
            metavar="NAME",
            help="yaw, tape, clock, guess, wander, steps, drift, odometry, unplaced or biased. Repeatable.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Draws the flaws anew.")] = 0,
    config: ConfigFile = None,
) -> None:
    """Write a simulated drive as a bag, with its truth."""
    read_config(config, None)
    from dataclasses import replace

    from ground_refl_ros.simulation.drive import Simulation, record
    from ground_refl_ros.simulation.flaws import Flaws
    from ground_refl_ros.simulation.scenes import Vehicle, find_scene

    chosen = find_scene(scene) if seconds is None else replace(find_scene(scene), seconds=seconds)
    with display.progress() as progress:
        record(
            Simulation(chosen, Vehicle(vehicle, sensors, curved=not linear), Flaws(flaws or (), seed)), out, progress
        )
    display.line(f"Wrote {out}")


@app.command("compile")
def compile_command(config: ConfigFile = None) -> None:
    """Compile the kernels for this machine now, so that no first start has to. Run it after each install."""
    settings = read_config(config, None)
    from ground_refl_ros.workflows.warm_up import warm_up_everything

    display.line("Compiling the kernels, which takes a minute or two")
    warm_up_everything(settings)
    display.line("The kernels are ready")


def main() -> None:
    tune_process()
    log.addHandler(display.Warnings(logging.WARNING))
    log.propagate = False
    try:
        app()
    except (GroundReflError, OSError) as error:
        sys.stderr.write(f"error: {one_line(error)}\n")
        sys.exit(1)
