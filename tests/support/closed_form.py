"""A coefficient that is constant in space, so that u(x, y) = u0(x) / a(y) on any mesh."""

from functools import cache

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy import special

import goafem_dolfinx as goafem

AMPLITUDES = np.array([0.3, 0.15])


def coefficient(y):
    return 1 + np.asarray(y) @ AMPLITUDES


@cache
def solved(dim=2):
    """A small run with several meshes. y_1 is uniform, and y_2 has the distribution Beta(2, 4)."""
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    problem = goafem.Problem(
        mesh=create(MPI.COMM_WORLD, *[8 if dim == 2 else 3] * dim),
        coefficient=goafem.AffineField(
            1.0, list(AMPLITUDES), distribution=[goafem.Uniform(), goafem.Beta(2, 4)]
        ),
        source=1.0,
        goal=goafem.Variance(goafem.Integral(lambda u, x: u)),
    )
    return goafem.solve(problem, rtol=1e-6, theta=0.5, max_dofs=6000 if dim == 2 else 2500)


def rule(n=24):
    """SciPy's tensor rule for the two parameters: points (n, n, 2), and the weights of each."""
    (y1, w1), (y2, w2) = special.roots_legendre(n), special.roots_jacobi(n, 3, 1)
    return np.stack(np.meshgrid(y1, y2, indexing="ij"), axis=-1), w1 / w1.sum(), w2 / w2.sum()


def anova(values, w1, w2):
    """The variance, and the first-order and total indices, of values on a rule's last two axes."""
    values = values - (values @ w2 @ w1)[..., None, None]
    variance = values**2 @ w2 @ w1
    with np.errstate(invalid="ignore"):
        first = np.array([(values @ w2) ** 2 @ w1, (w1 @ values) ** 2 @ w2]) / variance
    return variance, first, 1 - first[::-1]
