"""Values that are any expression of the parameters, times functions of the place."""

import json
import pickle

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx import AffineField, InputError, Parameter
from goafem_dolfinx.chaos.joint import JointLaw, germs_at, multipliers, restored_laws, stored_laws
from goafem_dolfinx.fields.named import bind_affine, declared
from tests.support.field_meshes import layers, scatter

PARAMETERS = {
    "k": Parameter("lognormal", median=2, log_std=0.9),
    "b": Parameter("uniform", range=(0.5, 2)),
    "n": Parameter("normal", mean=-4, std=0.4),
}
NAMES = {"where": np.where, "exp": np.exp, "sin": np.sin, "min": np.minimum, "abs": np.abs}


def random_separable(random, depth):
    """A text that splits into a sum of products, and is also valid Python."""
    if not depth:
        leaves = ["k", "b", "n", "x", "exp(-y)", "10**n", "1/b", "min(k, b)", "abs(n + 4)", "2.5"]
        return f"({random.choice(leaves)})"
    a, c = random_separable(random, depth - 1), random_separable(random, depth - 1)
    forms = [f"{a} + {c}", f"{a} - {c}", f"{a}*{c}", f"{a}/(k + b)", f"where(x < y, {a}, {c})"]
    return f"({random.choice([*forms, f'where(b < 1, {a}, {c})'])})"


@pytest.mark.parametrize("seed", range(12))
def test_random_values_are_split_exactly_as_text_and_as_functions(seed):
    random, mesh = np.random.default_rng(seed), layers(2 + seed % 2)
    text, (x, cells) = random_separable(random, 3), scatter(mesh)

    def function(x, k, b, n):
        return eval(text, NAMES | {"x": x[0], "y": x[1], "k": k, "b": b, "n": n})

    for value in (text, function):
        named = declared(PARAMETERS)
        data = bind_affine(value, mesh, "key", named=named)
        germs = tuple(p.germ for p in PARAMETERS.values())
        law = JointLaw(germs, PARAMETERS, [factor.formula for factor in named.factors])
        law = pickle.loads(pickle.dumps(restored_laws(json.loads(json.dumps(stored_laws(law))))))
        y = germs_at(law, random.standard_normal((3, 4)))
        for column, xi in zip(y.T, multipliers(law, y).T, strict=True):
            values = [p.value(germ) for p, germ in zip(PARAMETERS.values(), column, strict=True)]
            split = data(x, cells) + sum(xi[m] * mode(x, cells) for m, mode in data.modes.items())
            np.testing.assert_allclose(split, function(x, *values), 1e-9, 1e-9)


@pytest.mark.parametrize("text", ["k * (1 + (b - 1.25)*x)", "10^n * b", "(b - x)^2 + k*b", "k/b"])
def test_a_coefficient_is_positive_if_it_is_so_at_all_values_of_the_parameters(text):
    """The factors' own ranges would not show it, since they go together."""
    assert AffineField(text).bind(layers(), named=declared(PARAMETERS)).lower_bound >= 0


@pytest.mark.parametrize(
    ("text", "when"),
    [("k * (b - 0.6)", "k = .* and b = 0.5"), ("1 - b^2 * x", "b = 2"), ("n * b", "b = 2 and n =")],
)
def test_a_negative_coefficient_is_refused_with_the_values_that_cause_it(text, when):
    with pytest.raises(InputError, match=f"must be positive.* when {when}"):
        AffineField(text).bind(layers(), named=declared(PARAMETERS))


def wall(coefficient="where(x < 0.5, k, 0.5) * b", **settings):
    return goafem.Problem(
        goafem.builtin_domain("square", 4),
        coefficient,
        parameters=PARAMETERS,
        neumann={"left": "n^2"},
        robin={"right": {"h": lambda b: 4 + b**0.8, "ambient": 0}},
        goal=goafem.PointValue((0, 0.5)),
        adaptivity=goafem.Adaptivity(degree=2, rtol=5e-3, **settings),
    )


def test_products_give_the_closed_form_and_a_changed_factor_is_noticed(tmp_path):
    result = goafem.solve(wall(), output=tmp_path / "out")
    nodes, weights = np.polynomial.legendre.leggauss(20)
    b = 1.25 + 0.75 * nodes
    resistance = (0.25 * np.exp(0.9**2 / 2) + 1) / b + 1 / (4 + b**0.8)
    assert abs(result.goal - 16.16 * resistance @ weights / 2) <= result.estimate
    stored = goafem.load(tmp_path / "out").quantity({"k": 1, "b": 1, "n": -5})
    assert stored == pytest.approx(25 * 1.7, rel=1e-6)
    with pytest.raises(InputError, match=r"the expression of coefficient.value has changed"):
        goafem.solve(wall("where(x < 0.5, k, 0.5) / b"), output=tmp_path / "out", resume=True)


def test_a_factor_beside_a_lognormal_field():
    """The field's parameter comes after the factor among the multipliers, but not among germs."""
    field = goafem.LognormalField("k*b", modes=[0.5])
    problem = goafem.Problem(
        goafem.builtin_domain("square", 2),
        field,
        parameters={name: PARAMETERS[name] for name in "kb"},
        dirichlet={"left": 1, "right": 0},
        goal=goafem.Outflow("right"),
    )
    result = goafem.solve(problem, degree=2, rtol=1e-2)
    assert abs(result.goal - 2.5 * np.exp(0.53)) <= result.estimate
    assert result.quantity([3, 2, 1]) == pytest.approx(6 * np.exp(0.5))


def test_the_galerkin_method_refuses_factors():
    with pytest.raises(InputError, match=r"^adaptivity.method: .*affine"):
        goafem.solve(wall(method="galerkin"))
