"""The ROS 2 nodes: the only package that imports rclpy."""

from ground_refl_ros.process import tune_process

tune_process()  # Here, because each node's module imports NumPy.
