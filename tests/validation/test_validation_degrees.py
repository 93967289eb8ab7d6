"""The checks of runs with quadratic and cubic elements, against a closed form."""

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.validation.forecast import Forecast
from tests.support.stored_runs import integral

pytestmark = pytest.mark.long


def rod(degree, goal, name="square"):
    """u = (1 + y / 2) (x - x^n) with n = degree + 1, which the checks hold and the run does not."""
    n = degree + 1

    def source(x):
        return n * (n - 1) * x[0] ** (n - 2)

    return goafem.Problem(
        goafem.builtin_domain(name, 1),
        1.0,
        source,
        goal,
        source_modes=[lambda x: source(x) / 2],
        dirichlet={"left": 0.0, "right": 0.0},
    )


def draws(samples):
    return 2 * np.random.default_rng(0).random((samples, 1)) - 1


@pytest.mark.parametrize(
    ("name", "degree"),
    [("square", 2), ("square", 3), pytest.param("cube", 2, marks=pytest.mark.acceptance)],
)
def test_both_checks_are_one_degree_higher_than_the_run(name, degree):
    n, squared = degree + 1, goafem.Integral(lambda u, x: u**2)
    exact = 1 / 3 - 2 / (n + 2) + 1 / (2 * n + 1)
    results = list(goafem.iterate(rod(degree, squared, name), degree=degree, max_levels=3))
    found, y = goafem.validate(results[-1], samples=3), draws(3)
    assert found.reference.goal == pytest.approx(exact * 13 / 12, rel=1e-9)
    assert found.reference.errors[0] > 1e-6
    computed = [[integral(r.sample(point), 2) for point in y] for r in results]
    errors = np.abs(exact * (1 + y[:, 0] / 2) ** 2 - computed).mean(axis=1)
    assert found.monte_carlo.errors == pytest.approx(errors, rel=1e-5)
    assert found.reference.notes == found.monte_carlo.notes == ()


@pytest.mark.parametrize("degree", [2, 3])
def test_without_a_goal_the_errors_obey_galerkin_orthogonality(degree):
    n = degree + 1
    energy = (n * n / (2 * n - 1) - 1) * 13 / 12
    result = goafem.solve(rod(degree, None), degree=degree, max_levels=4, tol=1e-12)
    found, y = goafem.validate(result, samples=3), draws(3)
    errors = np.sqrt([energy - level.goal**2 for level in result.history])
    assert found.reference.goal**2 == pytest.approx(energy, rel=1e-9)
    assert found.reference.errors == pytest.approx(errors, rel=1e-3)
    # Level 0 has the mean alone, so a sample adds all of its own term to the mean's error.
    first = errors[0] ** 2 + energy * 12 / 13 * (np.mean(y**2) / 4 - 1 / 12)
    first += (errors[0] ** 2 - energy / 13) * np.mean(y)
    assert found.monte_carlo.errors[0] == pytest.approx(first**0.5, rel=1e-6)


@pytest.mark.parametrize("degree", [2, 3])
def test_the_forecast_follows_the_degree(degree):
    problem = goafem.Problem(goafem.builtin_domain("square", 8), 1.0, 1.0)
    result = goafem.solve(problem, degree=degree, max_levels=1)
    dofs = goafem.validate(result, monte_carlo=False).reference.dofs
    assert dofs == (16 * (degree + 1) - 1) ** 2
    assert dofs <= Forecast.of(result, 0).unknowns(0) <= 1.1 * dofs
