"""The modes of a term's coefficient over its expected value, at points in the initial cells."""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx.fields import sampling
from goafem_dolfinx.galerkin.lower import LowerField
from goafem_dolfinx.galerkin.operator import Term
from goafem_dolfinx.galerkin.weights import VOLUME
from goafem_dolfinx.quadrature.rules import gauss, physical

_POINTS = 2**13  # The modes are sampled at about so many points, and in every cell.


class TermPoints(NamedTuple):
    """Points at which a term lives. The weights of those in one cell sum to one."""

    term: Term
    x: np.ndarray
    cells: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, term: Term) -> "TermPoints":
        """The same on every rank."""
        mesh, field = term.coefficient.forest.mesh, term.field
        cells = np.arange(len(mesh.cells))
        cells = cells[field.cells] if isinstance(field, LowerField) else cells
        dim = mesh.dim - (term.face != VOLUME)
        rules = [gauss(dim, degree) for degree in (20, 10, 5, 2, 1)]
        points, weights = next((r for r in rules if len(r[1]) * len(cells) <= _POINTS), rules[-1])
        if term.face == VOLUME:
            x = sampling.inside(mesh, cells, points)
        else:
            x = physical(points @ mesh.x[np.delete(mesh.cells[cells], term.face, axis=1)])
        return cls(term, x, cells.repeat(len(weights)), np.tile(weights, len(cells)))

    def thinned(self, count: int) -> "TermPoints":
        """About so many of the points."""
        some = np.s_[:: 1 + len(self.cells) // count]
        return TermPoints(self.term, self.x[:, some], self.cells[some], self.weights[some])

    def strengths(self, modes: np.ndarray) -> np.ndarray:
        """a_m / E[a], shape (points, modes). For a parameter in an exponent, that is its g_m."""
        field, result = self.term.field, np.zeros((len(self.cells), len(modes)))
        if len(modes):
            expected = field.expected(self.x, self.cells)[:, None]
            values = field.evaluate(modes, self.x, self.cells).T
            np.divide(values, expected, out=result, where=expected > 0)
        return result

    def means(self, values: np.ndarray) -> np.ndarray:
        """Those of rows of values at the points, on each initial cell."""
        result = np.zeros((len(self.term.coefficient.forest.mesh.cells), *values.shape[1:]))
        np.add.at(result, self.cells, (self.weights * values.T).T)
        return result
