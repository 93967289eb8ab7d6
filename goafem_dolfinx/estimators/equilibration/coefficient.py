"""The moments of the expected coefficient a and of 1 / a, by one and the same quadrature rule.

The bound weighs fluxes with 1/a as it is, and that is what sees a jump inside a cell. With a common
rule, ∫ (σ - a g)² / a is a sum of squares, however its three terms cancel.
"""

import numpy as np

from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.estimators.equilibration.lanes import inverted
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.node_cache import NodeCache, NodeRows
from goafem_dolfinx.quadrature.adaptive import Resolution
from goafem_dolfinx.quadrature.nodes import NodeQuadrature
from goafem_dolfinx.quadrature.rules import probing_rule

_BATCH = 4096  # Nodes at once. Their values at a rule's points take some megabytes.


class WeightedMasses:
    """The mass matrices with the weights a and 1 / a, on the nodes that have been asked for."""

    def __init__(self, discretisation: Discretisation) -> None:
        forest, self._a = discretisation.forest, discretisation.field.expected
        self._forest, self._degree = forest, 2 * discretisation.element.degree
        scales = np.zeros(len(forest.mesh.cells))  # A small a matters as much as a large one.
        self._quadrature = NodeQuadrature(forest, scales, Resolution.of(forest.mesh, precise=True))
        self._cache = NodeCache(forest, (2, polynomials.size(forest.dim, self._degree)))

    def update(self, nodes: np.ndarray) -> None:
        """Compute the moments on those of some nodes that lack them. Collective."""
        if self._a.per_cell is None:
            with together(self._forest.comm):
                self._cache.update(self._moments, _BATCH, nodes)

    def _moments(self, nodes: np.ndarray) -> NodeRows:
        (points, weights, _), degree = probing_rule(self._forest.dim), self._degree
        values, is_rough = self._quadrature.probe(self._a, nodes)
        values, rough = values[-len(weights) :].T, np.flatnonzero(is_rough)
        basis = weights[:, None] * polynomials.monomials(points[-len(weights) :], degree)
        result = np.stack([values @ basis, (1 / values) @ basis], axis=1)
        result[rough] = 0.0
        for batch in self._quadrature.adapted(self._a, nodes[rough], degree):
            basis = batch.weights[..., None] * polynomials.monomials(batch.points, degree)
            both = np.stack([batch.values, 1 / batch.values], axis=1)
            np.add.at(result, rough[batch.owners], both @ basis)
        return nodes, result

    def masses(self, nodes: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The means of a φ ψ, and the inverse of those of φ ψ / a, for monomials φ and ψ.

        The last axis runs over the nodes, which :meth:`update` must have had.
        """
        dim = self._forest.dim
        if self._a.per_cell is not None:
            a = self._a.per_cell[self._forest.trees.root[nodes]]
            mass = polynomials.mass(dim, degree)
            return a * mass[..., None], a * np.linalg.inv(mass)[..., None]
        lowering = polynomials.raising(dim, 2 * degree, self._degree)
        moments = lowering @ self._cache.take(nodes).transpose(1, 2, 0)
        weighted, reciprocal = moments.take(polynomials.products(dim, degree, degree), axis=1)
        return weighted, inverted(reciprocal)
