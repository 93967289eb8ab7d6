"""Goals in words, and the events behind probabilities."""

import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx._support.digits import known
from goafem_dolfinx.adaptivity.targets import targets
from goafem_dolfinx.goals.events import event_of
from goafem_dolfinx.goals.stored_formula import evaluate, formulas_of
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.results.questions import question

HEAD, FLOW = goafem.PointValue([0.5, 0.25]), goafem.Outflow("right")


def bound(goal):
    problem = goafem.Problem(
        goafem.builtin_domain("square", 2),
        "k",
        goal=goal,
        parameters={"k": goafem.Parameter("uniform", range=(1, 2))},
        dirichlet={"left": 1, "right": 0},
    )
    return targets(bind(problem), Adaptivity())[0].goal


@pytest.mark.parametrize(
    ("goal", "words"),
    [
        (goafem.Transform(HEAD, "q < 0.4"), "the probability that u at (0.5, 0.25) is below 0.4"),
        (
            goafem.Transform(FLOW, lambda q: ufl.lt(-2, q)),
            "the probability that the outflow through right is above -2",
        ),
        (
            goafem.Transform(HEAD, "q > k"),
            "the probability that (u at (0.5, 0.25)) - k is above 0",
        ),
        (
            goafem.Quantile(goafem.Maximum(boundary="top"), 0.99),
            "the 99% quantile of the greatest u on top",
        ),
        (
            goafem.Variance(goafem.Integral("u^2", region="x < 0.5", average=True)),
            "the variance of the average of u^2 where x < 0.5",
        ),
        (goafem.Integral(lambda u, x: u), "the mean of the integral of u"),
        (
            goafem.Integral(lambda u, x: u * x[0]),
            "the mean of the integral of a function of u and x",
        ),
        (goafem.Expression("1 / k"), "the mean of 1 / k"),
        (86400 * goafem.Mean(FLOW), "86400 × (the mean of the outflow through right)"),
        (goafem.Transform(FLOW, "log(q)"), "the mean of ln(the outflow through right)"),
    ],
)
def test_a_goal_is_put_in_words(goal, words):
    assert question(bound(goal), is_certain=False)["words"] == words


@pytest.mark.parametrize("text", ["q > 1", "1 > q", "q^2 <= k", "k - 1 < 2 * q", "-q >= -0.5"])
def test_an_event_holds_where_its_indicator_is_one(text):
    goal = bound(goafem.Transform(HEAD, text))
    (formula,) = formulas_of(goal.leaves)
    basic = np.random.default_rng(0).uniform(0, 2, (len(goal.quantities), 200))
    event, holds = event_of(formula), evaluate(formula, basic) == 1
    assert 0 < holds.sum() < 200
    assert (((evaluate(event.quantity, basic) > event.threshold) == event.is_above) == holds).all()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (19.4927, 0.017, "19.49"),
        (4214.3, 23, "4210"),
        (-1e-4, 0.3, "0"),
        (6.2268e-7, 4e-9, "6.23e-07"),
        (9.996, 0.02, "10.00"),
    ],
)
def test_a_number_ends_at_the_first_digit_of_its_error(value, error, text):
    assert known(value, error) == text
