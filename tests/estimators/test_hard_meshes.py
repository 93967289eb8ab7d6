"""On stretched cells and at a strong singularity, the error bar holds and is not wide."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import goafem_dolfinx as goafem
from benchmarks.hard import catalogue


def test_strip_whose_boundary_layers_fit_in_one_cell():
    length, k = 200.0, np.pi * np.arange(1, 400, 2)
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length, 1]], [8, 2])
    goal = goafem.Mean(goafem.Integral(lambda u, x: u))
    result = goafem.solve(goafem.Problem(msh, goafem.AffineField(1.0, [0.3]), 1.0, goal), rtol=0.03)
    true = (length / 12 - (16 / k**5).sum()) * np.arctanh(0.3) / 0.3
    assert result.converged
    assert 1 <= result.estimate / abs(result.goal - true) <= 4


def checkerboard(contrast):
    """Its mean outflow is the root of the contrast."""

    def mean(x):
        return np.where((x[0] - 0.5) * (x[1] - 0.5) > 0, contrast, 1.0)

    return goafem.Problem(
        goafem.builtin_domain("square", 4),
        goafem.AffineField(mean, [lambda x: 0.3 * mean(x)]),
        source=0.0,
        goal=goafem.Mean(goafem.Outflow("right")),
        dirichlet={"left": 1.0, "right": 0.0},
    )


def test_checkerboard_conducts_like_the_geometric_mean():
    result = goafem.solve(checkerboard(100.0), rtol=0.15)
    assert result.converged
    assert 1 <= result.estimate / abs(result.goal - 10) <= 4


@pytest.mark.parametrize(("contrast", "rtol"), [(200.0, 0.08), (500.0, 0.03)])
def test_a_checkerboard_too_singular_for_the_smallest_cells_ends_with_a_checked_bar(contrast, rtol):
    result = goafem.solve(checkerboard(contrast), rtol=rtol, max_dofs=60_000)
    assert not result.converged and "cells cannot get smaller" in result.reason
    assert "not been checked" not in result.reason
    assert 1 <= result.estimate / abs(result.goal - np.sqrt(contrast)) <= 4


@pytest.mark.acceptance
def test_a_variance_on_a_strip_counts_the_coupling_of_what_bubbles_miss():
    """There the remainders of u and z are parallel, and the bound on their coupling is reached."""
    example = catalogue.draw("strip", 27)
    result = goafem.solve(example.problem(), degree=example.degree, rtol=example.rtol)
    assert result.converged
    assert 1.3 <= result.estimate / example.truth.error(result.goal) <= 4
