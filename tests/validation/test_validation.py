"""The reference solution and the Monte Carlo error, against closed forms."""

import dataclasses
import json
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx.api import validating
from goafem_dolfinx.cli import main as cli
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.meshes.closure import bisect_every_edge
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.packing import serial_forest
from goafem_dolfinx.output.manifest import Manifest
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.validation import forms, montecarlo, sampling
from goafem_dolfinx.validation.draws import contributions
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.sampling import SampleSolver
from goafem_dolfinx.validation.triangulation import Triangulation
from tests.support.pictures import unrendered  # noqa: F401
from tests.support.stored_runs import integral

pytestmark = pytest.mark.long

COMM = MPI.COMM_WORLD
SKEWED = goafem.Beta(2, 5)

FILE = """
[mesh]
domain = "square"
divisions = 4
[coefficient]
modes = ["0.5*x"]
[source]
value = 1
[goal]
integrand = "u"
[adaptivity]
max_levels = 4
"""


def domain(name="square", divisions=2, comm=COMM):
    return goafem.builtin_domain(name, divisions, comm=comm)


def rod(goal, name="square"):
    """u = s(y) x (1 - x) / 2 with s = (1 + y_2 / 4) / (1 + y_1 / 2), which P2 holds exactly."""
    return goafem.Problem(
        domain(name),
        goafem.AffineField(1.0, [0.5], [SKEWED, goafem.Uniform()]),
        1.0,
        goal,
        source_modes=[0.0, 0.25],
        dirichlet={"left": 0.0, "right": 0.0},
    )


def galerkin(result):
    """The rod's s in the reference's polynomials, its a, and the weights, at Gauss points."""
    (y1, w1), (y2, w2) = SKEWED.gauss(24), goafem.Uniform().gauss(24)
    a, f, w = np.repeat(1 + y1 / 2, 24), np.tile(1 + y2 / 4, 24), np.outer(w1, w2).ravel()
    indices = result._solution.indices.joined(result._marked).padded(2)
    P1, P2 = SKEWED.polynomials(20, y1), goafem.Uniform().polynomials(20, y2)
    P = np.array([np.outer(P1[i], P2[j]).ravel() for i, j in indices])
    return np.linalg.solve(P * w * a @ P.T, P @ (w * f)) @ P, a, w


def draws(samples, seed=0):
    unit = np.random.default_rng(seed).random((2, samples))
    return np.array([SKEWED.quantile(unit[0]), 2 * unit[1] - 1])


def solver(problem, degree, parameters, **keywords):
    bound = bind(problem)
    mesh = bisect_every_edge(LeafMeshes.initial(serial_forest(bound.mesh)))
    space, goal = Lagrange(Triangulation(mesh), degree), bind_goal(bound)
    return SampleSolver(bound, goal.quantities if goal else [], space, parameters, **keywords)


def total(*quantities):
    return goafem.Transform(quantities, lambda *q: sum(q))


MEAN_U = goafem.Integral(lambda u, x: u)


@pytest.mark.parametrize(("name", "degree"), [("square", 2), ("square", 3), ("cube", 2)])
def test_a_sample_has_every_kind_of_data_and_quantity(name, degree):
    """u = x² + x y, with a = 2 + y_1 x + y_2 / 2 and the flux (x, 3)."""
    y1, y2 = 0.6, -0.4
    b = 2 + y2 / 2

    def a(x):
        return b + y1 * x[0]

    exact = {
        goafem.Integral(lambda u, x: u, lambda x: x[0] < 0.3): 0.3**3 / 3 + 0.3**2 / 4,
        goafem.Integral(lambda u, x: u * u.dx(1) + x[1]): 1 / 4 + 1 / 6 + 1 / 2,
        goafem.Integral(lambda u, x, a: a * u.dx(1)): b / 2 + y1 / 3,
        goafem.Integral(lambda u, x: ufl.exp(u.dx(1)), lambda x: x[1] > 0.7, average=True): np.e
        - 1,
        goafem.Integral(lambda u, x: u**3, boundary="right"): 15 / 4,
        goafem.Outflow("right"): -(b + y1) * 2.5,
    }
    if name == "square":
        exact[goafem.Integral(lambda u, x: ufl.conditional(x[0] < 0.3, u.dx(1), 0))] = 0.045
    problem = goafem.Problem(
        domain(name, 1),
        goafem.AffineField(2.0, [lambda x: x[0], 0.5], SKEWED),
        -4.0 + 1.0,
        total(*exact),
        flux=[lambda x: x[0], 3.0, 0.0][: 2 + (name == "cube")],
        source_modes=[lambda x: -4 * x[0] - x[1], -1.0],
        dirichlet=dict.fromkeys(["left", "right", "low"], lambda x: x[0] ** 2 + x[0] * x[1]),
        neumann={"high": lambda x: a(x) * x[0] - 3},
        parts={"low": lambda x: np.isclose(x[1], 0), "high": lambda x: np.isclose(x[1], 1)},
    )
    with solver(problem, degree, 2, rtol=1e-12) as sampler:
        assert sampler.solve([y1, y2]) == pytest.approx(list(exact.values()), rel=1e-6)


def test_a_jump_inside_cells_is_integrated_and_the_table_changes_nothing(monkeypatch):
    """With u = y, the outflow is the integral of a."""
    problem = goafem.Problem(
        domain(),
        goafem.AffineField(1.0, [lambda x: 0.5 * (x[0] < 0.3), 0.2], SKEWED),
        goal=total(goafem.Outflow("bottom"), goafem.PointValue([0.4, 0.6], 0.05)),
        dirichlet={"bottom": 0.0, "top": 1.0},
    )
    for room in (2**30, 0):
        monkeypatch.setattr(sampling, "TABLE_BYTES", room)
        with solver(problem, 1, 1) as sampler:
            expected = [1 + 0.15 * 0.8 + 0.2 * SKEWED.mean, 0.6]
            assert sampler.solve([0.8]) == pytest.approx(expected, rel=1e-5)


def variance(q, w):
    return (q - q @ w) ** 2 @ w


GOALS = {
    "variance": (goafem.Variance(MEAN_U), lambda s, a, w: variance(s / 12, w)),
    "quadratic": (
        goafem.Integral(lambda u, x: u**2 + u),
        lambda s, a, w: (s**2 / 120 + s / 12) @ w,
    ),
    "outflow": (goafem.SecondMoment(goafem.Outflow("left")), lambda s, a, w: (1 + 1 / 48) / 4),
    "composed": (
        goafem.StandardDeviation(goafem.Integral(lambda u, x, a: a * u.dx(0) ** 2))
        / goafem.Mean(goafem.Transform(MEAN_U, ufl.exp)),
        lambda s, a, w: variance(a * s**2 / 12, w) ** 0.5 / (np.exp(s / 12) @ w),
    ),
    "energy": (None, lambda s, a, w: (a * s**2 / 12 @ w) ** 0.5),
}


@pytest.mark.parametrize("kind", GOALS)
def test_the_reference_is_the_galerkin_solution_on_active_and_marked_indices(kind):
    goal, exact = GOALS[kind]
    result = goafem.solve(rod(goal), max_levels=5, tol=1e-12)
    found = goafem.validate(result, monte_carlo=False).reference
    assert found.goal == pytest.approx(exact(*galerkin(result)), rel=1e-6)
    goals = np.array([level.goal for level in result.history])
    errors = np.abs(found.goal - goals) if goal else np.sqrt(found.goal**2 - goals**2)
    assert found.errors == pytest.approx(errors, rel=2e-2 if goal is None else 1e-12)


def test_the_reference_of_an_earlier_level_and_its_unknowns():
    results = list(goafem.iterate(rod(MEAN_U), max_levels=3))
    early, again = (goafem.validate(r, True, False, level=0).reference for r in results[::2])
    assert early.dofs == again.dofs == 7 * 9 * results[1].history[-1].indices
    assert again.level == 0 and again.errors == pytest.approx(early.errors)


def test_three_dimensions_with_multigrid(monkeypatch):
    monkeypatch.setattr(forms, "FACTORISABLE_3D", 0)
    result = goafem.solve(rod(MEAN_U, "cube"), max_levels=2)
    found = goafem.validate(result, samples=3)
    s, _, w = galerkin(result)
    assert found.reference.goal == pytest.approx(s @ w / 12, rel=1e-6)
    y = draws(3)
    computed = [integral(result.sample(point)) for point in y.T]
    errors = np.abs((1 + y[1] / 4) / (1 + y[0] / 2) / 12 - computed)
    assert found.monte_carlo.errors[-1] == pytest.approx(errors.mean(), rel=1e-6)


@pytest.mark.parametrize("many_dofs", [0, 10**9])
@pytest.mark.parametrize("samples", [2, 7])
def test_e_mc_is_the_mean_error_of_the_samples(monkeypatch, samples, many_dofs):
    monkeypatch.setattr(montecarlo, "_MANY_DOFS", many_dofs)
    results = list(goafem.iterate(rod(100 * goafem.SecondMoment(MEAN_U)), max_levels=5))
    found = goafem.validate(results[-1], reference=False, samples=samples, seed=3).monte_carlo
    y = draws(samples, 3)
    exact = (1 + y[1] / 4) / (1 + y[0] / 2) / 12
    computed = np.array([[integral(r.sample(point)) for point in y.T] for r in results])
    errors = 100 * np.abs(exact**2 - computed**2)
    assert (found.samples, found.parameters, found.seed) == (samples, 2, 3)
    assert found.errors == pytest.approx(errors.mean(axis=1), rel=1e-6)
    assert found.standard_errors == pytest.approx(errors.std(1, ddof=1) / samples**0.5, rel=1e-5)


@pytest.mark.parametrize("goal", [None, goafem.StandardDeviation(goafem.Outflow("left"))])
def test_the_checks_do_not_depend_on_the_ranks(monkeypatch, goal):
    """The mesh has two cells, so a third rank stays empty."""
    monkeypatch.setattr(montecarlo, "_MANY_DOFS", 0)
    monkeypatch.setattr(montecarlo, "_COARSER", 2)
    field, found = goafem.FourierField(decay=2.0), []
    for comm in (COMM, MPI.COMM_SELF)[: COMM.size]:
        mesh = domain(divisions=1, comm=comm)
        problem = goafem.Problem(mesh, field, 1.0, goal, dirichlet=lambda x: x[0])
        result = goafem.solve(problem, theta=0.5, max_levels=4)
        found.append(goafem.validate(result, samples=4, parameters=5))
    assert found[0].monte_carlo.parameters == 5
    assert 0 < found[0].reference.errors[-1] < found[0].reference.errors[0]
    for alone in found[1:]:
        assert found[0].monte_carlo.errors == pytest.approx(alone.monte_carlo.errors, rel=1e-5)
        assert found[0].reference.errors == pytest.approx(alone.reference.errors, rel=1e-5)


def test_e_mc_without_a_goal_is_the_error_in_energy():
    """The exact solution has the squared energy norm 1 / 24."""
    problem = goafem.Problem(domain(), 2.0, 1.0, dirichlet={"left": 0.0, "right": 0.0})
    result = goafem.solve(problem, max_levels=1)
    found = goafem.validate(result, samples=2)
    error = np.sqrt(1 / 24 - result.goal**2)
    assert [*found.reference.errors, *found.monte_carlo.errors] == pytest.approx([error, error])


def test_contributions_add_up_to_the_change_of_a_variance():
    goal = bind_goal(bind(rod(3 * goafem.Variance(MEAN_U))))
    first, second = np.random.default_rng(0).random((2, 1, 9))
    parts = contributions(goal, first, second)
    assert parts.mean() == pytest.approx(3 * (first.var() - second.var()))


def test_a_refusal_comes_first_and_names_a_level_that_fits(monkeypatch):
    result = goafem.solve(rod(MEAN_U), max_levels=7)
    memory = 0.6e-9 * validating.Forecast.of(result, 0).bytes(result.level)
    with monkeypatch.context() as patch:
        patch.setattr(validating.replay, "replay", None)
        with pytest.raises(goafem.InputError, match=r"^level: .* --level \d") as refusal:
            goafem.validate(result, memory=memory)
        with pytest.raises(goafem.InputError, match="No level fits"):
            goafem.validate(result, memory=1e-9)
    level = int(str(refusal.value).rpartition("=")[2][:-2])
    assert goafem.validate(result, True, False, level, memory=memory).reference.level == level


def test_bad_arguments_and_other_problems_are_refused(shared_path):
    problem = rod(MEAN_U)
    result = goafem.solve(problem, max_levels=2)
    result.write(shared_path / "out", fields=False)
    for keywords in ({"samples": 1}, {"level": 2}, {"seed": -1}, {"memory": "x"}, {"problem": 3}):
        with pytest.raises(goafem.InputError, match=f"^{next(iter(keywords))}: give"):
            goafem.validate(result, **keywords)
    with pytest.raises(goafem.InputError, match="stated in Python"):
        goafem.validate(shared_path / "out")
    with pytest.raises(goafem.InputError, match=r"differs from the result's in source\.value"):
        goafem.validate(shared_path / "out", problem=dataclasses.replace(problem, source=2.0))
    assert goafem.validate(shared_path / "out", samples=2, problem=problem).reference.level == 1


def test_an_error_in_one_sample_is_raised_on_all_ranks(monkeypatch):
    result, solve = goafem.solve(rod(MEAN_U), max_levels=1), SampleSolver.solve

    def failing(self, y):
        if COMM.rank == COMM.size - 1:
            raise goafem.SolverError("no luck")
        return solve(self, y)

    monkeypatch.setattr(SampleSolver, "solve", failing)
    with pytest.raises(goafem.SolverError, match="no luck"):
        goafem.validate(result, reference=False, samples=COMM.size + 1)


@pytest.mark.usefixtures("unrendered")
def test_the_command_keeps_the_other_check_and_redraws_the_report(shared_path, capsys):
    folder = shared_path / "out"
    if COMM.rank == 0:
        (shared_path / "problem.toml").write_text(FILE)
    goafem.solve(goafem.read_problem(shared_path / "problem.toml"), output=folder, fields=False)
    assert cli.main(["validate", str(folder), "--reference", "--level", "2"]) == 0
    assert not (folder / "report.html").exists()
    COMM.barrier()
    if COMM.rank == 0:
        Manifest(folder).write("report.html", b"the run's own")
    COMM.barrier()
    assert cli.main(["validate", str(folder), "--monte-carlo", "--samples", "3"]) == 0
    stored = json.loads((folder / "validation.json").read_text())
    assert stored["format"] == 1
    assert set(stored["reference"]) == {"level", "dofs", "goal", "errors"}
    assert (len(stored["reference"]["errors"]), len(stored["monte_carlo"]["errors"])) == (3, 4)
    assert "Monte Carlo" in (folder / "report.html").read_text()
    assert ("standard error" in capsys.readouterr().out) == (COMM.rank == 0)
    assert cli.main(["validate", str(folder), "--level", "9"]) == 2


@pytest.mark.skipif(COMM.size > 1, reason="starts a process")
def test_help_does_not_load_dolfinx():
    code = "import sys, goafem_dolfinx.cli.validate; assert 'dolfinx' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
