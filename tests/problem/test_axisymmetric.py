"""A body of revolution, solved on its section, against closed forms in space."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from scipy import special, stats
from scipy.integrate import quad

import goafem_dolfinx as goafem
from goafem_dolfinx import InputError, Integral, PointValue, Problem
from tests.support.mesh_writers import once
from tests.support.random_meshes import lines

INNER, OUTER, HEIGHT = 1.0, 2.0, 0.5
NODES = [(x, y) for y in (0, HEIGHT) for x in (INNER, 1.5, OUTER)]
WALL = "*Node\n" + lines(((i, *x) for i, x in enumerate(NODES, 1)), ", ")
WALL += "*Element, type=DCAX4\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
WALL += "*Nset, nset=inner\n1, 4\n*Nset, nset=outer\n3, 6\n"
VOLUME = np.pi * (OUTER**2 - INNER**2) * HEIGHT
# In space, u = t r² solves -div(3 grad u) + 2 u = t (2 r² - 12), with the inflow -6 t at r = 1,
# and the outflow -12 t = 4 (u - 7 t) at r = 2.
PIPE = """
[mesh]
file = "wall.inp"
[parameters]
t = { distribution = "uniform", range = [0.5, 1.5] }
[coefficient]
value = 3
reaction = 2
[source]
value = "t*(2*x^2 - 12)"
[boundary]
neumann = { inner = "-6*t" }
robin = { outer = { h = 4, ambient = "7*t" } }
[goals]
point = { point = [1.25, 0.1] }
loss = { outflow = "outer" }
mean = { integrand = "u", average = true }
skin = { integrand = "u", boundary = "outer" }
energy = { integrand = "a * u_x^2" }
"""
K = {"k": stats.uniform(1, 1)}
ZERO = special.jn_zeros(0, 1)[0]


def read(folder, text, mesh=WALL):
    once((folder / "wall.inp").write_text, mesh)
    once((folder / "a.toml").write_text, text)
    return goafem.read_problem(folder / "a.toml")


def cylinder(coefficient="k", **given):
    """Of radius and height one."""
    domain = goafem.builtin_domain("square", 2)
    return Problem(domain, coefficient, **{"parameters": K, "axisymmetric": True} | given)


def assert_holds(goal, true):
    assert goal.converged and abs(goal.goal - true) <= goal.estimate + 1e-11 * abs(true)


@pytest.mark.parametrize("method", ["galerkin", "sampling"])
def test_a_pipe_with_every_term(shared_path, method, caplog):
    def integral(f):
        return HEIGHT * quad(lambda r: 2 * np.pi * r * f(r), INNER, OUTER)[0]

    expected = {
        "point": 1.25**2,
        "loss": -12 * 2 * np.pi * OUTER * HEIGHT,
        "mean": integral(np.square) / VOLUME,
        "skin": OUTER**2 * 2 * np.pi * OUTER * HEIGHT,
        "energy": (1 + 1 / 12) * integral(lambda r: 3 * (2 * r) ** 2),
    }
    goals = goafem.solve(read(shared_path, PIPE), degree=2, rtol=1e-3, method=method).goals
    for name, true in expected.items():
        assert_holds(goals[name], true)
    assert "elements are axisymmetric" in caplog.text or MPI.COMM_WORLD.rank


@pytest.mark.long
@pytest.mark.parametrize("method", ["galerkin", "sampling"])
@pytest.mark.parametrize(("degree", "rtol"), [(1, 1e-2), (2, 1e-3), (3, 1e-4)])
def test_bessels_function_on_and_off_the_axis(degree, rtol, method):
    """u = J_0(j r) sinh(j y) / (k sinh j) has the inflow j J_0(j r) coth j at the top."""
    goals = {
        "axis": PointValue([0, 0.5]),
        "off": PointValue([0.3, 0.8]),
        "base": goafem.Outflow("bottom"),
    }
    problem = cylinder(
        goal=goals,
        dirichlet={"right": 0, "bottom": 0},
        neumann={"top": lambda x: ZERO * special.j0(ZERO * x[0]) / np.tanh(ZERO), "left": 0},
    )
    result = goafem.solve(problem, degree=degree, rtol=rtol, method=method).goals
    scale = np.log(2) / np.sinh(ZERO)
    assert_holds(result["axis"], scale * np.sinh(ZERO / 2))
    assert_holds(result["off"], scale * special.j0(0.3 * ZERO) * np.sinh(0.8 * ZERO))
    assert_holds(result["base"], 2 * np.pi * special.j1(ZERO) / np.sinh(ZERO))


def test_one_value_for_the_whole_boundary_leaves_the_axis_free():
    """u = (1 - r²) y (1 - y) / k."""
    goals = {"axis": PointValue([0, 0.5]), "all": goafem.Outflow("boundary")}
    problem = cylinder(source="4*y*(1 - y) + 2*(1 - x^2)", goal=goals)
    result = goafem.solve(problem, degree=2, rtol=1e-3).goals
    assert_holds(result["axis"], np.log(2) / 4)
    assert_holds(result["all"], 2 * np.pi / 3 + np.pi)


@pytest.mark.long
def test_a_point_source_on_the_axis_is_one_in_space():
    def green(x):
        return 1 / (4 * np.pi * np.hypot(x[0], x[1] - 0.5))

    given = {"parameters": None, "points": [{"at": [0, 0.5], "rate": 1}], "dirichlet": green}
    problem = cylinder(1, goal=PointValue([0.2, 0.6]), **given)
    assert_holds(goafem.solve(problem, degree=2, rtol=1e-3), green([0.2, 0.6]))
    with pytest.raises(InputError, match="no finite value"):
        goafem.solve(replace(problem, goal=Integral("u^3")))


def test_a_point_source_beside_the_axis_is_a_whole_ring():
    given = {"points": [{"at": [0.4, 0.25], "rate": 5}], "dirichlet": {"right": 0}}
    assert_holds(goafem.solve(cylinder(goal=goafem.Outflow("right"), **given)), 5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("coefficient", "mean"),
    [
        (goafem.AffineField(2.0, ["x"]), 2 * np.pi),
        (goafem.LognormalField("k", ["0.3 * x"]), 3 * np.pi * np.expm1(0.045) / 0.09),
        ("exp(k * x^2)", np.pi * quad(lambda k: np.expm1(k) / k, 1, 2)[0]),
    ],
)
def test_rings_that_conduct_side_by_side(coefficient, mean):
    given = {"dirichlet": {"bottom": 1, "top": 0}, "goal": goafem.Outflow("top")}
    assert_holds(goafem.solve(cylinder(coefficient, **given), degree=2, rtol=1e-3), mean)


@pytest.mark.long
def test_a_hot_spot_is_stored_resumed_and_validated(shared_path):
    """With a source of 4, u = (1 - r²) / k."""
    text = """
    mesh = { domain = "square", divisions = 2, axisymmetric = true }
    parameters = { k = { distribution = "uniform", range = [1, 2] } }
    coefficient = { value = "k" }
    source = { value = 4 }
    boundary = { dirichlet = { right = 0 } }
    adaptivity = { rtol = 0.01 }
    [goals]
    peak = { maximum = "u", statistic = "quantile", probability = 0.9 }
    core = { integrand = "u", region = "x < 0.4", average = true }
    """
    folder = shared_path / "out"
    goafem.solve(read(shared_path, text), output=folder, max_levels=1)
    with pytest.raises(InputError, match="the mesh has changed"):
        plane = read(shared_path, text.replace("axisymmetric = true", "axisymmetric = false"))
        goafem.solve(plane, output=folder, resume=True)
    goafem.solve(read(shared_path, text), output=folder, resume=True)
    result = goafem.load(folder)
    assert_holds(result.goals["peak"], 1 / 1.1)
    assert_holds(core := result.goals["core"], 0.92 * np.log(2))
    reference = goafem.validate(result, samples=8).goals["core"].reference
    assert reference.errors[core.level] <= core.estimate
    assert "x is the radius" in (folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dirichlet": {"left": 0, "right": 1}}, r"dirichlet\.left: this part lies on the axis"),
        ({"neumann": {"left": 1}, "dirichlet": {"right": 1}}, "lies on the axis"),
        ({"mesh": "lshape"}, "reaches x = -1"),
        ({"mesh": "cube"}, "mesh of triangles"),
        ({"axisymmetric": "y"}, "true or false"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, words):
    if "mesh" in changes:
        changes = {"mesh": goafem.builtin_domain(changes["mesh"], 2)}
    with pytest.raises(InputError, match=words):
        goafem.solve(replace(cylinder(), **changes))


def test_a_file_with_elements_of_both_kinds_is_refused(shared_path):
    with pytest.raises(InputError, match="axisymmetric elements beside plane"):
        read(shared_path, PIPE, WALL.replace("2, 2, 3", "*Element, type=DC2D4\n2, 2, 3"))
