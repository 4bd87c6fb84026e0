"""ros2 launch ground_refl_ros demo.launch.py

Simulates a survey and maps it, then plays a second vehicle's drive to the localization node. Give `map` to keep the
map, or to use one that is there; give `bag` to play a recording of your own on it.
"""

from ground_refl_ros.nodes.launching import demo_description


def generate_launch_description():
    return demo_description()
