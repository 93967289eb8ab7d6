"""Second-order elements of gmsh, under a quadratic map whose volume is known."""

import numpy as np
import pytest

import goafem_dolfinx as goafem
from tests.support.stored_runs import written

SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
CUBE = [*SQUARE, *((x, y, 1) for x, y, _ in SQUARE)]
TETRAHEDRON = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
#: gmsh's type, the corners, the edges in its order, and the volume after y is stretched by 1 + x.
ELEMENTS = {
    "quad8": (16, SQUARE, "01 12 23 30", 3 / 2),
    "tetra10": (11, TETRAHEDRON, "01 12 20 30 32 31", 5 / 24),
    "hexahedron20": (17, CUBE, "01 03 04 12 15 23 26 37 45 47 56 67", 3 / 2),
}


@pytest.mark.parametrize(("kind", "corners", "edges", "volume"), ELEMENTS.values(), ids=ELEMENTS)
def test_the_body_is_kept(kind, corners, edges, volume, shared_path):
    x = np.array(corners, dtype=float)
    x = np.vstack([x, *(x[list(map(int, edge))].mean(axis=0) for edge in edges.split())])
    x[:, 1] = x[:, 1] * (1 + x[:, 0]) + 0.3 * x[:, 0] ** 2
    nodes = "".join(f"{k} {a} {b} {c}\n" for k, (a, b, c) in enumerate(x, start=1))
    cell = " ".join(map(str, range(1, len(x) + 1)))
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(x)}\n{nodes}$EndNodes\n"
    text += f"$Elements\n1\n1 {kind} 2 1 1 {cell}\n$EndElements\n"
    domain = goafem.read_mesh(written(shared_path / "a.msh", text))
    problem = goafem.Problem(domain, goal=goafem.Integral("u"), dirichlet=1)
    assert goafem.solve(problem, max_levels=1).goal == pytest.approx(volume, rel=1e-9)
