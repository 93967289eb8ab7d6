"""Python takes the text of a problem file, with the same meaning and the same messages."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity.targets import targets
from goafem_dolfinx.api.comparing import identity
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.meshes.distribute import MeshArrays, distribute
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.problem.file.reading import build
from goafem_dolfinx.problem.statement import ProblemFile

K = {"k": {"distribution": "Log uniform", "range": ["1/2", 2]}}
K_TEXT = 'parameters.k = { distribution = "log-uniform", range = [0.5, 2] }\n'


@pytest.fixture(scope="module")
def domain():
    x = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], dtype=float)
    cells, names = np.array([[0, 1, 3], [0, 2, 3]]), {"clay": (1,), "x<y": (2,)}
    data = {"Perm": np.array([2.0, 3.0])}
    arrays = MeshArrays(x, cells, np.array([1, 2]), cells[:1, :2], np.ones(1, int), names, {}, data)
    return distribute(MPI.COMM_WORLD, arrays)


def from_file(text, domain):
    return build(ProblemFile(Path("a.toml"), K_TEXT + text), MPI.COMM_WORLD, domain)


def identity_of(problem):
    bound = bind(problem)
    return identity(problem, bound, targets(bound, problem.adaptivity))


SAME = [
    (
        'goal = { integrand = "a*u_x^2 + y", region = "x < 1/3", transform = "q > 2" }',
        {"goal": goafem.Transform(goafem.Integral("a*u_x^2 + y", "x < 1/3"), "q > 2")},
    ),
    (
        'goal = { integrand = "u", region = "X<Y", average = false }',
        {"goal": goafem.Integral("u", "X<Y", average="false")},
    ),
    (
        'goals.a = { point = [0.25, 0.5], radius = 0.125, statistic = "std", scale = 2 }',
        {"goal": {"a": 2.0 * goafem.StandardDeviation(goafem.PointValue(("1/4", 0.5), "1/8"))}},
    ),
    (
        'coefficient = { value = { data = "Perm" }, anisotropy = { clay = [0.5, 1] } }\n'
        'source.points = [{ at = [0.25, 0.5], rate = "k" }]\ngoal.integrand = "u"',
        {
            "coefficient": {"data": "perm"},
            "anisotropy": {"clay": ["1/2", 1]},
            "points": [(["1/4", 0.5], "k")],
            "goal": goafem.Integral("u"),
        },
    ),
    (
        'coefficient = { expansion = "fourier", decay = 1.5, terms = 2, mean = { data = "Perm" } }',
        {"coefficient": goafem.FourierField("3/2", None, {"data": "Perm"}, "2", "Uniform")},
    ),
]


@pytest.mark.parametrize(("text", "keywords"), SAME, ids=range(len(SAME)))
def test_the_same_problem(domain, text, keywords):
    stated = goafem.Problem(domain, parameters=K, **keywords)
    assert identity_of(stated) == identity_of(from_file(text, domain))


def test_text_is_what_a_function_is(domain):
    def problem(part, integrand, region, transform):
        goal = goafem.Transform(goafem.Integral(integrand, region), transform)
        return goafem.Problem(domain, goal=goal, parts={"in": part}, dirichlet={"in": 1})

    written = problem("x == 0", "u*u_y + x", "y > 0.25", "exp(q)")
    coded = problem(
        lambda x: x[0] == 0, lambda u, x: u * u.dx(1) + x[0], lambda x: x[1] > 0.25, ufl.exp
    )
    assert identity_of(written).fingerprint == identity_of(coded).fingerprint


def test_settings_of_fields():
    beta = {"name": "beta", "alpha": "4/2", "beta": 5}
    field = goafem.KarhunenLoeveField(1, "Matérn", 0.1, ["1/2", 2], 3.0, None, "5/2", [beta] * 3)
    assert (field.covariance, field.length, field.smoothness) == ("matern", (0.5, 2), 2.5)
    assert field.distribution == (goafem.Beta(2, 5),) * 3


def test_a_shared_quantity_stays_one_in_a_long_sum(domain):
    quantity = goafem.Integral("u")
    goal = sum((goafem.Mean(quantity) for _ in range(40)), goafem.Variance(quantity))
    assert len(bind_goal(bind(goafem.Problem(domain, goal=goal))).quantities) == 1
    assert quantity.integrand == "u"


BAD = [
    ('goal.integrand = "u_z"', {"goal": goafem.Integral("u_z")}),
    ('goals.g.integrand = "kk*u"', {"goal": {"g": goafem.Integral("kk*u")}}),
    ('goal = { integrand = "u", region = "x < k" }', {"goal": goafem.Integral("u", "x < k")}),
    (
        'goal = { outflow = 1, transform = "floor(q)" }',
        {"goal": goafem.Transform(goafem.Outflow(1), "floor(q)")},
    ),
    ('coefficient.anisotropy = [1, "kk"]', {"anisotropy": [1, "kk"]}),
    ('source.value = { data = "prem" }', {"source": {"data": "prem"}}),
    ('boundary.robin.1 = { h = "1 +", ambient = 0 }', {"robin": {1: ("1 +", 0)}}),
]


@pytest.mark.parametrize(("text", "keywords"), BAD, ids=range(len(BAD)))
def test_the_same_message(domain, text, keywords):
    with pytest.raises(goafem.InputError) as in_file:
        from_file(text, domain)
    with pytest.raises(goafem.InputError) as in_python:
        bind(goafem.Problem(domain, parameters=K, **keywords))
    assert str(in_python.value) == str(in_file.value)


def test_a_transform_of_several_quantities_is_no_text(domain):
    goal = goafem.Transform([goafem.Integral("u"), goafem.Integral("u^2")], "q")
    with pytest.raises(goafem.InputError, match=r"^goal.transform: .*one quantity"):
        bind(goafem.Problem(domain, goal=goal))


def test_a_flux_may_be_a_ufl_vector(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    flux = bind(goafem.Problem(domain, flux=ufl.grad(x[0] ** 2 * x[1]))).flux
    point = np.array([[0.75], [0.25], [0]]), np.zeros(1, int)
    assert [entry(*point)[0] for entry in flux] == pytest.approx([0.375, 0.5625])
