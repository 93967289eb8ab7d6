"""DOLFINx's Dirichlet conditions: the facets that they stand for, and what is refused."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh

import goafem_dolfinx as goafem
from goafem_dolfinx.problem.binding import bind

COMM = MPI.COMM_WORLD


def box(*divisions):
    make = mesh.create_unit_square if len(divisions) == 2 else mesh.create_unit_cube
    return make(COMM, *divisions)


def on(*planes):
    """The condition for the union of some planes (axis, coordinate)."""
    return lambda x: np.any([np.isclose(x[axis], at) for axis, at in planes], axis=0)


LEFT, RIGHT, BOTTOM, TOP, MIDDLE = (0, 0), (0, 1), (1, 0), (1, 1), (0, 0.5)


def conditions(msh, degree, *pairs):
    V = fem.functionspace(msh, ("Lagrange", degree))
    return [fem.dirichletbc(float(g), fem.locate_dofs_geometrical(V, at), V) for at, g in pairs]


def facet_values(bound):
    """The midpoints of the listed facets, and the Dirichlet value at each, or NaN."""
    initial = bound.mesh
    x = np.pad(initial.x[initial.facet_vertices].mean(axis=1).T, ((0, 3 - initial.dim), (0, 0)))
    values = np.full(x.shape[1], np.nan)
    for mask, data in bound.dirichlet:
        assert np.isnan(values[mask]).all()
        values[mask] = data(x[:, mask], initial.facets[mask, 0])
    return x, values


def assert_fixed(problem, *pairs):
    """Each condition holds on just the facets whose midpoints meet it, and the later one wins."""
    bound = bind(problem)
    x, values = facet_values(bound)
    expected = np.select([at(x) for at, _ in pairs[::-1]], [g for _, g in pairs[::-1]], np.nan)
    np.testing.assert_array_equal(values, expected)
    return bound.mesh


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("divisions", [(4, 3), (4, 2, 2)])
@pytest.mark.parametrize(
    "pairs",
    [
        [(on(LEFT, TOP), 1)],
        [(on(LEFT, BOTTOM), 1)],
        [(on(LEFT), 1), (on(TOP), 2)],
        [(on(LEFT, TOP, RIGHT), 1), (on(TOP), 2)],
        [(on(TOP), 2), (on(LEFT, TOP), 1)],
        [(on(BOTTOM), 1), (on(MIDDLE), 2)],
    ],
    ids=["corner", "other corner", "meeting", "overlap", "overridden", "inside"],
)
def test_the_facets_are_those_that_were_meant(divisions, degree, pairs):
    msh = box(*divisions)
    initial = assert_fixed(goafem.Problem(msh, dirichlet=conditions(msh, degree, *pairs)), *pairs)
    plane = 2 * (3 if len(divisions) == 2 else 8)  # Both sides of each facet at x = 0.5.
    assert initial.inner.sum() == plane * pairs[-1][0](np.full((3, 1), 0.5))[0]


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("divisions", [(3, 2), (2, 2, 2)])
def test_a_function_on_facets_located_topologically(divisions, degree, caplog):
    msh, dim = box(*divisions), len(divisions)
    V = fem.functionspace(msh, ("Lagrange", degree))
    msh.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(msh.topology))

    def exact(x):
        return (1 + x[0] - 2 * x[1] + 3 * x[2]) ** degree

    g = fem.Function(V)
    g.interpolate(exact)
    g.x.array[np.setdiff1d(np.arange(len(g.x.array)), dofs)] = np.nan
    bound = bind(goafem.Problem(msh, dirichlet=fem.dirichletbc(g, dofs)))
    x, values = facet_values(bound)
    np.testing.assert_allclose(values, exact(x), atol=1e-11)
    assert not bound.mesh.inner.any() and not caplog.messages


def test_a_gap_of_one_cell(caplog):
    msh, both = box(4, 1), on(BOTTOM, TOP)
    ends = {"parts": {"ends": "x == 0 or x == 1"}, "neumann": {"ends": 0}}
    with pytest.raises(goafem.InputError, match=r"side at \([01], 0.5\) .* degree 2"):
        bind(goafem.Problem(msh, dirichlet=conditions(msh, 1, (both, 1))))
    assert_fixed(goafem.Problem(msh, dirichlet=conditions(msh, 1, (both, 1)), **ends), (both, 1))
    assert COMM.rank or "left free on 7 facet(s) inside" in caplog.text
    caplog.clear()
    assert_fixed(goafem.Problem(msh, dirichlet=conditions(msh, 2, (both, 1))), (both, 1))
    assert not caplog.messages
    pairs = (on(BOTTOM), 0), (on(TOP), 1)
    assert_fixed(goafem.Problem(msh, dirichlet=conditions(msh, 1, *pairs)), *pairs)
    assert COMM.rank or "left free on 2 facet(s)" in caplog.text


@pytest.mark.parametrize("gap", [{}, {"wall": "y == 1 or (x == 0 and 0.25 <= y <= 0.5)"}])
def test_a_gap_that_only_the_parts_show_gets_a_notice(gap, caplog):
    msh, ends = box(4, 4), {"low": "x == 0 and y <= 0.25", "high": "x == 0 and y >= 0.5"}
    bind(goafem.Problem(msh, dirichlet=conditions(msh, 1, (on(LEFT), 1)), parts=gap or ends))
    assert COMM.rank or "tagged unlike their neighbours" in caplog.text


def test_a_load_on_the_whole_boundary_acts_where_u_is_free():
    """u = 1 + x, and the load is wrong at x = 0."""
    msh = box(3, 3)
    given = {"dirichlet": conditions(msh, 1, (on(LEFT), 1)), "goal": goafem.Integral("u")}
    for load in (
        {"neumann": {"boundary": "2*(x == 0) + (x == 1)"}},
        {"robin": {"boundary": (1, "1 + x + 2*(x == 0) + (x == 1)")}},
    ):
        result = goafem.solve(goafem.Problem(msh, **given, **load), max_levels=1)
        assert result.goal == pytest.approx(1.5)


def test_the_whole_boundary_of_a_domain_with_a_short_side(caplog):
    whole = box(4, 4)
    cells = mesh.locate_entities(whole, 2, lambda x: (x[0] < 0.8) | (x[1] < 0.3))
    msh = mesh.create_submesh(whole, 2, cells)[0]
    V = fem.functionspace(msh, ("Lagrange", 1))
    msh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bc = fem.dirichletbc(fem.Constant(msh, 3.0), dofs, V)
    assert facet_values(bind(goafem.Problem(msh, dirichlet=bc)))[1].tolist() == [3.0] * 16
    assert COMM.rank or "fixed on the whole boundary" in caplog.text


def test_conditions_that_leave_a_facet_between_them():
    """The lid leaves out its ends, so at degree 1 no condition has all dofs of its last facets."""
    msh = box(4, 4)
    pairs = (on(LEFT, RIGHT), 0), (lambda x: on(TOP)(x) & ~on(LEFT, RIGHT)(x), 1)
    assert_fixed(goafem.Problem(msh, dirichlet=conditions(msh, 2, *pairs)), *pairs)
    with pytest.raises(goafem.InputError, match=r"facet at \(0.(125|875), 1\) .* not by one"):
        bind(goafem.Problem(msh, dirichlet=conditions(msh, 1, *pairs)))


def test_a_bent_line_inside_needs_its_tag_at_degree_1():
    def bent(x):
        return (on(MIDDLE)(x) & (x[1] < 0.51)) | (on((1, 0.5))(x) & (x[0] > 0.49))

    msh = box(4, 4)
    facets = mesh.locate_entities(msh, 1, bent)
    msh.topology.create_connectivity(1, 2)
    facets = facets[bent(mesh.compute_midpoints(msh, 1, facets).T)]
    tags, bcs = mesh.meshtags(msh, 1, facets, 7), conditions(msh, 1, (bent, 2))
    with pytest.raises(goafem.InputError, match="every dof of the cell"):
        bind(goafem.Problem(msh, dirichlet=bcs))
    for problem in (
        goafem.Problem(msh, dirichlet=bcs, facet_tags=tags),
        goafem.Problem(msh, dirichlet=conditions(msh, 2, (bent, 2))),
    ):
        assert assert_fixed(problem, (bent, 2)).inner.sum() == 8


@pytest.mark.parametrize(
    ("divisions", "degree", "where", "message"),
    [
        ((4, 4), 1, lambda x: on(LEFT)(x) & on(TOP)(x), "1 of its dofs lie on no facet"),
        ((4, 4), 2, lambda x: on(LEFT)(x) | (on(RIGHT)(x) & on(TOP)(x)), "1 of its dofs"),
        ((4, 4), 2, lambda x: on(LEFT)(x) & (x[1] < 0.4), "1 of its dofs"),
        ((2, 2, 2), 2, lambda x: on(LEFT)(x) & on(TOP)(x), "5 of its dofs"),
        ((4, 4), 1, lambda x: x[0] < 0.3, "not in a region"),
        ((4, 4), 3, lambda x: x[0] < 0.26, "not in a region"),
        ((4, 4), 1, lambda x: x[0] > 2, "no dof"),
    ],
)
def test_dofs_that_are_no_facets(divisions, degree, where, message):
    msh = box(*divisions)
    with pytest.raises(goafem.InputError, match=rf"^boundary.dirichlet\[1\]: .*{message}"):
        bind(goafem.Problem(msh, dirichlet=conditions(msh, degree, (where, 1))))


def test_other_spaces_and_objects():
    msh, none = box(2, 2), np.zeros(0, dtype=np.int32)
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    vector = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    mixed = fem.functionspace(msh, basix.ufl.mixed_element([scalar, scalar]))
    (left,) = conditions(msh, 1, (on(LEFT), 1))
    for given, message in [
        (fem.dirichletbc(np.zeros(2), none, vector), "vector or mixed"),
        (fem.dirichletbc(0.0, none, vector.sub(0)), "sub-space"),
        (fem.dirichletbc(0.0, none, mixed.sub(1)), "sub-space"),
        (fem.dirichletbc(fem.Function(mixed), none), "vector or mixed"),
        (fem.dirichletbc(0.0, none, fem.functionspace(msh, ("DG", 1))), "continuous Lagrange"),
        (fem.dirichletbc(0.0, none, fem.functionspace(msh, ("CR", 1))), "continuous Lagrange"),
        (conditions(box(2, 2), 1, (on(LEFT), 1)), "another mesh"),
        ([left, *conditions(msh, 2, (on(RIGHT), 1))], "different spaces"),
        (conditions(msh, 1, (on(LEFT), np.nan)), "not finite"),
        ([left, 0.0], "must hold DirichletBC"),
        ([], "nothing fixes the level"),
    ]:
        with pytest.raises(goafem.InputError, match=f"^boundary.dirichlet.*{message}"):
            bind(goafem.Problem(msh, dirichlet=given))
    with pytest.raises(goafem.InputError, match="only one kind"):
        bind(goafem.Problem(msh, dirichlet=left, parts={"a": "x == 0"}, neumann={"a": 1}))
    with pytest.raises(goafem.InputError, match=r"^goal.outflow: .*not listed"):
        bind(goafem.Problem(msh, goal=goafem.Outflow(left)))


def test_a_run_with_other_conditions_is_stored_and_resumed(shared_path):
    """u is 1 at x = 0 and 3 at x = 1/2, and 2 (u - 0) leaves at x = 1. So u is piecewise linear."""
    msh = box(4, 2)

    def problem(river):
        bcs = conditions(msh, 1, (on(LEFT), 1), (on(MIDDLE), river))
        return goafem.Problem(
            msh,
            "k",
            parameters={"k": goafem.Parameter("uniform", range=(1, 3))},
            dirichlet=bcs,
            parts={"left": "x == 0", "right": "x == 1", "top": "y == 1"},
            neumann={"top": 0},
            robin={"right": (2, 0)},
            goal={
                "left": goafem.Outflow("left"),
                "river": goafem.Outflow(bcs[1]),
                "right": goafem.Outflow("right"),
            },
        )

    settings = {"rtol": 1e-4, "method": "galerkin", "output": shared_path / "out", "fields": False}
    assert not goafem.solve(problem(3), max_levels=1, **settings).converged
    result = goafem.solve(problem(3), resume=True, **settings)
    right = 6 - 3 * np.log(2)  # The mean of 6 k / (k + 1).
    for name, exact in {"left": 8, "river": -8 - right, "right": right}.items():
        goal = result.goals[name]
        assert goal.converged and abs(goal.goal - exact) <= goal.estimate + 1e-9
    assert goafem.load(shared_path / "out").goal == result.goal
    with pytest.raises(goafem.InputError, match=r"boundary.dirichlet has changed"):
        goafem.solve(problem(4), resume=True, **settings)


def test_the_later_condition_holds_where_two_meet():
    msh = box(2, 2)
    bcs = conditions(msh, 1, (on(LEFT), 1), (on(TOP), 2))
    for given, corner in (bcs, 2), (bcs[::-1], 1):
        problem = goafem.Problem(msh, dirichlet=given, goal=goafem.Integral("u"))
        u = goafem.solve(problem, max_levels=1).mean()
        at = fem.locate_dofs_geometrical(u.function_space, lambda x: on(LEFT)(x) & on(TOP)(x))
        assert set(np.concatenate(COMM.allgather(u.x.array[at])).round(12)) == {corner}


def test_an_uncertain_condition_is_refused_with_the_way_to_state_it():
    msh = box(2, 2)
    problem = goafem.Problem(
        msh,
        parameters={"T": goafem.Parameter("uniform", range=(1, 2))},
        dirichlet=lambda T: conditions(msh, 1, (on(LEFT), T)),
    )
    with pytest.raises(goafem.InputError, match="a DirichletBC cannot be uncertain"):
        bind(problem)
