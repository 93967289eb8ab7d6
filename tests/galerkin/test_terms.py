"""Anisotropy, reactions, Robin parts and points, against DOLFINx on one mesh that refines all."""

import itertools

import numpy as np
import pytest
from scipy import special

import goafem_dolfinx as goafem
from tests.support.internals import Multilevel
from tests.support.single_level import ALONG, SingleLevel
from tests.support.small_meshes import locate, small_mesh

INDICES = [(), (1,), (0, 1), (2,), (1, 1)]
PARAMETERS = {
    "k": goafem.Parameter("log-uniform", range=(0.5, 4)),
    "w": goafem.Parameter("uniform", range=(1, 3)),
}
WELL, PROBE = (0.43, 0.61, 0.37), (1.0, 0.3, 0.45)


def coefficient(x, k, w):
    return 1 + x[0] * x[1] + k * (1 - x[0]) + 0.2 * w * x[1] ** 2


def reaction(x, k, w):
    return 3 * w * x[0] ** 2 + k * x[1]


def transfer(x, k, w):
    return w * (1 + x[1]) + 2 * k * x[0]


def ambient(x, k, w):
    return x[1] + k - 2 * w


def level(x, k, w):
    return w * x[1] ** 2 + 1


def rule():
    """The parameters' values at Gauss nodes, the weights, and each index's polynomial there."""
    nodes, weights = zip(*(special.roots_legendre(n) for n in (14, 4)), strict=True)
    y, weights = np.array(list(itertools.product(*nodes))).T, np.outer(*weights).ravel() / 4
    degrees = np.array([[*nu, 0, 0][:2] for nu in INDICES])[..., None]
    basis = (np.sqrt(2 * degrees + 1) * special.eval_legendre(degrees, y)).prod(axis=1)
    return np.array([0.5 * 8 ** ((1 + y[0]) / 2), 2 + y[1]]), weights, basis


class Comparison:
    def __init__(self, kind, degree):
        msh = small_mesh(kind)
        dim, self.degree = msh.topology.dim, degree
        problem = goafem.Problem(
            msh,
            coefficient,
            "w*x",
            goafem.PointValue(PROBE[:dim]),
            parameters=PARAMETERS,
            anisotropy=np.eye(dim) + np.outer(ALONG[:dim], ALONG[:dim]),
            reaction=reaction,
            parts={"left": lambda x: x[0] < 1e-9, "rest": lambda x: x[0] > 1e-9},
            dirichlet={"left": level},
            robin={"rest": {"h": transfer, "ambient": ambient}},
            points=[{"at": WELL[:dim], "rate": "2*k"}],
        )
        self.space = Multilevel.initial(problem, INDICES, degree).at_random(
            *{2: (3, 0.15), 3: (1, 0.04)}[dim]
        )
        self.meshes, self.solution = self.space.meshes(), self.space.solve()
        self.single = single = SingleLevel(self.space.overlay(), degree + 1)
        (k, w), weights, basis = rule()
        well, probe = (self.delta(np.array([x[:dim]])) for x in (WELL, PROBE))

        def matrix(k, w):
            a, c, h = (lambda x, f=f: f(x, k, w) for f in (coefficient, reaction, transfer))
            return single.matrix(a, c, h, along=a)

        def load(k, w):
            inflow = single.vector(
                lambda x: w * x[0], 0, lambda x: transfer(x, k, w) * ambient(x, k, w)
            )
            return inflow + 2 * k * well

        constant = matrix(0, 0)
        self.matrices = [constant, matrix(1, 0) - constant, matrix(0, 1) - constant]
        self.moments = np.einsum("q,mq,iq,jq->mij", weights, [k**0, k, w], basis, basis)
        # The load is quadratic in the parameters, so nine of its values determine it.
        grid = np.array(list(itertools.product(range(3), repeat=2)), dtype=float)
        powers = [(at[:, None] ** grid).prod(axis=2) for at in (grid, np.column_stack([k, w]))]
        loads = np.linalg.solve(powers[0], [load(*at) for at in grid])
        dual = np.outer(np.arange(len(INDICES)) == 0, probe)
        self.loads = np.stack([(basis * weights) @ powers[1] @ loads, dual], axis=-1)

    def delta(self, x):
        """The value of each of the single level's basis functions at a point."""
        V = self.single.V
        corners = V.mesh.geometry.x[V.mesh.geometry.dofmaps[0], : x.shape[1]]
        (cell,), at = locate(corners, x)
        result = np.zeros(len(self.single.x))
        values = V.element.basix_element.tabulate(0, np.ascontiguousarray(at[:, 1:]))
        result[V.dofmap.list[cell]] = values.ravel()
        return result

    def bases(self, mesh, x, degree):
        return [self.single.basis(c, x[mesh == k], degree) for k, c in enumerate(self.meshes)]


@pytest.fixture(
    scope="module",
    params=[
        ("delaunay", 2),
        ("perturbed", 1),
        *(
            pytest.param(case, marks=pytest.mark.acceptance)
            for case in [("delaunay", 1), ("delaunay", 3), ("perturbed", 2), ("perturbed", 3)]
        ),
    ],
    ids=str,
)
def both(request):
    return Comparison(*request.param)


def test_matrix_is_the_restricted_single_level_matrix(both):
    mesh, x, matrix = both.space.matrix()
    bases, expected = both.bases(mesh, x, both.degree), np.zeros_like(matrix)
    for i, j in np.ndindex(both.moments.shape[1:]):
        A = sum(g * A for g, A in zip(both.moments[:, i, j], both.matrices, strict=True))
        expected[np.ix_(mesh == i, mesh == j)] = (bases[i].T @ A @ bases[j]).toarray()
    assert np.abs(matrix - expected).max() < 1e-11 * np.abs(expected).max()


def test_residuals_vanish_on_the_space_and_are_right_one_degree_up(both):
    mesh, x, values = both.space.table(both.solution.values)
    bases = both.bases(mesh, x, both.degree)
    modes = [basis @ values[mesh == k] for k, basis in enumerate(bases)]
    images = [[A @ mode for mode in modes] for A in both.matrices]
    residuals = both.loads - np.einsum("mij,mjpk->ipk", both.moments, images)
    for k, basis in enumerate(bases):
        assert np.abs(basis.T @ residuals[k])[x[mesh == k, 0] > 0].max() < 1e-8
    (k, w), weights, basis = rule()
    fixed = x[:, 0] == 0
    data = (level(x[fixed].T[..., None], k, w) * basis[mesh[fixed]]) @ weights
    assert values[fixed, 0] == pytest.approx(data, abs=1e-13)
    assert both.solution.value == pytest.approx(both.loads[0, :, 1] @ modes[0][:, 0], rel=1e-11)

    mesh, x, actual = both.space.bubble_residuals(both.solution)
    for k, basis in enumerate(both.bases(mesh, x, both.degree + 1)):
        misses = (actual[mesh == k] - basis.T @ residuals[k])[x[mesh == k, 0] > 0]
        assert np.abs(misses).max() < 1e-9
