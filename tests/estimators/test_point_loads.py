"""The checked bar of a point value beside wells, against Green's functions."""

from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import goafem_dolfinx as goafem
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.equilibration import points
from tests.support.internals import Multilevel, checked_estimate

WELL = np.array([0.41, 0.53, 0.47])


def beside_a_well(dim, degree, offset, cells):
    """The checked estimate of u at an offset from a unit source, and the true error."""

    def u(x):
        r = np.sqrt(sum((x[k] - WELL[k]) ** 2 for k in range(dim)))
        return -np.log(r) / (2 * np.pi) if dim == 2 else 1 / (4 * np.pi * r)

    at, msh = (WELL + offset)[:dim], goafem.builtin_domain("square" if dim == 2 else "cube", cells)
    wells = [(list(WELL[:dim]), 1.0)]
    problem = goafem.Problem(msh, 1.0, 0.0, goafem.PointValue(list(at)), points=wells, dirichlet=u)
    solution = Multilevel.initial(problem, [()], degree).solve()
    return checked_estimate(solution), abs(solution.value - u(at))


@pytest.mark.parametrize("offset", [0.035, 0.1, 0.21, 0.3])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2)])
def test_the_bar_holds_near_a_well_and_far_from_it(dim, degree, offset):
    estimate, error = beside_a_well(dim, degree, offset, 6 if dim == 2 else 3)
    assert error <= estimate.value


def test_an_untested_bar_keeps_its_margin_until_the_mesh_parts_the_point_from_the_well():
    near, far = (beside_a_well(2, 2, offset, 14)[0] for offset in (0.01, 0.07))
    assert near.margin == CALIBRATION.estimator.untested_margin > 2 * far.margin


def test_patches_narrow_the_bar_on_flat_cells_and_too_many_are_left_out():
    """A few thicknesses from the well, u is that of the plane."""
    thickness = 0.004

    def u(x):
        return -np.log(np.hypot(x[0] - WELL[0], x[1] - WELL[1])) / (2 * np.pi * thickness)

    at = [0.69, 0.72, 0.3 * thickness]
    problem = goafem.Problem(
        mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 1, thickness]], [6, 6, 3]),
        1.0,
        0.0,
        goafem.PointValue(at),
        points=[([*WELL[:2], 0.4 * thickness], 1.0)],
        parts={"rim": lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499},
        dirichlet={"rim": u},
    )
    solution = Multilevel.initial(problem, [()], 2).solve()
    with mock.patch.object(points, "_MOST_NODES", 0):
        on_own_cells = checked_estimate(solution).value
    assert abs(solution.value - u(at)) <= checked_estimate(solution).value <= 0.8 * on_own_cells
