"""The error bar covers the error of computed Karhunen-Loève eigenfunctions."""

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss
from scipy import linalg, optimize

import goafem_dolfinx as goafem

STD, TOTAL = 0.2, goafem.Integral(lambda u, x, a: a)
ENDS = {"left": 1, "right": 0}


def interval_modes(length, terms):
    """Gauss weights on (0, 1), and sqrt(lambda) phi there for exp(-|s - t| / length)."""

    def phase(w, k):
        return w + 2 * np.arctan(w * length) - k * np.pi

    w = np.array([[optimize.brentq(phase, 0, 1e3, args=(k + 1,))] for k in range(terms)])
    nodes, weights = leggauss(100)
    values, angles = 2 * length / (1 + (w * length) ** 2), np.arctan2(1, w * length)
    return weights / 2, np.cos(w * (nodes + 1) / 2 - angles) * np.sqrt(2 * values / (1 + values))


def layered(length, terms=3, dim=2, **settings):
    """The variance of the integral of a field that varies along x, and its true value."""
    field = goafem.KarhunenLoeveField(1, "exponential", STD, [length] + [1e9] * (dim - 1), terms)
    domain = goafem.builtin_domain(("square", "cube")[dim - 2], 4 if dim == 2 else 2)
    problem = goafem.Problem(domain, field, goal=goafem.Variance(TOTAL), dirichlet=ENDS)
    weights, modes = interval_modes(length, terms)
    return goafem.solve(problem, degree=2, **settings), STD**2 * np.square(modes @ weights).sum()


def assert_holds(result, truth, rtol):
    assert result.converged, result.reason
    assert abs(result.goal - truth) <= result.estimate <= rtol * abs(result.goal)
    assert sum(result.parts.values()) == pytest.approx(result.estimate)


@pytest.mark.parametrize(
    ("length", "rtol"),
    [(0.01, 1e-3), (0.01, 1e-7), pytest.param(0.002, 1e-4, marks=pytest.mark.acceptance)],
)
def test_a_short_length_against_the_closed_form(length, rtol):
    assert_holds(*layered(length, rtol=rtol), rtol)


@pytest.mark.acceptance
def test_a_lognormal_field_is_sampled_with_finer_modes():
    field = goafem.LognormalField(
        covariance="exponential", log_std=2.0, length=[0.002, 1e9], terms=1
    )
    goal = goafem.StandardDeviation(goafem.Outflow("right"))
    problem = goafem.Problem(goafem.builtin_domain("square", 4), field, goal=goal, dirichlet=ENDS)
    (weights, modes), (y, odds) = interval_modes(0.002, 1), np.polynomial.hermite_e.hermegauss(30)
    flows = 1 / (np.exp(-2.0 * np.outer(y, modes[0])) @ weights)
    truth = np.sqrt(np.cov(flows, aweights=odds, ddof=0))
    assert_holds(goafem.solve(problem, degree=2, rtol=1e-3), truth, 1e-3)


@pytest.mark.acceptance
def test_three_dimensions():
    assert_holds(*layered(0.02, dim=3, rtol=1e-5), 1e-5)


@pytest.mark.acceptance
def test_a_length_that_no_grid_resolves_ends_with_a_bar_that_holds():
    result, truth = layered(1e-5, terms=1, rtol=1e-8)
    assert not result.converged and "eigenfunctions leave" in result.reason
    assert abs(result.goal - truth) <= result.estimate < 0.05 * truth


@pytest.mark.acceptance
def test_a_gaussian_covariance_on_an_lshape_against_nystroms_method():
    nodes, weights = leggauss(26)
    square = np.reshape(np.meshgrid(*[(nodes + 1) / 2] * 2), (2, -1)).T
    x = np.vstack([square + corner for corner in ((0, 0), (-1, 0), (0, -1))])
    roots = np.tile(np.sqrt(np.outer(weights, weights).ravel()) / 2, 3)
    kernel = np.exp(-np.square(x[:, None] - x).sum(axis=2) / (2 * 0.08**2))
    last = len(x) - 1
    values, vectors = linalg.eigh(roots * kernel * roots[:, None], subset_by_index=(last - 2, last))
    field = goafem.KarhunenLoeveField(1, "gaussian", STD, 0.08, 3)
    problem = goafem.Problem(goafem.builtin_domain("lshape", 4), field, goal=goafem.Variance(TOTAL))
    result = goafem.solve(problem, degree=2, rtol=1e-5)
    assert_holds(result, STD**2 * values @ np.square(roots @ vectors), 1e-5)


@pytest.mark.acceptance
def test_a_run_with_finer_modes_resumes(tmp_path):
    folder = goafem.builtin_domain("square", 1).mesh.comm.bcast(tmp_path)
    layered(0.002, rtol=1e-3, output=folder)
    assert_holds(*layered(0.002, rtol=1e-4, output=folder, resume=True), 1e-4)
