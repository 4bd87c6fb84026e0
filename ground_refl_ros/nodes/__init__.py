"""The ROS 2 nodes: the only package that imports rclpy."""

from ground_refl_ros.process import spare_the_cores

spare_the_cores()  # Here, because each node's module imports NumPy.
