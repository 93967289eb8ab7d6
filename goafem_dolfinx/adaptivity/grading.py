"""Grading the samples' mesh toward singular vertices, without an estimate for each halving.

Where four zones meet, the error can fall as slowly as h to the power 0.1, and only at some samples.
"""

import numpy as np

from goafem_dolfinx.adaptivity.marking import union
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.indicators import Choices
from goafem_dolfinx.estimators.spatial import spread_over_edges
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.cuts import Cuts
from goafem_dolfinx.meshes.points import Points
from goafem_dolfinx.reduced.equation import MEAN, Equation
from goafem_dolfinx.sampling.cross_points import CrossPoints

#: A vertex of the initial mesh is singular if its cells have been halved so often, and hold this
#: share of the estimate. They are then halved so many more times.
_DEEP, _SINGULAR, _HALVINGS = 2, 0.05, 6
#: Grading adds at most this share of unknowns. A cross point gets up to so many halvings.
_SPARE, _DEEPEST = 0.4, 24


def edge_choices(edges: Points, local: np.ndarray) -> Choices:
    """Those edges of the samples' mesh that have a share in an estimate."""
    return Choices(edges, local > 0, MEAN, Indices.of([]), 1)


def singular(edges: Points, local: np.ndarray) -> np.ndarray:
    """The vertices whose cells still hold much of an estimate by edge, although they are tiny."""
    cuts, corners = edges.cuts, edges.forest.dim + 1
    shares = local[edges.of_cells].sum(axis=1)
    tiny = shares * (cuts.walk.depth >= _DEEP * edges.forest.dim)
    sums = np.bincount(edges.of_cells[:, :corners].ravel(), tiny.repeat(corners), len(edges))
    vertices = edges.vertices[sums > _SINGULAR * shares.sum()]
    return vertices[vertices < len(edges.forest.mesh.x)]


def toward(vertices: np.ndarray, space: Space, halvings: int = _HALVINGS) -> Space:
    """With the cells at some vertices halved several times, as far as that is cheap."""
    most = (1 + _SPARE) * space.dofs[0]
    for _ in range(halvings if len(vertices) else 0):
        edges, corners = Points(space.cuts, 2), space.cuts.forest.dim + 1
        near = np.isin(edges.vertices[edges.of_cells[:, :corners]], vertices).any(axis=1)
        choices = edge_choices(edges, spread_over_edges(edges, 1.0 * near))
        marked = choices.split(np.ones(len(choices.keys), dtype=bool))
        if (enrichment := space.enrichment(*union([marked]))).dofs > most:
            break
        space = space.refined(enrichment)
    return space


def at_cross_points(equation: Equation) -> Cuts:
    """The initial mesh, graded toward the points where zones cross. In 3D those are lines."""
    cuts = Cuts.initial(equation.forest)
    if cuts.forest.dim == 3:
        return cuts
    crossings = CrossPoints(equation.terms(cuts)[0], equation.discretisation.conditions)
    return toward(crossings.vertices, equation.space(cuts), _DEEPEST).cuts
