import os

from ground_refl_ros.process import tune_process

tune_process()
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"
os.environ.pop("ROS_STATIC_PEERS", None)

import subprocess
import sys
from functools import partial

import pytest
from hypothesis import HealthCheck, settings
from street import Street

import helpers
from corner import Corner
from ground_refl_ros import build_map
from ground_refl_ros.simulation.drive import record, write_bag
from helpers import once

settings.register_profile(
    "quick", derandomize=True, database=None, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shelf(tmp_path_factory):
    """Where things that many tests read are kept."""
    return tmp_path_factory.mktemp("shelf")


@pytest.fixture(scope="session")
def common(tmp_path_factory):
    """The same, for what all the test processes share."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session")
def survey(common):
    return once(common / "survey", partial(record, helpers.simulation("cruise", seconds=8)))


@pytest.fixture(scope="session")
def visit(common):
    return once(common / "visit", partial(record, helpers.simulation("cruise", vehicle=2, seconds=6)))


@pytest.fixture(scope="session")
def survey_map(common, survey):
    return once(common / "survey_map", partial(build_map, survey))


@pytest.fixture(scope="session")
def short():
    """A drive of 1.5 s, and its messages."""
    simulation = helpers.simulation("cruise", seconds=1.5)
    return simulation, list(simulation.messages())


@pytest.fixture(scope="session")
def short_bag(shelf, short):
    write_bag(shelf / "short", short[1])
    return shelf / "short"


@pytest.fixture(scope="session")
def short_map(shelf, short_bag):
    build_map(short_bag, shelf / "short_map")
    return shelf / "short_map"


@pytest.fixture(scope="session")
def corner(tmp_path_factory, common):
    return Corner(tmp_path_factory.mktemp("corner"), common / "corner_clouds")


@pytest.fixture(scope="session")
def street(tmp_path_factory):
    return Street(tmp_path_factory.mktemp("street"))


@pytest.fixture(scope="session")
def shared():
    if not helpers.SHARED.is_dir():
        pytest.skip("the real recordings are not in ../shared/data")
    return helpers.SHARED


@pytest.fixture(scope="session")
def real_bag(common, shared):
    def make(drive, *options):
        command = [sys.executable, shared / "make_bag.py", drive]
        return once(common / "".join([drive, *options]), lambda path: subprocess.check_call([*command, path, *options]))

    return make
