"""Second-order meshes of bodies that are known exactly."""

from mpi4py import MPI

import numpy as np

from goafem_dolfinx import builtin_domain
from goafem_dolfinx.meshes.distribute import Bulges, MeshArrays, distribute
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.meshes.warp import edge_ends


def mapped(dim, divisions, to_body):
    """The unit square or cube under a map of rows of points, with the names of its sides."""
    box = initial_mesh(builtin_domain(("square", "cube")[dim - 2], divisions))
    ends = box.cells[:, edge_ends(dim)].reshape(-1, 2)
    x = to_body(box.x)
    bulges = Bulges(ends, to_body(box.x[ends].mean(axis=1)) - x[ends].mean(axis=1))
    names = [name for name in box.parts if isinstance(name, str) and name != "boundary"]
    tags = np.argmax([box.parts[name] for name in names], axis=0) + 1
    parts = {name: (k,) for k, name in enumerate(names, start=1)}
    arrays = MeshArrays(x, box.cells, None, box.facet_vertices, tags, {}, parts, bulges=bulges)
    return distribute(MPI.COMM_WORLD, arrays)


def bent(x):
    """A quadratic map, which second-order cells hold exactly."""
    return x + 0.3 * np.roll(x, 1, axis=1) ** 2 - 0.1 * x * np.roll(x, -1, axis=1)


def stirred(dim, divisions=2, size=0.12):
    """The unit square or cube itself, with curved cells inside."""
    return mapped(
        dim, divisions, lambda x: x + size * np.sin(np.pi * x) * np.cos(4 * np.roll(x, 1, 1))
    )
