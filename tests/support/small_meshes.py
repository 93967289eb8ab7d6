"""Tiny meshes of the unit square and cube, structured or not, and geometry on plain arrays."""

import itertools
import math

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from scipy.spatial import Delaunay

WORLD = MPI.COMM_WORLD
KINDS = ("triangles", "delaunay", "isosceles", "tetrahedra", "perturbed", "regular")


def from_arrays(x, cells, comm=WORLD):
    dim = x.shape[1]
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    own = np.s_[: 0 if comm.rank else None]
    return dolfinx.mesh.create_mesh(comm, np.array(cells, dtype=np.int64)[own], element, x[own])


def small_mesh(kind, comm=WORLD):
    """The cells of ``isosceles`` and ``regular`` have several longest edges."""
    rng = np.random.default_rng(1)
    if kind == "triangles":
        return dolfinx.mesh.create_unit_square(comm, 3, 3)
    if kind == "tetrahedra":
        return dolfinx.mesh.create_unit_cube(comm, 2, 2, 2)
    if kind == "delaunay":
        rim = [p for p in itertools.product((0, 0.4, 1), repeat=2) if p != (0.4, 0.4)]
        x = np.vstack([rim, rng.uniform(0.12, 0.88, (7, 2))])
        return from_arrays(x, Delaunay(x).simplices, comm)
    if kind == "isosceles":
        rows = [(0, 0.25, 0.5, 0.75, 1), (0, 0.125, 0.375, 0.625, 0.875, 1)]
        x = np.array([(s, j / 2) for j in range(3) for s in rows[j % 2]])
        return from_arrays(x, Delaunay(x).simplices, comm)
    if kind == "perturbed":
        cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2).geometry
        x = cube.x + rng.uniform(-0.12, 0.12, cube.x.shape) * (cube.x == 0.5)
        return from_arrays(x, cube.dofmaps[0], comm)
    assert kind == "regular"
    # Each octant is a regular tetrahedron and the four corners around it.
    x, cells = np.array(list(np.ndindex(3, 3, 3))), []
    for origin in np.ndindex(2, 2, 2):
        corners = np.flatnonzero(((x >= origin) & (x <= np.add(origin, 1))).all(axis=1))
        odd = x[corners].sum(axis=1) % 2 == 1
        inner = corners[odd]
        cells.append(inner)
        cells += [[c, *inner[np.abs(x[inner] - x[c]).sum(axis=1) == 1]] for c in corners[~odd]]
    return from_arrays(x / 2, cells, comm)


def volumes(corners):
    """Of simplices given as an array of shape (cells, dim + 1, dim)."""
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(corners.shape[2])


def numbered(corners):
    """The distinct vertices of some simplices, and the cells in terms of them."""
    x, cells = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    return x, cells.reshape(corners.shape[:2])


def as_set(points):
    return set(map(tuple, np.round(points, 11).tolist()))


def barycentric(corners, x):
    """The coordinates of each point in the simplex at the same position."""
    spans = np.swapaxes(corners[:, 1:] - corners[:, :1], 1, 2)
    rest = np.linalg.solve(spans, (x - corners[:, 0])[..., None])[..., 0]
    return np.column_stack([1 - rest.sum(axis=1), rest])


def locate(corners, x):
    """A simplex that holds each point, and the point's barycentric coordinates in it."""
    msh = from_arrays(*numbered(corners), MPI.COMM_SELF)
    tree = dolfinx.geometry.bb_tree(msh, x.shape[1], padding=1e-10)
    near = dolfinx.geometry.compute_collisions_points(
        tree, np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
    )
    points = np.repeat(np.arange(len(x)), np.diff(near.offsets))
    cells = msh.topology.original_cell_index[near.array]
    weights = barycentric(corners[cells], x[points])
    inside = np.flatnonzero(weights.min(axis=1) > -1e-10)
    found, first = np.unique(points[inside], return_index=True)
    assert len(found) == len(x)
    return cells[inside[first]], weights[inside[first]]


def gathered(array, comm=WORLD):
    return np.concatenate(comm.allgather(array))


def pieces(function):
    """The corners of all ranks' cells, and the values of a P1 function at them."""
    V = function.function_space
    dim = V.mesh.topology.dim
    dofs = V.dofmap.list[: V.mesh.topology.index_map(dim).size_local]
    corners = V.mesh.geometry.x[V.mesh.geometry.dofmaps[0][: len(dofs)], :dim]
    return gathered(corners, V.mesh.comm), gathered(function.x.array[dofs], V.mesh.comm)
