"""Each form of a value, evaluated at random points."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.fields.data import bind_value
from tests.support.field_meshes import layers, scatter


def test_numbers_and_callables():
    mesh = layers()
    x, cells = scatter(mesh)
    for two in (2, np.float32(2), np.array(2.0), fem.Constant(mesh.origin.mesh, 2.0)):
        value = bind_value(two, mesh, "key")
        assert (value.per_cell == 2).all() and (value(x, cells) == 2).all() and not value.is_zero
    assert bind_value(0, mesh, "key").is_zero

    def shifting(x):
        x[0] += 1
        return x[0]

    for function, expected in [
        (lambda x: 3, np.full(200, 3)),
        (lambda x: x[0] < 0.5, x[0] < 0.5),
        (lambda x: np.where(x[0] > 2, np.log(-x[0]), x[1]), x[1]),
        (shifting, x[0] + 1),
    ]:
        value, before = bind_value(function, mesh, "key"), x.copy()
        np.testing.assert_array_equal(value(x, cells), expected.astype(float), strict=True)
        np.testing.assert_array_equal(x, before)
        assert value(x[:, :0], cells[:0]).shape == (0,)
        assert (value.per_cell is not None) == (expected.dtype != float)


@pytest.mark.parametrize("dim", [2, 3])
def test_tables_by_material(dim):
    mesh = layers(dim)
    x, cells = scatter(mesh)
    nested = bind_value({"lens": 7, "Clay": 1, "sand": 2}, mesh, "key")
    np.testing.assert_array_equal(nested(x, cells), np.select([x[0] < 0.5, x[0] < 0.75], [1, 2], 7))
    np.testing.assert_array_equal(nested.per_cell[cells], nested(x, cells))
    # The root is not finite in the clay, where it must not be called.
    mixed = bind_value({1: 5, "sand": lambda x: np.sqrt(x[0] - 0.5)}, mesh, "key", missing=0.0)
    expected = 5 * (x[0] < 0.25) + np.sqrt(np.maximum(x[0] - 0.5, 0))
    np.testing.assert_array_equal(mixed(x, cells), expected)
    assert bind_value({}, mesh, "key", missing=0.0).is_zero


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("family", "degree"), [("P", 1), ("P", 2), ("P", 4), ("DG", 0), ("DG", 3)])
def test_functions_reproduce_polynomials(dim, family, degree):
    mesh = layers(dim)
    slopes = np.random.default_rng(degree).normal(size=3)

    def exact(x):
        return (0.3 + slopes @ x) ** degree * (1 + (family == "DG") * (x[0] > 0.5))

    function = fem.Function(fem.functionspace(mesh.origin.mesh, (family, degree)))
    function.interpolate(lambda x: (0.3 + slopes @ x) ** degree)
    if family == "DG":
        dofs = function.function_space.dofmap.list
        middles = function.function_space.tabulate_dof_coordinates()[dofs, 0].mean(axis=1)
        function.x.array[dofs[middles > 0.5]] *= 2
    value, (x, cells) = bind_value(function, mesh, "key"), scatter(mesh)
    np.testing.assert_allclose(value(x, cells), exact(x), atol=1e-11)
    assert (value.per_cell is not None) == (degree == 0)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("1", "not a value"),
        ([1, 2], "not a value"),
        (np.nan, "finite real"),
        (10**400, "finite real"),
        (1j, "finite real"),
        ({"clay": 1}, "'sand' has no value"),
        ({"cley": 1}, "Did you mean 'clay'"),
        ({"clay": 1, "sand": 1, "middle": 2}, "share cells"),
        ({"clay": 1, "sand": np.inf}, r"\.sand: give a finite"),
        (lambda x: np.log(x[0] - 0.5), r"value at \(0\.[0-4]\d*, .*\) is nan"),
        (lambda x: 1j * x[0], "Return real numbers"),
        (lambda x: None, "is None"),
        (lambda x: x, r"shape \(3, 200\)"),
        (lambda x: 1 if x[0] < 0.5 else 2, "np.where"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_bad_values(value, message):
    with pytest.raises(InputError, match=rf"^source\.value.*{message}"):
        bind_value(value, layers(), "source.value")(*scatter(layers()))


def test_bad_dolfinx_objects():
    mesh = layers()
    with pytest.raises(InputError, match=r"shape \(2,\)"):
        bind_value(ufl.SpatialCoordinate(mesh.origin.mesh), mesh, "key")
    function = fem.Function(fem.functionspace(mesh.origin.mesh, ("DG", 0)))
    function.interpolate(lambda x: np.where(x[0] + x[1] > 1.7, np.nan, 1))
    with pytest.raises(InputError, match=r"not finite in the cell around \(0\.[89]"):
        bind_value(function, mesh, "key")
