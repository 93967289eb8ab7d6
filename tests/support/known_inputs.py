"""Problems with closed forms, in the inputs and the questions of a designer."""

import numpy as np
from scipy import stats

import goafem_dolfinx as goafem

ACROSS = {"dirichlet": {"left": 1, "right": 0}}
FLOW = goafem.Outflow("right")


def box(dim=2, cells=2):
    return goafem.builtin_domain("square" if dim == 2 else "cube", divisions=cells)


def middle(dim, x=0.5):
    return goafem.PointValue([x] + [0.5] * (dim - 1))


def draws(*laws):
    """Scrambled Sobol samples of some independent distributions of scipy.stats."""
    unit = stats.qmc.Sobol(len(laws), rng=0).random(2**18).T
    return [law.ppf(row) for law, row in zip(laws, unit, strict=True)]


def assert_holds(result, truth, slack=2e-5):
    assert result.converged, result.reason
    assert abs(result.goal - truth) <= result.estimate + slack * np.abs(truth)
