"""The benchmarks' problem files give the published values, and their tables tell the truth."""

import numpy as np
import pytest
from scipy import special, stats

import goafem_dolfinx as goafem
from benchmarks import lognormal, published
from benchmarks.hard.statement import function
from benchmarks.workloads import FILES, GROUNDWATER

pytestmark = pytest.mark.long


@pytest.mark.parametrize("name", ["nafems_t4", "iso10211_2"])
def test_run_agrees_with_the_published_values(name):
    result = goafem.solve(goafem.read_problem(FILES / f"{name}.toml"))
    assert published.holds(name, result)
    rows = list(published.table(name, published.Timed(result, 1.0)))
    assert sum(row.endswith("| Yes |") for row in rows) == len(published.VALUES[name])


@pytest.mark.parametrize("name", ["iso10211_4", "cookies"])
def test_dearer_file_names_the_published_goals(name):
    assert list(goafem.read_problem(FILES / f"{name}.toml").goal) == list(published.VALUES[name])


def test_affine_aquifer_finds_its_mesh():
    assert "clay" in goafem.read_problem(GROUNDWATER).mesh.materials


def test_a_bar_must_reach_the_printed_value():
    value = published.Published("18.3", 0.05)
    assert value.agrees(18.2, 0.06)
    assert not value.agrees(18.2, 0.04)
    assert published.with_bar(18.25378, 4.47e-3) == "18.2538 ± 0.0045"


def test_flow_cell_has_its_spread_and_its_true_values():
    cell = lognormal.Cell(0.5, 8)
    q = cell.outflow(special.ndtri(stats.qmc.Sobol(8, rng=0).random_base2(14)))
    assert cell.true() == pytest.approx({"Mean": q.mean(), "Std": q.std()}, rel=5e-3)
    x = np.random.default_rng(0).random((2, 5))
    variance = sum(function(mode)(x) ** 2 for mode in cell.modes("x") + cell.modes("y"))
    assert variance == pytest.approx(0.25, rel=1e-4)
