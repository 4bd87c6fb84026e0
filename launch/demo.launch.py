"""ros2 launch ground_refl_ros demo.launch.py

Simulates a survey and maps it, then plays a second vehicle's drive to the localization node. Give `map` to keep the
map, or to use one that is there; give `bag` to play a recording of your own on it.
"""

import atexit
import shutil
import sys
import tempfile
from pathlib import Path

from launch.actions import ExecuteProcess, OpaqueFunction, Shutdown

from ground_refl_ros.nodes import launching
from launch import LaunchDescription


def prepare(context):
    scratch = Path(tempfile.mkdtemp(prefix="ground-refl-demo-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    given, commands = dict(context.launch_configurations), []
    given["map"] = given["map"] or str(scratch / "map")
    if not (Path(given["map"]) / "map.json").exists():
        commands.append(["simulate", "curved", "--seconds", "20", "--out", str(scratch / "survey")])
        commands.append(["map", str(scratch / "survey"), "--out", given["map"]])
    if not given["bag"]:
        given["bag"] = str(scratch / "visit")
        commands.append(["simulate", "curved", "--seconds", "20", "--vehicle", "2", "--out", given["bag"]])

    def after(actions):
        def on_exit(event, context):
            return [] if context.is_shutdown else [Shutdown(reason="a step failed")] if event.returncode else actions

        return on_exit

    actions = launching.nodes(given, ["localization_node"], "localization.rviz")
    for command in reversed(commands):
        line = [sys.executable, "-m", "ground_refl_ros", *command]
        actions = [ExecuteProcess(cmd=line, name=command[0], output="screen", on_exit=after(actions))]
    return actions


def generate_launch_description():
    return LaunchDescription([*launching.arguments(map=""), OpaqueFunction(function=prepare)])
