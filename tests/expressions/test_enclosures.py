"""Formulas give their functions' values, and enclosures enclose them."""

import math

import numpy as np
import pytest
from scipy import special

from goafem_dolfinx.expressions.bounds import Bounds
from goafem_dolfinx.expressions.text import parse
from goafem_dolfinx.expressions.tracing import trace
from goafem_dolfinx.fields.data import bind_value
from goafem_dolfinx.quadrature.rules import physical
from tests.support.field_meshes import box

UNARY = [
    *(
        f"{name}(A)"
        for name in ["abs", "sign", "erf", "floor", "ceil", "sin", "cos", "tanh", "atan"]
    ),
    *("exp(-(A)^2)", "exp(sin(A))", "sqrt(abs(A))", "log(0.01 + (A)^2)", "asin(cos(A) / 1.1)"),
    *("(A)^3", "sin(A)^12", "1 / (0.1 + abs(A))", "1 / (A)", "tan(sin(A))", "cosh(sin(A))"),
    *("mod(A, 0.7)", "(A > 0.3)", "(abs(A) <= 0.4)", "((A)^2 < 0.2)", "(floor(A) == 1)"),
]
BINARY = [
    *("(A + B)", "(A - B)", "(A * B)", "min(A, B)", "max(A, B)", "hypot(A, B)", "(A < B)"),
    *("atan2(A, B + x)", "where(A > 0.1, B, y)", "(A > 0 or B < 0.2)", "(A * B > 0)"),
    *("(max(A, B) < 0.5)", "(1 + abs(A))^sin(B)"),
]


def random_text(rng, depth):
    if depth == 0:
        return "({:.3f} * x + {:.3f} * y + {:.3f} * z + {:.3f})".format(*rng.normal(size=4))
    text = rng.choice(UNARY if rng.random() < 0.5 else BINARY)
    return text.replace("A", random_text(rng, depth - 1)).replace("B", random_text(rng, depth - 1))


@pytest.mark.parametrize("seed", range(6))
def test_enclosures_enclose(seed):
    rng = np.random.default_rng(seed)
    for _ in range(50):
        text, corners = random_text(rng, rng.integers(1, 4)), rng.integers(2, 5)
        function = parse(text, "xyz", "value")
        formula = trace(function, 3)
        sizes = 10 ** rng.uniform(-3, 0.5, (60, 1, 1))
        x = rng.normal(size=(60, 1, 3)) + sizes * rng.normal(size=(60, corners, 3))
        weights = rng.dirichlet(np.full(corners, 0.5), 40)
        points = physical(weights @ x)
        values = formula.evaluate(points, np.zeros(2400, int)).reshape(60, 40).T
        slack = 1e-7 * (1 + np.abs(values))
        # Beside a pole, two ways to round can differ by any amount.
        assert (np.abs(function(points).reshape(60, 40).T - values) > slack).sum() <= 5, text
        found = Bounds(formula, x, np.zeros(60, int)).whole
        assert ((found.low - slack <= values) & (values <= found.high + slack)).all(), text
        assert (np.abs(values - weights @ found.linear) <= found.remainder + slack).all(), text


def test_a_slanted_line_is_not_lost_to_the_bounding_box():
    triangle = np.array([[[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]])
    found = Bounds(trace(lambda x: x[0] + x[1] < 1.001, 2), triangle, np.zeros(1, int)).whole
    assert (found.low, found.high, found.hidden) == (1, 1, 0)


def masked(x):
    values = np.ones(x.shape[1])
    inside = (x[0] > 0.3) & ~(x[1] > 0.6)
    values[inside] += 3 * x[1, inside]
    return values


def in_place(x):
    x[0] -= 0.3
    values = np.zeros_like(x[0])
    values[x[0] > 0] = 2.0
    return values


@pytest.mark.parametrize(
    "function",
    [
        masked,
        in_place,
        lambda x: np.linalg.norm(x[:2].T - np.array([0.4, 0.5]), axis=1) < 0.2,
        lambda x: np.exp(-((x[:2] - [[0.4], [0.5]]) ** 2).sum(axis=0) / 1e-2),
        lambda x: np.select([x[0] < 0.2, np.array([1, 2, 0]) @ x < 0.9], [1, x[1]], 5),
        lambda x: np.interp(x[1], [0.1, 0.3, 0.7], [1, 5, 2]) * np.clip(x[0], 0.2, 0.6),
        lambda x: (x[0] < 0.6) + (x[1] < 0.6),
        lambda x: special.erfc(np.asarray(x)[0]) + np.isclose(x[0], 0.3, atol=0.1).astype(float),
    ],
)
def test_common_ways_to_write_a_function_are_traced(function):
    formula = bind_value(function, box((1, 1), (3, 3)), "value").formula
    x = physical(np.random.default_rng(1).random((500, 2)))
    assert not formula.is_sampled
    assert formula.evaluate(x, np.zeros(500, int)) == pytest.approx(1.0 * function(x.copy()))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.array([1.0 if value < 0.4 else 2.0 for value in x[0]]),
        lambda x: np.vectorize(math.sin)(x[0]),
        lambda x: special.j0(x[0]),
        lambda x: x[0] - x[0].max(axis=0),
        lambda x: x[0] * len(x[0]),
    ],
)
def test_a_trace_that_fails_or_differs_is_not_used(function):
    assert bind_value(function, box((1, 1), (3, 3)), "value").formula.is_sampled
