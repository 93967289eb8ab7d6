"""Plane sections that are stored in 3D, against closed forms in the file's coordinates."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import h5py
import numpy as np
import pytest
import ufl
from scipy import stats
from scipy.spatial.transform import Rotation

import goafem_dolfinx as goafem
from goafem_dolfinx import InputError, Integral, PointValue, Problem
from goafem_dolfinx.meshes.distribute import MeshArrays, distribute
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.meshes.plane import SectionPlane
from tests.support.known_inputs import assert_holds, box, draws

K = stats.uniform(1, 1)
PLANES = {
    "xz": SectionPlane(np.array([0, 3.0, 0]), np.eye(3)[:, [0, 2]]),
    "yz": SectionPlane(np.zeros(3), np.eye(3)[:, 1:]),
    "tilted": SectionPlane(np.ones(3), Rotation.from_rotvec([0.9, 0.2, 2]).as_matrix()[:, :2]),
}
EVERY_PLANE = pytest.mark.parametrize("plane", PLANES.values(), ids=PLANES)
SLOPE = np.array([1.0, 2, 3])


def square_in(plane):
    flat, none = initial_mesh(box()), np.empty((0, 2), int)
    return distribute(MPI.COMM_WORLD, MeshArrays(flat.x, flat.cells, None, none, none, plane=plane))


@EVERY_PLANE
@pytest.mark.parametrize("method", ["galerkin", "sampling"])
def test_data_and_goals_have_the_coordinates_of_the_file(plane, method):
    domain, point, middle = square_in(plane), *plane.in_space(np.array([[0.3, 0.6], [0.5, 0.5]]))
    gradient, n = plane.axes @ plane.axes.T @ SLOPE, ufl.FacetNormal(domain.mesh)
    w = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("P", 1)))
    w.interpolate(lambda x: SLOPE @ x)
    goals = {
        "point": (PointValue(point), SLOPE @ point),
        "ball": (PointValue(point, radius=0.2), SLOPE @ point),
        "text": (Integral("z * u_z + u_y"), middle[2] * gradient[2] + gradient[1]),
        "ufl": (Integral(lambda u, x: x[1] * ufl.grad(u)[0]), middle[1] * gradient[0]),
        "rim": (Integral(lambda u, x: u * n[2], boundary="boundary"), gradient[2]),
    }
    tensor = plane.axes @ plane.axes.T @ np.diag([1, 5, 9])
    problem = Problem(
        domain,
        goal={name: goal for name, (goal, _) in goals.items()},
        parameters={"k": K},
        anisotropy=[1, 5, 9],
        reaction=2,
        source=lambda x, k: 2 * k * (SLOPE @ x),
        robin={
            "boundary": (1, lambda k: k * (w + ufl.dot(ufl.as_matrix(tensor) * ufl.grad(w), n)))
        },
    )
    result = goafem.solve(problem, tol=1e-4, method=method).goals
    for name, (_, true) in goals.items():
        assert_holds(result[name], 1.5 * true, 1e-9)


@EVERY_PLANE
def test_a_flux_drives_the_flow_along_the_plane(plane):
    goal = Integral("u_x + 2 * u_y + 3 * u_z")
    problem = Problem(square_in(plane), goal=goal, flux=SLOPE.tolist(), reaction=1e-6, neumann={})
    assert goafem.solve(problem).goal == pytest.approx(np.square(SLOPE @ plane.axes).sum(), 1e-5)


def test_a_coefficient_that_does_not_separate():
    ends = {"parts": {"bed": "z < 1e-9", "top": "z > 1 - 1e-9"}, "dirichlet": {"bed": 1, "top": 0}}
    goal = goafem.Outflow("top")
    problem = Problem(square_in(PLANES["xz"]), "exp(k * z)", goal=goal, parameters={"k": K}, **ends)
    (k,) = draws(K)
    assert_holds(goafem.solve(problem, degree=2, rtol=1e-3), np.mean(-k / np.expm1(-k)))


@pytest.mark.long
@EVERY_PLANE
def test_from_a_file_to_the_fields_and_back(plane, shared_path):
    flat, point = initial_mesh(box()), plane.in_space(np.array([0.3, 0.6]))
    if MPI.COMM_WORLD.rank == 0:
        x = " ".join(map(repr, plane.in_space(flat.x).ravel().tolist()))
        rows = " ".join(f"3 {a} {b} {c}" for a, b, c in flat.cells)
        (shared_path / "a.vtk").write_text(
            f"# vtk DataFile Version 2.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 9 double\n"
            f"{x}\nCELLS 8 32\n{rows}\nCELL_TYPES 8\n{'5 ' * 8}\n"
        )
        (shared_path / "p.toml").write_text(
            '[mesh]\nfile = "a.vtk"\n[parameters]\n'
            'k = { distribution = "uniform", range = [1, 2] }\n'
            f'[boundary]\ndirichlet = "k * (x + 2*y + 3*z)"\n[goal]\npoint = {point.tolist()}\n'
        )
    MPI.COMM_WORLD.barrier()
    problem, out = goafem.read_problem(shared_path / "p.toml"), shared_path / "out"
    goafem.solve(problem, output=out, max_levels=1)
    assert_holds(goafem.solve(problem, output=out, resume=True), 1.5 * SLOPE @ point, 1e-9)
    result = goafem.load(out)
    mean = result.mean()
    assert mean.x.array == pytest.approx(
        1.5 * mean.function_space.tabulate_dof_coordinates() @ SLOPE
    )
    assert goafem.validate(result, samples=8).reference.errors[-1] < 1e-9
    with h5py.File(out / "statistics.h5", locking=False) as file:
        assert file["mean"][:].ravel() == pytest.approx(1.5 * file["geometry"][:] @ SLOPE)


def test_points_may_leave_out_the_coordinate_that_is_constant():
    problem = Problem(square_in(PLANES["xz"]), dirichlet="x + 2*y + 3*z", goal=PointValue([0.5, 1]))
    assert goafem.solve(problem).goal == pytest.approx(9.5)
    with pytest.raises(InputError, match=r"outside the domain.* in the plane of x and z"):
        goafem.solve(replace(problem, goal=PointValue([0.5, 0.5, 0])))
