"""Quantities that are linear in u: point values and outflows. They are called as all others are."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.goals.integrand_binding import outward_normal
from goafem_dolfinx.quadrature.rules import PointFunction
from goafem_dolfinx.validation.coefficient import CoefficientTerms, conductance
from goafem_dolfinx.validation.forms import Forms
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.separated import Separated, pieces
from goafem_dolfinx.validation.triangulation import Patch, Subcells, data_degree


@dataclass(eq=False)
class LinearQuantity:
    """q = c + l · u, where c and l are polynomials in the multipliers."""

    loads: Separated  #: This rank's share of l.
    constants: Separated  #: c.
    space: Lagrange
    coefficient: CoefficientTerms

    def __call__(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        multipliers = self.coefficient.multipliers(y)
        return self.tested(u).at(multipliers) + self.constants.at(multipliers)

    def tested(self, u: np.ndarray) -> Separated:
        """l · u for each column."""
        return self.loads.map(lambda load: total(self.space.comm, load @ u))


class OutflowQuantity(LinearQuantity):
    """The integral of -a K grad u · n over a Dirichlet part, from the residual of the equation.

    With w the sum of the basis functions on the part, it is F(w) - B(u, w), less what that counts
    of the given flux, and of the outflow through the neighbouring Dirichlet facets. A part inside
    the domain counts on both sides. ``loads`` has all but the diffusion.
    """

    def __init__(self, part: np.ndarray, forms: Forms) -> None:
        space, problem, mesh = forms.space, forms.problem, forms.space.mesh
        self._w = 1.0 * (space.summed(np.bincount(space.on_facets(part)[0], None, space.size)) > 0)
        loads = forms.masses.map(lambda mass: -(mass @ self._w))
        super().__init__(loads, forms.loads.map(self._w.dot), space, forms.coefficient)
        dirichlet = np.any([mask for mask, _ in problem.dirichlet], axis=0)
        near = self._w[space.dofs].any(axis=1)
        self._dofs = np.unique(space.dofs[near])
        self._rows = np.zeros((len(self._dofs), len(self.coefficient)))
        self._points: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        normal, typical = outward_normal(mesh.initial, dirichlet), self.coefficient.typical
        degree = data_degree(space.degree)

        def boundary(mask: np.ndarray, f: PointFunction | None) -> Iterator[Patch]:
            cells, facets = mesh.facets(mask)
            return Subcells(mesh, f, cells[near[cells]], facets[near[cells]]).patches(degree)

        with together(space.comm):
            for patch in Subcells(mesh, typical, np.flatnonzero(near)).patches(degree, 64):
                self._add(patch, -np.array([self._weight(patch, k + 1) for k in range(mesh.dim)]))
            for patch in boundary(dirichlet & ~part, typical):
                self._add(patch, self._weight(patch, 0) * normal(patch.x, patch.roots))
            for axis, component in enumerate(problem.flux):
                for monomial, f in pieces(component):
                    self.constants.add(monomial, 0.0)  # Every rank needs the same monomials.
                    for patch in boundary(dirichlet, f):
                        inflow = normal(patch.x, patch.roots)[axis] * f(patch.x, patch.roots)
                        self.constants.add(monomial, -self._weight(patch, 0) @ inflow)
        self.constants = self.constants.map(space.comm.allreduce)

    def __call__(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        factors, local = self.coefficient.factors(y), np.zeros(u.shape[1])
        for cells, tests, terms in self._points:
            gradients = (tests @ u[self.space.dofs[cells]]).reshape(-1, u.shape[1])
            local += np.sum(gradients * self.coefficient.combined(terms, factors), axis=0)
        diffusion = np.sum(self.terms(u) * factors, axis=0) + total(self.space.comm, local)
        return super().__call__(u, y) + diffusion

    def terms(self, u: np.ndarray) -> np.ndarray:
        """For each term of an affine a and each column of u, the diffusion's part."""
        return total(self.space.comm, self._rows.T @ u[self._dofs])

    def _weight(self, patch: Patch, component: int) -> np.ndarray:
        """The quadrature weights times w, or times one of its derivatives."""
        w = self.space.basis(patch, component) @ self._w[self.space.dofs[patch.cells], None]
        return (patch.weights * w[..., 0]).ravel()

    def _add(self, patch: Patch, weights: np.ndarray) -> None:
        """Add the sum over the points of a vector of weights, dotted with a K grad u."""
        shape, problem = (*patch.weights.shape, -1), self.coefficient.problem
        if problem.anisotropy is not None or problem.mesh.warp:
            weights = np.einsum("pjk,jp->kp", conductance(problem, patch.x, patch.roots), weights)
        tests = np.sum(
            [w.reshape(shape) * self.space.basis(patch, k + 1) for k, w in enumerate(weights)], 0
        )
        terms = self.coefficient.terms(patch)
        if self.coefficient.affine:
            rows = np.searchsorted(self._dofs, self.space.dofs[patch.cells])
            np.add.at(self._rows, rows, tests.mT @ terms.T.reshape(shape))
        else:
            self._points.append((patch.cells, tests, terms))
