"""How far the block preconditioner can understate an energy error."""

from mpi4py import MPI

import numpy as np

from goafem_dolfinx.galerkin.coefficient import EXPECTED
from goafem_dolfinx.galerkin.space import Space


def least_ratio(space: Space) -> float:
    """A lower bound on the energy of a function over that of its indices, each alone. Collective.

    On a cell, a term's matrix over the indices is ā + Σ a_m G_m, where G_m is a part of the matrix
    of the centred multiplier up to the highest degree in use. So it is at least ā plus the least
    eigenvalues of all a_m G_m, and its diagonal at most ā plus their greatest diagonal entries.
    The modes are taken by their means on the initial cells. Their tables must be up to date.
    """
    forest, least = space.dofmap.forest, 1.0
    roots = np.arange(len(forest.partition.cells))
    for term, couplings in zip(space.discretisation.operator, space.couplings, strict=True):
        low = high = term.coefficient.table(EXPECTED).means(forest.dim, roots)
        for m in np.unique(couplings.parameter[couplings.parameter != EXPECTED]).tolist():
            matrix = term.field.distribution(m).matrix(int(space.indices.degrees[:, m].max()))
            ends = np.linalg.eigvalsh(matrix)[[0, -1]] - matrix[0, 0]
            diagonal = matrix.diagonal() - matrix[0, 0]
            mode = term.coefficient.table(m).means(forest.dim, roots)
            low = low + np.minimum(ends[0] * mode, ends[1] * mode)
            high = high + np.maximum(diagonal.min() * mode, diagonal.max() * mode)
        least = np.min(low[high > 0] / high[high > 0], initial=least)
    return max(0.0, forest.comm.allreduce(float(least), op=MPI.MIN))
