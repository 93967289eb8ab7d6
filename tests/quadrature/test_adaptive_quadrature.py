"""Integrals of rough data on coarse cells, against closed forms."""

import math

from mpi4py import MPI

import numpy as np
import pytest

from tests.support.internals import cell_means
from tests.support.small_meshes import small_mesh, volumes

MESHES = ["triangles", "delaunay", "perturbed"]


def corners_of(kind):
    msh = small_mesh(kind, MPI.COMM_SELF)
    return msh.geometry.x[msh.geometry.dofmaps[0]][..., : msh.topology.dim]


def integral(f, corners, focus=None):
    return np.array(cell_means(f, corners, focus)) @ volumes(corners)


def distance2(x, centre):
    return ((x[: len(centre)].T - centre) ** 2).sum(axis=1)


@pytest.mark.parametrize("kind", MESHES)
def test_polynomial_is_exact(kind):
    value, error = integral(lambda x: x[0] ** 5 * x[1] ** 3 + x[1], corners_of(kind))
    assert value == pytest.approx(1 / 24 + 1 / 2, rel=1e-13)
    assert error < 1e-6


@pytest.mark.parametrize("kind", MESHES)
def test_flat_jump_is_cut_along_its_plane(kind):
    corners = corners_of(kind)
    dim = corners.shape[2]
    intercepts = np.array([0.83, 0.61, 0.97][:dim])
    value, error = integral(lambda x: (1 / intercepts @ x[:dim] < 1) * x[0], corners)
    exact = intercepts.prod() * intercepts[0] / math.factorial(dim + 1)
    # Pieces too small to matter are left uncut, and count in the error.
    assert abs(value - exact) <= max(error, 1e-6 * exact) <= 1e-4 * exact


def test_jump_along_mesh_lines_is_not_seen():
    corners = corners_of("tetrahedra")
    means, errors = cell_means(lambda x: x[0] <= 0.5, corners)
    assert np.allclose(means, corners[..., 0].mean(axis=1) < 0.5, rtol=0, atol=1e-13)
    assert not errors.any()


@pytest.mark.parametrize("kind", MESHES)
def test_curved_jump_is_close_and_its_error_covers_the_error(kind):
    corners, radius = corners_of(kind), 0.31
    dim = corners.shape[2]
    value, error = integral(lambda x: distance2(x, [0.47, 0.55, 0.4][:dim]) < radius**2, corners)
    exact = math.pi * radius**dim * (1 if dim == 2 else 4 / 3)
    assert abs(value - exact) <= error <= {2: 1e-3, 3: 3e-2}[dim] * exact


@pytest.mark.parametrize(("kind", "k"), [("triangles", 201), ("delaunay", 201), ("perturbed", 31)])
def test_oscillation_is_resolved(kind, k):
    value, _ = integral(lambda x: np.cos(k * x[0]) * np.cos(7 * x[1]), corners_of(kind))
    assert value == pytest.approx(math.sin(k) / k * math.sin(7) / 7, abs=1e-8)


@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize("known", [False, True])
def test_small_bump_is_found(kind, known):
    corners = corners_of(kind)
    dim = corners.shape[2]
    centre, width = np.array([0.47, 0.55, 0.4][:dim]), 1e-5 if known else {2: 0.005, 3: 0.03}[dim]
    focus = (centre, 4 * width) if known else None
    value, _ = integral(lambda x: np.exp(-distance2(x, centre) / width**2), corners, focus)
    assert value == pytest.approx((math.sqrt(math.pi) * width) ** dim, rel=1e-4, abs=0)
