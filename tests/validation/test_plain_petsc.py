"""Validation on a PETSc that was built without external packages."""

import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.validation import forms
from tests.support.stored_runs import problem


@pytest.mark.parametrize("dim", [2, 3])
def test_validation_needs_neither_mumps_nor_metis(dim, monkeypatch):
    result = goafem.solve(problem(dim, 2), max_levels=2)
    expected, packages = goafem.validate(result, samples=2), set()
    choose = forms._cholesky

    def recording(pc, *arguments):
        choose(pc, *arguments)
        packages.add(pc.getFactorSolverType() if pc.getType() == "cholesky" else "petsc")

    monkeypatch.setattr(forms, "has_package", lambda _: False)
    monkeypatch.setattr(forms, "_cholesky", recording)
    got = goafem.validate(result, samples=2)
    assert packages == {"petsc"}
    assert got.reference.goal == pytest.approx(expected.reference.goal, rel=1e-8)
    assert got.monte_carlo.errors == pytest.approx(expected.monte_carlo.errors, rel=1e-6)
