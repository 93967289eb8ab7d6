"""Goals with normal, lognormal and other named parameters, against closed forms and SciPy.

On the unit square with u = 0 on the left, a = k and the source 3 s, u is 3 (x - x² / 2) s / k.
Quadratic elements hold that exactly, and its integral is s / k.
"""

import numpy as np
import pytest
import ufl
from scipy import integrate, stats

import goafem_dolfinx as goafem
from goafem_dolfinx import Integral, Parameter, Transform
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.fit import Fit
from goafem_dolfinx.chaos.germs import LogNormal, Normal
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.quadrature import Rule

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

Q, UNIT = Integral(lambda u, x: u), Parameter("uniform", range=(-1, 1))
TRIANGLE = Parameter("triangular", range=(1, 4), mode=1.7)
NARROW = Parameter("truncated-normal", range=(0, 100), mean=1, std=0.05)
ROOT = np.sqrt(1.5) * np.pi / 4  # The integral of the root of 3 (x - x² / 2).
long = pytest.mark.long


def normal(mean, std):
    return Parameter("normal", mean=mean, std=std)


def lognormal(std):
    return Parameter("lognormal", median=1, log_std=std)


def problem(goal, k=None, sources=(), field=None):
    named = {f"s{m}": source for m, source in enumerate(sources)}
    return goafem.Problem(
        goafem.builtin_domain("square", 2),
        field or goafem.AffineField("k" if k else 1.0, []),
        source=f"3 * ({' + '.join(named) or 1})",
        dirichlet={"left": 0.0},
        parameters=named | ({"k": k} if k else {}),
        goal=goal,
    )


def of_lognormal(f, std):
    return problem(Transform(Q, f), lognormal(std))


def of_sum(f, *sources):
    return problem(Transform(Q, f), sources=sources)


def holds(given, true, tol):
    result = goafem.solve(given, tol=tol, degree=2, max_levels=40)
    assert result.converged
    assert abs(result.goal - true) <= result.estimate <= tol


@pytest.mark.parametrize(
    ("f", "std", "true"),
    [
        (ufl.ln, 1.0, 0.0),
        (lambda q: 1 / q, 0.6, np.exp(0.18)),
        (lambda q: ufl.exp(-q), 1.0, stats.lognorm(1).expect(lambda q: np.exp(-q))),
        (lambda q: ufl.ln(q) < -1, 1.0, stats.norm.sf(1)),
    ],
    ids=["log", "pole", "exp", "condition"],
)
def test_transform_that_the_polynomial_leaves_the_domain_of(f, std, true):
    holds(of_lognormal(f, std), true, 1e-2)


def test_rare_event_of_a_lognormal_quantity():
    holds(of_lognormal(lambda q: q > np.exp(2.5), 0.5), stats.norm.sf(5), 3e-8)


def corner(s):
    """The density of the uniform parameters' sum, times the chance that the third adds enough."""
    return (2 - s) / 4 * stats.norm.sf((2.06 - s) / 0.02)


EXACT = {
    "far mass": (ufl.exp, [normal(0, 3)], np.exp(4.5), 1e-3),
    "hardly ever negative": (
        ufl.ln,
        [normal(5, 1)],
        stats.norm(5).expect(np.log, lb=0, ub=15, conditional=True),
        1e-4,
    ),
    "far bump": (
        lambda q: ufl.exp(-((q - 4) ** 2) / 0.01),
        [normal(0, 1)],
        np.exp(-16 / 2.01) / np.sqrt(201),
        1e-9,
    ),
    "pole that is cut out": (
        lambda q: ufl.conditional(abs(q) > 0.5, 1 / q**2, 0),
        [normal(0, 1)],
        2 * stats.norm.expect(lambda q: q**-2, lb=0.5),
        1e-4,
    ),
    "two tails": (lambda q: abs(q) > 8, [normal(0, 1)] * 4, 2 * stats.norm.sf(4), 1e-5),
    "corner and tail": (
        lambda q: q > 2.06,
        [UNIT, UNIT, normal(0, 0.02)],
        integrate.quad(corner, 1.7, 2, epsabs=1e-14)[0],
        5e-9,
    ),
    "triangle": (
        lambda q: ufl.max_value(q - 1.5, 0),
        [TRIANGLE],
        6.7 / 3 - 1.5 + 0.5**3 / (3 * 3 * 0.7),
        1e-6,
    ),
    "narrow": (
        lambda q: ufl.max_value(q - 1.1, 0),
        [NARROW],
        0.05 * (stats.norm.pdf(2) - 2 * stats.norm.sf(2)),
        1e-7,
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_quadrature_error_of_an_exact_quantity(name):
    f, sources, true, tol = EXACT[name]
    holds(of_sum(f, *sources), true, tol)


REFUSED = {
    "log": (lambda: of_sum(ufl.ln, normal(2, 1)), r"transform.*probability of about 0\.02"),
    "pole": (lambda: of_sum(lambda q: 1 / q, normal(1, 1)), "transform.*probability"),
    "nowhere defined": (lambda: of_lognormal(lambda q: ufl.sqrt(-q), 0.5), "transform.*finite"),
    "no mean": (lambda: of_lognormal(ufl.exp, 1.0), "transform.*infinite"),
    "integrand": (
        lambda: problem(Integral(lambda u, x: ufl.sqrt(u)), sources=[normal(1, 1)]),
        "integrand.*too often",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_goal_that_truly_breaks_down_is_refused(name):
    make, message = REFUSED[name]
    with pytest.raises(goafem.InputError, match=rf"^goal\.{message}"):
        goafem.solve(make(), tol=1e-3, degree=2, max_levels=20)


def test_run_ends_if_an_unlikely_region_holds_more_than_the_tolerance():
    result = goafem.solve(of_sum(ufl.ln, normal(3.6, 1)), tol=1e-5, degree=2, max_levels=20)
    rest = stats.norm(3.6).expect(np.log, lb=0, ub=14, conditional=True)
    assert not result.converged and result.level < 10
    assert abs(result.goal - rest) <= result.estimate <= 1e-2


def test_root_of_a_solution_that_vanishes_on_the_boundary():
    root, k = Integral(lambda u, x: ufl.sqrt(u)), Parameter("uniform", range=(0.9, 1.1))
    holds(problem(root, k), ROOT * 10 * (np.sqrt(1.1) - np.sqrt(0.9)), 3e-3)
    holds(problem(root, lognormal(1)), ROOT * np.exp(1 / 8), 1e-2)


@long
def test_excess_of_a_lognormal_solution():
    x = (np.arange(2000) + 0.5) / 2000
    true = stats.lognorm(0.5).expect(lambda q: np.maximum(3 * (x - x**2 / 2) * q - 3, 0).mean())
    holds(problem(Integral(lambda u, x: ufl.max_value(u - 3, 0)), lognormal(0.5)), true, 2e-2)


@pytest.mark.parametrize(
    ("k", "law"),
    [
        (lognormal(1), stats.lognorm(1)),
        (Parameter("log-uniform", range=(0.01, 100)), stats.loguniform(0.01, 100)),
    ],
)
def test_integrands_in_a_named_coefficient(k, law):
    def solved(goal):
        data = {"source": 0.0, "dirichlet": {"left": 1.0, "right": 0.0}, "parameters": {"k": k}}
        domain, field = goafem.builtin_domain("square", 2), goafem.AffineField("k", [])
        return goafem.solve(
            goafem.Problem(domain, field, goal=goal, **data), tol=1e-5, degree=2
        ).goal

    flow = Integral(lambda u, x, a: -a * u.dx(0))
    assert solved(goafem.Variance(flow)) == pytest.approx(law.var(), rel=1e-10)
    squares = law.expect(lambda k: np.log(k) ** 2) / 2
    assert solved(Integral(lambda u, x, a: ufl.ln(a) ** 2 * u)) == pytest.approx(squares, abs=1e-5)


def test_integrand_in_a_lognormal_field():
    """a du/dx is 3 (1 - x) whatever a is."""
    goal = goafem.StandardDeviation(Integral(lambda u, x, a: a * u.dx(0) + a))
    true = np.sqrt(np.exp(0.41) * np.expm1(0.41))
    holds(problem(goal, field=goafem.LognormalField(1.0, [0.5, 0.4])), true, 3e-2)


@long
def test_logarithm_in_a_lognormal_field():
    field = goafem.LognormalField(1.0, [0.4, 0.3, 0.3, 0.2])
    holds(problem(Transform(Q, ufl.ln), field=field), 0.0, 1e-2)


def test_far_half_space_of_many_normal_parameters():
    stds = np.random.default_rng(0).uniform(0.2, 1, 12)
    sources = [normal(0, std) for std in stds / np.linalg.norm(stds)]
    holds(of_sum(lambda q: q > 6, *sources), stats.norm.sf(6), 1e-10)


def test_fit_in_many_normal_germs_is_stable():
    slopes, parameters = 0.5 / np.arange(1, 9), np.arange(8)
    active = Indices.of([(7,), (3, 2), (1, 1, 1, 1), (0, 0, 0, 0, 2, 0, 0, 1)]).closure()
    fit = Fit(lambda _: Normal(), Indices.of([()]).joined(active), parameters, 3)
    found = fit.expansion(np.exp(slopes @ fit.germs(parameters.tolist())))
    series = [np.pad(LogNormal(slope).coefficients, (0, 40)) for slope in slopes]
    exact = np.prod([c[d] for c, d in zip(series, fit.indices.degrees.T, strict=True)], axis=0)
    assert np.abs(found.coefficients - exact).max() < 3e-3


def test_split_sums_are_the_plain_ones():
    rng = np.random.default_rng(0)
    indices = Indices.of([(3, 2, 2, 1, 1), (0, 5, 0, 0, 0, 2)]).closure()
    rule = Rule.sobol(lambda _: Normal(), np.arange(6), 7)
    coefficients, values, p = (
        rng.normal(size=len(indices)),
        rng.normal(size=128),
        rule.basis(indices),
    )
    np.testing.assert_allclose(rule.values(Expansion(indices, coefficients)), coefficients @ p)
    np.testing.assert_allclose(rule.sums(indices, values), p @ values)
