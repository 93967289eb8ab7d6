"""The lognormal operator equals Gauss-Hermite sums at the points of a fine rule in space."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
import pytest
from numpy.polynomial import hermite_e
from scipy import sparse, spatial

import goafem_dolfinx as goafem
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.galerkin import exponential_rules
from goafem_dolfinx.galerkin.flux import Flux
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from tests.support.internals import Multilevel, noise
from tests.support.small_meshes import from_arrays, gathered, locate, small_mesh, volumes

# The first parameter is named, and multiplies the exponential of the other three.
INDICES = [(), (0, 1), (0, 0, 1), (0, 2), (1,), (0, 1, 1), (2,), (0, 3), (1, 1)]
DETAILS = [(0, 0, 0, 1), (0, 4), (0, 2, 1), (3,), (1, 1, 0, 1), (2, 2, 2)]
NAMED = {"k": {"distribution": "lognormal", "median": 2.0, "log_std": 0.4}}
SMOOTH = [lambda x: 0.6 - 0.4 * x[0], lambda x: 0.3 * x[0] * x[1] - 0.5, lambda x: 0.3 * x[1]]
JUMPING = [lambda x: np.where(x[0] < 0.31, 0.7, -0.2), lambda x: 0.5 * (x[0] < 0.31), SMOOTH[2]]


def tiny_mesh(dim):
    if dim == 2:
        return small_mesh("delaunay")
    steps = [np.eye(3)[list(order)].cumsum(axis=0) for order in itertools.permutations(range(3))]
    cells = [[0, *(path @ [4, 2, 1]).astype(int)] for path in steps]
    return from_arrays(np.array(list(np.ndindex(2, 2, 2)), dtype=float), cells)


def one_parameter(g, top):
    """E[exp(g y) P_i P_j] by a Gauss-Hermite rule, shape (i, j, points)."""
    y, weights = hermite_e.hermegauss(30)
    basis = hermite_e.hermevander(y, top) / np.sqrt([math.factorial(k) for k in range(top + 1)])
    pairs = np.einsum("q,qi,qj->ijq", weights / weights.sum(), basis, basis)
    return pairs @ np.exp(np.outer(y, g))


class BruteForce(NamedTuple):
    """For a = (1 + x + k y) exp(Σ y_m g_m), on the points and weights of some rule."""

    modes: list
    x: np.ndarray
    weights: np.ndarray

    @classmethod
    def on(cls, corners, modes, degree):
        points, weights = basix.make_quadrature(basix.CellType(corners.shape[2]), degree)
        x = np.column_stack([1 - points.sum(axis=1), points]) @ corners
        weights = np.outer(volumes(corners), weights / weights.sum())
        return cls(modes, x.reshape(-1, x.shape[2]), weights.ravel())

    def coefficients(self, tests, trials):
        """E[a P_test P_trial], shape (tests, trials, points)."""
        i, j = (np.array([[*nu, 0, 0, 0, 0][:4] for nu in some]) for some in (tests, trials))
        i, j, x = i[:, None], j[None], self.x.T
        named = 2.0 * one_parameter([0.4], 4)[i[..., 0], j[..., 0]]
        result = (i[..., :1] == j[..., :1]) * (1 + x[0]) + named * x[1]
        for m, g in enumerate(self.modes, start=1):
            result = result * one_parameter(g(x), 4)[i[..., m], j[..., m]]
        return result

    def gradients(self, corners, x, degree):
        """Those of a mesh's Lagrange functions at their points x: (components × points, x)."""
        (cells, at), dim = locate(corners, self.x), x.shape[1]
        cell, variant = basix.CellType(dim), basix.LagrangeVariant.equispaced
        element = basix.create_element(basix.ElementFamily.P, cell, degree, variant)
        reference = element.tabulate(1, np.ascontiguousarray(at[:, 1:]))[1:, :, :, 0]
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])[cells]
        values = np.einsum("pdr,rpi->dpi", inverses, reference).reshape(dim * len(at), -1)
        centres = np.column_stack([1 - element.points.sum(axis=1), element.points]) @ corners
        distances, columns = (np.tile(a[cells], (dim, 1)) for a in spatial.KDTree(x).query(centres))
        rows, local = np.nonzero(distances < 1e-12)
        entries = values[rows, local], (rows, columns[rows, local])
        return sparse.csr_array(entries, shape=(len(values), len(x)))


class Comparison:
    def __init__(self, dim, degree, modes=SMOOTH):
        field = goafem.LognormalField("1 + x + k*y", modes)
        parts = {"left": lambda x: x[0] < 1e-9}
        problem = goafem.Problem(
            tiny_mesh(dim), field, 1.0, parameters=NAMED, parts=parts, dirichlet={"left": 0.0}
        )
        initial = Multilevel.initial(problem, INDICES, degree)
        self.levels = initial.at_random(*{2: (2, 0.05), 3: (1, 0.08)}[dim])
        self.dim, self.degree, self.space = dim, degree, self.levels.space
        self.initial, self.meshes = initial.meshes()[0], self.levels.meshes()
        common = self.levels.overlay()
        assert len(common) > max(map(len, self.meshes))
        self.brute = BruteForce.on(cut(common) if modes is JUMPING else common, modes, 15)
        self.weights = np.tile(self.brute.weights, dim)
        self.values = self.levels.function(lambda x, mesh: noise(x, mesh)[:, None] ** [1, 2])

    def matrices(self):
        mesh, x, matrix = self.levels.matrix()
        gradients = [
            self.brute.gradients(corners, x[mesh == k], self.degree)
            for k, corners in enumerate(self.meshes)
        ]
        expected, a = np.zeros_like(matrix), self.brute.coefficients(INDICES, INDICES)
        for i, j in itertools.combinations_with_replacement(range(len(INDICES)), 2):
            weighted = gradients[j] * (self.weights * np.tile(a[i, j], self.dim))[:, None]
            block = (gradients[i].T @ weighted).toarray()
            expected[np.ix_(mesh == i, mesh == j)] = block
            expected[np.ix_(mesh == j, mesh == i)] = block.T
        return matrix, expected

    @cached_property
    def slopes(self):
        mesh, x, values = self.levels.table(self.values)
        return [
            self.brute.gradients(corners, x[mesh == k], self.degree) @ values[mesh == k]
            for k, corners in enumerate(self.meshes)
        ]

    def exact_fluxes(self, tests, own):
        """Shape (tests, components × points, functions)."""
        a = self.brute.coefficients(tests, INDICES)
        if not own:
            a[np.diag_indices(len(a))] -= a[0, 0].copy()
        return np.einsum("ijp,jpk->ipk", np.tile(a, self.dim), self.slopes)

    def flux(self, tests, points, own=True):
        term = self.space.discretisation.operator.diffusion
        flux = Flux.on(points, term.derivative, 2, measured=True)
        broken = term.derivative.of(self.space.dofmap, self.values)
        flux.add_term(term, Indices.of(tests), self.space.indices, broken, own)
        return flux

    def residuals(self, tests, points, meshes, own=True):
        flux, out = self.flux(tests, points, own), np.zeros((len(points), 2))
        discretisation = self.space.discretisation
        discretisation.operator.diffusion.derivative.test(points, flux.degree, flux.moments, out)
        test = Multilevel(Space(discretisation, Indices.of(tests), points))
        mesh, x, actual = test.table(points.combine(out))
        expected = np.zeros_like(actual)
        for k, exact in enumerate(self.exact_fluxes(tests, own)):
            gradients = self.brute.gradients(meshes[k], x[mesh == k], points.degree)
            expected[mesh == k] = gradients.T @ (self.weights[:, None] * exact)
        return actual, expected


def cut(triangles):
    """Triangles, split along x = 0.31."""
    result = []
    for corners in triangles:
        crossings = [
            a + (0.31 - a[0]) / (b[0] - a[0]) * (b - a)
            for a, b in itertools.combinations(corners, 2)
            if (a[0] - 0.31) * (b[0] - 0.31) < 0
        ]
        for side in (corners[:, 0] <= 0.31, corners[:, 0] >= 0.31):
            if len(points := np.array([*corners[side], *crossings])) > 2:
                result += list(points[spatial.Delaunay(points).simplices])
    return np.array(result)


def assert_close(actual, expected, share):
    assert np.abs(actual - expected).max() <= share * np.abs(expected).max()


@pytest.fixture
def finest_rules(monkeypatch):
    """Gauss rules that leave rounding alone."""
    monkeypatch.setattr(exponential_rules, "_DEGREES", {2: (17, 20), 3: (14, 15)})


LONG = [pytest.param(*case, marks=pytest.mark.acceptance) for case in ((2, 3), (3, 2), (3, 3))]


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1), *LONG])
def test_matrix_and_residuals_are_exact_to_rounding(dim, degree, finest_rules):
    both = Comparison(dim, degree)
    assert_close(*both.matrices(), 1e-11)
    higher = DofMap(both.space.leaf_meshes, degree + 1)
    assert_close(*both.residuals(INDICES, higher, both.meshes, own=degree != 2), 1e-10)
    # The stack is longer than the details, as the last batch of them may be.
    coarse = DofMap(LeafMeshes.initial(both.space.leaf_meshes.forest, len(DETAILS) + 1), 2)
    assert_close(*both.residuals(DETAILS, coarse, [both.initial] * len(DETAILS)), 1e-10)


@pytest.mark.parametrize("modes", [SMOOTH, JUMPING], ids=["smooth", "jumping"])
@pytest.mark.parametrize("degree", [1, 2])
def test_default_rules_are_accurate_and_short(modes, degree):
    both = Comparison(2, degree, modes)
    matrix, expected = both.matrices()
    assert_close(matrix, expected, 2e-5)
    assert_close(matrix, matrix.T, 1e-14)
    rules = both.space.discretisation.operator.diffusion.exponential.rules
    starts, packets = rules.of(both.space.leaf_meshes.overlay().nodes)
    assert np.diff(starts).max(initial=0) <= 9
    assert (rules.packets[packets] >= 0).all()


@pytest.mark.parametrize("modes", [SMOOTH, JUMPING], ids=["smooth", "jumping"])
def test_residuals_of_a_higher_degree_use_the_integrals_of_the_matrix(modes):
    both = Comparison(2, 2, modes)
    points, derivative = both.space.dofmap, both.space.discretisation.operator.diffusion.derivative
    outs = np.zeros((2, len(points), 2))
    for out, test in zip(outs, (points, DofMap(points.leaf_meshes, 3)), strict=True):
        flux = both.flux(INDICES, test)
        derivative.test(points, flux.degree, flux.moments, out)
    assert_close(*(gathered(out) for out in outs), 1e-13)


def test_oscillation_is_what_the_moments_miss(finest_rules):
    both = Comparison(2, 1)
    flux = both.flux(INDICES, DofMap(both.space.leaf_meshes, 2))
    missed, seen, meshes = map(
        gathered, (flux.oscillation, flux.projection().squares(), flux.leaf_meshes.meshes)
    )
    for k, whole in enumerate(both.weights @ both.exact_fluxes(INDICES, own=True) ** 2):
        assert missed[meshes == k].sum(0) == pytest.approx(whole - seen[meshes == k].sum(0), 1e-4)
