import importlib.util
import os

import pytest

# In CI a missing rclpy is a failure, not a reason to skip.
if importlib.util.find_spec("rclpy") is None and not os.environ.get("CI"):
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture
def graph(tmp_path, monkeypatch):
    from ros_helpers import Graph

    # A killed node lingers in discovery, so the next test moves to another domain.
    os.environ["ROS_DOMAIN_ID"] = str(30 + (int(os.environ["ROS_DOMAIN_ID"]) - 29) % 60)
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "ros_log"))
    graph = Graph(tmp_path)
    yield graph
    graph.close()


@pytest.fixture(scope="session")
def long_drive():
    """Long enough to leave tiles behind."""
    from helpers import simulation

    return list(simulation("highway", seconds=7).messages())
