"""The moments of the expected coefficient and of its reciprocal, by one and the same rule.

The bound weighs fluxes with 1/a as it is, and that is what sees a jump inside a cell. With a common
rule, ∫ (σ - a g)² / a is a sum of squares, however its three terms cancel.
"""

import numpy as np

from goafem_dolfinx._support.allocation import grown
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.estimators.equilibration.lanes import inverted
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.quadrature.adaptive import Resolution, adapted_rule
from goafem_dolfinx.quadrature.rules import probing_rule
from goafem_dolfinx.quadrature.screening import screen

_CHUNK = 4096


class Weights:
    """Keeps them for the nodes that have been asked for."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._forest, self._a = discretisation.forest, discretisation.field.expected
        self._degree = 2 * discretisation.element.degree
        self._survey = Resolution.of(self._forest.mesh, precise=True)
        self._rows, self._used = np.empty(0, dtype=np.int32), 0
        self._values = np.empty((0, 2, polynomials.size(self._forest.dim, self._degree)))

    def update(self, nodes: np.ndarray) -> None:
        """Add the nodes that are missing. Collective."""
        forest = self._forest
        if self._a.per_cell is not None:
            return
        unknown = np.full(forest.num_nodes - len(self._rows), -1, dtype=np.int32)
        self._rows = np.concatenate([self._rows, unknown])
        new = np.unique(nodes[self._rows[nodes] < 0])
        used, self._used = self._used, self._used + len(new)
        self._values, self._rows[new] = (
            grown(self._values, used, self._used),
            used + np.arange(len(new)),
        )
        with together(forest.comm):
            for start in range(0, len(new), _CHUNK):
                some = new[start : start + _CHUNK]
                self._values[self._rows[some]] = self._moments(some)

    def _moments(self, nodes: np.ndarray) -> np.ndarray:
        forest, a, degree = self._forest, self._a, self._degree
        points, weights, _ = probing_rule(forest.dim)
        scales = np.zeros(len(forest.mesh.cells))  # A small a matters as much as a large one.
        values, _, hard = screen(
            forest, nodes, lambda _, x, c: a(x, c)[None], [0], 0, scales, self._survey
        )
        values, rest = values[0, -len(weights) :].T, np.flatnonzero(hard[0])
        basis = weights[:, None] * polynomials.monomials(points[-len(weights) :], degree)
        result = np.stack([values @ basis, (1 / values) @ basis], axis=1)
        result[rest], roots = 0.0, forest.trees.root[nodes[rest]]
        for batch in adapted_rule(
            a, forest.corners(nodes[rest]), roots, scales[roots], self._survey, degree=degree
        ):
            basis = batch.weights[..., None] * polynomials.monomials(batch.points, degree)
            both = np.stack([batch.values, 1 / batch.values], axis=1)
            np.add.at(result, rest[batch.owners], both @ basis)
        return result

    def masses(self, nodes: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The means of a φ ψ, and the inverse of those of φ ψ / a, with the nodes last."""
        dim = self._forest.dim
        if self._a.per_cell is not None:
            a = self._a.per_cell[self._forest.trees.root[nodes]]
            mass = polynomials.mass(dim, degree)
            return a * mass[..., None], a * np.linalg.inv(mass)[..., None]
        lowering = polynomials.raising(dim, 2 * degree, self._degree)
        moments = lowering @ self._values[self._rows[nodes]].transpose(1, 2, 0)
        weighted, reciprocal = moments.take(polynomials.products(dim, degree, degree), axis=1)
        return weighted, inverted(reciprocal)
