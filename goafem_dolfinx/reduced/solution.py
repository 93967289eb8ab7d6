"""The reduced solution: a model with the functions of x that it is made of."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.mixtures import Mixture
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.reduced.model import ReducedModel

#: A sampled result lists the polynomials up to this total degree, but no more than so many.
_DEGREE, _INDICES = 4, 48


class ReducedSolution(NamedTuple):
    """u(x, y) is ``functions`` times the model's coefficients at y. The same on every rank.

    Attributes:
        dofmap: The Lagrange nodes of the whole mesh, in a forest on ``COMM_SELF``.
        functions: The model's functions at the nodes, as columns.
        model: The model.
        density: With observations, one near the model's posterior, which samples are drawn from.
    """

    dofmap: DofMap
    functions: np.ndarray
    model: ReducedModel
    density: Mixture | None = None


@cache
def leading_indices(parameters: int) -> Indices:
    """The multi-indices whose coefficients a sampled result lists as its modes."""
    indices, leading = Indices.of([()]), np.arange(min(parameters, _INDICES - 1))
    for degree in range(1, _DEGREE + 1):
        if math.comb(len(leading) + degree, degree) <= _INDICES:
            indices = indices.joined(indices.neighbours(leading))
    return indices
