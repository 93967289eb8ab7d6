"""Long sums and products work wherever an expression does, and deep nesting is refused."""

import functools
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx.expressions.text import parse
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.goals.pointwise import Pointwise, lowered, symbol
from goafem_dolfinx.problem.binding import bind

X = np.random.default_rng(0).uniform(0.05, 0.95, (3, 5))
#: u = x, so that every goal has a closed form.
FILE = """
[mesh]
domain = "square"
divisions = 2
[boundary]
dirichlet = { left = 0, right = 1 }
"""


def chain(term, join, count):
    return join.join(term.replace("#", str(k)) for k in range(1, count + 1))


def solved(path, text):
    if MPI.COMM_WORLD.rank == 0:
        path.write_text(FILE + text)
    return goafem.solve(goafem.read_problem(path), max_levels=1).goal


@pytest.mark.parametrize(
    ("term", "join", "expected"),
    [
        ("x/#", " + ", X[0] * (1 / np.arange(1, 3001)).sum()),
        ("#", " - x - ", 2 - 3000 * 3001 / 2 - 2999 * X[0]),
        ("(x + #)/(x + # + 1)", " * ", (X[0] + 1) / (X[0] + 3001)),
        ("x < 0.5/#", " or ", X[0] < 0.5),
    ],
    ids=["sum", "difference", "quotients", "or"],
)
def test_values_of_three_thousand_terms(term, join, expected):
    values = parse(chain(term, join, 3000), "xy", "key")(X)
    assert values == pytest.approx(1.0 * expected, rel=1e-11)


def test_a_long_value_names_parameters():
    parameters = {"k": {"distribution": "uniform", "range": [1, 3]}}
    source = f"{chain('k', '+', 3000)} + k*{chain('(1 + 1/#)', '*', 300)}*x"
    problem = goafem.Problem(goafem.builtin_domain("square", 1), 1, source, parameters=parameters)
    assert bind(problem).source.modes[0](X, np.zeros(5, int)) == pytest.approx(3000 + 301 * X[0])


def test_a_goal_of_long_sums_in_a_file(shared_path):
    goal = f"""[goal]
    integrand = "{chain("#*u", " + ", 200)}"
    region = "{chain("x", " + ", 3000)} < 1500"
    transform = "{chain("q/#", " + ", 200)}"
    """
    expected = 200 * 201 / 2 / 8 * (1 / np.arange(1, 201)).sum()
    assert solved(shared_path / "long.toml", goal) == pytest.approx(expected, rel=1e-9)


@pytest.mark.acceptance
@pytest.mark.parametrize(
    ("step", "count", "value", "slope"),
    [
        (lambda p, k, q: p + k * q, 1200, 0.5 * (1 + 600 * 1201), 1 + 600 * 1201),
        (lambda p, k, q: p * (q + k) / (q + k + 1), 200, 0.75 / 201.5, (403 - 0.75) / 201.5**2),
        (lambda p, k, q: ufl.max_value(p, k * q), 300, 150, 300),
    ],
    ids=["sum", "quotients", "max"],
)
def test_long_chains_in_python_have_their_values_and_slopes(step, count, value, slope):
    limit = sys.getrecursionlimit()

    def function(q):
        return functools.reduce(lambda p, k: step(p, k, q), range(1, count + 1), q)

    goal = goafem.Transform(goafem.Outflow("boundary"), function)
    bound = bind_goal(bind(goafem.Problem(goafem.builtin_domain("square", 1), goal=goal)))
    (variable,) = bound.leaves[0].variables
    known = variable.at([0.5])
    assert (variable.evaluate(known), variable.slope(0, known)) == pytest.approx((value, slope))
    assert sys.getrecursionlimit() == limit


def test_a_part_that_is_used_twice_is_not_spelt_out_twice():
    q = symbol()
    squared = functools.reduce(lambda p, _: p * p, range(10), 1 + q / 1024)
    long = functools.reduce(lambda p, k: p + k * q, range(1, 151), squared)
    expression = Pointwise(lowered(long, "key"), [q], "key")
    value = expression.evaluate(expression.at([1.0]))
    assert value == pytest.approx((1 + 1 / 1024) ** 1024 + 75 * 151)


def test_the_deepest_text_is_solved(shared_path):
    integrand = "where(x < 2, " * 96 + "abs(abs(u + 1))" + ", 0)" * 96
    value = solved(shared_path / "deep.toml", f'[goal]\nintegrand = "{integrand}"')
    assert value == pytest.approx(1.5)


def test_deep_nesting_in_python_is_refused():
    goal = goafem.Integral(lambda u, x: functools.reduce(lambda p, _: ufl.sin(p), range(3000), u))
    with pytest.raises(goafem.InputError, match=r"goal.integrand: .*nested too deeply"):
        goafem.solve(goafem.Problem(goafem.builtin_domain("square", 1), goal=goal))
