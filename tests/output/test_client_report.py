"""What a report shows of the user's own problem."""

import json
import os
import re
import shutil
import subprocess

from mpi4py import MPI

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.cli.main import main
from goafem_dolfinx.output import charts, maps, model_map, pictures
from goafem_dolfinx.output.grid import Grid
from goafem_dolfinx.output.section import Section
from goafem_dolfinx.results.shown import shown
from tests.support.stored_runs import written

pytestmark = pytest.mark.long

FIRST = MPI.COMM_WORLD.rank == 0
WELL = """
[mesh]
domain = "square"
divisions = 4
[parameters]
k = { distribution = "uniform", range = [1, 2] }
[coefficient]
value = "k"
[source]
points = [{ at = [0.3, 0.5], rate = -1 }]
[boundary]
dirichlet = { left = 0 }
[goals."<b>dry"]
point = [0.75, 0.5]
transform = "q < -0.2"
tol = 0.02
[goals.head]
point = [0.75, 0.5]
unit = "m"
rtol = 0.01
"""
PROBE = """<script>onload = () => document.title = JSON.stringify({
  widths: [...document.images].map(image => image.naturalWidth),
  overflow: document.documentElement.scrollWidth - innerWidth,
  fetched: performance.getEntriesByType("resource").length,
  first: document.querySelector(".question").innerText}).replace("<", "[").replace(">", "]")
</script>"""


def solved_well(folder, *flags):
    main(["run", str(written(folder / "well.toml", WELL)), "-o", str(folder / "out"), *flags])
    return folder / "out"


def test_a_probability_shows_its_quantity_and_its_threshold(shared_path):
    result = goafem.load(solved_well(shared_path))
    (event,) = shown(result)  # Both goals have this quantity.
    assert (event.goal, event.label) == ("<b>dry, head", "u at (0.75, 0.5) [m]")
    assert np.mean(event.quantity.samples < -0.2) == pytest.approx(result.goal, abs=0.03)
    axes = charts.histogram(event.quantity.samples, event.label, event.event).axes[0]
    assert [-0.2, -0.2] in [list(line.get_xdata()) for line in axes.lines]
    sites = [(site["kind"], site["x"]) for site in result._description.sites]
    assert sites == [("well", [0.3, 0.5]), ("goal", [0.75, 0.5]), ("goal", [0.75, 0.5])]
    assert "&lt;b&gt;dry: The probability that u at" in result._repr_html_()
    assert re.search(r"<td>0\.5\d{2,3} ± 0\.0\d{2,3}</td>", result._repr_html_())


def test_the_terminal_repeats_the_warnings_of_the_report(shared_path, capsys):
    problem = WELL.replace("[1, 2]", "[1, 1.001]").replace("[0.75, 0.5]", "[0.35, 0.55]")
    path = written(shared_path / "p.toml", problem)
    main(["run", str(path), "-o", str(shared_path / "out"), "--max-levels", "1"])
    page = (shared_path / "out" / "report.html").read_text(encoding="utf-8")
    warned, printed = re.findall("Warning: (.*?)</p>", page), capsys.readouterr().out
    assert warned and all((text in printed) == FIRST for text in warned)


def test_sections_pass_through_the_hot_spot_and_the_goals():
    points = [0.6, 0.7, 0.9], [0.4, 0.55, 0.1]
    problem = goafem.Problem(
        goafem.builtin_domain("cube", 4),
        1.0,
        goal={str(k): goafem.PointValue(x) for k, x in enumerate(points)},
        dirichlet={"right": 0},
        points=[{"at": [0.25, 0.25, 1.0], "rate": 1}],
    )
    scene = pictures.scene(goafem.solve(problem, max_levels=1), has_one_mesh=True)
    if FIRST:
        planes = ["z = 1", "y = 0.25", "x = 0.25", "z = 0.9", "z = 0.1"]
        assert list(map(str, scene.planes)) == planes
        areas = [Section.of(scene.common, plane).areas.sum() for plane in scene.planes]
        assert areas == pytest.approx([1] * 5)


def test_a_narrow_peak_leaves_colours_for_the_rest():
    x = np.array([(0, 0), (1, 0), (0, 1), (1, 1), (1e-3, 0), (0, 1e-3)])
    cells = np.array([[0, 4, 5], [4, 1, 5], [5, 1, 2], [1, 3, 2]])
    section = Section.of(Grid(x, cells, np.zeros(4, dtype=int), 1), None)
    bands = maps.graded_bands(np.array([-500, 0.4, 0.6, 1, 0, 0]), section)
    assert bands[0] <= -500 and bands[-1] >= 1 and (np.diff(bands) > 0).all()
    assert ((bands >= 0) & (bands <= 1)).sum() >= 6


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed.")
def test_a_browser_shows_the_page_from_its_one_file(shared_path, tmp_path):
    page = (solved_well(shared_path) / "report.html").read_text(encoding="utf-8")
    (copy := tmp_path / "alone.html").write_text(page + PROBE, encoding="utf-8")
    flags = "--headless --disable-background-networking --window-size=600,900"
    flags += " --no-sandbox" * (os.geteuid() == 0)  # Root cannot start it otherwise.
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}", "--dump-dom"]
    done = subprocess.run([*command, copy.as_uri()], capture_output=True, text=True, timeout=120)
    seen = json.loads(re.search("<title>(.*?)</title>", done.stdout)[1])
    assert len(seen["widths"]) >= 6 and min(seen["widths"]) > 0
    assert seen["overflow"] <= 0 and seen["fetched"] == 0
    assert seen["first"] == "[b]dry: The probability that u at (0.75, 0.5) is below -0.2"


def test_the_picture_of_a_solid_shows_every_well():
    wells = [[200, 300, 0.1], [700, 600, 0.9], [400, 800, 0.35]]
    points, goal = [(at, 1.0) for at in wells], goafem.PointValue([500, 100, 0.5])
    slab = goafem.builtin_domain("cube", 2, size=[1000, 1000, 1])
    problem = goafem.Problem(slab, goal=goal, points=points)
    result = goafem.solve(problem, max_levels=1)
    scene = pictures.scene(result, True)
    if FIRST:
        section = Section.of(scene.common, scene.planes[0])
        sites = result._description.sites
        axes = model_map.model(result._solution.initial, [section], [], sites).axes[0]
        drawn = [line.get_xydata() for line in axes.lines if line.get_marker() == "v"]
        assert drawn[0] == pytest.approx(np.delete(wells, section.plane.axis, axis=1))
        on_it = [site["x"][2] for site, _ in section.holding(sites)]
        assert on_it == pytest.approx([section.plane.level] * len(on_it))
