"""What the final files leave to ``load``, and what they take from the last level."""

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.estimators import quantities
from goafem_dolfinx.results.polynomial_quantity import PolynomialQuantity

Y = np.random.default_rng(0).uniform(-1, 1, (20, 3))


def forbidden(*_):
    raise AssertionError("this work is not needed")


def test_a_loaded_result_computes_the_quantity_that_the_run_would_have(shared_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(PolynomialQuantity, "of", forbidden)
        problem, folder = goafem.read_problem("setup1"), shared_path / "first"
        result = goafem.solve(problem, max_levels=3, output=folder, fields=False)
    loaded = goafem.load(folder)
    assert loaded.quantity(Y) == pytest.approx(result.quantity(Y), rel=1e-9)
    assert loaded.quantity_error == pytest.approx(result.quantity_error, rel=1e-4)

    loaded.write(shared_path / "second", fields=False)
    monkeypatch.setattr(PolynomialQuantity, "of", forbidden)
    assert goafem.load(shared_path / "second").quantity_error == loaded.quantity_error


@pytest.mark.parametrize("scale", [1.0, -40.0])
def test_a_certain_quantity_has_its_goals_error(scale, monkeypatch):
    monkeypatch.setattr(quantities, "with_duals", forbidden)
    goal = scale * goafem.Mean(goafem.Integral(lambda u, x: u))
    domain = goafem.builtin_domain("square", 4)
    result = goafem.solve(goafem.Problem(domain, 1.0, 1.0, goal), rtol=1e-2)
    error = abs(result.quantity([]) - 0.0351442537)  # From the Fourier series.
    assert error <= result.quantity_error <= 3 * error
