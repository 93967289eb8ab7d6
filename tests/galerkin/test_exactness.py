"""The multilevel system and its residuals equal DOLFINx's on one mesh that refines all others."""

import itertools

import numpy as np
import pytest

import goafem_dolfinx as goafem
from tests.support.internals import Multilevel
from tests.support.single_level import SingleLevel
from tests.support.small_meshes import KINDS, as_set, numbered, small_mesh
from tests.support.tensor_rules import moments

INDICES = [(), (1,), (0, 1), (2,), (1, 1)]
COEFFICIENTS = [
    lambda x: 2 + x[0] * x[1] + x[2],
    lambda x: 0.7 * x[0] ** 2 - 0.3 * x[1],
    lambda x: 0.5 * x[1] * (1 - x[2]) - 0.2,
    lambda x: 0.3 * x[0] * x[1],
]
SOURCES = [lambda x: 3 + x[1] ** 2, lambda x: x[0], 0.0, lambda x: 1 - x[0] * x[1]]
DISTRIBUTIONS = {
    "uniform": [goafem.Uniform()] * 3,
    "skewed": [goafem.Beta(2, 5), goafem.TruncatedNormal(0.6), goafem.Beta(3, 1)],
}
LINEAR = [(kind, "skewed", 1) for kind in KINDS]
LINEAR += [("triangles", "uniform", 1), ("regular", "uniform", 1)]
HIGHER = [(kind, "skewed", degree) for kind in ("delaunay", "perturbed") for degree in (2, 3)]


def flux(x):
    return x[0] * x[1]


def neumann(x):
    return x[0] - x[1] ** 2


def dirichlet(x):
    return x[1] ** 2 + x[1] * x[2]


def weight(x):
    return 1 + x[0]


class Comparison:
    """A solution on randomly refined meshes, beside the same problem on a single level."""

    def __init__(self, kind, distributions, degree):
        msh = small_mesh(kind)
        dim, self.distributions = msh.topology.dim, distributions
        problem = goafem.Problem(
            msh,
            goafem.AffineField(COEFFICIENTS[0], COEFFICIENTS[1:], distributions),
            SOURCES[0],
            goafem.Mean(goafem.Integral(lambda u, x: weight(x) * u**2)),
            flux=[flux, 0, 0][:dim],
            source_modes=SOURCES[1:],
            parts={"left": lambda x: x[0] < 1e-9, "rest": lambda x: x[0] > 1e-9},
            dirichlet={"left": dirichlet},
            neumann={"rest": neumann},
        )
        initial = Multilevel.initial(problem, INDICES, degree)
        self.space = initial.at_random(*{2: (4, 0.12), 3: (2, 0.03)}[dim])
        self.degree = degree
        fine = self.space.refined(lambda x, mesh: degree == 1)
        self.initial, self.meshes, self.fine = (
            initial.meshes()[0],
            self.space.meshes(),
            fine.meshes(),
        )
        self.solution = self.space.solve()

        self.single = single = SingleLevel(fine.overlay(), degree + 1)
        self.stiffness = [single.matrix(a) for a in COEFFICIENTS]
        means = moments(distributions, [()], [()]).ravel()
        self.expected = sum(mean * A for mean, A in zip(means, self.stiffness, strict=True))
        self.mass = single.matrix(mass=weight)
        self.loads = [single.vector(SOURCES[0], flux, neumann), *map(single.vector, SOURCES[1:])]
        self.table = mesh, x, values = self.space.table(self.solution.values)
        modes = [
            single.basis(c, x[mesh == k], degree) @ values[mesh == k]
            for k, c in enumerate(self.meshes)
        ]
        self.modes = np.array(modes)

    def residuals(self, tests):
        """Those of u and z on the single level's basis, shape (tests, basis, 2)."""
        G = moments(self.distributions, tests, INDICES)
        primal = G[:, :, 0].T @ self.loads
        dual = 2 * G[0] @ (self.mass @ self.modes[..., 0].T).T
        images = [[A @ mode for mode in self.modes] for A in self.stiffness]
        return np.stack([primal, dual], axis=-1) - np.einsum("mij,mjpk->ipk", G, images)


def cases(some):
    """The cases that are quick also run under MPI: a linear one, and the quadratic ones."""
    quick = [LINEAR[1], *(case for case in HIGHER if case[-1] == 2)]
    marks = {c: pytest.mark.long if c[-1] < 3 else pytest.mark.acceptance for c in some}
    return [
        pytest.param(c, id="-".join(map(str, c)), marks=[] if c in quick else marks[c])
        for c in some
    ]


@pytest.fixture(scope="module", params=cases(LINEAR + HIGHER))
def both(request):
    kind, name, degree = request.param
    return Comparison(kind, DISTRIBUTIONS[name], degree)


def linear(test):
    """For the published estimator, which has linear elements."""
    return pytest.mark.parametrize("both", cases(LINEAR), indirect=True)(test)


def assert_equal_to_rounding(actual, expected, share=1e-9):
    assert np.abs(expected).max(axis=0).min() > 0
    assert (np.abs(actual - expected) <= share * np.abs(expected).max(axis=0)).all()


def test_no_mesh_contains_all_the_others(both):
    vertices = [as_set(numbered(corners)[0]) for corners in both.meshes]
    assert len(set.union(*vertices)) > max(map(len, vertices))
    assert len(set(map(frozenset, vertices))) == len(INDICES)


def test_matrix_is_the_restricted_single_level_matrix(both):
    mesh, x, matrix = both.space.matrix()
    G = moments(both.distributions, INDICES, INDICES)
    bases = [
        both.single.basis(corners, x[mesh == k], both.degree)
        for k, corners in enumerate(both.meshes)
    ]
    expected = np.zeros_like(matrix)
    for i, j in np.ndindex(G.shape[1:]):
        A = sum(g * A for g, A in zip(G[:, i, j], both.stiffness, strict=True))
        expected[np.ix_(mesh == i, mesh == j)] = (bases[i].T @ A @ bases[j]).toarray()
    assert_equal_to_rounding(matrix, expected, 1e-11)
    for k, corners in enumerate(both.meshes):
        chosen = itertools.combinations_with_replacement(range(corners.shape[1]), both.degree)
        points = corners[:, list(chosen)].mean(axis=2).reshape(-1, corners.shape[2])
        assert as_set(x[mesh == k]) == as_set(points[points[:, 0] > 0])


def test_solutions_are_galerkin_solutions(both):
    (mesh, x, values), residuals = both.table, both.residuals(INDICES)
    free = x[:, 0] > 0
    for k, corners in enumerate(both.meshes):
        tested = both.single.basis(corners, x[free & (mesh == k)], both.degree).T @ residuals[k]
        assert np.abs(tested).max() < 1e-9
    data = dirichlet(np.pad(x, ((0, 0), (0, 1))).T) * (mesh == 0)
    assert np.allclose(values[~free], np.outer(data[~free], [1, 0]), rtol=0, atol=1e-14)
    goal = sum(u @ both.mass @ u for u in both.modes[..., 0])
    assert both.solution.value == pytest.approx(goal, rel=1e-12)


@linear
def test_spatial_indicators_are_residuals_on_the_refined_mesh(both):
    mesh, x, indicators = both.space.two_level(both.solution)
    residuals, expected = both.residuals(INDICES), np.zeros_like(indicators)
    for k, corners in enumerate(both.fine):
        new = x[mesh == k]
        assert as_set(new) == as_set(numbered(corners)[0]) - as_set(numbered(both.meshes[k])[0])
        hats = both.single.basis(corners, new)
        norms2 = (hats.T @ both.expected @ hats).diagonal()
        squares = (hats.T @ residuals[k]) ** 2 / norms2[:, None]
        misfit = (k == 0) * dirichlet(both.single.x.T) - both.modes[k, :, 0]
        on_boundary = np.outer(misfit[hats.argmax(axis=0)] ** 2 * norms2, [1, 0])
        expected[mesh == k] = np.where(new[:, :1] > 0, squares, on_boundary)
    assert_equal_to_rounding(indicators, expected)


@linear
def test_parametric_indicators_are_solves_on_the_initial_mesh(both):
    details, indicators = both.space.hierarchical(both.solution, new_parameters=1)
    third = {(*nu, *[0] * (2 - len(nu)), 1) for nu in INDICES}
    assert sorted(details) == sorted({(0, 2), (1, 2), (2, 1), (3,)} | third)
    vertices = numbered(both.initial)[0]
    hats = both.single.basis(both.initial, vertices[vertices[:, 0] > 0])
    A = (hats.T @ both.expected @ hats).toarray()
    tested = [hats.T @ residual for residual in both.residuals(details)]
    assert_equal_to_rounding(indicators, [(r * np.linalg.solve(A, r)).sum(axis=0) for r in tested])


def test_bubble_residuals_are_those_of_the_next_degree(both):
    mesh, x, actual = both.space.bubble_residuals(both.solution)
    residuals, expected = both.residuals(INDICES), np.zeros_like(actual)
    for k, corners in enumerate(both.meshes):
        bubbles = both.single.basis(corners, x[mesh == k], both.degree + 1)
        expected[mesh == k] = bubbles.T @ residuals[k]
    free = x[:, 0] > 0
    assert_equal_to_rounding(actual[free], expected[free])
