"""The modes of a term's coefficient over its expected value, at points in the initial cells."""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.fields import sampling
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.galerkin.lower import LowerField
from goafem_dolfinx.galerkin.operator import Term
from goafem_dolfinx.galerkin.weights import VOLUME
from goafem_dolfinx.quadrature.rules import gauss, physical

#: The modes are sampled in every cell, at about so many points; and ranked on so many of those.
#: That takes milliseconds, and only means over large classes of points are kept.
_POINTS, _RANKING = 2**13, 2**10


class TermPoints(NamedTuple):
    """Points at which a term lives. The weights of those in one cell sum to one."""

    term: Term
    x: np.ndarray
    cells: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, term: Term) -> "TermPoints":
        """Gauss points in the term's cells or facets, the same on every rank."""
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

    def strengths(self, modes: np.ndarray, step: int = 1) -> np.ndarray:
        """a_m / E[a] at every ``step``-th point, shape (points, modes)."""
        x, cells, field = self.x[:, ::step], self.cells[::step], self.term.field
        values, expected = field.evaluate(modes, x, cells).T, field.expected(x, cells)[:, None]
        return np.divide(values, expected, out=np.zeros(values.shape), where=expected > 0)


def strongest_modes(samples: list[TermPoints], field: BoundField, others: np.ndarray) -> np.ndarray:
    """The parameters with the largest |a_m| / E[a], but for some others; or one that a lacks."""
    most = CALIBRATION.estimator.strongest_modes
    count = field.named + most if field.terms is None else field.terms
    modes = np.setdiff1d(np.arange(count), others)
    if len(modes) > most:
        sizes = [np.abs(s.strengths(modes, 1 + len(s.cells) // _RANKING)) for s in samples]
        modes = np.sort(modes[np.argsort(-np.vstack(sizes).max(axis=0), kind="stable")[:most]])
    return modes if len(modes) else np.array([count])
