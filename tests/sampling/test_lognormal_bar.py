"""The error bar under named lognormal parameters, against closed forms in one dimension."""

import dataclasses
import shutil

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from numpy.polynomial import hermite_e
from scipy import special

import goafem_dolfinx as goafem
from benchmarks.hard import catalogue
from goafem_dolfinx.adaptivity.sampled import measured_galerkin as measured
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.galerkin.coefficient import EXPECTED
from goafem_dolfinx.galerkin.flux import Flux
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from tests.support.internals import Multilevel, noise
from tests.support.paths import DATA

Y, WEIGHTS = hermite_e.hermegauss(80)
WEIGHTS /= WEIGHTS.sum()
each_method = pytest.mark.parametrize("method", ["auto", "galerkin"])


def stated(path, parameters, rest, divisions=4):
    """A problem on the unit square, with lognormal parameters by their median and spread."""
    laws = "".join(
        f'{name} = {{ distribution = "lognormal", median = {median}, log_std = {spread} }}\n'
        for name, (median, spread) in parameters.items()
    )
    text = f'[mesh]\ndomain = "square"\ndivisions = {divisions}\n[parameters]\n{laws}{rest}'
    (path / "problem.toml").write_text(text)
    return goafem.read_problem(path / "problem.toml")


def std(values, weights):
    return np.sqrt(np.sum(weights * values**2) - np.sum(weights * values) ** 2)


TWO_ZONES = '[coefficient]\nmean = "where(x < 0.5, k0, k1)"\n[boundary]\n'


@pytest.mark.parametrize("degree", [1, 2])
def test_the_flux_of_a_line_of_indices_is_measured_on_its_sum(tmp_path, degree):
    problem = stated(tmp_path, {"k0": (1, 1.2), "k1": (2, 1)}, TWO_ZONES + "dirichlet.left = 1", 2)
    stack = Multilevel.initial(problem, [(), (1,), (2,), (3,)], degree)
    for step in range(3):  # Lower degrees have the finer meshes.
        stack = stack.refined(lambda x, mesh, s=step: (noise(x, s) < 0.4) & (mesh <= 2 - s))
    space, term = stack.space, stack.space.discretisation.operator.diffusion
    tests, roots = Indices.of([(4,), (6,)]), LeafMeshes.initial(space.leaf_meshes.forest, 2)
    links = term.couplings(tests, space.indices)
    assert EXPECTED not in links.parameter
    u = space.derivatives(stack.function(lambda x, k: np.sin(5 * x[:, 0]) / (-2.0) ** k)[:, None])

    # On the finest mesh, the projection of the flux is the flux itself.
    coarse, plain, fine = (
        Flux(cuts, degree, 1, 2, measured)
        for cuts, measured in (
            (roots, True),
            (roots, False),
            (space.leaf_meshes.select([0, 0]), False),
        )
    )
    for flux in (coarse, plain, fine):
        flux.add_term(term, tests, space.indices, u[0])
    assert np.allclose(coarse.moments, plain.moments, rtol=1e-10, atol=1e-12)
    missed = fine.projection().squares().sum() - coarse.projection().squares().sum()
    found, missed = map(stack.comm.allreduce, (coarse.oscillation.sum(), missed))
    assert found == pytest.approx(missed, rel=1e-8) and missed > 0


@pytest.mark.parametrize(("spread", "rtol"), [(1.0, 0.12), (0.6, 0.05)])
def test_the_variance_under_a_certain_source_has_its_whole_error_in_space(tmp_path, spread, rtol):
    rest = "dirichlet = { left = 0, right = 0 }\n[source]\nvalue = 1\n"
    rest += '[goal]\nintegrand = "u"\nstatistic = "variance"'
    problem = stated(tmp_path, {"k0": (1, spread), "k1": (1, spread)}, TWO_ZONES + rest)
    a, b = np.exp(-spread * Y)[:, None], np.exp(-spread * Y)
    q = (a + 7 * b) / 24 - ((a + 3 * b) / 8) ** 2 / ((a + b) / 2)
    result = goafem.solve(problem, rtol=rtol)
    error = abs(result.goal - std(q, np.outer(WEIGHTS, WEIGHTS)) ** 2)
    assert result.converged and error <= result.estimate <= 6 * error


def test_the_head_between_two_wide_zones_converges(tmp_path):
    rest = 'dirichlet = { left = 1, right = 0 }\n[goal]\npoint = [0.5, 0.7]\nstatistic = "std"'
    problem = stated(tmp_path, {"k0": (1, 1.3), "k1": (1, 1.3)}, TWO_ZONES + rest, 2)
    result = goafem.solve(problem, rtol=0.05)
    true = std(1 / (1 + np.exp(1.3 * 2**0.5 * Y)), WEIGHTS)
    assert result.converged and abs(result.goal - true) <= result.estimate


def test_the_outflow_through_a_wide_h_is_what_arrives(tmp_path):
    rest = "[coefficient]\nmean = 1\n[boundary]\ndirichlet = { left = 1 }\n"
    rest += 'robin = { right = { h = "h", ambient = 0 } }\n[goal]\nstatistic = "std"\noutflow = '
    problems = [stated(tmp_path, {"h": (3, 1.5)}, f'{rest}"{p}"', 2) for p in ("right", "left")]
    true = std(1 / (1 + np.exp(-1.5 * Y) / 3), WEIGHTS)
    for method in ("auto", "galerkin"):
        result = goafem.solve(problems[0], rtol=0.01, method=method)
        assert result.converged and abs(result.goal - true) <= result.estimate
    entering = goafem.solve(problems[1], rtol=0.01, method="galerkin", max_levels=3)
    assert result.history[1].goal == pytest.approx(entering.history[1].goal, rel=1e-8)


def test_a_checkpoint_whose_outflow_had_further_indices_is_validated_and_resumes(
    tmp_path, shared_path
):
    """The folder holds level 0, with h times u in full for the outflow. Never write it again."""
    folder = shared_path / "run"
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(DATA / "format-2-robin", folder)
    MPI.COMM_WORLD.barrier()
    rest = "[coefficient]\nmean = 1\n[boundary]\ndirichlet = { left = 1 }\n"
    rest += 'robin = { right = { h = "h", ambient = 0 } }\n'
    rest += '[goal]\noutflow = "right"\ntransform = "q > 0.8"'
    problem = stated(tmp_path, {"h": (3, 0.6)}, rest, 3)
    true = special.ndtr(-np.log(4 / 3) / 0.6)
    checked = goafem.validate(folder, monte_carlo=False, problem=problem).reference
    assert abs(checked.goal - true) <= checked.uncertainty
    result = goafem.solve(problem, rtol=0.02, output=folder, resume=True, fields=False)
    assert result.converged and result.history[0].goal == pytest.approx(0.36788002)
    assert abs(result.goal - true) <= result.estimate


def test_a_probability_looks_past_a_detail_that_is_small_by_chance():
    example = catalogue.draw("exchange", 88)  # An outflow's fourth coefficient nearly vanishes.
    result = goafem.solve(example.problem(), rtol=example.rtol, degree=example.degree)
    assert result.converged and example.truth.error(result.goal) <= result.estimate


@each_method
def test_a_probability_counts_a_detail_that_tilts_the_quantity_at_the_threshold(method):
    """q = inflow - ambient. The second Legendre polynomial changes sign near the threshold."""
    laws = {
        "inflow": goafem.Parameter("log-uniform", range=(0.2, 1.0)),
        "ambient": goafem.Parameter("normal", mean=0.0, std=0.01),
    }
    goal = goafem.Transform(goafem.Outflow("right"), lambda q: ufl.conditional(q > 0.229, 1, 0))
    problem = goafem.Problem(
        goafem.builtin_domain("square", 12),
        1.0,
        goal=goal,
        parameters=laws,
        dirichlet={"right": 0.0},
        neumann={"left": "inflow - ambient"},
    )
    z, weights = special.roots_hermitenorm(12)
    true = -np.log((0.229 + 0.01 * z).clip(min=0.2)) @ weights / weights.sum() / np.log(5)
    result = goafem.solve(problem, degree=2, rtol=1e-3, method=method)
    assert result.converged and (result.level >= 3 or method == "auto")
    assert all(abs(level.goal - true) <= level.estimate for level in result.history)


@each_method
def test_a_step_looks_past_a_detail_that_is_small_by_chance(method):
    """q = 1.503 / (1 / k + 1 / 24.2), whose third coefficient nearly vanishes."""
    goal = goafem.Transform(goafem.Outflow("right"), lambda q: 1 + ufl.tanh((q - 14.1) / 0.543))
    problem = goafem.Problem(
        goafem.builtin_domain("square", 8),
        "k",
        goal=goal,
        parameters={"k": goafem.Parameter("lognormal", median=6.96, log_std=0.4035)},
        dirichlet={"left": 1.63},
        robin={"right": {"h": 24.2, "ambient": 0.127}},
    )
    z = np.linspace(-8, 8, 4001)
    q, weights = 1.503 / (np.exp(-0.4035 * z) / 6.96 + 1 / 24.2), np.exp(-(z**2) / 2)
    true = (1 + np.tanh((q - 14.1) / 0.543)) @ weights / weights.sum()
    result = goafem.solve(problem, degree=2, rtol=0.03, method=method)
    error = abs(result.goal - true)
    assert result.converged and error <= result.estimate <= 4 * error + 1e-8


@pytest.mark.parametrize(("fall", "stalls"), [(0.88, False), (0.98, True), (1.0, True)])
def test_polynomials_are_given_up_if_their_error_stalls_or_the_solver_slows(fall, stalls):
    first = goafem.Level(0, 100, 1, 1, 1.0, 0, 0, 1.0, 0, 0)
    history = [dataclasses.replace(first, level=k, estimate=fall**k) for k in range(30)]
    stops = [measured._stop(history[:k], None, 1e-6) for k in range(1, 31)]
    assert not any(stops[:12]) and bool(stops[-1] and "stalled" in stops[-1].reason) == stalls
    slow = [dataclasses.replace(first, iterations=2500)]
    assert "2,500 iterations" in measured._stop(slow, None, 1e-6).reason
