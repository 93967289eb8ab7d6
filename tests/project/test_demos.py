"""Each demo gives the number that its lesson is about."""

import os
import runpy
from dataclasses import replace

import numpy as np
import pytest

import goafem_dolfinx as goafem
from tests.support.paths import ROOT

pytestmark = pytest.mark.long

DEMOS = ROOT / "demos"


@pytest.fixture
def demo(shared_path, monkeypatch):
    """Runs a demo in an empty folder, and returns its variables."""
    monkeypatch.chdir(shared_path)
    return lambda name: runpy.run_path(str(DEMOS / f"{name}.py"))


@pytest.mark.acceptance
def test_paper_setups(demo):
    limits = [2.4653e-3, -1.8201e-2, 2.6745e-4, 7.6075e-3]
    results = demo("paper_setups")["results"].values()
    assert [result.goal for result in results] == pytest.approx(limits, rel=0.02)


@pytest.mark.acceptance
def test_groundwater(demo):
    found = demo("groundwater")
    result = found["result"]
    assert result.goal == pytest.approx(4.26e-5, rel=2e-2)
    assert found["low"] < found["median"] < found["high"]
    assert os.path.exists("groundwater-result/report.html")
    from_file = goafem.solve(goafem.read_problem(DEMOS / "groundwater.toml"), max_levels=2)
    assert from_file.goal == pytest.approx(result.history[1].goal, rel=1e-8)


@pytest.mark.acceptance
def test_thermal_bridge(demo):
    """The values are extrapolated from plain cubic DOLFINx solves on four uniform refinements.

    Those give the least nodal temperature of the surface and the loss, at Chebyshev points of the
    conductivities. Both are linear in the outside temperature, so the factor does not depend on it.
    """
    found = demo("thermal_bridge")
    true = {
        "coldest": (14.202, 1e-3),
        "factor": (0.74472, 5e-5),
        "loss": (30.007, 4e-3),
        "dew": (0.0158, 1e-4),
    }
    assert found["result"].converged
    for name, (value, uncertainty) in true.items():
        goal = found["result"].goals[name]
        assert abs(goal.goal - value) <= goal.estimate + uncertainty
    assert found["frost"] < found["DEW_POINT"]
    assert found["rating"].sobol().by_name()["winter"][1] < 1e-4
    assert (found["temperature"].unit, found["loss"].unit) == ("°C", "W/m")


@pytest.mark.acceptance
def test_valley(demo):
    assert demo("valley")["head_std"].goal == pytest.approx(1.728, rel=0.04)


def test_three_dimensions(demo):
    assert demo("three_dimensions")["result"].goal == pytest.approx(0.53, rel=0.02)


def test_custom_goal(demo):
    results = demo("custom_goal")["results"]
    mean = results["mean"]
    assert abs(mean.goal - 2.255276) <= mean.estimate <= 1e-2
    assert mean.goal < results["entropic risk"].goal < results["mean + 3 std"].goal
    assert 0 < results["probability"].goal < 0.5


def test_dolfinx_tutorial(demo):
    """u is 1 + x² + 2 y² + (1 / kappa - 1) w, where -div grad w = -6 and w = 0 on the boundary."""
    variables, odd = demo("dolfinx_tutorial"), np.arange(1, 20, 2)
    series = (-1) ** (odd // 2) / odd**3 / np.cosh(np.pi * odd / 2)
    w = -6 * (1 / 8 - 4 / np.pi**3 * series.sum())
    true = {"mean": 1.75 + (np.log(3) - 1) * w, "std": -w * np.sqrt(4 / 3 - np.log(3) ** 2)}
    assert variables["error"] < 1e-10
    for name, goal in variables["result"].goals.items():
        assert abs(goal.goal - true[name]) <= goal.estimate <= 1e-4


def test_own_loop(demo):
    found = demo("own_loop")
    assert found["exceeds"]
    assert found["result"].goal - found["result"].estimate > 0.22


def test_stored_result(demo):
    found = demo("stored_result")
    assert found["result"].goal == pytest.approx(6.2e-5, rel=0.02)
    assert found["q"].var() == pytest.approx(found["result"].goal, rel=0.02)
    assert np.argmax(found["sobol"].total) == 0


def test_every_demo_has_a_test():
    assert [path.stem for path in DEMOS.glob("*.py") if f"test_{path.stem}" not in globals()] == []


@pytest.mark.acceptance
def test_own_marking(demo):
    found = demo("own_marking")
    paper, maximum = found["results"].values()
    for result in (paper, maximum):  # The limit is that of the paper's first experiment.
        assert result.converged and abs(result.goal - 2.4653e-3) <= result.estimate
    assert 0.5 < maximum.dofs / paper.dofs < 2 and maximum.dofs != paper.dofs
    assert list(found["rates"].values()) == pytest.approx([1, 1], abs=0.15)


@pytest.mark.acceptance
def test_heat_sink():
    """All heat crosses the paste, so its mean jump is the power times R over its area."""
    problem = goafem.read_problem(DEMOS / "heat_sink.toml")
    goals = goafem.solve(problem).goals
    assert goals["design"].converged and goals["design"].goal > goals["typical"].goal + 15
    fixed = {"power": 3, "grease": 2.5, "fan": 100}
    rises = [
        goafem.solve(
            replace(
                problem,
                parameters=fixed | {"gap": gap},
                goal=goafem.Integral("u", "die", average=True),
            ),
            tol=0.05,
        ).goal
        for gap in (50e-6, 100e-6)
    ]
    assert rises[1] - rises[0] == pytest.approx(3 * 50e-6 / 2.5 / 25e-6, rel=0.05)


@pytest.mark.acceptance
def test_calibration(demo):
    """The observations were made from known values, for which the drawdown is 4.24 m."""
    found = demo("calibration")
    low, _, high = found["after"]
    assert found["calibrated"].converged and low < 4.24 < high < low + 0.2 * np.ptp(found["before"])
    after = found["calibrated"].posterior.parameters
    assert after["T4"].low < 200 < after["T4"].high and after["R"].low < 1.3e-4 < after["R"].high
