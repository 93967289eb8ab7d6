"""A goal that cannot be computed is an error on all ranks, which names its key."""

import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx import Integral, Mean, Outflow, PointValue, Transform
from tests.support.small_meshes import WORLD


def value(u, x):
    return u


def solve(goal, domain="square", **data):
    data = {"source": 1.0, "dirichlet": {"left": 0.0}, "neumann": {"right": 1.0}} | data
    field = data.pop("coefficient", goafem.AffineField(1.0, [0.3]))
    problem = goafem.Problem(goafem.builtin_domain(domain, 4), field, goal=goal, **data)
    return goafem.solve(problem, tol=1e-12, max_levels=4)


BAD = {
    "empty region": (Integral(value, region=lambda x: x[0] > 2), r"goal\.region.*nowhere"),
    "unknown material": (Integral(value, region="clay"), r"goal\.region.*clay"),
    "unknown part": (Integral(value, boundary="lfet"), r"goal\.boundary.*left"),
    "region and boundary": (Integral(value, 0, "top"), r"goal\.boundary.*not both"),
    "point outside": (PointValue((1.5, 0.5), 0.1), r"goal\.point.*outside"),
    "one coordinate": (PointValue((0.5,), 0.1), r"goal\.point.*2 coordinates"),
    "negative radius": (PointValue((0.5, 0.5), -1), r"goal\.radius.*positive"),
    "outflow with a given flux": (Outflow("right"), r"goal\.outflow.*Dirichlet"),
    "outflow with no condition": (Outflow("top"), r"goal\.outflow.*Dirichlet"),
    "NumPy in an integrand": (Integral(lambda u, x: np.exp(u)), r"goal\.integrand.*ufl\.exp"),
    "NumPy in a transform": (Transform(Integral(value), np.tanh), r"goal\.transform.*ufl\."),
    "vector integrand": (Integral(lambda u, x: ufl.grad(u)), r"goal\.integrand.*scalar"),
    "wrong arguments": (Integral(lambda u: u), r"goal\.integrand.*\(u, x\)"),
    "log of a negative": (Integral(lambda u, x: ufl.ln(u - 0.2)), r"goal\.integrand.*finite"),
    "weight not finite in a corner": (
        Integral(lambda u, x: u * ufl.sqrt(1.9 - x[0] - x[1])),
        r"goal\.integrand.*finite",
    ),
    "transform not finite": (Transform(Integral(value), lambda q: ufl.sqrt(-q)), r"goal.*finite"),
    "statistic of a goal": (Mean(Integral(value)), r"goal.*quantity"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_goal_is_refused(name):
    quantity, message = BAD[name]
    with pytest.raises(goafem.InputError, match=message):
        solve(Mean(quantity))


def test_point_in_the_notch_is_outside():
    with pytest.raises(goafem.InputError, match=r"goal\.point.*outside"):
        solve(Mean(PointValue((-0.5, -0.5), 0.1)), "lshape")


class Failing:
    """A callable that counts its calls, and fails on the last rank from a certain one on."""

    def __init__(self, allowed):
        self.calls, self.allowed = 0, allowed

    def __call__(self, x):
        self.calls += 1
        if WORLD.rank == WORLD.size - 1 and self.calls > self.allowed:
            raise LookupError("the table has no such row")
        return np.where(x[0] + x[1] > 0.3, 0.2 + 0.1 * np.sin(9 * x[0] * x[1]), 0.0)


USES = {
    "region": lambda f: solve(Mean(Integral(value, region=lambda x: f(x) > 0))),
    "source": lambda f: solve(Mean(Integral(value)), source=f),
    "mode": lambda f: solve(Mean(Integral(value)), coefficient=goafem.AffineField(1.0, [f])),
    "dirichlet": lambda f: solve(Mean(Integral(value)), dirichlet=f, neumann=None),
}


@pytest.mark.parametrize("use", USES)
def test_error_in_a_callable_on_one_rank_reaches_all(use):
    USES[use](counter := Failing(np.inf))
    calls = WORLD.bcast(counter.calls, root=WORLD.size - 1)
    for allowed in (0, calls // 2, calls - 1):
        with pytest.raises(Exception, match="no such row") as caught:
            USES[use](Failing(allowed))
        assert len(set(WORLD.allgather(caught.type))) == 1


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("use", USES)
def test_a_callable_that_differs_between_ranks_is_refused(use):
    with pytest.raises(goafem.InputError, match="different values on different ranks"):
        USES[use](lambda x: np.where(x[0] > 0.3 + 0.1 * WORLD.rank, 0.2, 0.0))


def test_a_callable_that_one_rank_cannot_trace_is_sampled_on_all():
    def goal(ranks):
        def mode(x):
            if WORLD.rank in ranks:
                float(x[0][0])  # A symbol is no number.
            return np.where(x[0] > 0.3, 0.2, 0.0)

        return USES["mode"](mode).goal

    assert goal([WORLD.size - 1]) == pytest.approx(goal(range(WORLD.size)), rel=1e-10)
