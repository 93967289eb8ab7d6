"""Barycentric polynomials and their transfer, against Basix and against evaluation at points."""

import basix
import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.meshes import polynomials, transfer
from goafem_dolfinx.meshes.dofmap import DofMap
from tests.support.internals import Multilevel
from tests.support.small_meshes import small_mesh

SHAPES = [(dim, degree) for dim in (2, 3) for degree in (1, 2, 3, 4)]


def inside(dim, count=20):
    return np.random.default_rng(dim).dirichlet(np.ones(dim + 1), count)


@pytest.mark.parametrize(("dim", "degree"), SHAPES)
def test_the_basis_and_its_gradients_are_those_of_basix(dim, degree):
    variant = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, basix.CellType(dim), degree, variant)
    gaps = np.abs(polynomials.lattice(dim, degree)[:, None, 1:] - element.points).sum(axis=2)
    assert gaps.min(axis=1).max() < 1e-14
    at, basis = inside(dim), polynomials.lagrange(dim, degree)
    theirs = element.tabulate(1, np.ascontiguousarray(at[:, 1:]))[:, :, gaps.argmin(axis=1), 0]
    assert np.allclose(polynomials.monomials(at, degree) @ basis.T, theirs[0], atol=1e-12)
    lower, derivatives = polynomials.monomials(at, degree - 1), polynomials.derivatives(dim, degree)
    assert np.allclose(
        np.einsum("ia,alb,qb->lqi", basis, derivatives, lower), theirs[1:], atol=1e-11
    )


@pytest.mark.parametrize(("dim", "degree"), SHAPES)
def test_means_are_those_of_gauss_rules(dim, degree):
    def mean(cell, embedded):
        x, weights = basix.make_quadrature(basix.CellType(cell), degree)
        at = embedded(np.column_stack([1 - x.sum(axis=1), x]))
        return weights @ polynomials.monomials(at, degree) / weights.sum()

    assert np.allclose(polynomials.means(dim, degree), mean(dim, lambda at: at), atol=1e-15)
    for facet, means in enumerate(polynomials.facet_means(dim, degree)):
        expected = mean(dim - 1, lambda at, k=facet: np.insert(at, k, 0.0, axis=1))
        assert np.allclose(means, expected, atol=1e-15)


@pytest.mark.parametrize("kind", ["delaunay", "perturbed"])
@pytest.mark.acceptance
def test_a_cubic_passes_between_random_meshes_unchanged(kind):
    def cubic(x, mesh):
        return (0.3 + mesh + x @ [1.0, -2.0, 0.7][: x.shape[1]]) ** 3

    problem = goafem.Problem(small_mesh(kind), 1.0)
    space = Multilevel.initial(problem, [(), (1,), (2,)], degree=3).at_random(2, 0.1)
    points, values = space.space.dofmap, space.function(cubic)
    finer = DofMap(space.at_random(3, 0.1).space.leaf_meshes, 4)
    moved = transfer.interpolate(points, values[:, None], finer)[:, 0]
    assert np.allclose(moved, cubic(finer.coordinates(), finer.meshes), rtol=1e-12, atol=1e-12)

    common = DofMap(points.leaf_meshes.overlay(), 6)
    parts = np.array([cubic(common.coordinates(), k) for k in range(3)])
    mixture = np.array([[1.0, 0.0], [-2.0, 0.0], [0.5, 3.0]])
    mixed = transfer.combination(points, values, mixture, common)
    assert np.allclose(mixed, parts.T @ mixture, rtol=1e-12, atol=1e-11)
    squares = transfer.sum_of_squares(points, values, np.array([0, 2]), common)
    assert np.allclose(squares, parts[0] ** 2 + parts[2] ** 2, rtol=1e-11, atol=1e-10)
