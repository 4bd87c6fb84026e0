"""ros2 launch ground_refl_ros localization.launch.py map:=MAP [bag:=BAG]"""

from ground_refl_ros.nodes.launching import description


def generate_launch_description():
    return description(["localization_node"], "localization.rviz")
