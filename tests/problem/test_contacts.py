"""Contact resistances, against closed forms and against the independent solver of ``validate``."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from scipy import stats

import goafem_dolfinx as goafem
from goafem_dolfinx import InputError, Integral, Outflow, PointValue, Problem
from goafem_dolfinx.cli.summary import summary
from goafem_dolfinx.estimators.equilibration import solver
from goafem_dolfinx.meshes.crack import cracked, healed
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.problem.binding import bind
from tests.support.curved_meshes import mapped
from tests.support.known_inputs import ACROSS, FLOW, assert_holds, box, draws

METHODS = pytest.mark.parametrize("method", ["galerkin", "sampling"])
SLOW = pytest.mark.acceptance
ELEMENTS = [(2, 1), (2, 2), (2, 3), *(pytest.param(3, p, marks=SLOW) for p in (1, 2, 3))]
H = stats.uniform(1, 2)


def jointed(domain, **joints):
    """A domain with further parts, each of the facets whose corners all meet a condition."""
    msh, old, dim = domain.mesh, domain.facet_tags, domain.mesh.topology.dim
    tags = np.zeros(len(dolfinx.mesh.locate_entities(msh, dim - 1, lambda x: x[0] > -9)), np.int32)
    tags[old.indices], names = old.values, dict(domain.boundaries)
    for tag, (name, where) in enumerate(joints.items(), start=20):
        tags[dolfinx.mesh.locate_entities(msh, dim - 1, where)], names[name] = tag, tag
    facets = dolfinx.mesh.meshtags(msh, dim - 1, np.flatnonzero(tags), tags[tags > 0])
    return replace(domain, facet_tags=facets, boundaries=names)


def plane(axis, at=0.5):
    return lambda x: np.isclose(x[axis], at)


def halves(dim, cells=2):
    return jointed(box(dim, cells), joint=plane(0))


def wave(dim, cells=2, **given):
    """u is cos(π y) on the left and 0 on the right, and the joint has the conductance h."""
    ends = {"left": "cos(pi * y)", "right": 0}
    return Problem(halves(dim, cells), dirichlet=ends, contact={"joint": "1 / h"}, **given)


def amplitude(h):
    """On the right of the joint, the wave is this times sinh(π (1 - x)) cos(π y)."""
    return 1 / (np.sinh(np.pi) + np.pi * np.cosh(np.pi / 2) ** 2 / h)


@pytest.mark.long
@METHODS
@pytest.mark.parametrize(("dim", "degree"), ELEMENTS)
def test_a_wave_crosses_a_joint(dim, degree, method):
    goals = {
        "point": PointValue([0.8, 0.2, 0.4][:dim]),
        "square": Integral("u^2", region="x > 0.5"),
    }
    rtol = 0.3 * (0.15 if dim == 2 else 0.4) ** degree
    problem = wave(dim, goal=goals, parameters={"h": H})
    result = goafem.solve(problem, degree=degree, rtol=rtol, method=method).goals
    a = amplitude(*draws(H))
    assert_holds(result["point"], a.mean() * np.sinh(0.2 * np.pi) * np.cos(0.2 * np.pi), 1e-8)
    assert_holds(result["square"], (a**2).mean() * (np.sinh(np.pi) / np.pi - 1) / 8, 1e-8)


@pytest.mark.long
@pytest.mark.parametrize(("dim", "degree"), ELEMENTS)
def test_the_energy_error_falls_at_the_rate_of_the_degree(dim, degree):
    errors = []
    for cells in (4, 8):
        u = goafem.solve(wave(dim, cells, parameters={"h": 2}), degree=degree, max_levels=1).mean()
        x, y, *_ = ufl.SpatialCoordinate(u.function_space.mesh)
        error = ufl.grad(u - amplitude(2) * ufl.sinh(np.pi * (1 - x)) * ufl.cos(np.pi * y))
        form = dolfinx.fem.form(ufl.conditional(x > 0.5, error**2, 0) * ufl.dx(degree=8))
        errors.append(MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(form)) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree, abs=0.3)


@pytest.mark.long
@METHODS
@pytest.mark.parametrize("resistance", [1e-9, 1e-3, 1e6])
def test_any_resistance(resistance, method):
    problem = wave(2, coefficient="k", parameters={"k": H, "h": 1 / resistance})
    result = goafem.solve(
        replace(problem, goal=PointValue([0.8, 0.2])), rtol=1e-3, degree=2, method=method
    )
    a = amplitude(1 / resistance / draws(H)[0])
    assert_holds(result, a.mean() * np.sinh(0.2 * np.pi) * np.cos(0.2 * np.pi), 1e-8)


@pytest.mark.long
@SLOW
def test_the_iteration_for_the_fluxes_in_3d_gives_the_bar_of_the_factorisation(monkeypatch):
    problem = wave(3, 4, goal=PointValue([0.8, 0.2, 0.4]), parameters={"h": 1e4})
    bars = []
    for direct in (10**9, 0):
        monkeypatch.setattr(solver, "_DIRECT", direct)
        bars.append(goafem.solve(problem, degree=2, rtol=0.5).estimate)
    assert bars[1] == pytest.approx(bars[0], rel=0.1)


@METHODS
def test_a_block_that_only_its_contacts_hold(method):
    """Heat from the first third passes two joints in series."""
    domain = jointed(box(2, 3), one=plane(0, 1 / 3), two=plane(0, 2 / 3))
    given = {"neumann": {"left": 2}, "robin": {"right": (4, 350)}, "parameters": {"h": H}}
    problem = Problem(domain, contact={"one": lambda h: 1 / h, "two": 0.1}, **given)
    result = goafem.solve(replace(problem, goal=PointValue([0, 0.3])), tol=1e-3, method=method)
    assert_holds(result, 350 + 2 * (1 / 4 + 1 + 0.1 + np.log(3) / 2), 0)
    flow = goafem.solve(replace(problem, goal=FLOW), tol=1e-3, method=method)
    assert_holds(flow, 2, 1e-10)


@pytest.mark.long
@pytest.mark.parametrize("dim", [2, 3])
def test_joints_that_cross(dim):
    """No flow crosses the joints along it."""
    domain = jointed(box(dim), **{name: plane(k) for k, name in enumerate("abc"[:dim])})
    contact = {name: "t / paste" for name in "abc"[:dim]}
    laws = {"t": H, "paste": stats.lognorm(1.0)}
    result = goafem.solve(
        Problem(domain, goal=FLOW, contact=contact, parameters=laws, **ACROSS), rtol=1e-3
    )
    t, paste = draws(*laws.values())
    assert_holds(result, np.mean(1 / (1 + t / paste)))


@pytest.mark.long
def test_with_a_lognormal_field():
    field = goafem.LognormalField(1.0, ["0.5 * x"])
    problem = Problem(halves(2), field, goal=FLOW, contact={"joint": 0.5}, **ACROSS)
    (y,) = draws(stats.norm(scale=0.5))
    for method in ("galerkin", "sampling"):
        result = goafem.solve(problem, degree=2, rtol=1e-3, method=method)
        assert_holds(result, np.mean(1 / (0.5 - np.expm1(-y) / y)))


@pytest.mark.long
@METHODS
def test_between_two_spherical_shells(method):
    def shell(x):
        return (1 + x[:, :1]) * np.column_stack([np.sin(np.pi * x[:, 1]), np.cos(np.pi * x[:, 1])])

    domain = jointed(mapped(2, 8, shell), joint=lambda x: np.isclose(np.hypot(x[0], x[1]), 1.5))
    given = {"contact": {"joint": "1 / h"}, "parameters": {"h": H}, "axisymmetric": True}
    result = goafem.solve(
        Problem(domain, goal=FLOW, **given, **ACROSS), degree=2, rtol=1e-3, method=method
    )
    assert_holds(result, np.mean(4 * np.pi / (0.5 + 1 / (1.5**2 * draws(H)[0]))), 2e-4)


def sheet_pile(dim):
    """A wall that ends inside the domain. In 3D, some of its edges have both ends on its rim."""
    return jointed(
        box(dim, 4), wall=lambda x: plane(0)(x) & (abs(x[1:dim] - 0.5) < 0.3).all(axis=0)
    )


@pytest.mark.long
@METHODS
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=SLOW)])
def test_a_wall_is_stored_resumed_and_validated(dim, method, shared_path, caplog):
    given = {"contact": {"wall": "(5 + y) / h"}, "parameters": {"h": H}, **ACROSS}
    problem = Problem(sheet_pile(dim), "where(y < 0.4, 1, 2)", goal=FLOW, **given)
    settings = {"output": shared_path, "method": method, "rtol": 0.01 * (dim - 1)}
    goafem.solve(problem, max_levels=1, **settings)
    with pytest.raises(InputError, match=r"boundary\.contact"):
        goafem.solve(replace(problem, contact={"wall": "(5.1 + y) / h"}), resume=True, **settings)
    result = goafem.solve(problem, resume=True, **settings)
    assert result.converged and 1.2 < result.goal < 1.59
    assert "cannot be shown" not in caplog.text
    assert goafem.validate(result, samples=8).reference.errors[-1] <= result.estimate
    assert goafem.load(shared_path).goal == result.goal
    assert "contact" in "".join(summary(bind(problem)))


@pytest.mark.parametrize("dim", [2, 3])
def test_every_edge_of_a_wall_opens_but_those_on_its_rim(dim):
    mesh = bind(Problem(sheet_pile(dim), contact={"wall": 1}, **ACROSS)).mesh
    one, other = np.moveaxis(mesh.facet_vertices[mesh.crack.pairs], 1, 0)
    for ends in ([0, 1], [0, 2], [1, 2])[: 2 * dim - 3]:
        shut = (one[:, ends] == other[:, ends]).all(axis=1)
        middles = mesh.x[one[shut][:, ends]].mean(axis=1)
        assert abs(middles[:, 1:] - 0.5).max(axis=1) == pytest.approx(0.25)


@pytest.mark.parametrize("seed", range(6))
def test_any_crack_heals(seed):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    mesh = initial_mesh(
        jointed(box(dim, 4), **{f"p{k}": plane(k, rng.integers(1, 4) / 4) for k in range(dim)})
    )
    opened = cracked(mesh, mesh.inner, "")
    assert np.array_equal(opened.x[opened.facet_vertices], mesh.x[mesh.facet_vertices])
    assert (
        np.bincount(opened.facet_numbers.ravel())[
            opened.facet_numbers[tuple(opened.facets.T)]
        ].max()
        == 1
    )
    assert healed(opened).has_cells_of(mesh) and np.array_equal(healed(opened).facets, mesh.facets)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"contact": {"joint": 0}}, "must be positive, but is 0"),
        ({"contact": {"joint": "y - 0.3"}}, "must be positive"),
        ({"contact": {"joint": "r"}, "parameters": {"r": stats.norm(1, 0.5)}}, "contact.joint"),
        ({"contact": {"top": 1}}, "needs cells on both sides"),
        ({"robin": {"joint": (1, 0)}}, "only one kind"),
        ({"goal": PointValue([0.5, 0.3])}, "a value on each side"),
        ({"goal": Outflow("joint")}, "what leaves one side enters the other"),
        ({"adaptivity": goafem.Adaptivity(estimator="paper")}, "no contact resistances"),
    ],
)
def test_what_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        goafem.solve(Problem(halves(2), **{"contact": {"joint": 1}, **ACROSS, **given}))
