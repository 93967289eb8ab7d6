"""Conditions on lines and surfaces inside the domain, against closed forms."""

import dataclasses
import logging

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.cli.summary import summary
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.output import fingerprint
from goafem_dolfinx.output.stored_mesh import domain_of
from goafem_dolfinx.problem.binding import bind

WORLD = MPI.COMM_WORLD
PLANES = {1: 0.0, 2: 0.25, 3: 1.0}
NAMES = {"left": 1, "river": 2, "right": 3, "waters": (1, 2)}


def valley(dim, planes=PLANES, filler=None):
    """The unit square or cube, with a river at x = 1/4 between two materials."""
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    msh = create(WORLD, *(4, 2, 2)[:dim])
    msh.topology.create_entities(dim - 1)
    facets = dolfinx.mesh.locate_entities(msh, dim - 1, lambda x: x[0] > -1)
    tags = np.full(len(facets), -1 if filler is None else filler, dtype=np.int32)
    for tag, at in planes.items():
        tags[dolfinx.mesh.locate_entities(msh, dim - 1, lambda x, at=at: x[0] == at)] = tag
    cells = dolfinx.mesh.locate_entities(msh, dim, lambda x: x[0] < 0.3)
    return goafem.Domain(
        msh,
        dolfinx.mesh.meshtags(msh, dim, cells, 1),
        dolfinx.mesh.meshtags(msh, dim - 1, np.flatnonzero(tags >= 0), tags[tags >= 0]),
        boundaries=NAMES,
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.acceptance
def test_a_river_drains_both_banks(dim, shared_path):
    # Each bank sends it half of its recharge, and a times its fall over its width.
    problem = goafem.Problem(
        valley(dim),
        goafem.AffineField({1: 2.0, 0: 3.0}, [{1: 0.5}]),
        source=4.0,
        goal=goafem.Outflow("river"),
        dirichlet={"left": 2.0, "river": 1.0, "right": 4.0},
    )
    exact = 4 / 2 + 2 * 1 / 0.25 + 3 * 3 / 0.75
    goafem.solve(problem, max_levels=1, rtol=1e-12, output=shared_path / "run")
    result = goafem.solve(
        problem, max_levels=2, rtol=1e-12, output=shared_path / "run", resume=True
    )
    assert result.goal == pytest.approx(exact, rel=1e-3)
    assert goafem.load(shared_path / "run").goal == result.goal


@pytest.mark.parametrize("dim", [2, 3])
def test_a_river_alone_fixes_the_solution(dim):
    problem = goafem.Problem(
        valley(dim), 1.0, 1.0, goafem.Integral(lambda u, x: u), dirichlet={"river": 1.0}
    )
    result = goafem.solve(problem, tol=2e-3)
    assert abs(result.goal - (1 + (0.25**3 + 0.75**3) / 3)) <= result.estimate <= 2e-3


@pytest.mark.long
def test_a_river_that_meets_a_dirichlet_boundary():
    def head(x):
        return 2 * abs(x[0] - 0.25) + x[1]

    problem = goafem.Problem(
        valley(2),
        goafem.AffineField(1.0, [0.3]),
        goal=goafem.Outflow("river"),
        flux=[{1: 1.0, 0: 5.0}, 0.0],
        dirichlet={"river": head, "boundary": head},
    )
    result = goafem.solve(problem, max_levels=2)
    assert result.goal == pytest.approx(2 + 2)
    assert goafem.validate(result, monte_carlo=False).reference.goal == pytest.approx(2 + 2)


@pytest.mark.parametrize("dirichlet", [0.0, {"boundary": 0.0}, None])
def test_the_whole_boundary_leaves_the_river_out(dirichlet):
    bound = bind(goafem.Problem(valley(2), dirichlet=dirichlet))
    ((mask, _),) = bound.dirichlet
    assert mask.sum() == 12
    assert not bound.mesh.inner[mask].any()


def test_a_part_on_the_boundary_and_inside(caplog):
    with caplog.at_level(logging.WARNING, "goafem_dolfinx"):
        fixed = bind(goafem.Problem(valley(2), dirichlet={"waters": 0.0}))
        loaded = bind(goafem.Problem(valley(2), dirichlet={"right": 0.0}, neumann={"waters": 1.0}))
    assert (fixed.dirichlet[0][0].sum(), loaded.neumann[0][0].sum()) == (2 + 2 * 2, 2)
    assert WORLD.rank or ("also holds" in caplog.text and "left out" in caplog.text)
    assert "4 facets, length 2: Dirichlet (2 inside the domain)" in "\n".join(summary(fixed))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_tag_of_all_other_facets_stays_on_the_boundary(dim):
    bound = bind(goafem.Problem(valley(dim, filler=0), dirichlet={0: 0.0}))
    assert not bound.mesh.inner[bound.dirichlet[0][0]].any()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"goal": goafem.Integral(lambda u, x: u, boundary="river")}, "goal.boundary: .*inside"),
        ({"goal": goafem.Outflow("river")}, "goal.outflow: .*not wholly a Dirichlet"),
        ({"dirichlet": {"river": {0: 1.0, 1: 2.0}}}, r"boundary\.dirichlet\.river: .*one side"),
    ],
)
def test_what_an_inner_part_cannot_take(keywords, message):
    with pytest.raises(goafem.InputError, match=f"^{message}"):
        bind_goal(bind(goafem.Problem(valley(2), **{"dirichlet": {"left": 0}} | keywords)))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_stored_mesh_keeps_its_inner_parts(dim):
    mesh = initial_mesh(valley(dim))
    again = initial_mesh(domain_of(mesh))
    np.testing.assert_array_equal(again.facets, mesh.facets)
    for name, mask in mesh.parts.items():
        np.testing.assert_array_equal(again.parts[name], mask)


def test_the_fingerprint_sees_only_inner_parts_that_are_used():
    def taken(planes, *fixed):
        problem = goafem.Problem(
            valley(2, planes), goal=goafem.Outflow("left"), dirichlet=dict.fromkeys(fixed, 0.0)
        )
        return fingerprint.take(bound := bind(problem), bind_goal(bound))

    assert taken(PLANES, "left") == taken({1: 0.0}, "left")
    moved = [taken(PLANES | {2: at}, "left", "river") for at in (0.25, 0.5)]
    assert fingerprint.differences(*moved) == ["boundary.dirichlet"]


@pytest.mark.parametrize("method", ["galerkin", "sampling"])
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.acceptance)])
def test_a_leaky_river_and_a_line_source(dim, method):
    """With u = 0 on both ends and a source of 2, the banks bring 1 - 16 u / 3 to the river."""
    named = {"bed": goafem.Parameter("uniform", range=(1, 3))}
    ends, settings = {"left": 0, "right": 0}, {"method": method, "degree": 2, "rtol": 1e-4}
    robin = {"river": {"h": "bed", "ambient": -1}}
    leaky = goafem.Problem(
        valley(dim), 1, 2, goafem.Outflow("river"), parameters=named, dirichlet=ends, robin=robin
    )
    result = goafem.solve(leaky, **settings)
    exact = 19 / 3 * (1 - 8 / 3 * np.log(25 / 19))  # The mean of 19 bed / (3 bed + 16).
    assert result.converged and abs(result.goal - exact) <= result.estimate

    head = goafem.PointValue([0.25] + [0.3] * (dim - 1))
    fed = dataclasses.replace(leaky, goal=head, robin=None, neumann={"river": "bed"})
    assert goafem.solve(fed, **settings).goal == pytest.approx(3 * (1 + 2) / 16)
