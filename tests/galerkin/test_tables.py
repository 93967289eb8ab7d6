"""Tables of moments: of weights that are constant on most initial cells, and of the modes."""

import numpy as np
import pytest

import goafem_dolfinx as goafem
from tests.support.internals import Multilevel


@pytest.mark.parametrize(("shape", "degree"), [("square", 1), ("square", 2), ("cube", 1)])
def test_quadratic_goal_on_a_region_that_cuts_cells(shape, degree):
    goal = goafem.Mean(goafem.Integral(lambda u, x: 3 * u**2, region="x > 0.6"))
    field = goafem.AffineField(1.0, [0.5])
    problem = goafem.Problem(goafem.builtin_domain(shape, 4), field, 1.0, goal)
    space = Multilevel.initial(problem, [(), (1,)], degree).at_random(2, 0.1)
    u = space.function(lambda x, mesh: np.where(mesh == 0, x[:, 0], 2.0))
    v = space.function(lambda x, mesh: x[:, 1])
    value, derivative = space.goal()(u, v)
    assert value == pytest.approx(1 - 0.6**3 + 3 * 4 * 0.4, rel=1e-9)
    assert derivative == pytest.approx(3 * ((1 - 0.6**2) / 2 + 2 * 0.4), rel=1e-9)


def test_forgotten_tables_are_computed_anew():
    space = Multilevel.initial(goafem.read_problem("setup1"), [(), (1,), (0, 1)]).at_random(1, 0.2)
    before = space.solve().values
    space.space.discretisation.operator.forget_modes()
    assert np.array_equal(space.solve().values, before)
