"""Quadratic and cubic elements: exactness, rates, and the solver's iterations."""

import numpy as np
import pytest
import ufl
from scipy import special

import goafem_dolfinx as goafem

DOMAINS = {2: "square", 3: "cube"}
SHAPES = [(dim, degree) for dim in (2, 3) for degree in (2, 3)]


def slope(result, true, least):
    """That of the logarithm of the error against that of the unknowns, from so many on."""
    late = [(h.dofs, abs(h.goal - true)) for h in result.history if h.dofs >= least]
    assert len(late) >= 3
    return np.polyfit(*np.log(late).T, 1)[0]


def polynomial(dim, p, goal):
    """u = s^p + y x (2 - x), with s = 1 + x + 2y - z and a = 2 + x. Only x = 0 is fixed."""
    direction = np.array([1.0, 2.0, -1.0])[:dim]

    def s(x):
        return 1 + direction @ x[:dim]

    def source(x):
        curvature = (p - 1) * (direction @ direction) * s(x) ** (p - 2)
        return -p * (s(x) ** (p - 1) + (2 + x[0]) * curvature)

    def flux(axis, sign):
        return lambda x: sign * (2 + x[0]) * p * s(x) ** (p - 1) * direction[axis]

    sides = ("right", 0, 1), ("bottom", 1, -1), ("top", 1, 1)
    if dim == 3:
        sides = ("right", 0, 1), ("front", 1, -1), ("back", 1, 1), ("bottom", 2, -1), ("top", 2, 1)
    return goafem.Problem(
        goafem.builtin_domain(DOMAINS[dim], 2),
        lambda x: 2 + x[0],
        source,
        goal,
        source_modes=[lambda x: 2 + 4 * x[0]],
        dirichlet={"left": lambda x: s(x) ** p},
        neumann={name: flux(axis, sign) for name, axis, sign in sides},
    )


def gauss(dim, n=8):
    t, w = special.roots_sh_legendre(n)
    x = np.array(np.meshgrid(*[t] * dim, indexing="ij")).reshape(dim, -1)
    return x, np.prod(np.meshgrid(*[w] * dim, indexing="ij"), axis=0).ravel()


@pytest.mark.parametrize(("dim", "degree"), SHAPES)
def test_a_polynomial_of_the_degree_is_exact(dim, degree):
    goal = goafem.Mean(goafem.Integral(lambda u, x: u**2))
    result = goafem.solve(polynomial(dim, degree, goal), degree=degree, rtol=1e-8, max_levels=4)
    x, weights = gauss(dim)
    mean, mode = (1 + np.array([1, 2, -1])[:dim] @ x) ** degree, x[0] * (2 - x[0])
    assert result.converged and result.indices == ((), (1,))
    assert result.goal == pytest.approx(weights @ (mean**2 + mode**2 / 3), rel=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("kind", ["outflow", "gradient", "boundary", "nonlinear", "point"])
def test_every_kind_of_goal_is_right_on_a_polynomial(kind, degree):
    (x, y), weights = gauss(2, 12)
    t, w = special.roots_legendre(12)
    u = (1 + x + 2 * y) ** degree + t[:, None] * x * (2 - x)
    quantity, values = {
        "outflow": (
            goafem.Outflow("left"),
            2 * (degree * (1 + 2 * y) ** (degree - 1) + 2 * t[:, None]),
        ),
        "gradient": (
            goafem.Integral(lambda u, x, a: a * u.dx(0)),
            (2 + x) * (degree * (1 + x + 2 * y) ** (degree - 1) + t[:, None] * (2 - 2 * x)),
        ),
        "boundary": (
            goafem.Integral(lambda u, x: u**3, boundary="right"),
            ((2 + 2 * y) ** degree + t[:, None]) ** 3,
        ),
        "nonlinear": (goafem.Integral(lambda u, x: ufl.sqrt(9 + u)), np.sqrt(9 + u)),
        "point": (goafem.PointValue([0.5, 0.4], 1e-3), 2.3**degree + 0.75 * t[:, None] + 0 * x),
    }[kind]
    q = values @ weights
    true = np.sqrt(w @ (q - w @ q / 2) ** 2 / 2)
    problem = polynomial(2, degree, goafem.StandardDeviation(quantity))
    result = goafem.solve(problem, degree=degree, rtol=1e-4, max_dofs=20_000)
    assert result.converged and abs(result.goal - true) <= result.estimate + 1e-6 * true


def smooth(dim):
    """u = w / (1 + 0.2 y), for a product w of sines. The mean of its integral is known."""

    def source(x):
        return dim * np.pi**2 * np.sin(np.pi * x[:dim]).prod(axis=0)

    field, goal = goafem.AffineField(1.0, [0.2]), goafem.Integral(lambda u, x: u)
    problem = goafem.Problem(goafem.builtin_domain(DOMAINS[dim], 2), field, source, goal)
    return problem, (2 / np.pi) ** dim * np.arctanh(0.2) / 0.2


@pytest.mark.long
@pytest.mark.parametrize(
    ("dim", "degree", "least", "most"),
    [(2, 2, 300, 25_000), (2, 3, 300, 25_000), (3, 2, 1000, 30_000), (3, 3, 1500, 40_000)],
)
@pytest.mark.acceptance
def test_a_smooth_problem_converges_at_the_optimal_rate(dim, degree, least, most):
    problem, true = smooth(dim)
    result = goafem.solve(problem, degree=degree, tol=1e-14, max_dofs=most, theta=0.5)
    assert slope(result, true, least) == pytest.approx(-2 * degree / dim, rel=0.2)
    assert max(level.iterations for level in result.history) <= 25


@pytest.mark.long
@pytest.mark.parametrize("degree", [2, 3])
def test_the_l_shape_converges_at_that_rate_too(degree):
    """The integral of the torsion function, 0.2140758026867, is known from high-order solves."""
    field, goal = goafem.AffineField(1.0, [0.1]), goafem.Integral(lambda u, x: u)
    problem = goafem.Problem(goafem.builtin_domain("lshape", 2), field, 1.0, goal)
    result = goafem.solve(problem, degree=degree, tol=1e-14, max_dofs=20_000)
    true = 0.2140758026867 * np.arctanh(0.1) / 0.1
    assert slope(result, true, 1000) == pytest.approx(-degree, rel=0.2)
    assert max(level.iterations for level in result.history) <= 25


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"degree": 4}, "1, 2 or 3"),
        ({"degree": 1.5}, "1, 2 or 3"),
        ({"degree": True}, "1, 2 or 3"),
        ({"degree": 2, "estimator": "paper"}, "linear elements"),
    ],
)
def test_a_degree_that_cannot_be_is_refused(settings, words):
    with pytest.raises(goafem.InputError, match=f"adaptivity.degree.*{words}"):
        goafem.Adaptivity(**settings)
