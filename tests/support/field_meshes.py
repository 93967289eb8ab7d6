"""Meshes and points for the tests of data and random fields."""

from functools import cache

from mpi4py import MPI

import dolfinx
import numpy as np

from goafem_dolfinx.meshes.domain import Domain
from goafem_dolfinx.meshes.gather import initial_mesh

WORLD = MPI.COMM_WORLD


def box(sides, counts, low=0.0, alone=False):
    """A rectangle or a box, on all ranks or on each alone."""
    create = dolfinx.mesh.create_rectangle if len(sides) == 2 else dolfinx.mesh.create_box
    corners = [low + np.zeros(len(sides)), low + np.array(sides, dtype=float)]
    return initial_mesh(create(MPI.COMM_SELF if alone else WORLD, corners, list(counts)))


@cache
def layers(dim=2):
    """The unit square or cube in four layers along x, with overlapping names."""
    msh = box((1,) * dim, (4,) * dim).origin.mesh
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    values = (4 * dolfinx.mesh.compute_midpoints(msh, dim, cells)[:, 0]).astype(np.int32) + 1
    names = {"clay": (1, 2), "sand": (3, 4), "lens": 4, "middle": (2, 3)}
    return initial_mesh(Domain(msh, dolfinx.mesh.meshtags(msh, dim, cells, values), None, names))


def scatter(mesh, n=200, seed=0):
    """Random points, shape (3, n), and the cells that hold them."""
    random = np.random.default_rng(seed)
    cells = random.integers(len(mesh.cells), size=n)
    weights = random.dirichlet(np.ones(mesh.dim + 1), n)
    x = np.zeros((3, n))
    x[: mesh.dim] = np.einsum("pk,pkd->dp", weights, mesh.x[mesh.cells[cells]])
    return x, cells
