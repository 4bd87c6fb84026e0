"""A localizer that is not given the processor. It is stopped outright, so the machine's own speed plays no part."""

import signal

import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from std_msgs.msg import String

from ground_refl_ros.sensing.messages import seconds
from helpers import simulation
from ros_helpers import LATCHED, MOUNTED, position_errors

pytestmark = pytest.mark.ros
INPUTS, LOCALIZER = "localization_node: inputs", "localization_node: localization"


def test_a_starved_localizer_skips_says_so_and_recovers(graph, survey_map):
    drive = simulation("cruise", vehicle=2, seconds=6)
    messages, events = list(drive.messages()), []
    first, missed, rest = messages[:460], messages[460:880], messages[880:]
    graph.node.create_subscription(String, "/ground_refl/state", lambda one: events.append(one.data), LATCHED)
    poses = graph.collect(PoseWithCovarianceStamped, "/ground_refl/pose", 2000)
    localizer = graph.start("localization_node", {"map": survey_map, **MOUNTED})
    graph.watch_localizer()
    graph.advertise(messages)
    graph.drive(first)
    graph.insist(first[-1], lambda: events[-1] == "tracking")

    localizer.popen.send_signal(signal.SIGSTOP)
    for start in range(0, len(missed), 42):
        graph.send(missed[start : start + 42])
        graph.idle(0.2)
    graph.idle(0.6)
    events.clear()
    localizer.popen.send_signal(signal.SIGCONT)
    graph.until(lambda: events)
    assert events[0] in ("degraded", "lost")  # the second, if a slow machine has kept it stopped for 5 s
    graph.until(lambda: any("too slow" in one for one in graph.history[INPUTS]))
    sweeps = sum("points" in topic for _, topic, _ in first + missed)
    graph.until(lambda: graph.value(INPUTS, "sweeps received") == str(sweeps))
    assert int(graph.value(INPUTS, "sweeps dropped")) > 0
    assert graph.value(INPUTS, "dropped: no poses cover them") is None
    stalled = [seconds(one[2].header.stamp) for one in (missed[2], missed[-1])]
    assert sum(stalled[0] < seconds(one.header.stamp) < stalled[1] for one in poses) < len(missed) / 2

    graph.drive(rest)
    graph.insist(rest[-1], lambda: events[-1] == "tracking")
    graph.until_pose(poses, rest[-1])
    assert position_errors(poses, drive.truth, last=0.5).max() < 0.05
    localizer.finish()
