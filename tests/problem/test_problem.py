"""Checking a problem and tying it to its mesh."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.meshes.builtin import builtin_domain
from goafem_dolfinx.meshes.distribute import MeshArrays, distribute
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.problem.statement import Problem

WORLD = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def square():
    return builtin_domain("square", 4)


def on_facets(bound, conditions):
    """The facets' midpoints, and the value that the conditions give each, or NaN."""
    mesh = bound.mesh
    x = np.pad(mesh.x[mesh.facet_vertices].mean(axis=1).T, ((0, 3 - mesh.dim), (0, 0)))
    values = np.full(len(mesh.facets), np.nan)
    for mask, data in conditions:
        assert np.isnan(values[mask]).all()
        values[mask] = data(x[:, mask], mesh.facets[mask, 0])
    return x, values


def test_defaults():
    bound = bind(Problem(dolfinx.mesh.create_unit_cube(WORLD, 2, 1, 1)))
    assert (on_facets(bound, bound.dirichlet)[1] == 0).all()
    assert (bound.neumann, bound.flux, bound.source_modes, bound.goal) == ((), (), (), None)
    assert bound.field.lower_bound == pytest.approx(1)


def test_one_value_for_the_whole_boundary(square):
    bound = bind(Problem(square, dirichlet=lambda x: x[0] + 2 * x[1]))
    x, values = on_facets(bound, bound.dirichlet)
    np.testing.assert_allclose(values, x[0] + 2 * x[1])


def test_mixed_conditions(square):
    problem = Problem(
        square,
        dirichlet={"LEFT": 1, 2: lambda x: x[1]},
        neumann={"inlet": 3},
        parts={"inlet": lambda x: (x[1] == 0) & (x[0] < 0.5)},
    )
    bound = bind(problem)
    (x, y, _), fixed = on_facets(bound, bound.dirichlet)
    np.testing.assert_array_equal(fixed, np.select([x == 0, x == 1], [1, y], np.nan))
    loaded = on_facets(bound, bound.neumann)[1]
    np.testing.assert_array_equal(loaded, np.where((y == 0) & (x < 0.5), 3, np.nan))


@pytest.mark.parametrize("values", [{"boundary": 0, "top": 1}, {"top": 1, "boundary": 0}])
def test_a_part_overrides_one_that_contains_it(square, values):
    bound = bind(Problem(square, dirichlet=values))
    x, fixed = on_facets(bound, bound.dirichlet)
    np.testing.assert_array_equal(fixed, x[1] == 1)


def test_tags_beside_a_plain_mesh():
    msh = dolfinx.mesh.create_unit_square(WORLD, 4, 4)
    cells = dolfinx.mesh.locate_entities(msh, 2, lambda x: x[1] < 0.26)
    facets = dolfinx.mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 0.01)
    problem = Problem(
        msh,
        source_modes=[{5: 2.0}],
        dirichlet={9: 0},
        cell_tags=dolfinx.mesh.meshtags(msh, 2, cells, 5),
        facet_tags=dolfinx.mesh.meshtags(msh, 1, facets, 9),
    )
    bound = bind(problem)
    assert bound.source_modes[0].per_cell @ bound.mesh.volumes == pytest.approx(0.5)
    x, fixed = on_facets(bound, bound.dirichlet)
    np.testing.assert_array_equal(fixed == 0, x[0] == 0)
    with pytest.raises(InputError, match=r"^cell_tags: .*dimension 2"):
        bind(Problem(msh, cell_tags=problem.facet_tags))
    with pytest.raises(InputError, match=r"^cell_tags: .*another mesh"):
        bind(Problem(builtin_domain("square", 4), cell_tags=problem.cell_tags))


@pytest.mark.parametrize("second", [(3, 4, 5), (1, 4, 5)], ids=["apart", "touching at a point"])
def test_every_piece_needs_a_dirichlet_boundary(second):
    x = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (3, 0), (2, 1)], dtype=float)
    arrays = MeshArrays(x, np.array([(0, 1, 2), second]), None, np.array([(0, 1)]), np.array([1]))
    domain = distribute(WORLD, arrays)
    bind(Problem(domain))
    with pytest.raises(InputError, match=r"^boundary\.dirichlet: the piece .* around \(2"):
        bind(Problem(domain, dirichlet={1: 0}))


def fails_on_the_last_rank(x):
    return np.full(x.shape[1], np.nan if WORLD.rank == WORLD.size - 1 else 1.0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"neumann": {"left": 1}}, r"boundary\.dirichlet: no part.*left, right"),
        ({"dirichlet": {"lfet": 0}}, r"boundary\.dirichlet\.lfet: .*Did you mean 'left'"),
        ({"dirichlet": 0, "neumann": {"top": 1}}, r"boundary\.neumann\.top: .*one kind"),
        ({"dirichlet": {"left": 0, 1: 1}}, r"boundary\.dirichlet\.1: .*another value"),
        ({"dirichlet": {"left": 0}, "neumann": 1}, r"boundary\.neumann: give a table"),
        ({"dirichlet": {"left": lambda x: 1 / x[1]}}, r"boundary\.dirichlet\.left: .*finite"),
        ({"source": lambda x: np.sqrt(x[0] - 0.1)}, r"source\.value: .*finite"),
        ({"source": fails_on_the_last_rank}, r"source\.value: .*finite"),
        ({"flux": [1, 2, 3]}, r"source\.flux: give 2 values"),
        ({"source_modes": 1}, r"source\.modes: give a list"),
        ({"coefficient": lambda x: x[0] + x[1] - 0.1}, "coefficient"),
    ],
)
def test_bad_problems(square, keywords, message):
    with pytest.raises(InputError, match=f"^{message}"):
        bind(Problem(square, **keywords))


def test_a_load_may_be_singular_at_a_vertex(square):
    bind(Problem(square, source=lambda x: np.log(np.hypot(x[0], x[1]))))


def test_adaptivity_normalises_its_settings():
    settings = Adaptivity(estimator="Paper", marking="LOCAL", max_dofs=1e6, theta=1)
    assert settings == Adaptivity(estimator="paper", marking="local", max_dofs=10**6, theta=1.0)
    assert isinstance(settings.max_dofs, int)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("tol", bad) for bad in (0, -1, np.nan, np.inf, "1", True)],
        *[("theta", bad) for bad in (0, 1.01, None)],
        ("rtol", -1e-3),
        ("estimator", "papr"),
        ("marking", 3),
        ("new_parameters", 0),
        ("max_dofs", 2.5),
        ("max_levels", 0),
    ],
)
def test_bad_adaptivity(key, value):
    with pytest.raises(InputError, match=rf"^adaptivity\.{key}: "):
        Adaptivity(**{key: value})
