"""The splines of a Karhunen-Loève field are SciPy's."""

import numpy as np
import pytest
from scipy.interpolate import NdBSpline

from goafem_dolfinx.fields.splines import SplineSpace


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("run", [1, 20])
def test_values_are_those_of_scipy_for_scattered_points_and_for_runs(dim, run):
    rng = np.random.default_rng(dim)
    low, extent, counts = rng.normal(size=dim), 1 + rng.random(dim), np.array([5, 1, 3])[:dim]
    space = SplineSpace(low, extent, counts)
    coefficients = rng.normal(size=(*space.shape, 4))
    unit = 0.99 * rng.random((300, dim)).repeat(run, axis=0) + 0.01 * rng.random((300 * run, dim))
    x = low + extent * np.vstack([unit, np.zeros(dim), np.ones(dim)])
    knots = [
        a + h * np.arange(-3, n + 4) for a, h, n in zip(low, extent / counts, counts, strict=True)
    ]
    found = space.evaluate(coefficients.reshape(-1, 4), np.pad(x.T, ((0, 3 - dim), (0, 0))))
    np.testing.assert_allclose(found.T, NdBSpline(tuple(knots), coefficients, 3)(x), atol=1e-13)
