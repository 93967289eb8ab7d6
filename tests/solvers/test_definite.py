"""The solver for many right-hand sides, against dense solves."""

import numpy as np
import pytest
from scipy import sparse

from goafem_dolfinx.solvers import options
from goafem_dolfinx.solvers.definite import DefiniteSolver

ITERATIVE = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": "1e-13", "ksp_atol": "0"}
METHODS = [options.cholesky(2, large=False), options.cholesky(2, large=True), ITERATIVE]


def chain(seed):
    """A chain of 20 springs whose ends are held, in units that are far from one."""
    k = 1e-30 * np.random.default_rng(seed).uniform(1, 100, 21)
    return sparse.diags_array([-k[1:-1], k[1:] + k[:-1], -k[1:-1]], offsets=[-1, 0, 1]).tocsr()


@pytest.mark.parametrize("count", [0, 1, 4])
@pytest.mark.parametrize("settings", METHODS, ids=["petsc", "mumps", "cg"])
def test_it_solves_for_any_loads_and_again_with_new_entries(settings, count):
    loads = np.random.default_rng(0).normal(size=(4, 20)) * [[1], [0], [1e-200], [1e200]]
    matrix = chain(0)
    with DefiniteSolver.serial(matrix, "test_", settings) as solver:
        for seed in (0, 1):
            expected = np.linalg.solve(chain(seed).toarray(), loads[:count].T).T
            np.testing.assert_allclose(solver.solve(loads[:count]), expected, rtol=1e-8)
            assert solver.converged
            matrix.data[:] = chain(1).data
            solver.rescale()
    assert not options.given()


def test_an_iteration_that_stalls_says_so_and_can_give_way_to_a_factor():
    loads = np.ones((2, 20))
    with DefiniteSolver.serial(chain(0), "test_", ITERATIVE | {"ksp_max_it": "2"}) as solver:
        solver.solve(loads)
        assert not solver.converged
        solver.use(METHODS[0])
        np.testing.assert_allclose(solver.solve(loads) @ chain(0), loads, rtol=1e-10)
        assert solver.converged
