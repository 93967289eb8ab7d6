"""Second-order meshes, against closed forms and against DOLFINx's own isoparametric assembly."""

from dataclasses import replace

from mpi4py import MPI

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from scipy import stats

import goafem_dolfinx as goafem
from goafem_dolfinx import InputError, Integral, Outflow, PointValue, Problem
from tests.support.curved_meshes import bent, mapped, stirred
from tests.support.known_inputs import ACROSS, FLOW, assert_holds, draws

K = {"k": stats.uniform(1, 1)}
METHODS = pytest.mark.parametrize("method", ["galerkin", "sampling"])
SLOW = pytest.mark.acceptance
ELEMENTS = [(2, 1), (2, 2), (2, 3), *(pytest.param(3, p, marks=SLOW) for p in (1, 2, 3))]


def integral(form):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def scaled(value):
    return lambda t: t * value


def manufactured(dim, divisions=2):
    """A problem with every term, whose solution is t w; w; and the measures of its body."""
    domain = mapped(dim, divisions, bent)
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    w, a, given = ufl.exp(x[0] / 2) * ufl.cos(x[1]) + x[dim - 1], 2 + x[0], x[1] * x
    tensor = np.eye(dim) + 0.5 + np.diag(np.arange(dim))
    flux = a * ufl.as_matrix(tensor) * ufl.grad(w) - given
    problem = Problem(
        domain,
        a,
        lambda t: t * (x[1] * w - ufl.div(flux)),
        parameters={"t": stats.uniform(0.5, 1)},
        anisotropy=tensor.tolist(),
        reaction=x[1] + 0.0,
        flux=[scaled(given[k]) for k in range(dim)],
        dirichlet={
            side: lambda t: t * w for side in domain.boundaries if side not in ("right", "top")
        },
        neumann={"right": lambda t: t * ufl.dot(flux, n)},
        robin={"top": {"h": 3, "ambient": lambda t: t * (w + ufl.dot(flux, n) / 3)}},
    )
    rule = {"domain": domain.mesh, "metadata": {"quadrature_degree": 12}}
    ds = ufl.Measure("ds", subdomain_data=domain.facet_tags, **rule)
    return (
        problem,
        w,
        flux + given,
        ufl.Measure("dx", **rule),
        lambda side: ds(domain.boundaries[side]),
    )


@pytest.mark.long
@METHODS
@pytest.mark.parametrize(("dim", "degree"), ELEMENTS)
def test_every_term_and_quantity(dim, degree, method):
    problem, w, flux, dx, ds = manufactured(dim)
    x, n = ufl.SpatialCoordinate(problem.mesh.mesh), ufl.FacetNormal(problem.mesh.mesh)
    point = bent(np.array([[1, 0.4, 0.4][:dim]]))[0]  # On a curved side.
    goals = {
        "moment": (Integral("a * x * u_y"), integral((2 + x[0]) * x[0] * w.dx(1) * dx)),
        "skin": (
            Integral("u", boundary="top", average=True),
            integral(w * ds("top")) / integral(1 * ds("top")),
        ),
        "flow": (Outflow("left"), -integral(ufl.dot(flux, n) * ds("left"))),
        "point": (PointValue(point), np.exp(point[0] / 2) * np.cos(point[1]) + point[-1]),
    }
    problem = replace(problem, goal={name: goal for name, (goal, _) in goals.items()})
    rtol = 0.3 * 0.1 ** (degree + 1) if dim == 2 else 0.1 * 0.25 ** (degree - 1)
    result = goafem.solve(problem, degree=degree, rtol=rtol, method=method)
    for name, (_, true) in goals.items():
        assert_holds(result.goals[name], true, slack=1e-10)


@pytest.mark.long
@pytest.mark.parametrize(("dim", "degree"), ELEMENTS)
def test_the_energy_error_falls_at_the_rate_of_the_degree(dim, degree):
    errors = []
    for divisions in (2, 4) if dim == 3 else (4, 8):
        problem = manufactured(dim, divisions)[0]
        u = goafem.solve(replace(problem, parameters={"t": 1}), degree=degree, max_levels=1).mean()
        x = ufl.SpatialCoordinate(u.function_space.mesh)
        error = ufl.grad(u - ufl.exp(x[0] / 2) * ufl.cos(x[1]) - x[dim - 1])
        errors.append(integral(error**2 * ufl.dx(degree=10)) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree, abs=0.25)


@pytest.mark.long
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_the_solution_satisfies_the_equation_as_dolfinx_assembles_it(dim, degree):
    """On the curved DOLFINx mesh of a refined level."""
    tensor = np.eye(dim) + 0.5
    given = {"anisotropy": tensor.tolist(), "reaction": 2, "robin": {"boundary": (3, 1)}}
    problem = Problem(mapped(dim, 2, bent), "2 + x", "y", Integral("u"), **given)
    u = goafem.solve(problem, degree=degree, tol=1e-14, max_levels=3).mean()
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(u.function_space.mesh)
    inside = (2 + x[0]) * ufl.dot(ufl.as_matrix(tensor) * ufl.grad(u), ufl.grad(v)) + (
        2 * u - x[1]
    ) * v
    residual = fem.assemble_vector(
        fem.form(inside * ufl.dx(degree=12) + 3 * (u - 1) * v * ufl.ds(degree=12))
    )
    residual.scatter_reverse(la.InsertMode.add)
    assert la.norm(residual, la.Norm.linf) < 1e-7


def _lognormal():
    """The flow is 1 / ∫ exp(-y x) dx."""
    (y,) = draws(stats.norm(scale=0.8))
    return {"coefficient": goafem.LognormalField(1.0, ["0.8 * x"])}, np.mean(-y / np.expm1(-y))


def _mixed():
    (k,) = draws(K["k"])
    return {"coefficient": "exp(k * x)", "parameters": K}, np.mean(-k / np.expm1(-k))


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [
        _lognormal,
        _mixed,
        lambda: ({"anisotropy": ["k", "50 * k^2"], "parameters": K}, 1.5),
        lambda: ({"coefficient": "where(x < 0.4, k, 3*k)", "parameters": K}, 1.5 / 0.6),
        lambda: ({"coefficient": goafem.AffineField(2.5, ["y", "y^2"])}, 2.5),
    ],
)
def test_curved_cells_inside_a_square_do_not_change_its_flow(case):
    given, true = case()
    result = goafem.solve(Problem(stirred(2), goal=FLOW, **ACROSS, **given), degree=2, rtol=1e-3)
    assert_holds(result, true)


@pytest.mark.long
def test_a_sphere_is_a_curved_section_turned_about_its_axis():
    """Quadratic arcs of 22.5° are within 1e-4 of the circles."""

    def shell(x):
        return (1 + x[:, :1]) * np.column_stack([np.sin(np.pi * x[:, 1]), np.cos(np.pi * x[:, 1])])

    on_the_circle = 2 * np.array([np.sin(0.3), np.cos(0.3)])
    goals = {"flow": FLOW, "rim": PointValue(on_the_circle), "peak": goafem.Maximum("u")}
    given = {"dirichlet": {"left": 1}, "robin": {"right": ("k", 0)}, "axisymmetric": True}
    problem = Problem(mapped(2, 8, shell), "k", goal=goals, parameters=K, **given)
    result = goafem.solve(problem, degree=2, rtol=1e-3).goals
    for name, true in {"flow": 1.5 * 16 * np.pi / 3, "rim": 1 / 3, "peak": 1}.items():
        assert_holds(result[name], true, slack=2e-4)
    with pytest.raises(InputError, match="outside"):
        goafem.solve(replace(problem, goal=PointValue(1.01 * on_the_circle)))


@pytest.mark.long
def test_it_is_stored_resumed_shown_and_validated(shared_path, caplog):
    problem = Problem(stirred(2), "where(x < 0.4, k, 3*k)", goal=FLOW, parameters=K, **ACROSS)
    goafem.solve(problem, output=shared_path, max_levels=1)
    with pytest.raises(InputError, match="the mesh has changed"):
        goafem.solve(replace(problem, mesh=stirred(2, 2, 0.1201)), output=shared_path, resume=True)
    result = goafem.solve(problem, output=shared_path, resume=True, rtol=0.01)
    assert_holds(result, 2.5)
    assert "cannot be shown" not in caplog.text
    assert goafem.validate(result, samples=8).reference.errors[-1] <= result.estimate
    mean = goafem.load(shared_path).mean()
    x = ufl.SpatialCoordinate(mean.function_space.mesh)[0]
    true = ufl.conditional(x < 0.4, 1 - x / 0.6, (1 - x) / 1.8)
    assert integral((mean - true) ** 2 * ufl.dx(degree=4)) < 1e-2**2
    assert "Triangle_6" in (shared_path / "statistics.xdmf").read_text()
    with h5py.File(shared_path / "statistics.h5", locking=False) as file:
        x = file["geometry"][:, 0]
        assert file["mean"][:] == pytest.approx(
            (1 - x) / 1.8 + (x < 0.4) * (0.4 - x) / 0.9, abs=0.03
        )


def test_a_cell_that_is_turned_inside_out_is_refused_with_its_position():
    domain = mapped(
        2, 1, lambda x: x + 0.8 * np.outer(4 * x[:, 0] * (1 - x[:, 0]) * (1 - x[:, 1]), [0, 1])
    )
    with pytest.raises(InputError, match=r"inside out in part; the first is at \(0\.\d+, 0\.\d+\)"):
        goafem.solve(Problem(domain))
