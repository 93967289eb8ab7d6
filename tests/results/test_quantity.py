"""The quantity as a function of the parameters, and its Sobol indices."""

import io

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.goals import stored_formula as formula
from goafem_dolfinx.results.polynomial_quantity import PolynomialQuantity
from tests.support.closed_form import anova, coefficient, rule, solved

# The integral of the solution of -Δu = 1 on the unit square, from its Fourier series.
TORSION = 0.0351442537
BULK = goafem.Integral(lambda u, x: u)


def solve(goal, modes=(0.3, 0.15), **data):
    msh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    field = goafem.AffineField(1.0, list(modes))
    problem = goafem.Problem(msh, field, **{"source": 1.0, **data}, goal=goal)
    return goafem.solve(problem, tol=1e-30, max_levels=6)


def exponential(slopes):
    """exp(slopes · y) for uniform parameters."""
    count = len(slopes)
    indices = Indices.of([()]).joined(Indices.units(np.arange(count)))
    coefficients = np.append(0.0, np.array(slopes) / np.sqrt(3))[None]
    steps = [["quantity", 0], ["Exp", 0]]
    laws = (goafem.Uniform(),) * count
    return PolynomialQuantity(indices, coefficients, np.zeros(1), [steps], laws, False)


def test_values_and_indices_match_the_closed_form():
    result, (y, w1, w2) = solved(), rule()
    exact = TORSION / coefficient(y)
    variance, first, total = anova(exact, w1, w2)
    assert result.quantity(y.reshape(-1, 2)) == pytest.approx(exact.ravel(), rel=1e-2)
    assert result.goal == pytest.approx(variance, rel=1e-2)
    assert result.sobol().first_order == pytest.approx(first, abs=1e-3)
    assert result.sobol().total == pytest.approx(total, abs=1e-3)
    assert total[1] - first[1] > 3e-3


def test_indices_are_exact_for_the_surrogate():
    result, (y, w1, w2) = solved(), rule()
    values = result.quantity(y.reshape(-1, 2)).reshape(y.shape[:2])
    variance, *indices = anova(values, w1, w2)
    assert result.goal == pytest.approx(variance, rel=1e-10)
    assert np.array(result.sobol()) == pytest.approx(np.array(indices), abs=1e-12)


def test_quantiles_match_plain_sampling():
    rng, p = np.random.default_rng(1), [0.05, 0.5, 0.95]
    y = np.column_stack([rng.uniform(-1, 1, 10**6), 2 * rng.beta(2, 4, 10**6) - 1])
    assert solved().quantiles(p) == pytest.approx(np.quantile(TORSION / coefficient(y), p), 5e-3)
    assert solved().quantiles(0.5) == solved().quantiles(p)[1]


@pytest.mark.parametrize(
    ("slopes", "error"), [([1.0], 1e-12), ([1, 0.5, 0.8], 1e-12), ([1, 0.5, 0.8, 0.1, 0.6], 3e-3)]
)
def test_indices_of_a_transform(slopes, error):
    # For a product of independent factors they follow from each one's relative variance.
    relative = np.array(slopes) / np.tanh(slopes) - 1
    whole = np.prod(1 + relative)
    first, total = exponential(slopes).sobol()
    assert first == pytest.approx(relative / (whole - 1), abs=error)
    assert total == pytest.approx(relative / (1 + relative) * whole / (whole - 1), abs=error)
    assert np.array_equal(total, exponential(slopes).sobol().total)


def test_several_quantities_survive_storage():
    q = goafem.Integral(lambda u, x: u)
    clipped = goafem.Transform(q, lambda q: ufl.conditional(q > 0.03, ufl.ln(q), -(q**2)))
    scaled = goafem.Transform(q, lambda q: 1 - 3 * q / 2)
    result = solve(goafem.Variance(q) / goafem.Mean(q) + goafem.Mean(clipped) + goafem.Mean(scaled))
    np.savez(file := io.BytesIO(), **result._quantity.to_arrays())
    stored = PolynomialQuantity.from_arrays(
        np.load(io.BytesIO(file.getvalue()), allow_pickle=False)
    )
    y = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    plain = result.quantity(y)
    assert len(stored) == 3 and plain.min() < 0.03 < plain.max()
    assert np.array_equal(stored(y), plain)
    assert stored[1](y) == pytest.approx(np.where(plain > 0.03, np.log(plain), -(plain**2)))
    assert stored[2](y) == pytest.approx(1 - 1.5 * plain)
    assert stored[2].sobol().total == pytest.approx(result.sobol().total, abs=1e-14)


def test_stored_operations_keep_their_names():
    names = """Sum Product Division Power Abs Sqrt Exp Ln Cos Sin Tan Cosh Sinh Tanh Acos Asin Atan
    Atan2 Erf BesselI BesselJ BesselK BesselY MinValue MaxValue Conditional EQ NE LT LE GT GE
    AndCondition OrCondition NotCondition"""
    single = [*names.split()[4:17], "Erf", "NotCondition"]
    for name in names.split():
        count = 1 if name in single else 3 if name == "Conditional" else 2
        steps = [["quantity", 0], ["number", 1.0], ["LT", 0, 1]]
        operands = [2, 2] if name.endswith("Condition") else [2, 0, 1] if count == 3 else [1, 0]
        value = formula.evaluate([*steps, [name, *operands[:count]]], [np.array([0.5])])
        assert np.isfinite(value).all(), name


@pytest.mark.parametrize(
    ("integrand", "data"),
    [
        (lambda u, x: u, {"modes": []}),
        (lambda u, x: u.dx(0), {}),  # It is zero, and so its own size says nothing about noise.
        (lambda u, x: 1 + u.dx(0), {}),
    ],
)
def test_indices_of_a_constant_are_undefined(integrand, data):
    result = solve(goafem.Mean(goafem.Integral(integrand)) + goafem.Variance(BULK), **data)
    assert result._quantity.is_constant
    assert np.isnan(result.sobol()).all()


def test_a_tiny_quantity_is_not_noise():
    result = solve(goafem.Variance(BULK), source=1e-20)
    assert result.sobol().total[0] == pytest.approx(0.8, abs=0.1)


def test_parameters_left_out_are_zero():
    result = solved()
    assert result.quantity([0.5]) == result.quantity([0.5, 0]) == result.quantity(0.5)
    assert result.quantity([]) == result.quantity([0, 0])
    assert result.quantity(np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize("y", [[1.01], [np.nan], [0, 0, 0], "a", [[0], [0, 0]], [[[0]]], None])
def test_bad_parameters_are_refused(y):
    with pytest.raises(goafem.InputError, match=r"^y: "):
        solved().quantity(y)


def test_bad_probabilities_are_refused():
    with pytest.raises(goafem.InputError, match=r"^p: "):
        solved().quantiles([95])
