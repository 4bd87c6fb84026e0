import cv2
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ground_refl_ros.report.pyramid import Pyramid, in_order, keep_within, top_level


@settings(max_examples=8)
@given(st.sets(st.tuples(st.integers(-5, 4), st.integers(-3, 6)), min_size=1, max_size=5))
def test_each_tile_lies_in_its_place_at_every_level(keys):
    pyramid, greys = Pyramid(top_level(keys), 1.0), {key: 40 + 40 * index for index, key in enumerate(keys)}
    for key in in_order(keys):
        pyramid.add(key, np.full((400, 400, 4), [greys[key]] * 3 + [255], np.uint8))
    pyramid.finish()
    for level in range(pyramid.top + 1):
        for (x, y), grey in greys.items():
            stored = np.frombuffer(pyramid.pictures[level, x >> level, y >> level], np.uint8)
            column, row = (int((one % 2**level + 0.5) * 400 / 2**level) for one in (x, y))
            assert abs(int(cv2.imdecode(stored, cv2.IMREAD_COLOR)[399 - row, column, 0]) - grey) < 6


def test_what_is_worth_least_gives_up_its_detail_first():
    pyramids, random = {"map": Pyramid(1, 6.0), "mean": Pyramid(1, 1.0)}, np.random.default_rng(0)
    for key in in_order(np.ndindex(2, 2)):
        for one in pyramids.values():
            one.add(key, random.integers(0, 256, (400, 400, 4), np.uint8))
    budget = sum(one.size for one in pyramids.values()) - 1
    keep_within(pyramids, budget)
    assert [one.finest for one in pyramids.values()] == [0, 1]
    assert sum(len(picture) for one in pyramids.values() for picture in one.pictures.values()) <= budget
