"""A result's quantity has every parameter that moves it, and knows its own error."""

from mpi4py import MPI

import numpy as np
import pytest

import goafem_dolfinx as goafem
from benchmarks import quantity_error, truths
from goafem_dolfinx.adaptivity.sampled import spot_check
from goafem_dolfinx.cli.main import main
from tests.support.paths import DATA

pytestmark = pytest.mark.long

Y = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
FIRST = MPI.COMM_WORLD.rank == 0


def layers(axis, sizes, **settings):
    """The mean outflow of a flow cell with two layers, along the flow or across it."""
    modes = [lambda x, k=k: sizes[k] * ((x[axis] > 0.5) == k) for k in range(2)]
    field, sides = goafem.AffineField(1.0, modes), {"left": 1.0, "right": 0.0}
    domain, goal = goafem.builtin_domain("square", 4), goafem.Outflow("right")
    return goafem.solve(goafem.Problem(domain, field, 0.0, goal, dirichlet=sides), **settings)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("settings", [{}, {"degree": 2}, {"estimator": "paper", "max_levels": 1}])
def test_parameters_that_a_mean_does_not_need_are_in_the_quantity(settings, caplog):
    result = layers(1, (0.8, 0.4), **settings)
    assert result.indices == ((),)
    assert result.quantity(Y) == pytest.approx(1 + Y @ [0.4, 0.2], abs=1e-9)
    assert result.quantiles(0.25) == pytest.approx(0.8, abs=1e-3)
    first, total = result.sobol()
    assert first == pytest.approx([0.8, 0.2]) and total == pytest.approx(first)
    assert result.quantity_error < 1e-6 and result.sobol().error < 1e-5
    assert "error of q" not in caplog.text


@pytest.mark.parametrize("levels", [1, 3, 6])
def test_error_of_an_outflow_is_bounded_from_both_sides(levels):
    result = layers(0, (0.7, 0.5), max_levels=levels)
    exact = 2 / (1 / (1 + Y * [0.7, 0.5])).sum(axis=1)
    assert 1 <= result.quantity_error / rms(result.quantity(Y) - exact) <= 4


@pytest.mark.parametrize(("levels", "degree"), [(1, 1), (8, 1), (1, 2), (5, 2)])
def test_error_of_an_integral_is_bounded_from_both_sides(levels, degree):
    field, goal = goafem.AffineField(1.0, [0.5, 0.02]), goafem.Integral(lambda u, x: u)
    problem = goafem.Problem(goafem.builtin_domain("square", 4), field, 1.0, goal)
    result = goafem.solve(problem, max_levels=levels, degree=degree, rtol=1e-6)
    exact = 0.0351442537 / (1 + Y @ [0.5, 0.02])  # From the Fourier series.
    assert 1 <= result.quantity_error / rms(result.quantity(Y) - exact) <= 4
    # The true index is 0.02² E[(1 + y / 2)^-4] / (3 Var[1 / (1 + y / 2)]), and 0.0016 if linear.
    assert result.sobol().total[1] == pytest.approx(0.00271, rel=0.5 if levels == 1 else 0.05)


def test_error_of_a_square_has_the_term_of_second_order():
    """u = (1 + y) x (1 - x) / 2, and y is not active."""
    goal, sides = goafem.Integral(lambda u, x: u**2), {"left": 0.0, "right": 0.0}
    domain = goafem.builtin_domain("square", 4)
    problem = goafem.Problem(domain, 1.0, 1.0, goal, dirichlet=sides, source_modes=[1.0])
    result, y = goafem.solve(problem, degree=2, max_levels=1), Y[:, :1]
    assert 1 <= result.quantity_error / rms(result.quantity(y) - (1 + y.T) ** 2 / 120) <= 4


def test_large_error_is_a_warning_wherever_the_quantity_is_read(shared_path, caplog, capsys):
    layers(0, (0.9, 0.9), max_levels=1).write(shared_path / "run")
    result = goafem.load(shared_path / "run")
    for _ in range(2):
        result.quantity([0, 0]), result.quantiles(0.5), result.sobol()
    assert caplog.text.count("large beside") == 3 * FIRST
    capsys.readouterr()
    assert main(["sample", str(shared_path / "run"), "-n", "2"]) == 0
    told = f"is {result.quantity_error:.2g}, which is large beside"
    assert (told in capsys.readouterr().err) == FIRST
    assert told in (shared_path / "run" / "report.html").read_text()


def test_quantity_of_format_1_says_that_its_error_is_unknown(caplog):
    result = goafem.load(DATA / "format-1-fields")
    assert np.isnan(result.quantity_error) and np.isnan(result.sobol().error)
    assert ("not known" in caplog.text) == FIRST


@pytest.mark.parametrize(
    ("seed", "verdicts"),
    [
        (9, ["quiet", "quiet"]),
        (28, ["quiet", "quiet"]),
        (37, ["true warning", "quiet"]),
        pytest.param(15, ["quiet", "quiet"], marks=pytest.mark.acceptance),
    ],
)
def test_a_warning_is_measured_before_it_is_given(seed, verdicts):
    """The Galerkin estimator alone would warn in most of these runs, and in one by 500 times."""
    runs = list(quantity_error.outcomes(truths.load()[seed].case, "auto"))
    assert [run.verdict for run in runs] == verdicts
    assert all(0.9 <= run.estimate / run.error <= 4 for run in runs)


def test_an_exact_goal_does_not_inflate_the_error_of_another(caplog):
    """All that the well takes comes through the rim, so that outflow's error is rounding."""
    problem = goafem.Problem(
        goafem.builtin_domain("square", [25, 1], size=[500, 20]),
        parameters={"K": goafem.Parameter("lognormal", median=10, log_std=0.5)},
        coefficient="K",
        source="where(x < 0.2, -500 / (pi * 0.2^2 * 20), 0)",
        dirichlet={"right": 0},
        axisymmetric=True,
        goal={"head": goafem.PointValue([30, 10]), "flow": goafem.Outflow("right")},
    )
    result = goafem.solve(problem, degree=2, rtol=5e-3)
    thiem = -500 / (2 * np.pi * 10 * 20) * np.log(500 / 30)
    assert abs(result.quantity({"K": 10}) - thiem) <= result.quantity_error <= 5e-3
    assert "large beside" not in caplog.text


def test_a_spot_check_that_fails_leaves_the_result_and_its_warning(monkeypatch, caplog):
    def failing(*_):
        raise goafem.SolverError("The linear solver failed.")

    monkeypatch.setattr(spot_check, "checked_estimates", failing)
    result = layers(0, (0.9, 0.9), max_levels=1)
    assert result.quantiles(0.5) == pytest.approx(1, abs=0.01)
    assert ("large beside" in caplog.text) == FIRST
