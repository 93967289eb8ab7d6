"""Random expressions: all their forms agree with NumPy, are enclosed, and split into products."""

import math

import numpy as np
import pytest
import ufl
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import special

from goafem_dolfinx.expressions.bounds import Bounds
from goafem_dolfinx.expressions.formula import ONE, node
from goafem_dolfinx.expressions.separation import affine_coefficients, split
from goafem_dolfinx.expressions.text import parse
from goafem_dolfinx.expressions.tracing import Traced, trace
from goafem_dolfinx.fields.named import bind_affine
from goafem_dolfinx.goals import stored_formula as stored
from goafem_dolfinx.goals.pointwise import Pointwise, lowered, symbol
from goafem_dolfinx.quadrature.rules import physical
from tests.support.field_meshes import layers, scatter

SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=80,
    suppress_health_check=list(HealthCheck),
)
#: Each is valid as text and as Python, and is finite. A jump depends on the place, so that no
#: expression sits on it, where two ways to round would differ.
UNARY = [
    *("-A", "2.5*A", "A**2", "A**3", "sin(A)", "cos(A)", "tanh(A)", "erf(A)", "atan(A)"),
    *("exp(-A**2)", "abs(A - 0.4)", "sqrt(1 + A**2)", "log(2 + sin(A))", "(1 + A**2)**-1"),
]
BINARY = [
    *("A + B", "A - B", "A*B", "A*B*A", "A/(2 + cos(B))", "min(A, B)", "max(A, B)"),
    *("where(x < 0.3, A, B)", "where(A < 0.37*y + 0.11, B, 1)", "(2 + sin(A))**cos(B)"),
]
SHARED = ("sin", "cos", "tanh", "exp", "sqrt")
NUMPY = {name: getattr(np, name) for name in (*SHARED, "log", "where", "atan")}
NUMPY |= {"erf": special.erf, "min": np.minimum, "max": np.maximum}
UFL = {name: getattr(ufl, name) for name in (*SHARED, "erf", "atan")}
UFL |= {"log": ufl.ln, "where": ufl.conditional, "min": ufl.min_value, "max": ufl.max_value}


def texts(*leaves, forms=(*UNARY, *BINARY, *BINARY)):
    def joined(form, a, b):
        return form.replace("A", f"({a})").replace("B", f"({b})")

    return st.recursive(
        st.sampled_from(leaves),
        lambda inner: st.builds(joined, st.sampled_from(forms), inner, inner),
        max_leaves=8,
    )


def in_numpy(text, x, **parameters):
    return eval(text, NUMPY | {"x": x[0], "y": x[1]} | parameters) + 0 * x[0]


def in_ufl(text, x):
    return ufl.as_ufl(eval(text, UFL | {"x": x[0], "y": x[1]}))


def close(values):
    return pytest.approx(values, rel=1e-9, abs=1e-9)


@SEEDED
@given(texts("x", "y", "x - y", "0.7"))
def test_text_python_and_ufl_agree_with_numpy(text):
    mesh = layers()
    x, cells = scatter(mesh, 40)
    exact = close(in_numpy(text, x))
    coordinates = ufl.SpatialCoordinate(mesh.origin.mesh)
    for value in (text, lambda x: in_numpy(text, x), in_ufl(text, coordinates)):
        function = bind_affine(value, mesh, "key")
        assert not function.formula.is_sampled
        assert function(x, cells) == exact and function.formula.evaluate(x, cells) == exact
    q = [symbol(), symbol()]
    for goal in (in_ufl(text, q), parse(text, "xy", "key", True).to_ufl(x=q[0], y=q[1])):
        goal = Pointwise(lowered(goal, "key"), q, "key")
        assert goal.evaluate(goal.at(x[:2])) + 0 * x[0] == exact
        assert stored.evaluate(stored.formula_of(goal), x[:2]) == exact


@SEEDED
@given(texts("x", "y", "3*x - y", "0.7"), st.integers(2, 3))
def test_enclosures_hold_numpy_s_values(text, corners):
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-3, 0.3, (30, 1, 1))
    simplices = rng.normal(size=(30, 1, 2)) + sizes * rng.normal(size=(30, corners, 2))
    weights = rng.dirichlet(np.full(corners, 0.5), 20)
    values = in_numpy(text, physical(weights @ simplices)).reshape(30, 20).T
    bounds = Bounds(trace(parse(text, "xy", "key"), 2), simplices, np.zeros(30, int)).whole
    slack = 1e-8 * (1 + np.abs(values))
    assert ((bounds.low - slack <= values) & (values <= bounds.high + slack)).all()
    assert (np.abs(values - weights @ bounds.linear) <= bounds.remainder + slack).all()


def formulas(text, names):
    """The formula of a text as written, and that of the equal Python function."""
    symbols = {name: Traced(node("variable", detail=name)) for name in names}
    written = parse(text, "xy", "key", named=names).formula
    return written, trace(lambda x: in_numpy(text, x, **symbols), 2)


PRODUCTS = ("-A", "A + B", "A - B", "A*B", "A**2", "A/(2 + x)", "A/(3*k*(1 + y))")
PRODUCTS += ("where(x < 0.3, A, B)", "where(k < 0.7, A, B)")


@SEEDED
@given(
    st.tuples(texts("x", "y", "k", "b", "k*x", "0.7"), st.just(False))
    | st.tuples(texts("k", "b + x", "exp(b)", "k*sin(y)", forms=PRODUCTS), st.just(True))
)
def test_the_terms_add_up_and_each_factor_has_its_own_arguments(case):
    text, is_sum_of_products = case
    x, y = np.random.default_rng(0).uniform(0.1, 1, (2, 3, 40))
    parameters = {"k": y[0], "b": y[1]}
    for formula in formulas(text, ["k", "b"]):
        terms = split(formula)
        # Without the arguments that a factor must not have, its evaluation would raise.
        thetas = [t.theta.values(parameters, None if t.separates else x) for t in terms]
        products = [theta * t.spatial.values({}, x) for theta, t in zip(thetas, terms, strict=True)]
        error = np.abs(sum(products) - in_numpy(text, x, **parameters))
        assert (error <= 1e-9 * (1 + sum(map(np.abs, products)))).all()
        assert len({term.theta for term in terms}) == len(terms)
        assert all(term.theta is ONE or term.theta.variables for term in terms)
        if is_sum_of_products and text.count("**") + text.count(")*(") <= 1:
            assert all(term.separates for term in terms)


@pytest.mark.parametrize(
    ("text", "separates", "is_affine"),
    [
        ("k*b", [True], False),
        ("I**2*R", [True], False),
        ("2*k*x*b + b*y*k", [True], False),
        ("(k + x)*(b + y)", [True] * 4, False),
        ("(k*x)**2/(b*y) + 1", [True] * 2, False),
        ("k*exp(-x/depth)", [False], False),
        ("where(x > 0.5, log(k*x - 0.5*k), b)", [False, True], False),
        ("k*sin(x) + where(y < 0.5, b, 2*k) - 1", [True] * 3, True),
    ],
)
def test_known_splits(text, separates, is_affine):
    for formula in formulas(text, ["k", "b", "I", "R", "depth"]):
        assert [term.separates for term in split(formula)] == separates
        assert (affine_coefficients(formula) is not None) == is_affine


def test_a_long_product_of_sums_stays_whole():
    text = "*".join(f"(k + {n}*x)" for n in range(1, 41))
    (term,) = split(parse(text, "xy", "key", named=["k"]).formula)
    value = term.theta.values({"k": 1.0}, np.ones(3)) * term.spatial.number
    assert value == pytest.approx(math.factorial(41))
