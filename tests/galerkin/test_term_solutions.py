"""Each term of the equation against a closed form: the rate, the bar, and exactness."""

import math

import numpy as np
import pytest
from scipy import integrate, special

import goafem_dolfinx as goafem
from tests.adaptivity.test_convergence import slope

SIDES = {
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}
TENSOR = np.array([[4.0, 1.0, 0.5], [1.0, 2.0, -0.5], [0.5, -0.5, 1.0]])


def box(dim, divisions=2, **keywords):
    return goafem.builtin_domain("square" if dim == 2 else "cube", divisions, **keywords)


def manufactured(terms, dim, u, gradient, hessian, goal):
    """The problem with some of the terms that a function u solves, for a = 1."""
    K = TENSOR[:dim, :dim] if "anisotropy" in terms else np.eye(dim)
    c = (lambda x: 20 * (1 + x[0])) if "reaction" in terms else (lambda x: 0 * x[0])

    def outside(axis, sign):
        return lambda x: u(x) + sign * (K @ gradient(x))[axis] / 5

    robin = {
        name: {"h": 5, "ambient": outside(axis, sign)}
        for axis, names in enumerate(SIDES[dim])
        for name, sign in zip(names, (-1, 1), strict=True)
    }
    return goafem.Problem(
        box(dim),
        1.0,
        lambda x: c(x) * u(x) - hessian(x, K),
        goal,
        anisotropy=K if "anisotropy" in terms else None,
        reaction=c if "reaction" in terms else None,
        **({"robin": robin} if "robin" in terms else {"dirichlet": u}),
    )


def exponential(terms, dim):
    b = np.array([1.5, -1.0, 0.5])[:dim]

    def u(x):
        return np.exp(sum(b[k] * x[k] for k in range(dim)))

    functions = u, lambda x: np.multiply.outer(b, u(x)), lambda x, K: b @ K @ b * u(x)
    goal = goafem.Integral(lambda u, x: u**2)
    return manufactured(terms, dim, *functions, goal), np.prod(np.expm1(2 * b) / (2 * b))


def assert_holds(result, true, widest):
    assert result.converged
    assert abs(result.goal - true) <= result.estimate <= widest * abs(result.goal - true)


@pytest.mark.long
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 3), (3, 2)])
@pytest.mark.parametrize("term", ["anisotropy", "reaction", "robin"])
@pytest.mark.acceptance
def test_each_term_converges_at_the_optimal_rate(term, dim, degree):
    problem, true = exponential([term], dim)
    result = goafem.solve(problem, degree=degree, tol=1e-13, max_dofs=4000 if dim == 2 else 25_000)
    errors = np.array([level.goal - true for level in result.history])
    estimates = np.array([level.estimate for level in result.history])
    assert slope(result.history, estimates, 200 if dim == 2 else 1500) == pytest.approx(
        -2 * degree / dim, rel=0.25
    )
    assert (np.abs(errors) <= estimates)[-3:].all()


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.acceptance
def test_all_terms_together_hold_their_bar(dim):
    problem, true = exponential(["anisotropy", "reaction", "robin"], dim)
    assert_holds(goafem.solve(problem, degree=2, rtol=1e-6 if dim == 2 else 1e-4), true, 20)


def test_a_quadratic_is_exact_and_the_fluxes_know_it():
    def gradient(x):
        return np.array([2 * x[0] + x[1], x[0]])

    functions = lambda x: x[0] * (x[0] + x[1]), gradient, lambda x, K: 2 * K[0].sum() + 0 * x[0]
    terms = ["anisotropy", "reaction", "robin"]
    problem = manufactured(terms, 2, *functions, goafem.PointValue((0.3, 1.0)))
    result = goafem.solve(problem, degree=2, tol=1e-7)
    assert result.converged and len(result.history) == 1
    assert result.goal == pytest.approx(0.39, abs=1e-11)


@pytest.mark.parametrize(
    ("dim", "degree", "rtol"),
    [
        (2, 2, 1e-5),
        *(pytest.param(*c, marks=pytest.mark.long) for c in [(2, 1, 1e-3), (3, 2, 1e-3)]),
    ],
)
@pytest.mark.acceptance
def test_a_point_value_beside_a_well_is_the_greens_function(dim, degree, rtol):
    """That of -div(K grad u) + 9 u in the whole space, which also gives the boundary values."""
    well, probe, K = np.array([0.43, 0.52, 0.47])[:dim], (0.7, 0.31, 0.6)[:dim], TENSOR[:dim, :dim]
    inverse = np.linalg.inv(np.linalg.cholesky(K))

    def green(x):
        r = np.linalg.norm(inverse @ (np.asarray(x)[:dim] - well[:, None]), axis=0)
        free = special.k0(3 * r) / 2 if dim == 2 else np.exp(-3 * r) / (4 * r)
        return 2 * free / (np.pi * np.sqrt(np.linalg.det(K)))

    problem = goafem.Problem(
        box(dim, 3),
        goal=goafem.PointValue(probe),
        anisotropy=K,
        reaction=9,
        dirichlet=green,
        points=[{"at": well, "rate": 2}],
    )
    true = green(np.array(probe)[:, None])[0]
    assert_holds(goafem.solve(problem, degree=degree, rtol=rtol), true, 100)


def test_a_wall_with_uncertain_films_loses_what_its_resistances_say():
    """q = (inside - outside) / (1 / 8 + 1 / k + 1 / wind), through a Dirichlet or a Robin side."""
    parameters = {
        "k": goafem.Parameter("log-uniform", range=(0.5, 5)),
        "wind": goafem.Parameter("uniform", range=(2, 30)),
        "outside": goafem.Parameter("normal", mean=-5, std=4),
    }
    loss = goafem.Outflow("right")
    problem = goafem.Problem(
        box(2),
        "k",
        goal={"mean": loss, "variance": goafem.Variance(loss), "in": goafem.Outflow("left")},
        parameters=parameters,
        robin={"left": (8, 20), "right": ("wind", "outside")},
    )

    def moment(n):
        def power(t, wind):
            return (1 / 8 + 2 / 10**t + 1 / wind) ** -n / 28

        return integrate.dblquad(power, 2, 30, 0, 1, epsabs=1e-11)[0]

    mean = 25 * moment(1)
    true = {"mean": mean, "in": -mean, "variance": (25**2 + 4**2) * moment(2) - mean**2}
    for name, found in goafem.solve(problem, degree=2, rtol=1e-4).goals.items():
        assert_holds(found, true[name], 100)


def test_a_lognormal_level_reaches_its_high_degrees():
    level = goafem.Parameter("lognormal", median=2, log_std=1)
    problem = goafem.Problem(
        box(2),
        goal=goafem.Variance(goafem.PointValue((0.25, 0.4))),
        parameters={"level": level},
        dirichlet={"left": "level", "right": 0},
    )
    result = goafem.solve(problem, rtol=1e-5)
    assert result.converged
    assert result.goal == pytest.approx(1.5**2 * math.e * (math.e - 1), abs=result.estimate)


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 2e-4])
@pytest.mark.parametrize("form", ["named", pytest.param("modes", marks=pytest.mark.long)])
def test_equal_lognormal_zones_hold_though_every_second_degree_vanishes(form, rtol):
    k = goafem.Parameter("lognormal", median=1, log_std=0.9)
    field = goafem.LognormalField(1.0, ["0.9*(x < 0.5)", "0.9*(x > 0.5)"])
    problem = goafem.Problem(
        box(2),
        "where(x < 0.5, sand, silt)" if form == "named" else field,
        goal=goafem.Outflow("right"),
        parameters={"sand": k, "silt": k} if form == "named" else None,
        dirichlet={"left": 1, "right": 0},
    )
    y, weights = special.roots_hermitenorm(80)
    harmonic = 2 / np.add.outer(np.exp(0.9 * y), np.exp(0.9 * y))
    assert_holds(goafem.solve(problem, rtol=rtol), weights @ harmonic @ weights / (2 * np.pi), 12)


def test_an_outflow_varies_with_a_lognormal_mode_that_u_does_not_feel():
    """Layers in parallel: q = I_0(y), an even function, whose variance has no first degree."""
    problem = goafem.Problem(
        box(2, 4),
        goafem.LognormalField(1.0, ["0.8*cos(pi*y)"]),
        goal=goafem.Variance(goafem.Outflow("right")),
        dirichlet={"left": 1, "right": 0},
    )
    y, weights = special.roots_hermitenorm(60)
    q, weights = special.i0(0.8 * y), weights / weights.sum()
    result = goafem.solve(problem, degree=2, rtol=1e-3)
    assert result.converged
    assert result.goal == pytest.approx(weights @ q**2 - (weights @ q) ** 2, abs=result.estimate)


def test_a_covariance_that_is_still_zero_has_a_bar():
    """u = s x (1 - x) / 2 for a uniform source s. The mean alone shows no covariance."""

    class Covariance(goafem.Statistic):
        def evaluate(self, samples, weights):
            p, q = samples - (samples @ weights)[:, None]
            return (p * q) @ weights, np.array([q, p]) * weights

    problem = goafem.Problem(
        box(2, 4),
        source="s",
        goal=Covariance(goafem.PointValue((0.5, 0.5)), goafem.Integral(lambda u, x: u)),
        parameters={"s": goafem.Parameter("uniform", range=(0, 6))},
        dirichlet={"left": 0, "right": 0},
    )
    for level in goafem.solve(problem, degree=2, rtol=1e-3).history:
        assert abs(level.goal - 3 / (8 * 12)) <= level.estimate


@pytest.mark.acceptance
def test_a_wide_lognormal_film_gets_a_bar():
    """The outflow is h / (1 + h), whose mean is a half at any spread."""
    problem = goafem.Problem(
        box(2),
        goal=goafem.Outflow("right"),
        parameters={"wind": goafem.Parameter("lognormal", median=1, log_std=2.5)},
        dirichlet={"left": 1},
        robin={"right": ("wind", 0)},
    )
    result = goafem.solve(problem, rtol=1e-3)
    assert result.converged and abs(result.goal - 0.5) <= result.estimate


def test_a_huge_film_coefficient_in_kelvin_does_not_make_a_flow_count_as_zero():
    robin = {"left": (1e9, 301), "right": (1e9, 300)}
    problem = goafem.Problem(box(2), 1, 1, goafem.Outflow("right"), robin=robin)
    result = goafem.solve(problem, degree=2, rtol=1e-2)
    exact = 0.5 + 1 / (1 + 2e-9)
    assert result.converged and abs(result.goal - exact) <= result.estimate <= 0.015
