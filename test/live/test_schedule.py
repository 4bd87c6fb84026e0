"""Which stretch of a live drive is mended when."""

import math
from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from ground_refl_ros.store.records import DriveRecord
from ground_refl_ros.vehicle.stream import Stream
from ground_refl_ros.workflows.stretches import Stretch, next_stretch


def schedule(steps):
    """Each step is seconds of driving, and whether the drive is then to be finished."""
    record, found = DriveRecord(mended=0.0), []
    for seconds, finishing in steps:
        record = replace(record, seconds=round(record.seconds + seconds, 6))
        while stretch := next_stretch(record, math.inf if finishing else record.seconds):
            found.append((record, stretch))
            record = replace(record, mended=stretch.end)
    return record, found


def test_the_first_stretch_comes_soon_and_is_mended_again_with_the_second():
    stretches = [one for _, one in schedule([(2.5, False)] * 42 + [(0, True)])[1]]
    assert stretches == [Stretch(0, 10), Stretch(0, 30), Stretch(30, 60), Stretch(60, 90), Stretch(80, 105.000001)]


def test_a_drive_of_under_a_minute_ends_mended_as_one():
    assert schedule([(2.5, False)] * 23 + [(0, True)])[1][-1][1] == Stretch(0, 57.500001)


@given(st.lists(st.tuples(st.floats(0, 200), st.booleans()), max_size=12))
def test_every_second_is_mended_from_what_the_journal_still_has(steps):
    record, found = schedule([*steps, (0, True)])
    assert not record.unmended
    for before, stretch in found:
        assert stretch.begin % 10 == 0
        assert stretch.begin <= before.mended < stretch.end <= stretch.begin + 80
        assert max(stretch.begin - 5, 0) >= before.mended - 60


def test_sweeps_that_are_missed_before_the_rate_is_known_are_counted():
    stream = Stream()
    for number in (0, 1, 5, 6, 7, 8, 10):
        stream.note(number / 10)
    assert stream.missed == 4
