"""The goal's basic quantities, for functions in a Lagrange space.

Each takes functions as the columns of u, shape (dofs, k), with the parameters that they belong to
as the columns of y, and returns k values. Making and calling one are collective on the mesh.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, assert_never

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.goals.binding import BoundPointValue, BoundRobinOutflow
from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.quadrature.rules import PointFunction
from goafem_dolfinx.validation.coefficient import CoefficientTerms
from goafem_dolfinx.validation.extremes import ExtremeQuantity
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.linear import LinearQuantity
from goafem_dolfinx.validation.separated import Separated, pieces, products
from goafem_dolfinx.validation.triangulation import Patch, Subcells, data_degree, size_of


def direct(
    q: Integrand | BoundPointValue | BoundRobinOutflow | BoundExtreme,
    space: Lagrange,
    coefficient: CoefficientTerms,
) -> "IntegralQuantity | LinearQuantity | ExtremeQuantity":
    """The fastest way to evaluate a quantity that needs no residual."""
    if isinstance(q, BoundExtreme):
        return ExtremeQuantity(q, space)
    if isinstance(q, Integrand):
        in_u, in_a = (q.expression.degree(v) for v in (q.state, [q.coefficient]))
        return (QuadraticQuantity if in_u <= 2 and not in_a else IntegralQuantity)(
            q, space, coefficient
        )
    loads, constants = Separated({(): np.zeros(space.size)}), Separated({(): 0.0})
    with together(space.comm):
        if isinstance(q, BoundPointValue):
            loads.add((), space.at(q.at))
        elif isinstance(q, BoundRobinOutflow):
            for part, h, ambient in coefficient.problem.robin:
                for monomial, f in pieces(h):
                    loads.add(monomial, space.load(f, 0, part & q.facets))
                for monomial, f in products(h, ambient):  # The basis functions sum to one.
                    constants.add(monomial, -space.load(f, 0, part & q.facets).sum())
        else:
            assert_never(q)
    return LinearQuantity(loads, constants.map(space.comm.allreduce), space, coefficient)


def finite(values: np.ndarray) -> np.ndarray:
    """Samples of quantities for a reference, which can leave none out."""
    if not np.isfinite(values).all():
        raise InputError(
            "goal.integrand: it is not finite for every u that the reference takes. Shift the "
            "argument of a log, a root or a quotient, or use the Monte Carlo check alone."
        )
    return values


class IntegralQuantity:
    """Any integrand, evaluated at quadrature points. It is NaN for a u outside its domain.

    Attributes:
        random: Whether it depends on the parameters directly, through the coefficient.
    """

    def __init__(
        self, integrand: Integrand, space: Lagrange, coefficient: CoefficientTerms
    ) -> None:
        self.integrand, self.space, self.coefficient = integrand, space, coefficient
        self.random = bool(integrand.expression.degree([integrand.coefficient]))
        self._components = [k for k in integrand.state if integrand.expression.degree([k])]
        mesh, cells, facets, measure = space.mesh, None, None, np.ones(1)
        if integrand.facets is not None:
            cells, facets = mesh.facets(integrand.facets)
        elif integrand.cells is not None:
            cells = np.flatnonzero(integrand.cells[mesh.roots])
        with together(space.comm):
            typical = self._typical()
            focus = integrand.focus
            self._pieces = Subcells(mesh, typical, cells, facets, 1.0, focus, windowed=True)
            self._data_degree = data_degree(space.degree) if typical else 2 * space.degree
            if integrand.average:
                measure[0] = sum(p.weights.sum() for p in self._patches(self._data_degree))
        self._measure = total(space.comm, measure)[0] if integrand.average else 1.0

    def __call__(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        space, integrand, result = self.space, self.integrand, np.zeros(u.shape[1])
        f = integrand.expression
        width = max(u.shape[1], len(self.coefficient) // 4 if self.random else 1)
        with together(space.comm):
            for patch in self._patches(2 * space.degree + 2, width):
                local, shape = u[space.dofs[patch.cells]], (*patch.weights.shape, -1)
                state: list[Any] = [0.0] * (integrand.coefficient + 1)
                for k in self._components:
                    state[k] = space.basis(patch, k) @ local
                if self.random:
                    terms, factors = self.coefficient.terms(patch), self.coefficient.factors(y)
                    state[-1] = self.coefficient.combined(terms, factors).reshape(shape)
                known = f.at(state, integrand.surroundings(patch.x, patch.roots, shape))
                values = np.where(patch.weights[..., None], f.evaluate(known), 0.0)
                result += np.tensordot(patch.weights, values, 2)
        return total(space.comm, result) / self._measure

    def _patches(self, degree: int, width: int = 1) -> Iterator[Patch]:
        for patch in self._pieces.patches(degree, width):
            window = self.integrand.window(patch.x, patch.roots).reshape(patch.weights.shape)
            yield patch._replace(weights=patch.weights * window)

    def _typical(self) -> PointFunction | None:
        """The window, times a factor near one that is as rough in x as the integrand."""
        integrand, a = self.integrand, self.coefficient.typical if self.random else None
        if not integrand.terminals and a is None:
            return integrand.window if integrand.cells is None else None

        def sample(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            state = [*np.sqrt(0.3 + 0.1 * np.array(integrand.state)), a(x, cells) if a else 1.0]
            known = integrand.expression.at(state, integrand.surroundings(x, cells, [-1]))
            return np.nan_to_num(
                integrand.expression.evaluate(known) + 0 * x[0], posinf=0, neginf=0
            )

        size = 2 * size_of(sample, integrand.mesh) or 1.0
        return lambda x, cells: integrand.window(x, cells) * (1 + sample(x, cells) / size)


class QuadraticQuantity(IntegralQuantity):
    """q = c + l · u + u · H u / 2, assembled once.

    Attributes:
        constant: c.
        linear: Whether H is zero.
    """

    def __init__(
        self, integrand: Integrand, space: Lagrange, coefficient: CoefficientTerms
    ) -> None:
        super().__init__(integrand, space, coefficient)
        f, constant = integrand.expression, np.zeros(1)
        self.linear, self._load = f.degree(integrand.state) <= 1, np.zeros(space.size)
        count = space.element.dim
        blocks = np.zeros((0 if self.linear else len(space.dofs), count, count))
        with together(space.comm):
            for patch in self._patches(self._data_degree):
                zero, inside = [0.0] * len(f.variables), patch.weights.ravel() != 0
                known = f.at(zero, integrand.surroundings(patch.x, patch.roots, [-1]))
                constant += patch.weights.ravel() @ np.where(inside, f.evaluate(known), 0.0)
                for j in self._components:
                    space.add_tested(self._load, patch, f.slope(j, known), j)
                for j, k in product(() if self.linear else self._components, repeat=2):
                    if not f.derivative(j).derivative(k).is_zero:
                        weights = patch.weights.ravel() * f.derivative(j).slope(k, known)
                        tests = space.basis(patch, j) * weights.reshape(len(patch.cells), -1, 1)
                        np.add.at(blocks, patch.cells, tests.mT @ space.basis(patch, k))
        cells = np.flatnonzero(blocks.any(axis=(1, 2)))
        self._hessian = space.matrix(cells, blocks[cells])
        self.constant = total(space.comm, constant)[0] / self._measure

    def __call__(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.constant + self.first(u) + (0.0 if self.linear else self.second(u))

    def first(self, u: np.ndarray) -> np.ndarray:
        """l · u for each column."""
        return total(self.space.comm, self._load @ u) / self._measure

    def second(self, u: np.ndarray) -> np.ndarray:
        """u · H u / 2 for each column."""
        local = np.einsum("dk,dk->k", u, self._hessian @ u)
        return total(self.space.comm, local) / (2 * self._measure)
