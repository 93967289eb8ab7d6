"""Anisotropy, reactions, Robin parts, point sources and several goals: binding and refusals."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx import InputError
from goafem_dolfinx.fields.anisotropy import anisotropy
from goafem_dolfinx.goals.binding import BoundOutflow, BoundRobinOutflow, bind_goal
from goafem_dolfinx.meshes.distribute import MeshArrays, distribute
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.problem.file.reading import build
from goafem_dolfinx.problem.published import require_published
from goafem_dolfinx.problem.statement import ProblemFile
from tests.support.field_meshes import layers

PARAMETERS = """
[parameters]
k = { distribution = "Log uniform", range = ["1/100", 1], unit = "m/d" }
leak = { distribution = "uniform", range = [0, 1] }
t = { distribution = "normal", mean = 20, std = 1 }
"""
WELL = "source.points = [{ at = [0.3, 0.4], rate = -1 }]\n"
WELL_3D = 'mesh.domain = "cube"\nsource.points = [{ at = [0.5, 0.5, 0.5], rate = "k" }]\n'


def checked(text):
    """The bound problem and goals of a file, which by default has a square and the parameters."""
    text += "" if "mesh." in text else '\n[mesh]\ndomain = "square"\ndivisions = 4'
    text += "" if "parameters." in text else PARAMETERS
    problem = build(ProblemFile(Path("a.toml"), text), MPI.COMM_WORLD)
    bound = bind(problem)
    goals = [bind_goal(bound, named.goal) for named in bound.goals.values()] or [bind_goal(bound)]
    if problem.adaptivity.estimator == "paper":
        require_published(bound)
    return bound, goals


@pytest.mark.parametrize(
    ("name", "size", "divisions"),
    [("square", [0.6, 10], [3, 2]), ("cube", [2, 1e-3, 3], [1, 2, 3])],
)
def test_size_and_divisions_by_axis(name, size, divisions):
    mesh = checked(f'mesh.domain = "{name}"\nmesh.size = {size}\nmesh.divisions = {divisions}')[
        0
    ].mesh
    for axis, length, count in zip(mesh.x.T, size, divisions, strict=True):
        np.testing.assert_allclose(np.unique(axis), np.linspace(0, length, count + 1))
    assert mesh.volumes.sum() == pytest.approx(np.prod(size))
    corners = mesh.x[mesh.facet_vertices]
    np.testing.assert_array_equal(mesh.parts["right"], (corners[..., 0] == size[0]).all(axis=1))
    np.testing.assert_array_equal(mesh.parts["top"], (corners[..., -1] == size[-1]).all(axis=1))


def test_anisotropy_by_material():
    mesh, full = layers(3), [[2, 1e-4, 0], [1e-4, 1e-8, 0], [0, 0, 1]]
    found = anisotropy({"sand": (1, 2, 3), "lens": np.array(full)}, mesh)[()]
    for tag, matrix in {1: np.eye(3), 3: np.diag([1, 2, 3]), 4: full}.items():
        assert (found[mesh.cell_tags == tag] == matrix).all()
    assert anisotropy([1, 1, 1], mesh) == {}


def test_several_goals_and_an_outflow_through_two_kinds_of_part():
    bound, (total, top, corner) = checked("""
        boundary.parts.rest = "x > 0"
        boundary.dirichlet.left = 1
        boundary.robin.rest = { h = 2, ambient = "t" }
        boundary.robin.top = { H = "k", ambient = 0 }
        goals."all of it" = { outflow = "boundary", rtol = "1e-2" }
        goals.top.outflow = "top"
        goals.corner = { point = [1, 1], tol = 0.5 }
    """)
    parts = bound.mesh.parts
    assert [(name, goal.tol, goal.rtol) for name, goal in bound.goals.items()] == [
        ("all of it", None, 0.01),
        ("top", None, None),
        ("corner", 0.5, None),
    ]
    assert bound.goal is bound.goals["all of it"].goal
    np.testing.assert_array_equal(bound.robin[0].facets, parts["rest"] & ~parts["top"])
    assert list(map(type, total.quantities)) == [BoundOutflow, BoundRobinOutflow]
    np.testing.assert_array_equal(
        [q.facets for q in total.quantities], [parts["left"], parts["rest"]]
    )
    assert total.leaves[0].samples([np.array([2.0]), np.array([3.0])]) == 5
    assert list(map(type, top.quantities)) == [BoundRobinOutflow]
    assert corner.quantities[0].at.x.tolist() == [1, 1]


def test_each_body_needs_something_that_fixes_its_level():
    x = np.array([[0, 0], [1, 0], [0, 1], [2, 0], [3, 0], [2, 1]], dtype=float)
    cells = np.array([[0, 1, 2], [3, 4, 5]])
    domain = distribute(MPI.COMM_WORLD, MeshArrays(x, cells, None, cells[:1, :2], np.ones(1, int)))
    common = {"parts": {"near": lambda x: x[0] < 1.5}, "robin": {"near": (1.0, 0.0)}}
    bound = bind(goafem.Problem(domain, reaction="hypot(x - 2.3, y - 0.2) < 1e-4", **common))
    assert bound.dirichlet == ()
    with pytest.raises(
        InputError, match=r"^coefficient.reaction: .*piece of the mesh around \(2.3"
    ):
        bind(goafem.Problem(domain, reaction="x < 1.5", **common))
    with pytest.raises(
        InputError, match=r"^boundary.dirichlet: the piece of the mesh around \(2.3"
    ):
        bind(goafem.Problem(domain, **common))


@pytest.mark.parametrize(
    "text",
    [
        WELL + 'goal.integrand = "u^4 + abs(u_x) + exp(u)"',
        WELL + 'goal = { integrand = "u_x^2", region = "x > 0.31" }',
        WELL + 'goal = { integrand = "u_x^2", boundary = "left" }',
        WELL + "goal = { point = [0.3, 0.4], radius = 0.1 }",
        WELL + "goal.point = [0.3, 0.400001]",
        WELL_3D + 'goal.integrand = "u^2 + log(u)"',
        "source.points = [{ at = [0.3, 0.4], rate = 0 }]",
        'coefficient.reaction = "k"\nboundary = {}',
        'boundary.dirichlet = { left = "sin(pi*y)", top = 0 }\ngoal.point = [0, 1]',
        'boundary.dirichlet = { left = "t*y", bottom = "x^2" }\ngoal.point = [0, 0]',
        'boundary.dirichlet = "sqrt(x)"\ngoal.point = [0, 0]',
        'parameters.b = { distribution = "beta", range = [1, 2], alpha = 2, beta = 3 }\n'
        'coefficient.value = "b"\nadaptivity.estimator = "paper"',
    ],
)
def test_accepted(text):
    bound, (goal,) = checked(text)
    assert (goal is None) == ("goal" not in text)
    assert len(bound.points) == text.startswith((WELL, WELL_3D))


PAPER = (
    '\nadaptivity.estimator = "paper"\nparameters.b = { distribution = "uniform", range = [1, 2] }'
)
LOGNORMAL = 'coefficient.distribution = "lognormal"\n'
REFUSED = [
    ('mesh.domain = "lshape"\nmesh.size = 2', "mesh.size: .*fixed size"),
    ('mesh.domain = "cube"\nmesh.size = [1, 2]', "mesh.size: .*3 in 3D"),
    ('mesh.domain = "square"\nmesh.size = [1, 0]', "mesh.size: give positive"),
    ('mesh.domain = "square"\nmesh.divisions = [2, 2.5]', r"mesh.divisions\[2\]: .*whole"),
    ('mesh.domain = "slit"\nmesh.divisions = [2, 4]', "mesh.divisions: .*one number"),
    ('parameters.κ = { distribution = "normal", mean = 0, std = 1 }', "line 1.*letters in quotes"),
    ("boundary.robin = { left = { h = 1, ambient = 0 },\n}", "line 1.*on one line"),
    ("parameters.k = [1, 3]", "parameters.k: give a table"),
    ('parameters.k = { distribution = "unifrom" }', "parameters.k.distribution: .*'uniform'"),
    (
        'parameters.k = { distribution = "normal", mean = "k", std = 1 }',
        "parameters.k.mean: .*uncertain",
    ),
    ("coefficient = { value = 1, mean = 1 }", "coefficient.value: .*in place of mean"),
    ("coefficient.value = -1", "coefficient.value: .*positive"),
    ('coefficient.value = "leak"', "coefficient.value: .*when leak = 0"),
    ('coefficient.value = "leek"', "coefficient.value: .*Did you mean 'leak'"),
    ("coefficient.anisotropy = [1, 0]", "coefficient.anisotropy: .*not positive definite"),
    ("coefficient.anisotropy = [[1, 2], [2, 1]]", "coefficient.anisotropy: .*definite.* -1 "),
    ("coefficient.anisotropy = [[1, 0.1], [0, 1]]", "coefficient.anisotropy: .*not symmetric"),
    ("coefficient.anisotropy = [[1, 0], [1]]", "coefficient.anisotropy: in 2D"),
    ("coefficient.anisotropy = 0.25", "coefficient.anisotropy: in 2D"),
    ('coefficient.anisotropy = [1, "-k"]', "coefficient.anisotropy: .*, when k = "),
    ('coefficient.reaction = "x - 0.1"', "coefficient.reaction: .*at least 0"),
    ('coefficient.reaction = "t"', "coefficient.reaction: t is normal"),
    ('coefficient.reaction = "leak"\nboundary = {}', "coefficient.reaction: .*level of u"),
    ("coefficient.median = 1", 'coefficient.median: .*distribution = "lognormal"'),
    (LOGNORMAL + "coefficient.mean = 1", "coefficient.mean: .*its median"),
    (LOGNORMAL + "coefficient.std = 1", "coefficient.std: .*log_std"),
    (LOGNORMAL + "coefficient.log_std = 1", "coefficient.log_std: .*karhunen-loeve"),
    (LOGNORMAL + 'coefficient.expansion = "fourier"', "coefficient.expansion: .*karhunen-loeve"),
    ('source.modes = ["k"]', r"source.modes\[1\]: .*cannot name k"),
    ("boundary = {}", "boundary.dirichlet: no part .*level of u"),
    ("boundary.robin = { h = 1, ambient = 0 }", "boundary.robin: name the part"),
    ("boundary.robin.left = 1", "boundary.robin.left: give a table"),
    ("boundary.robin.left.h = 1", "boundary.robin.left.ambient: this is missing"),
    ("boundary.robin.left = { h = 1, ambiant = 0 }", "boundary.robin.left.ambiant: .*'ambient'"),
    ("boundary.robin.left = { h = -1, ambient = 0 }", "boundary.robin.left.h: .*at least 0"),
    ('boundary.robin.left = { h = "t", ambient = 0 }', "boundary.robin.left.h: t is normal"),
    ('boundary.robin.left = { h = "leak", ambient = 0 }', "boundary.robin.left.h: .*level of u"),
    ('boundary.robin.left = { h = 1, ambient = "t/x" }', "boundary.robin.left.ambient: .*finite"),
    (
        "boundary = { dirichlet = 0, robin.top = { h = 1, ambient = 0 } }",
        "boundary.robin.top: .*one kind",
    ),
    ('boundary.parts.wet = "y < leak"', "boundary.parts.wet: .*cannot be uncertain"),
    ("source.points = [{ at = [2, 0], rate = 1 }]", r"source.points\[1\].at: .*outside"),
    ("source.points = [{ at = [0, 0.3], rate = 1 }]", r"source.points\[1\].at: .*Dirichlet"),
    ("source.points = [{ at = [0.5, 0.5] }]", r"source.points\[1\].rate: this is missing"),
    (WELL, "goal: .*infinite energy"),
    (WELL + "goals.head.point = [0.3, 0.4]", "goals.head.point: .*u is infinite"),
    (WELL + 'goal.integrand = "a*(u_x^2 + u_y^2) + 1e9*u"', "goal.integrand: .*no finite value"),
    (WELL + 'goal = { integrand = "u_x^2", region = "x > 0.3" }', "goal.integrand: .*no finite"),
    (WELL + 'goal.integrand = "exp(-20*u)"', "goal.integrand: .*no finite value"),
    (WELL + 'goal.integrand = "log(10 + u)"', "goal.integrand: .*no finite value"),
    (WELL_3D + 'goal.integrand = "(u + 1000)^3"', "goal.integrand: .*no finite value"),
    ("boundary.dirichlet = { left = 1, top = 0 }\ngoal.point = [0, 1]", "goal.point: .*jump"),
    ('boundary.dirichlet = "300 + (x > 0.3)"\ngoal.point = [0.3, 1]', "goal.point: .*jump"),
    ('goal.integrand = "u*(x < k)"', "goal.integrand: .*names the parameter k"),
    ('goals.g = { outflow = "left", scale = "T" }', "goals.g.scale: .*parameter t"),
    ('goal.outflow = "left"\ngoals.g.outflow = "left"', "goal: .*not both"),
    ("goals = {}", "goals: there is none"),
    ('goals.outflow = "left"', r"goals.outflow: .*\[goals.NAME\]"),
    ('goals.g = { outflow = "left", tol = -1 }', "goals.g.tol: give a positive"),
    ('goals.g.outflow = "left"\ngoals.f.outflow = "lfet"', "goals.f.outflow: .*'left'"),
    ("coefficient.reaction = 1" + PAPER, "adaptivity.estimator: .*no reaction"),
    ("goal.point = [0.5, 0.5]\ngoal.scale = 2" + PAPER, "adaptivity.estimator: .*no point value"),
    (LOGNORMAL + "coefficient.modes = [1]" + PAPER, "adaptivity.estimator: .*no lognormal field"),
    (
        'adaptivity.estimator = "paper"',
        "adaptivity.estimator: .*no log-uniform parameter such as k",
    ),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=range(len(REFUSED)))
def test_refused(text, message):
    with pytest.raises(InputError, match=f"^{message}"):
        checked(text)
