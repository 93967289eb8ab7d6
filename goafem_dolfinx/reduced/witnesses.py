"""Where the Dirichlet data are extreme, which a maximum or a minimum must reach on any mesh."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.fields import sampling
from goafem_dolfinx.galerkin.lower import separated
from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.problem.bound import BoundProblem


class Witnesses(NamedTuple):
    """Points at which the Dirichlet data are extreme, so that u is known there.

    Attributes:
        x: The points, shape (3, n).
        roots: The initial cell of each.
        parts: The summands of the data at them, with the multipliers of their factors.
    """

    x: np.ndarray
    roots: np.ndarray
    parts: list[tuple[tuple[int, ...], np.ndarray]]


def witnesses_of(problem: BoundProblem, extreme: BoundExtreme) -> Iterator[Witnesses]:
    """For each Dirichlet part, where the summands of its data peak within a quantity's place."""
    mesh, window, facets = problem.mesh, extreme.window, extreme.facets
    for mask, data in problem.dirichlet:
        mask = mask if facets is None else mask & facets
        if not mask.any() or all(piece.per_cell is not None for piece in data.pieces):
            continue
        batches = sampling.covering(mesh, np.ones(len(mesh.cells), bool), mask, data.pieces)
        x, roots = (np.concatenate(arrays, axis=-1) for arrays in zip(*batches, strict=True))
        if not (inside := window(x, roots) != 0).any():
            continue
        x, roots = x[:, inside], roots[inside]
        parts = [(m, part(x, roots)) for m, part in separated(data)]
        kept = np.unique([(values.argmin(), values.argmax()) for _, values in parts])
        yield Witnesses(x[:, kept], roots[kept], [(m, values[kept]) for m, values in parts])
