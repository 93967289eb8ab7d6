"""Following the advice for axisymmetric files gives the values of the body of revolution."""

import numpy as np
import pytest
from scipy.integrate import quad

import goafem_dolfinx as goafem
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
PIPE = f"""
[mesh]
file = "wall.inp"
[parameters]
t = {{ distribution = "uniform", range = [0.5, 1.5] }}
[coefficient]
value = "2*pi*x * 3"
reaction = "2*pi*x * 2"
[source]
value = "2*pi*x * t*(2*x^2 - 12)"
[boundary]
neumann = {{ inner = "2*pi*x * -6*t" }}
robin = {{ outer = {{ h = "2*pi*x * 4", ambient = "7*t" }} }}
[goals]
point = {{ point = [1.25, 0.1] }}
loss = {{ outflow = "outer" }}
mean = {{ integrand = "2*pi*x * u", scale = {1 / VOLUME} }}
energy = {{ integrand = "a * u_x^2" }}
"""
# All that a ring of sources gives must leave through the only part that is open.
RING = """
[mesh]
file = "wall.inp"
[parameters]
k = { distribution = "uniform", range = [2, 3] }
[coefficient]
value = "2*pi*x * k"
[source]
points = [{ at = [1.5, 0.25], rate = 5 }]
[boundary]
dirichlet = { outer = 0 }
[goal]
outflow = "outer"
"""


def solve(folder, text, mesh=WALL):
    once((folder / "wall.inp").write_text, mesh.replace("DCAX4", "DC2D4"))
    once((folder / "a.toml").write_text, text)
    return goafem.solve(goafem.read_problem(folder / "a.toml"), degree=2, rtol=1e-4)


def test_the_refusal_names_all_that_takes_the_factor(shared_path):
    once((shared_path / "wall.inp").write_text, WALL)
    advice = (
        r"2\*pi\*x: the coefficient, the reaction, the source.*Neumann data, h, and each integr"
    )
    with pytest.raises(goafem.InputError, match=f"axisymmetric.*{advice}"):
        goafem.read_mesh(shared_path / "wall.inp")


def test_a_pipe_with_every_term(shared_path):
    def integral(f):
        return HEIGHT * quad(lambda r: 2 * np.pi * r * f(r), INNER, OUTER)[0]

    expected = {
        "point": 1.25**2,
        "loss": -12 * 2 * np.pi * OUTER * HEIGHT,
        "mean": integral(np.square) / VOLUME,
        "energy": (1 + 1 / 12) * integral(lambda r: 3 * (2 * r) ** 2),
    }
    goals = solve(shared_path, PIPE).goals
    assert {name: goals[name].goal for name in expected} == pytest.approx(expected, rel=1e-4)


def test_a_rod_that_reaches_the_axis(shared_path):
    """With a source of 1 in a rod of radius 2, u = (4 - r²) / (4 k)."""
    text = RING.replace("2*pi*x * k", "2*pi*max(x, 1e-6) * k").replace(
        'outflow = "outer"', "point = [1, 0]"
    )
    text = text.replace("points = [{ at = [1.5, 0.25], rate = 5 }]", 'value = "2*pi*x"')
    result = solve(shared_path, text, WALL.replace(", 1.0,", ", 0,"))
    assert result.goal == pytest.approx(3 / 4 * np.log(3 / 2), rel=1e-4)


def test_a_point_source_is_a_whole_ring(shared_path):
    assert solve(shared_path, RING).goal == pytest.approx(5, rel=1e-4)
