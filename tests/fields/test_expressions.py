"""Expressions: their values with NumPy and with UFL, and what is refused."""

import subprocess
import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from scipy.special import erf

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.expressions.text import parse

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (3, 12))
X, Y, Z = POINTS
COORDINATES = ufl.SpatialCoordinate(
    ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
)


def translated(text):
    expression = parse(text, "xyz", "key", symbolic=True)
    return expression.to_ufl(**dict(zip("xyz", COORDINATES, strict=True)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - x - 2*y/z + 1/2", 1.5 - X - 2 * Y / Z),
        ("+2 * +x", 2 * X),
        ("-x^2 + 2*y^-1 + 2**x**2", -(X**2) + 2 / Y + 2 ** (X**2)),
        (" SIN(Pi*X)\n + cos(y) × 2 − z²", np.sin(np.pi * X) + 2 * np.cos(Y) - Z**2),
        ("exp(x) * log(y) + log10(z) + e", np.exp(X) * np.log(Y) + np.log10(Z) + np.e),
        ("sqrt(abs(x - y)) * sign(x - y)", np.sqrt(abs(X - Y)) * np.sign(X - Y)),
        ("asin(x) + arccos(y) + tanh(z)", np.arcsin(X) + np.arccos(Y) + np.tanh(Z)),
        ("atan2(y, x) + hypot(x, 1) + erf(z)", np.arctan2(Y, X) + np.hypot(X, 1) + erf(Z)),
        ("min(x, y, z) + max(x, 0.5)", POINTS.min(axis=0) + np.maximum(X, 0.5)),
        ("0.3 < x <= 0.7", (X > 0.3) & (X <= 0.7)),
        ("x < y and not z > 0.5 or y > 0.8", ((X < Y) & (Z <= 0.5)) | (Y > 0.8)),
        ("(x < y) - (y < z) + (x != y)", 1.0 * (X < Y) - (Y < Z) + 1),
        ("where(x < y and 1 < 2, x, y > z)", np.where(X < Y, X, Y > Z)),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(parse(text, "xyz", "key")(POINTS), expected, atol=1e-14)
    symbolic = translated(text)
    np.testing.assert_allclose([symbolic(tuple(p)) for p in POINTS.T], expected, atol=1e-14)


def test_constants_fold_and_polynomials_stay_polynomials():
    assert parse("2^3 / (1 + 3) * cos(0)", "xyz", "key").tree == 2.0
    assert ufl.algorithms.estimate_total_polynomial_degree(translated("x^(6/2) * y**2.0")) == 5


def test_equality_allows_for_rounding():
    line = np.array([X, 1 - X, Z]) * (1 + 1e-15)
    assert parse("x + y - 1 == 0", "xyz", "key").holds(line).all()
    assert not parse("x + y == 1.000001", "xyz", "key").holds(line).any()


def test_a_long_sum_is_not_deep():
    np.testing.assert_allclose(parse(" + ".join(["x"] * 1000), "xyz", "key")(POINTS), 1000 * X)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5 * x", "decimal comma"),
        ("sin(0,5)", "decimal comma"),
        ("1 000", "thousands"),
        ("2x", r"products with \*"),
        ("x(1 - x)", r"products with \*"),
        ("(x < 1) & (y < 1)", "and, or, not"),
        ("x = 1", "=="),
        ("(1 + x", "brackets"),
        ("np.sin(x)", "without a prefix"),
        ("x[0]", "coordinates are"),
        ("sine(x)", "Did you mean 'sin'"),
        ("t + 1", "no variable 't'.*x, y"),
        ("z", "2D"),
        ("exp(y1 * x)", "under modes"),
        ("x # + y", "cannot read"),
        ("", "cannot read"),
        ("1j", "cannot read"),
        ("x.real", "cannot read"),
        ("'text'", "cannot read"),
        ("lambda: 1", "cannot read"),
        ("print(1)", "no function 'print'"),
        ("x / 0", "not finite"),
        ("sqrt(-1)", "not finite"),
        ("1e999 * x", "not finite"),
        ("nan", "not finite"),
        pytest.param("9" * 5000, "cannot read|not finite", id="digits"),
        pytest.param("x+" * 50_000 + "x", "limit is 100000", id="long"),
        pytest.param("(" * 3000 + "x" + ")" * 3000, "nested", id="brackets"),
        pytest.param("-" * 9000 + "x", "nested", id="signs"),
        pytest.param("x**" * 101 + "x", "nested", id="powers"),
        pytest.param("0<(" * 40 + "x" + ")<1" * 40, "nested chains", id="chains"),
    ],
)
def test_refused(text, message):
    with pytest.raises(InputError, match=f"^key: .*({message})"):
        parse(text, "xy", "key")


def test_a_function_without_a_derivative_is_refused_in_goals():
    np.testing.assert_array_equal(parse("mod(floor(4*x), 2)", "x", "key")(POINTS), 4 * X // 1 % 2)
    with pytest.raises(InputError, match="floor is not available"):
        translated("floor(x)")


@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="starts a process of its own")
def test_a_tower_of_powers_is_refused_under_a_cap_on_time_and_memory():
    program = """if True:
        import resource, signal
        from goafem_dolfinx.expressions.text import parse
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**26, used + 2**26))
        signal.alarm(2)
        parse("9**9**9**9", "xy", "key")
    """
    if sys.platform != "linux":
        pytest.skip("needs Linux's memory limits")
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "InputError: key: '9**9**9**9' is not finite" in run.stderr
