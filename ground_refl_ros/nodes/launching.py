"""What the three launch files share. It runs in the Python of `ros2`, which has none of the heavy dependencies."""

import atexit
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml
from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, EmitEvent, LogInfo, OpaqueFunction, Shutdown
from launch.events import matches_action
from launch.events.process import SignalProcess
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from ground_refl_ros.config import Config
from ground_refl_ros.nodes.arguments import FINISH, parameter_tree
from launch import LaunchDescription

PACKAGE = "ground_refl_ros"
_SAVING_SECONDS = "120"  # before launch follows SIGINT with SIGTERM
_RESTARTS = 3  # of a node that a signal has killed. A recording is not played on without it.
_ARGUMENTS = {
    "map": (None, "The map folder."),
    "bag": ("", "A recording to play. The launch then ends by itself."),
    "hold": ("false", "Stay up at the end of the bag, until Ctrl-C or until RViz is closed."),
    "rviz": ("true", "Start RViz."),
    "rviz_config": ("", "An RViz file of your own, to which RViz then saves. It is made if it is not there."),
    "params_file": ("", "A parameter file, or the name of one in this package's config folder."),
    "use_sim_time": ("auto", "true, false, or auto: true when a bag is played."),
    "namespace": ("", "A namespace for the nodes."),
    "rate": ("1.0", "The bag's speed, as a multiple of real time."),
}


def description(executables: Sequence[str], rviz_file: str) -> Any:
    def actions(context: Any) -> list[Any]:
        launch = _Launch(context.launch_configurations)
        return [*launch.nodes(executables), *launch.viewer(rviz_file)]

    return LaunchDescription([*_arguments(), OpaqueFunction(function=actions)])


def demo_description() -> Any:
    def actions(context: Any) -> list[Any]:
        given, scratch = context.launch_configurations, _scratch_folder()
        paths = {"map": given["map"] or str(scratch / "map"), "bag": given["bag"] or str(scratch / "visit")}
        launch = _Launch({**given, **paths})

        def prepared(event: Any, context: Any) -> list[Any]:
            if context.is_shutdown:
                return []
            return _the_end(event) if event.returncode else launch.nodes(["localization_node"])

        parameters = {"map": paths["map"], "scratch": str(scratch), "global_frame_id": launch.global_frame}
        preparer = launch.node("demo_preparer", [{**_texts(parameters), "visit": not given["bag"]}], on_exit=prepared)
        return [preparer, *launch.viewer("localization.rviz")]

    return LaunchDescription([*_arguments(map=""), OpaqueFunction(function=actions)])


@dataclass(frozen=True)
class _Launch:
    given: Mapping[str, str]  # the launch arguments

    def _true(self, name: str) -> bool:
        return self.given[name].lower() in ("true", "1", "yes")

    @property
    def _simulated(self) -> bool:
        return bool(self.given["bag"]) if self.given["use_sim_time"] == "auto" else self._true("use_sim_time")

    @cached_property
    def _files(self) -> list[Path]:
        name, config = self.given["params_file"], _config_folder()
        found = [path for path in (Path(name).expanduser(), config / name, config / f"{name}.yaml") if path.is_file()]
        if name and not found:
            raise FileNotFoundError(f"params_file '{name}' is neither a file nor in {config}")
        return found[:1]

    @property
    def global_frame(self) -> str:
        trees = map(parameter_tree, self._files)
        named = [one["global_frame_id"] for tree in trees for one in _mappings(tree) if "global_frame_id" in one]
        return str(named[-1]) if named else Config().global_frame_id

    def node(self, executable: str, parameters: list[Any], package: str = PACKAGE, **options: Any) -> Any:
        shared = {"namespace": self.given["namespace"] or None, "output": "screen", "sigterm_timeout": _SAVING_SECONDS}
        return Node(package=package, executable=executable, parameters=parameters, **shared, **options)

    def nodes(self, executables: Sequence[str]) -> list[Any]:
        """Unless it is held, the launch ends after the player, once the mapper has finished its mending."""
        running: dict[str, Any] = {}

        def start(executable: str, restarts: int) -> Any:
            def exited(event: Any, context: Any) -> list[Any]:
                if context.is_shutdown:
                    return []
                if event.returncode < 0 and restarts < _RESTARTS and not self.given["bag"]:
                    return [
                        LogInfo(msg=f"{executable} has died, and is started again"),
                        start(executable, restarts + 1),
                    ]
                return _the_end(event)

            # As options, so that only the nodes parse the files: they take more forms than launch does.
            files = [word for file in self._files for word in ("--params-file", str(file))]
            own = {**_texts({"map": self.given["map"]}), "use_sim_time": self._simulated}
            running[executable] = self.node(executable, [own], ros_arguments=files, on_exit=exited)
            return running[executable]

        def ended(event: Any, context: Any) -> list[Any]:
            if context.is_shutdown:
                return []
            if not event.returncode and self._true("hold"):
                return [LogInfo(msg="The recording has ended. Press Ctrl-C, or close RViz, to finish.")]
            if event.returncode or "mapper_node" not in running:
                return _the_end(event)
            mapper = matches_action(running["mapper_node"])
            finish = EmitEvent(event=SignalProcess(signal_number=FINISH, process_matcher=mapper))
            return [LogInfo(msg="The recording has ended. The launch ends when the map is final."), finish]

        started = [start(executable, 0) for executable in executables]
        if not self.given["bag"]:
            return started
        playing = {**_texts({"bag": self.given["bag"]}), "rate": float(self.given["rate"])}
        return [*started, self.node("bag_player", [playing], on_exit=ended)]

    def viewer(self, rviz_file: str) -> list[Any]:
        if not self._true("rviz"):
            return []
        own = self.given["rviz_config"]
        copy = Path(own).expanduser().absolute() if own else _scratch_folder() / rviz_file
        if not copy.exists():
            layout = yaml.safe_load((_config_folder() / rviz_file).read_text())
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(yaml.safe_dump(fitted_layout(layout, self.global_frame, self.given["namespace"])))

        def closed(event: Any, context: Any) -> list[Any]:
            held = self._true("hold") and self.given["bag"] and not event.returncode and not context.is_shutdown
            return [Shutdown(reason="RViz was closed")] if held else []

        parameters = [{"use_sim_time": self._simulated}]
        return [self.node("rviz2", parameters, "rviz2", arguments=["-d", str(copy)], on_exit=closed)]


def fitted_layout(layout: Any, global_frame: str, namespace: str) -> Any:
    """An RViz configuration, changed for this frame and namespace. `rviz2 -f` would leave latched maps blank."""
    for one in _mappings(layout):
        if "Fixed Frame" in one:
            one["Fixed Frame"] = f"{global_frame}_display"
        if "Topic" in one and namespace.strip("/"):
            one["Topic"]["Value"] = f"/{namespace.strip('/')}{one['Topic']['Value']}"
    return layout


def _mappings(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
    for branch in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _mappings(branch)


def _arguments(**defaults: str) -> list[Any]:
    return [
        DeclareLaunchArgument(name, default_value=defaults.get(name, default), description=text)
        for name, (default, text) in _ARGUMENTS.items()
    ]


def _the_end(event: Any) -> list[Any]:
    """Of the launch, after a process that it cannot do without. Only an exception gives `ros2 launch` a status of 1."""

    def fail(context: Any) -> None:
        raise RuntimeError(f"{event.process_name} failed with status {event.returncode}")

    return [OpaqueFunction(function=fail) if event.returncode else Shutdown(reason=f"{event.process_name} has ended")]


def _texts(values: Mapping[str, str]) -> dict[str, Any]:
    """Launch would read a folder called 2024 as a number."""
    return {name: ParameterValue(value, value_type=str) for name, value in values.items()}


def _config_folder() -> Path:
    return Path(get_package_share_directory(PACKAGE)) / "config"


def _scratch_folder() -> Path:
    path = Path(tempfile.mkdtemp(prefix="ground-refl-launch-"))
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path
