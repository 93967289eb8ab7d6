"""Arrays in the order of a mesh file, as functions on the DOLFINx mesh that was made from it."""

from collections.abc import Mapping
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

#: Follows the name of point data if there are cell data of the same name.
AT_POINTS = " (points)"


class Rows(NamedTuple):
    """The rows in a file's arrays that some cells or vertices come from, and how many it has."""

    numbers: np.ndarray
    length: int


def functions(
    msh: dolfinx.mesh.Mesh, arrays: Mapping[str, np.ndarray], rows: np.ndarray
) -> dict[str, dolfinx.fem.Function]:
    """A DOLFINx function for each array of real numbers, by its name. Collective.

    Args:
        msh: The mesh.
        arrays: The whole arrays, on every rank. Several columns give a vector function.
        rows: For a piecewise constant, the row of each local cell, shape (cells, 1). For a
            continuous piecewise linear function, those of its vertices, shape (cells, dim + 1).
    """
    element = ("DG", 0) if rows.shape[1] == 1 else ("Lagrange", 1)
    spaces, result = {}, {}
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf" or not array.size:
            continue
        table = array.reshape(len(array), -1)
        width = table.shape[1]
        if width not in spaces:
            shape = ((width,),) if width > 1 else ()
            spaces[width] = dolfinx.fem.functionspace(msh, (*element, *shape))
        result[name] = dolfinx.fem.Function(spaces[width], name=name, dtype=np.float64)
        result[name].x.array.reshape(-1, width)[spaces[width].dofmap.list] = table[rows]
    return result
