"""The mixed problem within each cell: its matrices, and what they make of some loads.

Fields have shape (components, monomials, columns, cells); see ``lanes.py``.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from goafem_dolfinx.estimators.bubbles import AveragedTerm
from goafem_dolfinx.estimators.equilibration.coefficient import WeightedMasses
from goafem_dolfinx.estimators.equilibration.lanes import flat, inverted, products, solved, times
from goafem_dolfinx.estimators.equilibration.lower import LowerOrderTerms
from goafem_dolfinx.estimators.equilibration.reference import HybridElement
from goafem_dolfinx.galerkin.element import VALUE
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes


class CellMatrices:
    """All that no load changes, on some cells.

    Attributes:
        weighted: The means of a φ ψ, for monomials.
        inverse: The inverse of the means of φ ψ / a.
        weak: The moments of each multiplier's weak gradient, as a row.
        fluxes: The flux of each multiplier.
        whole: The form of each multiplier with each.
    """

    def __init__(
        self,
        element: HybridElement,
        leaf_meshes: LeafMeshes,
        chunk: slice,
        weights: WeightedMasses,
        terms: Sequence[AveragedTerm],
    ) -> None:
        self.element, self.volumes = element, leaf_meshes.volumes[chunk]
        self._frames = terms[0].frames[chunk].T.copy()
        self.weighted, self.inverse = weights.masses(leaf_meshes.nodes[chunk], element.degree)
        lower = [term for term in terms if term.derivative == VALUE]
        self.lower = LowerOrderTerms(element, lower, chunk, self.volumes)
        weak = self._in_frames(element.weak_gradient)
        self.weak = np.multiply(flat(weak).swapaxes(0, 1), self.volumes, order="C")
        self.fluxes = flat(times(self.inverse, weak))
        self.whole = times(self.weak, self.fluxes)
        self.lower.add_matrices(self.whole)

    def _in_frames(self, reference: np.ndarray) -> np.ndarray:
        """Vector fields on the cells, from their components on the reference cell."""
        fields = reference.reshape(len(reference), -1).T @ self._frames
        return fields.reshape(len(fields), *reference.shape[1:], -1)

    @cached_property
    def projecting(self) -> np.ndarray:
        """What takes the moments of a flux F to the polynomial nearest to F / E[a]."""
        return inverted(self.weighted) / self.volumes

    @cached_property
    def local(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradients of the next degree's monomials, their form, and its penalty on the mean."""
        dim, degree = self.element.dim, self.element.degree
        gradients = self._in_frames(polynomials.derivatives(dim, degree + 1).transpose(1, 2, 0))
        matrices = times(flat(gradients).swapaxes(0, 1), flat(times(self.weighted, gradients)))
        penalty, means = np.einsum("iic->c", matrices), polynomials.means(dim, degree + 1)
        matrices += np.outer(means, means)[..., None] * penalty + self.lower.mass
        return flat(gradients), matrices, penalty

    def inside(self, loads: np.ndarray) -> np.ndarray:
        """The cells' own multipliers for some loads on them."""
        return solved(self.whole[: (k := self.element.inner), :k], loads)

    def condensed(self, rows: np.ndarray) -> np.ndarray:
        """Loads on the facets' multipliers, with the cells' own eliminated, and the cells first."""
        k = self.element.inner
        return np.moveaxis(rows[k:] - times(self.whole[k:, :k], self.inside(rows[:k])), -1, 0)


class CellFluxes:
    """The mixed problem's data on the cells of some ``CellMatrices``.

    Args:
        m: The matrices, which are not kept.
        gradients: Of the indices' own parts of u + ẽ and z + f̃. They are overwritten.
        flux: As in ``ResidualData``, like the next two.
        balanced: It is overwritten.
        higher: The rest of the loads.

    Attributes:
        loads: The multipliers' right-hand sides.
    """

    def __init__(
        self,
        m: CellMatrices,
        gradients: np.ndarray,
        flux: np.ndarray,
        balanced: np.ndarray,
        higher: np.ndarray,
    ) -> None:
        self._g, self.loads, self._local = gradients, balanced, np.zeros(higher.shape)
        self._mass = polynomials.mass(m.element.dim, m.element.degree)
        if flux.any():
            self._g += times(m.projecting, flux)
        if higher.any():
            self._solve_locally(m, higher / m.volumes)
        self._nearest = times(m.inverse, times(self._mass, self._g))  # To E[a] g, of polynomials.
        self.loads -= times(m.weak, flat(self._nearest))
        m.lower.add_loads(self._local, self.loads)

    def _solve_locally(self, m: CellMatrices, loads: np.ndarray) -> None:
        """Answer loads of mean zero within each cell, one degree up.

        A penalty on the solution's mean makes it unique. What that takes up is a constant source,
        which is zero without a Robin part, and goes to the multipliers.
        """
        (gradients, matrices, penalty), dim, degree = m.local, m.element.dim, m.element.degree
        solutions = solved(matrices, loads)
        self._g -= times(gradients, solutions).reshape(self._g.shape)
        if m.lower.terms:
            self._local = solutions
            means = np.outer(polynomials.means(dim, degree - 1), polynomials.means(dim, degree + 1))
            self.loads[: m.element.inner] += m.volumes * penalty * times(means, solutions)

    def weighed(
        self, m: CellMatrices, outer: np.ndarray, e: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """``known``, ``residual``, ``reaction`` and ``flux`` of an ``Equilibrium``.

        Their last axes run over the copies and the cells.

        Args:
            m: The matrices.
            outer: The facets' multipliers.
            e: The gradients of ẽ and f̃.
            values: Their values, if a term takes those.
        """
        k, g = m.element.inner, self._g
        inner = m.inside(self.loads[:k] - times(m.whole[:k, k:], outer))
        multipliers = np.concatenate([inner, outer])
        tested = times(m.whole, multipliers)

        # r has two orthogonal parts: the multipliers' flux, and what polynomials miss of E[a] g.
        weighted, moments = times(m.weighted, g), times(self._mass, self._nearest)
        missed, whole = products(g, weighted - moments), products(g, weighted)
        real = np.einsum("kk...->k...", missed) > 1e-12 * np.einsum("kk...->k...", whole)
        missed *= real[:, None] & real
        moments += times(self._mass, times(m.fluxes, multipliers).reshape(g.shape))  # Of σ.
        first_order = products(e, moments - weighted)
        known = products(e, times(m.weighted, e)) + first_order + first_order.swapaxes(0, 1)
        known *= m.volumes
        residual = products(multipliers, tested) + m.volumes * missed
        m.lower.weigh(multipliers, self._local, values, known, residual)
        reaction = self.loads[k:, 1::2] - tested[k:, 1::2]
        return known, residual, reaction, m.volumes * moments[:, :, ::2]
