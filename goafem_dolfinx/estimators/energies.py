"""Where the solutions have their energy."""

from collections.abc import Iterator

import numpy as np

from goafem_dolfinx.solvers.primal_dual import Solution


def index_energies(solution: Solution) -> Iterator[np.ndarray]:
    """For each term, the squared norms at the expected coefficient. Collective.

    Their shape is (indices, this rank's initial cells, 2), for u and z.
    """
    leaf_meshes, discretisation = solution.space.leaf_meshes, solution.space.discretisation
    own = discretisation.forest.partition.cells
    labels = leaf_meshes.meshes.astype(np.int64) * len(own) + leaf_meshes.roots - own[:1]
    for term, derivative in zip(discretisation.operator, solution.derivatives, strict=True):
        squares = term.coefficient.means(leaf_meshes) * derivative.squares(term.face).T
        sums = [np.bincount(labels, values, len(leaf_meshes) * len(own)) for values in squares]
        yield np.stack(sums, axis=1).reshape(len(leaf_meshes), len(own), 2).astype(float)
