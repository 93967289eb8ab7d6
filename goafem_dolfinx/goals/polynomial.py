"""Integrals of degree two or less, computed exactly and on each index's own mesh."""

from itertools import combinations_with_replacement

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices, coupling_matrices
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.galerkin.coefficient import EXPECTED
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.forms import Form, Summand, Weight, assemble, integrate, magnitude
from goafem_dolfinx.galerkin.loads import Bilinear, Load, Separable
from goafem_dolfinx.galerkin.projection import partial
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.variables import times
from goafem_dolfinx.goals.expanded import Expanded, Expander, Expanding, curvature_bounds
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.goals.pointwise import Pointwise
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes


def _integrals(form: Form, leaf_meshes: LeafMeshes) -> np.ndarray:
    return total(leaf_meshes.forest.comm, integrate(form, leaf_meshes))


def _integral(form: Form, space: Space) -> float:
    return float(_integrals(form, space.leaf_meshes.select(np.zeros(1, dtype=int)))[0])


def _size(form: Form, space: Space, u: np.ndarray) -> float:
    comm = space.discretisation.comm
    return comm.allreduce(magnitude(form, comm.allreduce(np.abs(u).max(initial=0), op=MPI.MAX)))


class Normalisation:
    """What an integral is multiplied by: one, or for an average one over the window's integral."""

    def __init__(self, integrand: Integrand, discretisation: Discretisation) -> None:
        self._form = []
        if integrand.average:
            where = discretisation.resolution(integrand.focus), integrand.cells, integrand.facets
            self._form = [Summand(Weight(discretisation.forest, integrand.window, 0, *where))]

    def __call__(self, space: Space) -> float:
        """The factor, by the quadrature that the mean's mesh gets. Collective."""
        measure = _integral(self._form, space) if self._form else 1.0
        if not measure > 0:
            raise InputError("goal.region: it is too small to average over. Enlarge it.")
        return 1 / measure

    def corrections(self, space: Space) -> np.ndarray:
        """For each index, what gives it the factor of its own mesh's quadrature. Collective.

        The average of a constant is then exact on every mesh, however small the window is.
        """
        if not self._form:
            return np.ones(len(space.leaf_meshes))
        measures = _integrals(self._form, space.leaf_meshes)
        return np.divide(measures[0], measures, out=np.ones(len(measures)), where=measures > 0)


class AffineIntegral(Expander):
    """An integral that is affine in u and in a: q = l(u) + sum of (ξ_m - E ξ_m) l_m(u)."""

    def __init__(self, integrand: Integrand, discretisation: Discretisation) -> None:
        self.integrand, self.discretisation = integrand, discretisation
        self.normalisation = Normalisation(integrand, discretisation)
        self._forms: dict[int, tuple[Form, Form]] = {}

    def weight(self, expression: Pointwise, degree: int, m: int = EXPECTED) -> Weight:
        """The window times an expression at u = 0: at the expected a, or times the mode a_m."""
        integrand = self.integrand
        field = self.discretisation.operator.diffusion.coefficient.function(m)
        needs_a = m != EXPECTED or expression.degree([integrand.coefficient])

        def f(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            window = integrand.window(x, cells)
            inside = np.flatnonzero(window)
            x, cells, result = x[:, inside], cells[inside], np.zeros(len(window))
            if inside.size:
                a = field(x, cells) if needs_a else 0.0
                state = [0.0] * len(integrand.state) + [a]
                values = expression.evaluate(
                    expression.at(state, integrand.surroundings(x, cells, [-1]))
                )
                result[inside] = window[inside] * values * (1.0 if m == EXPECTED else a)
                integrand.require_finite(result[inside], x, of_u=False)
            return result

        mesh, constants = integrand.mesh, None
        constant_a = not needs_a or field.per_cell is not None
        if integrand.cells is not None and constant_a and not integrand.terminals:
            constants = f(np.zeros((3, len(mesh.cells))), np.arange(len(mesh.cells)))
        forest, resolution = (
            self.discretisation.forest,
            self.discretisation.resolution(integrand.focus),
        )
        formula = integrand.window.formula * integrand.formula(expression, field.formula)
        formula *= 1.0 if m == EXPECTED else field.formula
        weight = CoefficientFunction("goal.integrand", f, formula)
        return Weight(forest, weight, degree, resolution, constants, integrand.facets)

    def forms(self, m: int) -> tuple[Form, Form]:
        """The constant and the linear part of l, or of l_m."""
        if m not in self._forms:
            integrand, degree = self.integrand, self.discretisation.test_degree
            expression = integrand.expression
            if m != EXPECTED:
                expression = expression.derivative(integrand.coefficient)
            factors = [(partial(k), expression.derivative(k)) for k in integrand.state]
            self._forms[m] = (
                []
                if expression.vanishes(integrand.state)
                else [Summand(self.weight(expression, 0, m))],
                [
                    Summand(self.weight(factor, degree - test.order, m), test)
                    for test, factor in factors
                    if not factor.vanishes(integrand.state)
                ],
            )
        return self._forms[m]

    def values(self, m: int, space: Space, u: np.ndarray) -> np.ndarray:
        """The expansion of l(u), or of l_m(u), on the space's indices. Collective."""
        constant, linear = self.forms(m)
        tested = assemble(linear, space.dofmap, np.ones(len(space.leaf_meshes)), np.zeros(len(u)))
        result = space.sums(tested * u)
        result[0] += _integral(constant, space)
        return result

    def __call__(self, space: Space, u: np.ndarray, rest: np.ndarray | float = 0.0) -> Expanding:
        discretisation, active = self.discretisation, space.indices
        field, factor = discretisation.field, self.normalisation(space)
        modes = self.integrand.modes(space)
        indices = active.joined(
            field.details(active, np.union1d(active.parameters, modes).astype(int))
        )
        for m in (m for m in modes if not field.distribution(m).affine):
            product = times(field.distribution, m, Expansion(active, np.ones(len(active))))
            indices = indices.joined(product.indices)
        corrections = self.normalisation.corrections(space)
        coefficients = Expansion(active, corrections * self.values(EXPECTED, space, u)).at(indices)
        couplings = coupling_matrices(indices, indices, field.distribution) if modes else None
        coupled = dict(couplings.by_parameter()) if couplings else {}

        def centred_times(m: int, variable: np.ndarray) -> np.ndarray:
            g = coupled[m]
            return np.bincount(g.test, g.weight * variable[g.trial], len(indices))

        for m in modes:
            values = corrections * self.values(m, space, u)
            coefficients += centred_times(m, Expansion(active, values).at(indices))

        def derivative(c: Expansion) -> Load:
            weights = factor * c.at(indices)
            variables = {EXPECTED: weights} | {m: centred_times(m, weights) for m in modes}
            by_index = np.append(corrections, np.ones(len(indices) - len(active)))
            parts = [
                Separable(self.forms(m)[1], Expansion(indices, by_index * v))
                for m, v in variables.items()
            ]
            return Load(tuple(parts))

        size = factor * _size(self.forms(EXPECTED)[1], space, u)
        result = Expanded(Expansion(indices, factor * coefficients), derivative, size)
        return lambda _: result


class QuadraticMean(Expander):
    """The mean of an integral that is quadratic in u: by orthonormality, a sum over indices."""

    is_mean_only = True

    def __init__(self, integrand: Integrand, discretisation: Discretisation) -> None:
        self.integrand, self.linear = integrand, AffineIntegral(integrand, discretisation)
        self.hessian: list[Summand] = []
        self._entries: list[tuple[int, int]] = []
        for j, k in combinations_with_replacement(integrand.state, 2):
            entry = integrand.expression.derivative(j).derivative(k)
            if not entry.is_zero:
                degree = discretisation.test_degree + discretisation.element.degree
                weight = self.linear.weight(entry, degree - (j > 0) - (k > 0))
                pairs = sorted({(j, k), (k, j)})
                self.hessian += [Summand(weight, partial(a), partial(b)) for a, b in pairs]
                self._entries += pairs

    def __call__(self, space: Space, u: np.ndarray, rest: np.ndarray | float = 0.0) -> Expanding:
        factor, mean = self.linear.normalisation(space), Indices.of([()])
        tested = Load((Bilinear(self.hessian, space, u),)).tested(space)
        value = self.linear.values(EXPECTED, space, u)[0] + space.sums(tested * u).sum() / 2

        def derivative(c: Expansion) -> Load:
            weight = factor * c.mean
            linear = Separable(self.linear.forms(EXPECTED)[1], Expansion(mean, np.array([weight])))
            return Load((linear, Bilinear(self.hessian, space, weight * u)))

        roots, width = len(space.dofmap.forest.partition.cells), len(self.integrand.state)
        hessian = np.zeros((roots, width, width))
        for summand, (j, k) in zip(self.hessian, self._entries, strict=True):
            hessian[:, j, k] = summand.weight.on_roots()
        expansion = Expansion(mean, np.array([factor * value]))
        size = factor * _size([*self.hessian, *self.linear.forms(EXPECTED)[1]], space, u)
        result = Expanded(expansion, derivative, size, factor * curvature_bounds(hessian))
        return lambda _: result
