"""The graph of drives, and the control points, against made-up ways whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ground_refl_ros import InputError
from ground_refl_ros.recordings.control_file import read_control_file
from ground_refl_ros.refinement import site_graph
from ground_refl_ros.refinement.control import agreeing, pin_to, tie_down
from ground_refl_ros.refinement.ways import Way
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.store.placement import Placement
from ground_refl_ros.store.site import Link

RADIUS, SPEED = 320.0, 10.0  # a ring of 2 km


def on_the_ring(times):
    angles = times * SPEED / RADIUS
    places = np.column_stack([RADIUS * np.sin(angles), RADIUS * (1 - np.cos(angles)), 0 * angles])
    return Pose.of(places, Pose.turned(angles).rotation)


def way(first, last, off=(0, 0), accuracy=0.5, drift=0.0):
    """`drift` is radians a second by which its heading runs away."""
    times = np.arange(first, last, 0.1)
    true = on_the_ring(times)
    poses = [Pose.shifted(*off).compose(true[0])]
    for k in range(1, len(times)):
        poses.append(poses[-1].compose(true[k - 1].between(true[k])).compose(Pose.turned(drift / 10)))
    rows = np.column_stack([times, Pose(np.array([one.matrix for one in poses])).columns()])
    return Way(rows, Placement(), np.array([[first, accuracy, accuracy]] if accuracy else []).reshape(-1, 3))


def link(drive, other, first, last, later=0.0, wrong=0.0):
    times = np.arange(first, last, 0.5)
    seen = on_the_ring(times - later).between(on_the_ring(times).compose(Pose.shifted(0, wrong)))
    sigmas = np.tile([0.02, 0.02, 1e-3], (len(times), 1))
    return Link(drive, 0, other, "", "", np.column_stack([times, times - later, seen.columns(), sigmas]))


def worst(ways):
    return max(np.linalg.norm(one.poses.xy - on_the_ring(one.nodes).xy, axis=1).max() for one in ways.values())


def test_a_loops_error_is_shared_by_its_drives():
    lap = 2 * np.pi * RADIUS / SPEED
    ways = {name: way(first, first + 75, accuracy=0, drift=1e-4) for name, first in {"a": 0, "b": 67, "c": 134}.items()}
    links = [link("b", "a", 68, 74), link("c", "b", 135, 141), link("c", "a", lap + 1, lap + 7, later=lap)]
    assert worst(site_graph.place(ways, links[:2])) > 5
    assert worst(site_graph.place(ways, links)) < 0.25


@pytest.mark.parametrize("wrong", [0.5, 3.5, 32.0])
def test_a_false_link_is_named_and_does_no_harm(wrong):
    ways = {"a": way(0, 30, (0.7, 0)), "b": way(0, 30, (-0.35, 0.6)), "c": way(0, 30, (-0.35, -0.6))}
    true = [link(*pair, first, first + 9) for pair in ("ba", "cb") for first in (0, 10, 20)]
    _, kept, false = site_graph.vet(ways, [link("c", "a", 10, 19, wrong=wrong), *true])
    assert [(one.drive, one.other) for one in false] == [("c", "a")]
    assert worst(site_graph.place(ways, kept)) < 0.02


def test_poses_that_state_more_than_they_keep_do_not_tear_the_map():
    ways = {"good": way(0, 60, accuracy=0.02), "boastful": way(0, 60, accuracy=0.01, drift=1e-4)}
    placed = site_graph.place(ways, [link("boastful", "good", 0, 59)])
    assert np.linalg.norm(placed["good"].poses.xy - placed["boastful"].poses.xy, axis=1).max() < 0.03


def test_a_look_alike_is_left_out_of_a_drives_matches():
    own, times = way(0, 30), np.arange(0, 30.0)
    found = on_the_ring(times + 3.2 * ((times > 10) & (times < 15)))
    assert np.flatnonzero(~own.can_pass_through(times, found)).tolist() == [11, 12, 13, 14]


def test_two_near_control_points_do_not_swing_a_long_map():
    ways = {"a": way(0, 150)}
    places = on_the_ring(np.array([70.0, 71.0])).position
    pins = [
        pin_to(ways, place, np.add(place, [0.3, error, 0]), 0.03, 60)
        for place, error in zip(places, (0, 0.05), strict=True)
    ]
    assert worst(tie_down(ways, [], pins, free=True)[0]) < 0.4


@given(st.integers(4, 9), st.floats(-np.pi, np.pi), st.floats(1.0, 1e4), st.integers(0, 2), st.randoms())
def test_the_one_wrong_point_is_found(count, turn, metres, axis, random):
    draw, angles = np.random.default_rng(random.randrange(1000)), np.arange(count) * 2 * np.pi / count
    places = np.column_stack([40 * np.cos(angles), 30 * np.sin(angles), 0 * angles])
    targets = Pose.shifted(4e5, 5e6, 100).compose(Pose.turned(turn)).apply(places) + draw.normal(0, 0.015, places.shape)
    assert agreeing(places, targets, np.full(count, 0.03)).all()
    targets[wrong := draw.integers(count), axis] += metres
    assert np.flatnonzero(~agreeing(places, targets, np.full(count, 0.03))).tolist() == [wrong]


def test_of_two_points_that_differ_neither_is_used():
    places = np.array([[0.0, 0, 0], [30, 0, 0]])
    assert agreeing(places, places[:, [1, 0, 2]], np.full(2, 0.03)).all()
    assert not agreeing(places, places * 1.1, np.full(2, 0.03)).any()


def test_only_what_has_moved_is_stale():
    before = way(0, 60)
    bent = replace(before, placement=Placement(bends=np.array([[30, 1e-3, 0, 0, 0, 0, 0], [60, 1, 0, 0, 0, 0, 0]])))
    placement = bent.settled(before).placement
    assert not placement.digest((0, 29))
    assert placement.digest((25, 35))


@pytest.mark.parametrize(
    "text",
    [
        "name,map_x,map_y,x,y\nA,1.5,2,3,-4\n",
        "\ufeffName;Map X;Map Y;Easting (m);Northing (m);Remark\r\nA;1,5;2;3;\u22124;by the kerb\r\n;;;;;\r\n",
        "# Surveyed in May\n# y\tx\tname\tmap_y\tmap_x\tz\tsigma\n-4\t3\tA\t2\t1.5\t\t\n# the end\n",
        'name  map_x map_y x y\n"A"   1.5 2 3 -4',
    ],
)
def test_control_files_as_people_save_them(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert [(one.name, one.picked, one.target) for one in read_control_file(tmp_path / "a.csv")] == [
        ("A", (1.5, 2), (3, -4))
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "needs a header"),
        ("1,2,3,4", "needs a header"),
        ("map_x,map_y,x,y,lat,lon\n", "needs a header"),
        ("map_x,map_y,x,y,z,height\n", "two columns for z"),
        ("map_x,map_y,x,y\n1,5,2,3,4", "line 2: 5 values"),
        ("map_x,map_y,x,y\n1,2,3", "y must be a number"),
        ("map_x,map_y,x,y\n1,2,nan,4", "x must be a number"),
        ("map_x,map_y,latitude,longitude\n1,2,120,30", "latitude must be a number within 90"),
        ("map_x,map_y,x,y,sigma\n1,2,3,4,0", "sigma must be above 0"),
    ],
)
def test_a_bad_control_file_is_refused(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_control_file(tmp_path / "a.csv")
