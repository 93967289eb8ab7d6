"""Each kind of goal: its value by brute force on the surrogate, and its derivative by Taylor."""

import itertools
from functools import cache

import basix
import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx import Integral, Mean, SecondMoment, StandardDeviation, Transform, Variance
from tests.support.internals import Multilevel, noise
from tests.support.small_meshes import barycentric, locate, pieces, volumes
from tests.support.tensor_rules import polynomials, tensor_rule

DISTRIBUTIONS = [goafem.Beta(2, 3), goafem.Uniform()]
COEFFICIENTS = [lambda x: 1 + x[1], lambda x: 0.4 * x[0], lambda x: 0.3 - 0.5 * x[1] ** 2]
INDICES = [(), (1,), (0, 1), (2,), (1, 1)]
CENTRE, RADIUS = np.array([0.45, 0.6, 0.5]), 0.35


def problem_with(goal, dim):
    return goafem.Problem(
        goafem.builtin_domain("square" if dim == 2 else "cube", 2),
        goafem.AffineField(COEFFICIENTS[0], COEFFICIENTS[1:], DISTRIBUTIONS),
        3.0,
        goal,
        dirichlet={"left": lambda x: 1 + x[1], "right": 0.0},
    )


class Covariance(goafem.Statistic):
    def evaluate(self, samples, weights):
        centred = samples - (samples @ weights)[:, None]
        return centred.prod(axis=0) @ weights, centred[::-1] * weights


class ThirdMoment(goafem.Statistic):
    def evaluate(self, samples, weights):
        return samples[0] ** 3 @ weights, 3 * samples**2 * weights


class Samples:
    """A multilevel function at Gauss points in space (last axis) and in the parameters (rows)."""

    def __init__(self, space, values):
        y, self.weights = tensor_rule(DISTRIBUTIONS, 9)
        self._y, self._cells = np.insert(y, 0, 1, axis=1), space.overlay()
        self.dim, (mesh, x, values) = self._cells.shape[2], space.table(values)
        modes = []
        for k, corners in enumerate(space.meshes()):
            known = dict(zip(map(tuple, x[mesh == k].tolist()), values[mesh == k], strict=True))
            parents = corners[locate(corners, self._cells.mean(axis=1))[0]]
            at = np.array([[known[tuple(p)] for p in cell] for cell in parents.tolist()])
            modes.append(
                [(barycentric(parents, p) * at).sum(axis=1) for p in self._cells.swapaxes(0, 1)]
            )
        self._u = np.einsum("ks,kvc->scv", polynomials(DISTRIBUTIONS, space.indices, y), modes)

    def integral(self, f, top=False, degree=8):
        """That of f(u, grad u, a, x), over the domain or its top, for each value of y."""
        cells, u, dim = self._cells, self._u, self.dim
        inverse = np.linalg.inv(cells[:, 1:] - cells[:, :1])
        slopes, sizes = np.einsum("cdv,scv->dsc", inverse, u[..., 1:] - u[..., :1]), volumes(cells)
        if top:
            on = cells[..., -1] == 1
            touching = on.sum(axis=1) == dim
            on &= touching[:, None]
            cells, u = cells[on].reshape(-1, dim, dim), u[:, on].reshape(len(u), -1, dim)
            slopes, sizes = slopes[..., touching], volumes(cells[..., :-1])
        shape = getattr(basix.CellType, ("interval", "triangle", "tetrahedron")[dim - top - 1])
        points, weights = basix.make_quadrature(shape, degree)
        points = np.column_stack([1 - points.sum(axis=1), points])
        x = np.einsum("qv,cvd->dcq", points, cells)
        a = np.tensordot(self._y, [c(x) for c in COEFFICIENTS], 1)
        values = np.broadcast_to(f(u @ points.T, slopes[..., None], a, x), a.shape)
        return values @ weights @ sizes / weights.sum()

    def point_value(self):
        def bump(x):
            gap = 1 - ((x.T - CENTRE[: self.dim]) ** 2).T.sum(axis=0) / RADIUS**2
            return np.exp(-1 / np.maximum(gap, 1e-2))

        degree = {2: 30, 3: 14}[self.dim]
        weighted = self.integral(lambda u, du, a, x: u * bump(x), degree=degree)
        return weighted / self.integral(lambda u, du, a, x: bump(x), degree=degree)

    def mean(self, q):
        return q @ self.weights

    def variance(self, q):
        return self.mean((q - self.mean(q)) ** 2)


def linear(u, du, a, x):
    return x[0] * u + du[1]


def quadratic(u, du, a, x):
    return u * du[0] + u**2 + x[1] * du[1] ** 2 + 1


def flux(u, du, a, x):
    return a * du[0] * x[1]


def dissipation(u, du, a, x):
    return a * (du[0] ** 2 + du[1] ** 2)


def smooth(u, du, a, x):
    return 2.0**u + (1 + du[0] ** 2) ** 0.5 + u / a


def cubic(u, du, a, x):
    return u**3


def right_half(x):
    return x[0] > 0.5


def of(f, **where):
    """The library's integral of a function that is written for both UFL and NumPy."""
    return Integral(lambda u, x, a: f(u, ufl.grad(u), a, x), **where)


def goals(dim):
    """By name: a goal, its value on some samples, and how closely quadrature lets them agree."""
    table = {}
    statistics = {
        Mean: Samples.mean,
        SecondMoment: lambda s, q: s.mean(q**2),
        Variance: Samples.variance,
        StandardDeviation: lambda s, q: s.variance(q) ** 0.5,
    }
    pairs = [
        *itertools.product([linear], statistics),
        *itertools.product([quadratic, flux, dissipation, smooth], [Mean, Variance]),
        (cubic, SecondMoment),
    ]
    for f, kind in pairs:
        exact = f in (linear, flux) or (f, kind) == (quadratic, Mean)
        table[f"{kind.__name__} of {f.__name__}"] = (
            kind(of(f)),
            lambda s, f=f, kind=kind: statistics[kind](s, s.integral(f)),
            1e-11 if exact else 1e-4,
        )
    for f, rel in ((linear, 1e-11), (quadratic, 1e-11), (cubic, 1e-4)):
        table[f"{f.__name__} on a boundary"] = (
            Mean(of(f, boundary="top")),
            lambda s, f=f: s.mean(s.integral(f, top=True)),
            rel,
        )
        table[f"{f.__name__} averaged on a region"] = (
            Mean(of(f, region=right_half, average=True)),
            lambda s, f=f: 2 * s.mean(s.integral(lambda *v: f(*v) * right_half(v[3]))),
            rel,
        )
    p, q = of(linear), of(quadratic)
    return table | {
        "point value": (
            SecondMoment(goafem.PointValue(CENTRE[:dim], RADIUS)),
            lambda s: s.mean(s.point_value() ** 2),
            1e-4,
        ),
        # For a Galerkin solution any w with the right boundary values gives this; take w = x.
        "outflow": (
            Mean(goafem.Outflow("right")),
            lambda s: s.mean(s.integral(lambda u, du, a, x: 3 * x[0] - a * du[0])),
            1e-9,
        ),
        "exceedance": (
            Mean(Transform(p, lambda q: (1 + ufl.tanh(5 * (q - 0.6))) / 2)),
            lambda s: s.mean(1 + np.tanh(5 * (s.integral(linear) - 0.6))) / 2,
            1e-5,
        ),
        "transform of two": (
            Variance(Transform([p, q], lambda p, q: q / p)),
            lambda s: s.variance(s.integral(quadratic) / s.integral(linear)),
            1e-4,
        ),
        "mean + 3 std": (
            Mean(p) + 3 * StandardDeviation(p),
            lambda s: s.mean(s.integral(linear)) + 3 * s.variance(s.integral(linear)) ** 0.5,
            1e-11,
        ),
        "quotient and function": (
            goafem.Compose(ufl.ln, Variance(p) / Mean(q) ** 2) * -Mean(p) - 1,
            lambda s: (
                -np.log(s.variance(s.integral(linear)) / s.mean(s.integral(quadratic)) ** 2)
                * s.mean(s.integral(linear))
                - 1
            ),
            1e-11,
        ),
        "own statistic": (ThirdMoment(p), lambda s: s.mean(s.integral(linear) ** 3), 1e-9),
        "own statistic of two": (
            Covariance(p, q),
            lambda s: np.cov(
                s.integral(linear), s.integral(quadratic), aweights=s.weights, bias=True
            )[0, 1],
            1e-4,
        ),
    }


IN_3D = ["Mean of quadratic", "Variance of smooth", "cubic on a boundary", "point value", "outflow"]
KINDS = [(name, 2) for name in goals(2)] + [(name, 3) for name in IN_3D]


def refined_space(problem, dim):
    return Multilevel.initial(problem, INDICES).at_random(*{2: (4, 0.25), 3: (1, 0.1)}[dim])


@cache
def samples(dim):
    space = refined_space(problem_with(None, dim), dim)
    return Samples(space, space.solve().values[:, 0])


def assert_second_order(space, u):
    """The remainder of the linearisation falls by four when the step is halved, or is rounding."""
    v = space.function(lambda x, mesh: x[:, 0] * (1 - x[:, 0]) * (1 + 0.2 * noise(x, mesh)))
    evaluate = space.goal()
    value, derivative = evaluate(u, v)
    first, second = (evaluate(u + h * v, v)[0] - value - h * derivative for h in (2e-4, 1e-4))
    assert abs(derivative) > 1e-4 * abs(value)
    assert abs(first) < 1e-11 * abs(derivative) or first / second == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    ("name", "dim"),
    [pytest.param(*kind, marks=[pytest.mark.long] * (kind[1] == 3)) for kind in KINDS],
)
def test_value_is_that_of_the_surrogate_and_derivative_passes_the_taylor_test(name, dim):
    goal, brute_force, rel = goals(dim)[name]
    space = refined_space(problem_with(goal, dim), dim)
    solution = space.solve()
    assert solution.value == pytest.approx(brute_force(samples(dim)), rel=rel, abs=0)
    assert_second_order(space, solution.values[:, 0])


def test_derivative_of_a_nonlinear_statistic_of_the_outflow():
    space = refined_space(problem_with(StandardDeviation(goafem.Outflow("right")), 2), 2)
    assert_second_order(space, space.solve().values[:, 0])


@pytest.mark.long
def test_thirty_parameters_against_a_closed_form():
    """u is affine in uniform parameters, so E[exp(u)] is a product of sinh(c) / c at each x."""
    modes = [lambda x, m=m: 4 * np.cos(m + 2 * x[0] + x[1] * (m % 3)) for m in range(30)]
    goal = Mean(Integral(lambda u, x: ufl.exp(u)))
    problem = goafem.Problem(goafem.builtin_domain("square", 4), 1.0, 5.0, goal, source_modes=modes)
    result, again = (goafem.solve(problem, tol=1e-9, max_levels=5) for _ in range(2))
    assert result.history[-1].parameters == 30
    assert again.goal == pytest.approx(result.goal, rel=1e-13)

    corners, mean = pieces(result.sample(np.zeros(30)))
    points, weights = basix.make_quadrature(basix.CellType.triangle, 6)
    hats = np.column_stack([1 - points.sum(axis=1), points]).T
    values = np.exp(mean @ hats)
    for y in np.eye(30):
        values *= np.sinc(1j * (pieces(result.sample(y))[1] - mean) @ hats / np.pi).real
    assert abs(result.goal - 2 * volumes(corners) @ values @ weights) < 0.1 * result.estimate
