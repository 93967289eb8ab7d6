"""Inputs as they are known: products, any distribution, tensors, and terms that do not separate."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from scipy import integrate, special, stats

import goafem_dolfinx as goafem
from benchmarks.hard.statement import function
from goafem_dolfinx import Expression, InputError, Integral, Problem, Transform
from goafem_dolfinx.problem.binding import bind
from tests.support.known_inputs import ACROSS, FLOW, assert_holds, box, draws, middle
from tests.support.stored_runs import written

K, B = stats.gamma(3, scale=0.5), stats.uniform(0.5, 1.5)
SHAPES = [(2, 2), pytest.param(2, 1, marks=pytest.mark.acceptance)]
SHAPES += [pytest.param(*s, marks=pytest.mark.acceptance) for s in ((2, 3), (3, 1), (3, 2), (3, 3))]


@pytest.mark.parametrize(("dim", "degree"), SHAPES)
def test_a_parameter_inside_a_function_of_the_place(dim, degree):
    named = {"k": K, "depth": B}
    problem = Problem(box(dim), "k*exp(-x/depth)", goal=FLOW, parameters=named, **ACROSS)
    truth = K.mean() * B.expect(lambda d: 1 / (d * np.expm1(1 / d)))
    assert_holds(goafem.solve(problem, degree=degree, rtol=2e-2 if degree == 1 else 2e-3), truth)


@pytest.mark.parametrize(("dim", "degree"), SHAPES)
def test_an_uncertain_turned_tensor(dim, degree):
    """u = 1 - x solves it, if its own flux is given on the top and the bottom."""
    kxx, kxy = "k*cos(t)^2 + b*sin(t)^2", "(k - b)*sin(t)*cos(t)"
    matrix = [[kxx, kxy, 0], [kxy, "k*sin(t)^2 + b*cos(t)^2", 0], [0, 0, "b"]]
    problem = Problem(
        box(dim),
        goal=goafem.StandardDeviation(FLOW),
        parameters={"k": stats.uniform(2, 3), "b": B, "t": stats.norm(0.5, 0.2)},
        anisotropy=[row[:dim] for row in matrix[:dim]],
        parts={"up": "y == 1", "down": "y == 0"},
        neumann={"up": f"-{kxy}", "down": kxy},
        **ACROSS,
    )
    k, b, t = draws(stats.uniform(2, 3), B, stats.norm(0.5, 0.2))
    truth = np.std(k * np.cos(t) ** 2 + b * np.sin(t) ** 2)
    assert_holds(goafem.solve(problem, degree=degree, rtol=3e-3), truth)


@pytest.mark.acceptance
@pytest.mark.parametrize(("width", "moves_up"), [(0.1, False), (0.04, True)])
def test_a_source_whose_place_is_uncertain(width, moves_up):
    """Moving in two directions, it needs more products than an interpolation may have."""
    named = {"s": stats.uniform(0.3, 0.2), "t": stats.uniform(0.2, 0.6) if moves_up else 0.5}
    source, goal = f"exp(-((x - s)^2 + (y - t)^2) / {width}^2)", goafem.SecondMoment(FLOW)
    ends = {"left": 0, "right": 0}
    problem = Problem(box(2, 8), 1, source, goal, parameters=named, dirichlet=ends)

    def flow(s):
        along = integrate.quad(lambda x: x * np.exp(-((x - s) ** 2) / width**2), 0, 1)[0]
        return along * np.sqrt(np.pi) * width * special.erf(0.5 / width)

    result = goafem.solve(problem, degree=2, rtol=1e-2)
    assert_holds(result, named["s"].expect(lambda s: flow(s) ** 2))


@pytest.mark.acceptance
def test_a_moving_source_that_random_points_miss():
    """Its rate is one, and the share s of that leaves on the right."""
    law, source = stats.uniform(0.3, 0.1), "exp(-((x - s)^2 + (y - 0.37)^2) / 4e-5) / (4e-5 * pi)"
    goal, ends = goafem.StandardDeviation(FLOW), {"left": 0, "right": 0}
    problem = Problem(box(2, 4), 1, source, goal, parameters={"s": law}, dirichlet=ends)
    assert_holds(goafem.solve(problem, rtol=1e-2), law.std())


@pytest.mark.parametrize(
    "value",
    [
        {"source": "exp(-((x - s)^2 + (y - 0.37)^2) / 0.005^2)"},
        {"source": "(1 - (x - s)^2 - y^2) * exp(-(x - s)^2 - y^2)"},
        {"coefficient": "0.02 + exp(-(x / (s - 0.15))^2)"},
    ],
    ids=["narrow", "multiplied out", "tail of a term"],
)
def test_one_interpolation_holds_between_its_points(value):
    bound = bind(Problem(box(), parameters={"s": stats.uniform(0.3, 0.1)}, **value))
    (sums,), (text,) = bound.parameters.interpolations.values(), value.values()
    x = np.array([np.linspace(0, 1, 2001), np.full(2001, 0.37), np.zeros(2001)])

    def f(s):
        return function(text.replace("^", "**"), "s")(x, s=s)

    for s in np.linspace(0.3, 0.4, 8):
        values = {"s": np.array([s])}
        terms = zip(sums.factors, sums.snapshots, strict=True)
        assert sums.holds(values)
        if "source" in value:
            assert sum(t.values(values) * f(**p) for t, p in terms) == pytest.approx(f(s), abs=1e-7)


def test_functions_and_ufl_take_any_expression_and_fixed_values():
    domain, named = box(), {"k": K, "b": B, "split": 0.5, "clay": "2*split"}
    x = ufl.SpatialCoordinate(domain.mesh)
    k, b = draws(K, B)
    for coefficient in (
        "where(x < split, k*b, clay)",
        lambda x, k, b, split, clay: np.where(x[0] < split, k * b, clay),
        lambda k, b, clay: ufl.conditional(x[0] < 0.5, k * b, clay),
    ):
        problem = Problem(domain, coefficient, goal=FLOW, parameters=named, **ACROSS)
        assert_holds(goafem.solve(problem, rtol=3e-3), np.mean(2 / (1 / (k * b) + 1)))


def test_parameters_in_integrands_transforms_and_expressions():
    """Here u = 1 - x. The names A, Q and E differ from a, q and e by their case alone."""
    goals = {
        "text": Integral("A * a * (u - E)^2"),
        "function": Integral(lambda u, x, E: ufl.exp(E * u), boundary="left"),
        "transform": Transform(FLOW, "q / Q * e"),
        "python": goafem.Variance(Transform(middle(2), lambda q, A: q * A)),
        "alone": goafem.Quantile(Expression("A / Q"), 0.9),
        "both": Transform([FLOW, Expression(lambda E: E**2)], lambda flow, square: flow - square),
    }
    named = {"A": K, "Q": B, "E": stats.norm(0.2, 0.3)}
    result = goafem.solve(Problem(box(), "Q", goal=goals, parameters=named, **ACROSS), rtol=5e-3)
    a, q, e = draws(*named.values())
    truths = {
        "text": np.mean(a * q * (1 / 3 - e + e**2)),
        "function": np.exp(0.2 + 0.3**2 / 2),
        "transform": np.e,
        "python": K.var() / 4,
        "alone": np.quantile(a / q, 0.9),
        "both": B.mean() - 0.13,
    }
    for name, truth in truths.items():
        assert_holds(result.goals[name], truth, 2e-4)


def test_a_copy_of_a_problem_from_a_file_may_fix_a_parameter_but_not_change_a_fixed_one(
    shared_path,
):
    text = """
    mesh = { domain = "square" }
    parameters = { k = { distribution = "uniform", range = [1, 2] }, head = 3 }
    coefficient = { value = "k" }
    boundary = { dirichlet = { left = "head", right = 0 } }
    goal = { outflow = "right", transform = "q * k" }
    """
    problem = goafem.read_problem(written(shared_path / "fixed.toml", text))
    assert_holds(goafem.solve(replace(problem)), 7)
    fixed = replace(problem, parameters=problem.parameters | {"k": 2})
    assert goafem.solve(fixed).goal == pytest.approx(12)
    with pytest.raises(InputError, match=r"parameters\.head: its fixed value 3 "):
        goafem.solve(replace(problem, parameters=problem.parameters | {"head": 4}))


def test_one_outlier_among_many_readings_is_not_missed():
    readings = np.append(1 + 1e-3 * np.arange(128), 100.0)
    problem = Problem(box(), "k", goal=FLOW, parameters={"k": readings}, **ACROSS)
    for seed in range(3):
        assert_holds(goafem.solve(problem, rtol=2e-2, seed=seed), readings.mean(), 0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"coefficient": "k*b - 1"}, r"must be positive.*when k = .* and b = "),
        ({"coefficient": "1 - b*exp(-(x - k)^2)"}, r"must be positive.*when k = .* and b = "),
        ({"coefficient": "sqrt(b - 1)"}, "no finite value, when b = 0.5"),
        ({"coefficient": "1 + sqrt(b - x)"}, "no finite value, when b = 0.5"),
        ({"coefficient": "where(x < b/4, 1, 2)"}, "condition on the place names the parameter b"),
        ({"coefficient": lambda k: special.j0(k) + 2}, "not affine.*as text"),
        ({"anisotropy": [[1, "b"], ["b", 1]]}, "not positive definite.*when b = "),
        ({"anisotropy": [1, "b*x"]}, "not on the place"),
        ({"goal": Integral("u", region="x < b")}, "names the parameter b.*move the geometry"),
        ({"goal": Integral("u * (x < b)")}, "condition on the place names the parameter b"),
        ({"goal": Expression("k * u")}, "goal.expression: there is no variable 'u'"),
        ({"parameters": {"q": K}}, "such as Q or q_in"),
        ({"parameters": {"Q": K}, "coefficient": "q"}, "For the parameter, write Q"),
        ({"parameters": {"k": K, "c": "2*k"}}, "parameters.c: this cannot be uncertain"),
        ({"adaptivity": goafem.Adaptivity(method="galerkin")}, "method: .*Remove the setting"),
        ({"parameters": {"k": stats.pareto(0.9)}}, "infinite, or rests on values of k"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, words):
    stated = {"coefficient": "k", "goal": FLOW, "parameters": {"k": K, "b": B}, **ACROSS}
    with pytest.raises(InputError, match=words):
        goafem.solve(Problem(box(), **stated | changes))
