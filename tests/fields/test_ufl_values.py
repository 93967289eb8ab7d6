"""Values in UFL: they are the equal text, they solve manufactured problems, or they are refused."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import special

import goafem_dolfinx as goafem
from goafem_dolfinx.fields.anisotropy import anisotropy
from goafem_dolfinx.fields.data import bind_value
from goafem_dolfinx.fields.named import bind_affine
from goafem_dolfinx.problem.binding import bind
from tests.support.field_meshes import layers, scatter


def square(n=4):
    msh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    return msh, ufl.SpatialCoordinate(msh)


def interpolated(msh, element, function):
    result = fem.Function(fem.functionspace(msh, element))
    result.interpolate(function)
    return result


@pytest.mark.parametrize(
    ("build", "text"),
    [
        (
            lambda x, c: 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / c(0.02)),
            "10*exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.02)",
        ),
        (lambda x, c: ufl.conditional(x[0] + x[1] < c(0.7), 5, 1), "where(x + y < 0.7, 5, 1)"),
        (lambda x, c: ufl.And(x[0] > 0.3, x[1] <= 0.6), "where(x > 0.3 and y <= 0.6, 1, 0)"),
        (lambda x, c: ufl.dot(c([2.0, 3.0]), x), "2*x + 3*y"),
        (lambda x, c: ufl.diff(ufl.sin(v := ufl.variable(x[0])), v), "cos(x)"),
        (lambda x, c: c(2.0) * c(1.5), "3"),
    ],
)
def test_the_formula_is_that_of_the_equal_text(build, text):
    mesh = layers()
    msh, at = mesh.origin.mesh, scatter(mesh)
    value = build(ufl.SpatialCoordinate(msh), lambda c: fem.Constant(msh, c))
    given, written = (bind_affine(v, mesh, "key") for v in (value, text))
    assert given.formula is written.formula
    assert given(*at) == pytest.approx(written(*at), rel=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
def test_functions_with_their_components_and_derivatives(dim):
    mesh = layers(dim)
    msh, (p, cells) = mesh.origin.mesh, scatter(mesh)
    x = ufl.SpatialCoordinate(msh)
    steps = interpolated(msh, ("DG", 0), lambda x: 1.0 + (x[0] > 0.5))
    cubic = interpolated(msh, ("P", 3), lambda x: x[0] ** 2 * x[1] + x[dim - 1] ** 3)
    vector = interpolated(msh, ("P", 2, (dim,)), lambda x: x[:dim] * x[0])
    kappa, laplacian = 1 + (p[0] > 0.5), 2 * p[1] + 6 * p[dim - 1]
    for value, exact in [
        (steps * fem.Constant(msh, 3.0), 3 * kappa),
        (ufl.div(steps * ufl.grad(cubic)), kappa * laplacian),
        (ufl.div(vector) + vector[1] * x[0], (dim + 1) * p[0] + p[1] * p[0] ** 2),
    ]:
        function = bind_value(value, mesh, "key")
        assert function(p, cells) == pytest.approx(exact, abs=1e-10)
        assert function.formula.evaluate(p, cells) == pytest.approx(exact, abs=1e-10)
        assert not function.formula.is_sampled
    assert bind_value(ufl.exp(steps) * 2, mesh, "key").per_cell[cells] == pytest.approx(
        2 * np.exp(kappa)
    )
    bessel = bind_value({"clay": 0, "sand": ufl.bessel_J(0, x[0])}, mesh, "key")
    assert bessel.formula.is_sampled
    assert bessel(p, cells) == pytest.approx(special.j0(p[0]) * (p[0] > 0.5))


def test_a_jump_is_cut_like_that_of_the_text():
    msh, x = square()
    values = ufl.conditional(x[0] + x[1] < 0.7, 5, 1), "where(x + y < 0.7, 5, 1)"
    given, written = (bind(goafem.Problem(msh, value), cut=True) for value in values)
    assert given.uncut and given.mesh.has_cells_of(written.mesh)
    assert np.array_equal(given.field.mean.per_cell, written.field.mean.per_cell)


def test_a_manufactured_solution_with_every_kind_of_value():
    msh, x = square()
    u, a = ufl.exp(x[0]) * ufl.sin(2 * x[1] + 1), 1 + x[0] * x[1]
    c, h = fem.Constant(msh, 2.0), 3 + x[0]
    inflow = a * ufl.dot(ufl.grad(u), ufl.FacetNormal(msh))
    problem = goafem.Problem(
        msh,
        a,
        -ufl.div(a * ufl.grad(u)) + c * u,
        reaction=c,
        parts={"left": lambda x: x[0] < 1e-9, "top": lambda x: x[1] > 1 - 1e-9}
        | {"corner": lambda x: (x[0] > 1 - 1e-9) | (x[1] < 1e-9)},
        dirichlet={"left": u},
        neumann={"corner": inflow},
        robin={"top": {"h": h, "ambient": u + inflow / h}},
        goal=goafem.Integral(lambda u, x: u, region=x[0] < 0.3),
    )
    result = goafem.solve(problem, rtol=1e-3)
    exact = np.expm1(0.3) * (np.cos(1) - np.cos(3)) / 2
    assert abs(result.goal - exact) <= result.estimate <= 1.1e-3 * exact


def test_a_constant_is_read_when_bound_and_a_changed_one_does_not_resume(shared_path):
    msh, x = square()
    centre = fem.Constant(msh, 0.3)
    # No point of the fingerprint falls in so thin a strip.
    problem = goafem.Problem(msh, 1, 1 + ufl.conditional(abs(x[0] - centre) < 1e-7, 1e6, 0))
    bound, inside = bind(problem), (np.array([[0.3], [0.5], [0.0]]), np.zeros(1, int))
    settings = {"output": shared_path / "run", "max_levels": 1, "fields": False}
    first = goafem.solve(problem, **settings)
    assert goafem.solve(problem, resume=True, **settings).goal == first.goal
    centre.value = 0.4
    assert bound.source(*inside) > 1e6 and bind(problem).source(*inside) == 1
    with pytest.raises(goafem.InputError, match=r"^resume: .*source.value"):
        goafem.solve(problem, resume=True, **settings)


def test_a_constant_tensor_is_an_anisotropy():
    mesh, matrix = layers(), [[2.0, 0.5], [0.5, 1.0]]
    msh = mesh.origin.mesh
    c = fem.Constant(msh, 2.0)
    for given in (fem.Constant(msh, matrix), ufl.as_matrix([[c, 1 / c], [0.5, 1]])):
        assert (anisotropy(given, mesh)[()] == matrix).all()
    with pytest.raises(goafem.InputError, match="give a list of 2 numbers"):
        anisotropy(ufl.SpatialCoordinate(msh), mesh)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda msh, x, V: x[0] * ufl.TestFunction(V), "trial or test"),
        (lambda msh, x, V: ufl.TrialFunction(V).dx(0), "trial or test"),
        (lambda msh, x, V: x[0] * ufl.dx, "a form is not a value"),
        (lambda msh, x, V: ufl.grad(x), r"shape \(2, 2\)"),
        (lambda msh, x, V: square()[1][0], "another mesh"),
        (lambda msh, x, V: 2 * fem.Function(fem.functionspace(square()[0], ("P", 1))), "another"),
        (lambda msh, x, V: ufl.FacetNormal(msh)[0], "on the boundary only"),
        (lambda msh, x, V: ufl.CellDiameter(msh), "CellDiameter has no value"),
        (lambda msh, x, V: ufl.Constant(msh), "Constant has no value"),
        (lambda msh, x, V: fem.Function(V)("+"), "Restricted has no value"),
        (lambda msh, x, V: 1j * x[0], "real arithmetic"),
        (lambda msh, x, V: fem.Constant(msh, np.nan), "finite real number"),
        (lambda msh, x, V: ufl.ln(x[0] - 0.5), "is nan"),
        (
            lambda msh, x, V: fem.Function(
                fem.functionspace(msh, basix.ufl.element("RT", "triangle", 1))
            )[0],
            "element is not supported",
        ),
    ],
)
def test_what_cannot_be_a_value_is_refused(build, message):
    mesh = layers()
    msh = mesh.origin.mesh
    value = build(msh, ufl.SpatialCoordinate(msh), fem.functionspace(msh, ("P", 1)))
    with pytest.raises(goafem.InputError, match=f"^key: .*{message}"):
        bind_affine(value, mesh, "key")(*scatter(mesh))


def test_a_vector_is_a_flux_and_a_condition_selects_a_part():
    msh, x = square()
    flux, parts = ufl.grad(x[0] ** 2 * x[1]), {"inlet": ufl.And(x[0] < 1e-9, x[1] > 0.5)}
    bound = bind(goafem.Problem(msh, flux=flux, parts=parts, dirichlet={"inlet": 0}))
    p, cells = scatter(bound.mesh)
    values = np.array([component(p, cells) for component in bound.flux])
    assert values == pytest.approx(np.array([2 * p[0] * p[1], p[0] ** 2]))
    corners = bound.mesh.x[bound.mesh.facet_vertices[bound.dirichlet[0][0]]]
    assert sorted(corners.mean(axis=1).round(9).tolist()) == [[0, 0.625], [0, 0.875]]
    with pytest.raises(goafem.InputError, match=r"^source.flux: give 2 values in 2D, not 3"):
        bind(goafem.Problem(msh, flux=ufl.as_vector([x[0], 1, 2])))
