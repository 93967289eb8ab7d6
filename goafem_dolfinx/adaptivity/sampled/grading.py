"""Grading the samples' mesh toward singular vertices, without an estimate for each halving.

Where four zones meet, the error can fall as slowly as h to the power 0.1, and only at some samples.
"""

import numpy as np

from goafem_dolfinx.adaptivity.marking import union
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.indicators import Choices
from goafem_dolfinx.estimators.spatial import spread_over_edges
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.reduced.equation import MEAN, Equation
from goafem_dolfinx.sampling.cross_points import CrossPoints

#: The most halvings at a cross point of the first mesh. A few more reach the least size of a cell.
_DEEPEST = 24


def edge_choices(edges: DofMap, local: np.ndarray) -> Choices:
    """The edges of the samples' mesh whose local indicators are not zero."""
    return Choices(edges, local > 0, MEAN, Indices.of([]), 1)


def singular(edges: DofMap, local: np.ndarray) -> np.ndarray:
    """The initial vertices whose cells, though halved twice, hold much of an estimate by edge."""
    leaf_meshes, corners = edges.leaf_meshes, edges.forest.dim + 1
    by_cell = local[edges.of_cells].sum(axis=1)
    tiny = by_cell * (leaf_meshes.walk.depth >= 2 * edges.forest.dim)
    sums = np.bincount(edges.of_cells[:, :corners].ravel(), tiny.repeat(corners), len(edges))
    vertices = edges.vertices[sums > CALIBRATION.sampling.singular_share * by_cell.sum()]
    return vertices[vertices < len(edges.forest.mesh.x)]


def toward(vertices: np.ndarray, space: Space, halvings: int) -> Space:
    """With the cells at some vertices halved several times, as far as that is cheap."""
    most = CALIBRATION.sampling.grading_growth * space.dofs[0]
    for _ in range(halvings if len(vertices) else 0):
        edges, corners = DofMap(space.leaf_meshes, 2), space.leaf_meshes.forest.dim + 1
        near = np.isin(edges.vertices[edges.of_cells[:, :corners]], vertices).any(axis=1)
        choices = edge_choices(edges, spread_over_edges(edges, 1.0 * near))
        marked = choices.split(np.ones(len(choices.keys), dtype=bool))
        if (enrichment := space.enrichment(*union([marked]))).dofs > most:
            break
        space = space.refined(enrichment)
    return space


def at_cross_points(equation: Equation) -> LeafMeshes:
    """The initial mesh, graded toward the points where zones cross. In 3D those are lines."""
    leaf_meshes = LeafMeshes.initial(equation.forest)
    if leaf_meshes.forest.dim == 3:
        return leaf_meshes
    crossings = CrossPoints(equation, equation.terms(leaf_meshes)[0])
    return toward(crossings.vertices, equation.space(leaf_meshes), _DEEPEST).leaf_meshes
