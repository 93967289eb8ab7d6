"""What a run says of first-order meshes of round bodies, against the round bodies' closed forms."""

import re

from mpi4py import MPI

import numpy as np
import pytest
from scipy import stats
from scipy.spatial import ConvexHull

import goafem_dolfinx as goafem
from goafem_dolfinx import Integral, Outflow, PointValue, Problem
from goafem_dolfinx.meshes.distribute import MeshArrays, distribute
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.meshes.roundness import bulges
from tests.support.known_inputs import box

K = {"k": stats.uniform(1, 1)}
SLOW = pytest.mark.acceptance


def sphere(dim, segments):
    """Points on the unit circle or sphere, about so many to a great circle, and their facets."""
    if dim == 2:
        angles = 2 * np.pi * np.arange(segments) / segments
        x = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        count = round(segments**2 / (np.pi * 3**0.5 / 2)) + 2
        z, angles = 1 - (2 * np.arange(count) + 1) / count, np.pi * (1 + 5**0.5) * np.arange(count)
        x = np.column_stack(
            [np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z]
        )
    return x, np.sort(ConvexHull(x).simplices)


def shells(x, facets, radii, tags=None):
    """Layers between scaled copies of a closed surface. A first radius of zero fills it."""
    count, dim = x.shape
    prisms = [np.hstack([facets[:, : k + 1], facets[:, k:] + count]) for k in range(dim)]
    cells = np.array([np.vstack(prisms) + count * k for k in range(len(radii) - 1)])
    tags = np.repeat(tags or [1] * len(cells), cells.shape[1])
    cells, points = cells.reshape(-1, dim + 1), np.vstack([r * x for r in radii])
    sides = np.vstack([facets, facets + count * (len(radii) - 1)])
    names = np.repeat([1, 2], len(facets))
    if not radii[0]:
        kept = (cells < count).sum(axis=1) < 2
        cells, tags, points = (cells[kept] - count + 1).clip(0), tags[kept], points[count - 1 :]
        sides, names = sides[names == 2] - count + 1, names[names == 2]
    arrays = MeshArrays(points, cells, tags, sides, names, {}, {"inner": (1,), "outer": (2,)})
    return distribute(MPI.COMM_WORLD, arrays)


def stated(result, name="the answer"):
    (text,) = result._description.remarks
    size, sense = re.search(f"{name} would be about (\\S+) (higher|lower)", text).groups()
    return float(size) * (1 if sense == "higher" else -1)


def pipe(dim, segments):
    """Two layers and a film."""
    radii = [1, 1.25, 1.5, 1.75, 2]
    domain = shells(*sphere(dim, segments), radii, [1, 1, 2, 2])
    given = {"dirichlet": {"inner": 1}, "robin": {"outer": (0.5, 0)}, "parameters": K}
    k = np.linspace(1, 2, 1001)[1::2]
    if dim == 2:
        true = 2 * np.pi / (np.log(1.5) / 5 + np.log(4 / 3) / k + 1)
    else:
        true = 4 * np.pi / (1 / 15 + 1 / (6 * k) + 1 / 2)
    return Problem(domain, {1: 5, 2: "k"}, goal=Outflow("outer"), **given), true.mean()


def ball(dim, segments):
    """The 90% quantile of the value at the middle of a heated ball."""
    goal = goafem.Quantile(PointValue([0] * dim), 0.9)
    domain = shells(*sphere(dim, segments), np.linspace(0, 1, 4))
    return Problem(domain, 1, "k", goal=goal, parameters=K), 1.9 / (2 * dim)


def ring(dim, segments):
    """The flow between two surfaces with given values."""
    domain, ends = shells(*sphere(dim, segments), [1, 1.3, 1.6, 2, 3]), {"inner": 1, "outer": 0}
    true = 2 * np.pi / np.log(3) if dim == 2 else 6 * np.pi
    problem = Problem(
        domain,
        "k",
        goal=Integral("a * (u_x^2 + u_y^2" + " + u_z^2" * (dim == 3) + ")"),
        dirichlet=ends,
        parameters=K,
    )
    return problem, 1.5 * true


@pytest.mark.long
@pytest.mark.parametrize(
    ("body", "dim", "segments"),
    [
        *((body, 2, n) for body in (pipe, ball, ring) for n in (8, 16, 48)),
        *(pytest.param(body, 3, n, marks=SLOW) for body in (pipe, ball, ring) for n in (8, 16)),
        pytest.param(pipe, 3, 48, marks=SLOW),
    ],
)
def test_the_stated_effect_is_within_a_factor_of_the_true_one(body, dim, segments):
    problem, true = body(dim, segments)
    result = goafem.solve(
        problem, degree=2, rtol=0.5 / segments ** (2 + (body is not ball and dim == 2))
    )
    ratio = stated(result) / (true - result.goal)
    assert 1 / 1.5 < ratio < 1.5


def subdivided(corners, pieces):
    steps = np.arange(pieces)[:, None, None] / pieces
    x = (corners + steps * (np.roll(corners, -1, axis=0) - corners)).swapaxes(0, 1).reshape(-1, 2)
    return x, np.sort(np.column_stack([n := np.arange(len(x)), np.roll(n, 1)]))


STAIRS = np.array(
    [(-3, -3), (3, -3), (3, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 3), (-3, 3)]
)
CHAMFERED = np.array([(-3, -3), (3, -3), (3, 2), (2, 3), (-3, 3)])
REAL = {
    "hexagon": lambda: shells(*sphere(2, 6), [0, 1]),
    "octagon with long sides": lambda: shells(*subdivided(sphere(2, 8)[0], 2), [0.5, 1]),
    "staircase": lambda: shells(*subdivided(STAIRS + 0.5, 1), [0, 1]),
    "chamfer": lambda: shells(*subdivided(CHAMFERED, 3), [0, 1]),
    "cube": lambda: box(3, 3),
    "slit": lambda: goafem.builtin_domain("slit"),
}


@pytest.mark.parametrize("domain", REAL.values(), ids=REAL)
def test_real_corners_raise_no_alarm(domain):
    assert bulges(initial_mesh(domain())) is None


@pytest.mark.long
def test_it_is_logged_stored_and_reported_if_it_matters(shared_path, caplog):
    problem, _ = pipe(2, 48)
    assert not goafem.solve(problem, rtol=0.5, max_levels=1)._description.remarks
    result = goafem.solve(problem, degree=2, rtol=1e-4, output=shared_path)
    assert stated(goafem.load(shared_path)) == stated(result)
    assert "second-order cells" in (shared_path / "report.html").read_text()
    assert "look round" in caplog.text or MPI.COMM_WORLD.rank
