"""The greatest value of a polynomial on a simplex, against a fine lattice."""

import numpy as np
import pytest

from goafem_dolfinx.meshes import peaks, polynomials


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_no_point_of_a_fine_lattice_is_higher(dim, degree):
    random = np.random.default_rng([dim, degree])
    nodes, fine = polynomials.lattice(dim, degree), polynomials.lattice(dim, 60 // dim)
    bumps = -20 * np.square(nodes - random.dirichlet(np.ones(dim + 1), (100, 1))).sum(axis=2)
    nodal = np.vstack([bumps + 0.1 * random.standard_normal(bumps.shape), np.ones(len(nodes))])
    coefficients = nodal @ polynomials.lagrange(dim, degree)
    faces = random.integers(-1, dim + 1, len(nodal))

    values, points = peaks.peaks(coefficients, faces, dim, degree)
    at_fine = coefficients @ polynomials.monomials(fine, degree).T
    brute = np.where(peaks.lies_on(fine, faces), at_fine, -np.inf).max(axis=1)
    assert (values >= brute - 1e-9).all()
    assert values == pytest.approx((coefficients * polynomials.monomials(points, degree)).sum(1))
    assert (points >= 0).all() and points.sum(axis=1) == pytest.approx(1)
    assert not points[faces >= 0, faces[faces >= 0]].any()
    low, high = peaks.bounds(coefficients, faces, dim, degree)
    assert (low <= brute + 1e-9).all() and (values <= high + 1e-9).all()
