"""The error bar answers for a parameter that is not active yet, against closed forms in 1D."""

import numpy as np
import pytest

import goafem_dolfinx as goafem

Y, WEIGHTS = np.polynomial.legendre.leggauss(200)
WEIGHTS = np.outer(WEIGHTS, WEIGHTS) / 4
FIRST, SECOND = np.ix_(Y, Y)
BULK = goafem.Integral(lambda u, x: u)


def mean(values):
    return np.sum(WEIGHTS * values)


def ratios(problem, true, levels):
    """Estimate over error, on the levels with one parameter whose estimate is within a fifth."""
    history = goafem.solve(
        problem, degree=2, rtol=1e-9, max_levels=levels, method="galerkin"
    ).history
    assert history[-1].parameters == 2
    kept = [h for h in history if h.parameters == 1 and h.estimate < 0.2 * abs(true)]
    return np.array([h.estimate / abs(h.goal - true) for h in kept])


@pytest.mark.parametrize(("strong", "weak"), [(0.6, 0.02), (0.9, 0.02)])
@pytest.mark.parametrize("name", ["mean", "variance", "square"])
def test_a_weak_mode_acts_most_where_a_strong_one_leaves_least(name, strong, weak):
    """u = x (1 - x) / 2a, so the weak mode adds E[1 / a³] to the mean, and not E[1 / a]³."""
    inverse = 1 / (1 + strong * FIRST + weak * SECOND)
    goal, true = {
        "mean": (BULK, mean(inverse) / 12),
        "variance": (goafem.Variance(BULK), (mean(inverse**2) - mean(inverse) ** 2) / 144),
        "square": (goafem.Integral(lambda u, x: u * u), mean(inverse**2) / 120),
    }[name]
    field, ends = goafem.AffineField(1.0, [strong, weak]), {"left": 0.0, "right": 0.0}
    problem = goafem.Problem(goafem.builtin_domain("square", 4), field, 1.0, goal, dirichlet=ends)
    found = ratios(problem, true, 12)
    assert 1 <= found.min() <= found.max() <= 4


def test_a_load_may_be_a_product_of_an_active_and_an_inactive_parameter(tmp_path):
    """h times the ambient value is, and the second parameter is in the coefficient too."""
    (tmp_path / "wall.toml").write_text(
        """[mesh]
        domain = "square"
        divisions = 4
        [parameters]
        wind = { distribution = "uniform", range = [-1, 1] }
        rain = { distribution = "uniform", range = [-1, 1] }
        [coefficient]
        mean = "1 - 0.6 * wind + 0.05 * rain"
        [boundary]
        dirichlet = { right = 0 }
        robin = { left = { h = "6 + 5 * wind", ambient = "1 - 0.03 * rain" } }
        [goal]
        outflow = "right"
        statistic = "variance"
        """
    )
    q = (1 - 0.03 * SECOND) / (1 / (6 + 5 * FIRST) + 1 / (1 - 0.6 * FIRST + 0.05 * SECOND))
    found = ratios(goafem.read_problem(tmp_path / "wall.toml"), mean(q**2) - mean(q) ** 2, 10)
    assert 1 <= found.min() <= found.max() <= 20
