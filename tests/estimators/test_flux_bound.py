"""Equilibrated fluxes bound the error on any mesh, however coarse or stretched."""

import math
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import goafem_dolfinx as goafem
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.equilibration import solver
from tests.support.internals import Multilevel, checked_estimate
from tests.support.small_meshes import from_arrays, small_mesh

INTEGRAL = goafem.Integral(lambda u, x: u)


def stretched(kind, length):
    """A small mesh of a box that is so long along the first axis."""
    geometry = small_mesh(kind, MPI.COMM_SELF).geometry
    x = geometry.x[:, : geometry.dim].copy()
    x[:, 0] *= length
    return from_arrays(x, geometry.dofmaps[0])


def torsion(sides):
    """The integral of u, and its squared energy, for -Δu = 1 in a box with u = 0 around it."""
    odd = [np.arange(1, int(600 / len(sides) * side), 2.0) for side in sides]
    k = np.meshgrid(*odd, indexing="ij", sparse=True)
    eigenvalues = sum((np.pi * n / side) ** 2 for n, side in zip(k, sides, strict=True))
    return np.prod(sides) * np.sum(math.prod(8 / (np.pi * n) ** 2 for n in k) / eigenvalues)


@pytest.mark.parametrize("length", [1, 30])
@pytest.mark.parametrize(("kind", "degree"), [("delaunay", 1), ("delaunay", 3), ("perturbed", 2)])
def test_the_energy_error_is_bounded_and_not_by_far(kind, degree, length):
    """By Galerkin orthogonality, the squared error is what the integral of u still lacks."""
    msh = stretched(kind, length)
    space = Multilevel.initial(goafem.Problem(msh, 1.0, 1.0, INTEGRAL), [()], degree)
    solution = space.at_random(4 - msh.topology.dim, 0.1).solve()
    error = torsion([length, 1, 1][: msh.topology.dim]) - solution.value
    estimate = checked_estimate(solution)
    assert error <= estimate.mu**2 <= 2 * error
    assert error <= estimate.value <= 2.5 * error


@pytest.mark.parametrize("degree", [1, 2])
def test_a_thin_ring_inside_cells_is_seen(degree):
    """The ring's resistance decides the flow, though no mesh line follows it."""

    def radius(x):
        return np.hypot(x[0] + 0.5, x[1] + 0.5)

    def u(x):  # The radial solution with a flux of one in each radian.
        return np.log(radius(x)) + 99 * np.log(np.clip(radius(x), 1.3, 1.35))

    problem = goafem.Problem(
        goafem.builtin_domain("square", 4),
        lambda x: np.where(np.abs(radius(x) - 1.325) < 0.025, 0.01, 1.0),
        goal=goafem.Outflow("bottom"),
        dirichlet=u,
    )
    result = goafem.solve(problem, degree=degree, rtol=0.2)
    error = abs(result.goal - (np.pi / 4 - np.arctan(1 / 3)))
    assert result.converged and error <= result.estimate


@pytest.mark.parametrize("degree", [1, 2])
def test_an_outflow_beside_other_dirichlet_parts_has_its_whole_error_estimated(degree):
    """u = log r around a point outside. Most of the error is in the flux near the part's ends."""
    problem = goafem.Problem(
        goafem.builtin_domain("square", 4),
        1.0,
        goal=goafem.Outflow("bottom"),
        dirichlet=lambda x: np.log(np.hypot(x[0] + 0.5, x[1] + 0.5)),
    )
    solution = Multilevel.initial(problem, [()], degree).solve()
    error = abs(solution.value - (np.pi / 4 - np.arctan(1 / 3)))
    assert error <= checked_estimate(solution).value <= 4 * error


def test_a_narrow_patch_of_dirichlet_data_is_seen_and_the_run_ends():
    """With no flux above and below, the mean of u is half the mean of the data on the left."""
    sides = {"left": lambda x: np.where(np.abs(x[1] - 0.413) < 5e-4, 1000.0, 0.0), "right": 0.0}
    problem = goafem.Problem(
        goafem.builtin_domain("square", 4), 1.0, goal=INTEGRAL, dirichlet=sides
    )
    result = goafem.solve(problem, degree=2, rtol=1e-2, max_dofs=20_000)
    assert result.converged and abs(result.goal - 0.5) <= result.estimate


def test_dirichlet_values_that_clash_at_a_corner_do_not_stall_the_run():
    """The energy is infinite. By symmetry, each of the four sides gives a quarter of the mean."""
    sides = {"left": 1.0, "right": 0.0, "top": 0.0, "bottom": 0.0}
    problem = goafem.Problem(
        goafem.builtin_domain("square", 4), 1.0, goal=INTEGRAL, dirichlet=sides
    )
    result = goafem.solve(problem, degree=2, rtol=1e-4, max_dofs=10_000)
    assert result.converged and abs(result.goal - 0.25) <= result.estimate


@pytest.mark.parametrize(("degree", "rtol"), [(1, 5e-2), (2, 3e-3)])
def test_the_bar_of_a_point_value_falls_though_the_dual_energy_grows(degree, rtol):
    """u is a product of sines over k, and k couples the errors of all indices."""
    problem = goafem.Problem(
        goafem.builtin_domain("cube", 2),
        "k",
        lambda x: 3 * np.pi**2 * np.sin(np.pi * x).prod(axis=0),
        goafem.PointValue([0.5, 0.5, 0.5]),
        parameters={"k": goafem.Parameter("uniform", range=(0.4, 1.6))},
    )
    result = goafem.solve(problem, degree=degree, rtol=rtol, max_dofs=15_000, theta=0.5)
    error = abs(result.goal - np.log(4) / 1.2)
    assert result.converged and error <= result.estimate <= 5 * error


def test_the_iteration_gives_the_bound_of_a_factorisation():
    space = Multilevel.initial(goafem.Problem(stretched("perturbed", 2), 1.0, 1.0), [()], 2)
    solution, bounds = space.at_random(1, 0.2).solve(), []
    for most in (0, math.inf):
        with mock.patch.object(solver, "_DIRECT", most):
            bounds.append(checked_estimate(solution).value)
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-4)


@pytest.mark.parametrize(
    ("sides", "a"),
    [
        ([1, 1, 0.002], 1.0),
        ([100, 1, 1], 1.0),
        ([1, 1, 1], "where(sin(3 * pi * x) * sin(3 * pi * y) * sin(3 * pi * z) > 0, 1e4, 1)"),
    ],
)
def test_few_steps_reach_the_bound_on_flat_cells_on_needles_and_at_a_high_contrast(sides, a):
    msh = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], sides], [6, 6, 6])
    problem = goafem.Problem(msh, a, 1.0, parts={"end": "x == 0"}, dirichlet={"end": 0.0})
    solution = Multilevel.initial(problem, [()], 1).solve()
    with mock.patch.object(solver, "_DIRECT", math.inf):
        expected = checked_estimate(solution).value
    no_factorisation = mock.patch.object(solver.MultiplierSystem, "_direct", return_value={})
    with mock.patch.multiple(solver, _DIRECT=0, _PATIENCE=25), no_factorisation:
        assert checked_estimate(solution).value == pytest.approx(expected, rel=1e-3)


def test_a_flux_solve_that_stalls_is_told():
    problem = goafem.Problem(stretched("perturbed", 2), 1.0, 1.0, INTEGRAL)
    with mock.patch.multiple(solver, _DIRECT=0, _FACTORISABLE=0, _MOST_ITERATIONS=1):
        result = goafem.solve(problem, degree=2, rtol=0.1)
    assert not result.converged and "cannot be vouched for" in result.reason


def test_fluxes_end_a_smooth_run_a_level_before_the_bubbles_would():
    problem = goafem.read_problem("setup3")
    settings = {"estimator": "calibrated", "max_dofs": 9000, "theta": 0.5}
    cheap = goafem.solve(problem, tol=1e-12, **settings).history
    with mock.patch.dict(vars(CALIBRATION.loop), check_dofs=500):
        result = goafem.solve(problem, tol=0.85 * cheap[-1].estimate, **settings)
    assert result.converged and result.dofs == cheap[-1].dofs
    got, expected = ([level.estimate for level in h[:-1]] for h in (result.history, cheap))
    assert got == pytest.approx(expected, rel=1e-9, abs=0)
