"""A goal at given expansions of its quantities, against closed forms."""

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.goals.outcome import Outcome
from goafem_dolfinx.problem.binding import bind

Q = goafem.Integral(lambda u, x: u)


def line(shift, slope):
    """shift + slope y, for a uniform y."""
    return Expansion(Indices.of([(), (1,)]), np.array([shift, slope / np.sqrt(3)]))


@pytest.mark.parametrize(("shift", "tilt"), [(0.1, 0.0), (0.0, 0.4), (-0.2, -0.1), (2.0, 0.0)])
def test_remainders_of_a_probability_and_a_variance(shift, tilt):
    goal = goafem.Mean(goafem.Transform(Q, lambda q: q > 0.5)) + goafem.Variance(Q)
    problem = goafem.Problem(goafem.builtin_domain("square", 2), 1.0, 1.0, goal)
    outcome = Outcome.of(bind_goal(bind(problem)), [line(0, 1)], lambda _: goafem.Uniform(), 0)
    moved = np.clip((1 - (0.5 - shift) / (1 + tilt)) / 2, 0, 1)
    exact = moved - 0.25 - (shift + 0.5 * tilt) / 2 + tilt**2 / 3
    assert outcome.value() == pytest.approx(0.25 + 1 / 3)
    assert outcome.remainder(0, line(shift, tilt)) == pytest.approx(exact, abs=1e-7)
