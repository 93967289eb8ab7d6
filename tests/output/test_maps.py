"""The pictures of meshes and fields."""

from itertools import pairwise

import numpy as np
import pytest

from goafem_dolfinx.output import maps
from goafem_dolfinx.output.grid import Grid
from goafem_dolfinx.output.section import Section


@pytest.mark.parametrize(
    ("left", "width", "height"), [(0, 0.025, 0.12), (512_000, 900, 4000), (4_512_000, 1000, 1000)]
)
def test_the_ticks_show_the_scale_and_do_not_overlap(left, width, height):
    x = np.array([(0, 0), (width, 0), (0, height)], dtype=float) + np.array([left, 0])
    section = Section.of(Grid(x, np.array([[0, 1, 2]]), np.zeros(1, dtype=int), 1), None)
    figure = maps.meshes([("Mean", section)] * 3)
    figure.draw_without_rendering()
    labels = figure.axes[0].get_xticklabels()
    boxes = [t.get_window_extent() for t in labels if 0 <= t.get_position()[0] - left <= width]
    assert len(boxes) >= 2 and all(a.x1 < b.x0 for a, b in pairwise(boxes))
