"""What the three launch files share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from ground_refl_ros.config import as_dict, load_config
from ground_refl_ros.textfiles import read_text
from launch import LaunchDescription

PACKAGE = "ground_refl_ros"
_SAVING_SECONDS = "120"  # before launch follows SIGINT with SIGTERM
_ARGUMENTS = {
    "map": (None, "The map folder."),
    "bag": ("", "A recording to play. The launch then ends by itself."),
    "rviz": ("true", "Start RViz."),
    "params_file": ("", "A parameter file, or the name of one in this package's config folder."),
    "use_sim_time": ("auto", "true, false, or auto: true when a bag is played."),
    "namespace": ("", "A namespace for the nodes."),
    "rate": ("1.0", "The bag's speed, as a multiple of real time."),
}
_DISPLAYED = (
    "reflectivity",
    "overview",
    "markings",
    "ground_points",
    "raw_path",
    "path",
    "pose",
    "correction",
    "local_map",
)


def arguments(**defaults: str) -> list[Any]:
    return [
        DeclareLaunchArgument(name, default_value=defaults.get(name, default), description=text)
        for name, (default, text) in _ARGUMENTS.items()
    ]


def description(executables: Sequence[str], rviz_file: str) -> Any:
    return LaunchDescription(
        [
            *arguments(),
            OpaqueFunction(function=lambda context: nodes(context.launch_configurations, executables, rviz_file)),
        ]
    )


def nodes(given: dict[str, str], executables: Sequence[str], rviz_file: str) -> list[Any]:
    """The launch ends when the player does, or when a node fails to start."""
    config = Path(get_package_share_directory(PACKAGE)) / "config"
    files: list[Any] = []
    if name := given["params_file"]:
        files = [
            str(path) for path in (Path(name).expanduser(), config / name, config / f"{name}.yaml") if path.is_file()
        ][:1]
        if not files:
            raise FileNotFoundError(f"params_file '{name}' is neither a file nor in {config}")
        if "ros__parameters" not in read_text(Path(files[0])):  # The plain form, which ROS itself would refuse.
            files = [{key: value for key, value in as_dict(load_config(files[0])).items() if value not in ([], "")}]
    simulated = bool(given["bag"]) if given["use_sim_time"] == "auto" else _true(given["use_sim_time"])
    shared = {"namespace": given["namespace"] or None, "output": "screen", "sigterm_timeout": _SAVING_SECONDS}
    own = {"map": ParameterValue(given["map"], value_type=str), "use_sim_time": simulated}

    def unless_clean(event: Any, context: Any) -> list[Any]:
        return (
            [Shutdown(reason=f"{event.process_name} failed")]
            if event.returncode == 1 and not context.is_shutdown
            else []
        )

    actions = [
        Node(package=PACKAGE, executable=one, parameters=[*files, own], on_exit=unless_clean, **shared)
        for one in executables
    ]
    if given["bag"]:
        playing = {"bag": ParameterValue(given["bag"], value_type=str), "rate": float(given["rate"])}
        actions.append(
            Node(
                package=PACKAGE,
                executable="bag_player",
                parameters=[playing],
                on_exit=Shutdown(reason="the recording has ended"),
                **shared,
            )
        )
    if _true(given["rviz"]):
        # The configuration names absolute topics; this takes them into the namespace.
        remappings = [(f"/{topic}", topic) for topic in ("initialpose", *(f"ground_refl/{one}" for one in _DISPLAYED))]
        options = {
            "arguments": ["-d", str(config / rviz_file)],
            "parameters": [{"use_sim_time": simulated}],
            "remappings": remappings,
        }
        actions.append(Node(package="rviz2", executable="rviz2", **options, **shared))
    return actions


def _true(text: str) -> bool:
    return text.lower() in ("true", "1", "yes")
