import importlib.util
import itertools
import os

import pytest

TURNS = itertools.count(os.getpid())

# In CI a missing rclpy is a failure, not a reason to skip.
if importlib.util.find_spec("rclpy") is None and not os.environ.get("CI"):
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture
def graph(tmp_path, monkeypatch):
    from ros_helpers import Graph

    # A killed node lingers in discovery, so each test has a domain of its own.
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    monkeypatch.setenv("ROS_DOMAIN_ID", str(20 + worker % 4 * 20 + next(TURNS) % 20))
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "ros_log"))
    graph = Graph(tmp_path)
    yield graph
    graph.close()


@pytest.fixture(scope="session")
def long_drive():
    """Long enough to leave tiles behind."""
    from helpers import simulation

    return list(simulation("highway", seconds=7).messages())
