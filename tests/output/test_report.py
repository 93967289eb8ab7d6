"""report.html and its pictures."""

import base64
import copy
import dataclasses
import json
import math
from html.parser import HTMLParser

from mpi4py import MPI

import dolfinx
import matplotlib
import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx._support.digits import with_error
from goafem_dolfinx.output import charts
from goafem_dolfinx.output.grid import Gatherer
from goafem_dolfinx.output.manifest import Manifest
from goafem_dolfinx.output.report import write_report
from goafem_dolfinx.output.section import Plane, Section
from tests.support.closed_form import solved

pytestmark = pytest.mark.long

COMM = MPI.COMM_WORLD
VALIDATION = {
    "format": 1,
    "reference": {"level": 1, "dofs": 900, "goal": 1.0, "errors": [1.25e-5, None]},
    "monte_carlo": {
        "samples": 150,
        "parameters": 2,
        "seed": 0,
        "errors": [7.75e-5, 0.0],
        "standard_errors": [1e-4, None],
    },
}


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_holds_its_pictures_and_keeps_text_as_text(shared_path):
    result, text = copy.copy(solved()), "<script>$\\bad{ $body &amp;</pre>"
    result._description = dataclasses.replace(
        result._description, name=text, text=text, facts=(("Materials", text),)
    )
    if COMM.rank == 0:
        (shared_path / "validation.json").write_text(json.dumps(VALIDATION))
    with matplotlib.rc_context({"text.usetex": True}):
        write_report(result, shared_path)
    page, pictures = Page(shared_path), sorted(shared_path.glob("*.png"))
    assert page.text.count(text) == 4 and "script" not in page.tags
    names = ["convergence", "histogram", "meshes", "model", "sobol", "sobol_fields", "statistics"]
    assert [path.stem for path in pictures] == names
    held = {base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in page.links}
    assert held == {path.read_bytes() for path in pictures}
    for expected in (result.reason, "1.25e-05", "7.75e-05", dolfinx.__version__):
        assert expected in page.text


def test_one_level_in_3d_with_no_goal_and_no_unknowns(shared_path):
    box = dolfinx.mesh.create_box(COMM, [[0, 0, -7.5e3], [1.2e5, 4e4, 0]], [3, 1, 1])
    result = goafem.solve(goafem.Problem(box, goafem.AffineField(1.0, [0.5]), 1.0), max_levels=1)
    if COMM.rank == 0:
        (shared_path / "validation.json").write_text("{")
        Manifest(shared_path).write("histogram.png", b"of an earlier run")
    write_report(result, shared_path)
    assert "Energy norm" in Page(shared_path).text
    assert {p.stem for p in shared_path.glob("*.png")} == {
        "convergence",
        "meshes",
        "model",
        "statistics",
    }


def test_the_convergence_chart_skips_what_a_logarithm_cannot_show():
    rows = [(0, math.nan, math.inf), (10, 1.0, math.nan), (100, 1.0, 1e-2), (800, 1.1, 1e-3)]
    history = [goafem.Level(k, n, 1, 0, g, 0, 0, e, 0, 0) for k, (n, g, e) in enumerate(rows)]
    validation = {"reference": {"errors": [1.0, None, 5e-3]}}
    axes = charts.convergence(history, "goal", 2 / 3, 0.0, validation).axes[0]
    estimate, reference, slope = (line.get_xydata() for line in axes.lines)
    assert estimate.tolist() == [[100, 1e-2], [800, 1e-3]]
    assert reference.tolist() == [[100, 5e-3]]
    assert slope[0, 1] / slope[1, 1] == pytest.approx(4)


@pytest.mark.parametrize("plane", [Plane(0, 1 / 3), Plane(1, 0.5), Plane(2, 0.4321)])
def test_a_section_tiles_the_plane(plane):
    grid = Gatherer(solved(3)._solution.common).grid()
    if COMM.rank == 0:
        section = Section.of(grid, plane)
        corners = section.x[section.triangles]
        assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(2)
        assert section.values(grid.x.sum(axis=1)) == pytest.approx(section.x.sum(1) + plane.level)
        outline = section.lines(outline=True).reshape(-1, 3, 2)
        assert np.linalg.norm(outline[:, 0] - outline[:, 1], axis=1).sum() == pytest.approx(4)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (134.816023, 2.86e-4, "134.81602 ± 0.00029"),
        (-6.2268e-7, 3.82e-8, "(-6.23 ± 0.38) × 10⁻⁷"),
        (-1e-9, 0.5, "0.00 ± 0.50"),
        (2.0, 0.0, "2.0000000 ± 0"),
        (math.nan, math.inf, "undefined ± infinite"),
    ],
)
def test_the_answer_has_the_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text
