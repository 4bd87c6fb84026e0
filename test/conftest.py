import os

from ground_refl_ros.process import spare_the_cores

spare_the_cores()
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"
os.environ.pop("ROS_STATIC_PEERS", None)

import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings
from street import Street

import helpers
from corner import Corner
from ground_refl_ros import build_map
from ground_refl_ros.simulation.drive import record, write_bag

settings.register_profile(
    "quick", derandomize=True, database=None, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shelf(tmp_path_factory):
    """Where things that many tests read are kept."""
    return tmp_path_factory.mktemp("shelf")


@pytest.fixture(scope="session")
def survey(shelf):
    record(helpers.simulation("cruise", seconds=8), shelf / "survey")
    return shelf / "survey"


@pytest.fixture(scope="session")
def visit(shelf):
    record(helpers.simulation("cruise", vehicle=2, seconds=6), shelf / "visit")
    return shelf / "visit"


@pytest.fixture(scope="session")
def survey_map(shelf, survey):
    build_map(survey, shelf / "survey_map")
    return shelf / "survey_map"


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
def corner(tmp_path_factory):
    return Corner(tmp_path_factory.mktemp("corner"))


@pytest.fixture(scope="session")
def street(tmp_path_factory):
    return Street(tmp_path_factory.mktemp("street"))


@pytest.fixture(scope="session")
def shared():
    if not helpers.SHARED.is_dir():
        pytest.skip("the real recordings are not in ../shared/data")
    return helpers.SHARED


@pytest.fixture(scope="session")
def real_bag(shelf, shared):
    def make(drive, *options):
        path = shelf / "".join([drive, *options])
        if not path.exists():
            subprocess.run([sys.executable, shared / "make_bag.py", drive, path, *options], check=True)
        return path

    return make
