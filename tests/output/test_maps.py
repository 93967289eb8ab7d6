"""The pictures of meshes and fields."""

from itertools import combinations, pairwise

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


def rectangle(corner, extent):
    x = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * np.array(extent, dtype=float) + corner
    return Section.of(Grid(x, np.array([[0, 1, 2], [1, 3, 2]]), np.zeros(2, dtype=int), 1), None)


@pytest.mark.parametrize(
    ("corner", "extent", "scale"),
    [(0, (0.3, 1), 1), (-4_512_000, (900, 4000), -1.25e5), (0.001, (1e-3, 1e-5), -1.25e-3)],
)
def test_panels_and_their_labels_stay_apart_and_inside(corner, extent, scale):
    values = scale * np.arange(4.0)
    panel = maps.Map("Mean", rectangle(corner, extent), values, maps.bands(values), "viridis")
    for figure in maps.fields([panel] * 3, 3), maps.meshes([("Mean", panel.section)] * 4):
        figure.draw_without_rendering()
        boxes = [axes.get_tightbbox() for axes in figure.axes]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
        assert all(figure.bbox.contains(*point) for box in boxes for point in box.corners())


def test_a_plateau_on_the_last_bound_is_painted():
    values, bands = np.array([1, 1, 1, 0.0]), np.linspace(0, 1, 11)
    figure = maps.fields([maps.Map("Share", rectangle(0, (1, 1)), values, bands, "YlGnBu")], 1)
    assert figure.axes[0].collections[0].get_paths()[-1].contains_point((0.1, 0.1))
