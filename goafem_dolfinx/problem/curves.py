"""The curved interfaces of a problem's operator, and the finer fits of its mesh to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.fitting.fitted_mesh import refitted
from goafem_dolfinx.fitting.interfaces import Interface, interfaces
from goafem_dolfinx.fitting.splitting import Subdivision
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.problem.statement import Problem
from goafem_dolfinx.quadrature.isolation import hides


@dataclass(frozen=True, eq=False)
class Curves:
    """What it takes to bind a problem to another fit, and to tell whether that would help.

    Attributes:
        problem: The problem as it was stated.
        given: The problem's mesh, uncut.
        interfaces: All interfaces on ``given``, the flat ones too.
        curved: The interfaces that a finer fit follows more closely, on the mesh in use.
    """

    problem: Problem
    given: InitialMesh
    interfaces: Sequence[Interface]
    curved: Sequence[Interface] = ()

    @classmethod
    def of(cls, problem: Problem, given: InitialMesh, jumps: list[Interface]) -> "Curves | None":
        """The curves of a problem on its given mesh, or None if all interfaces are flat."""
        return cls(problem, given, jumps) if _curved(given, jumps) else None

    def on(self, mesh: InitialMesh, formula: Formula) -> "Curves":
        """The curves on a subdivision, on which the data have this formula. Collective."""
        with together(mesh.comm):
            return replace(self, curved=_curved(mesh, list(interfaces(mesh, formula))))

    def crossed(self, leaf_meshes: LeafMeshes) -> np.ndarray:
        """Which cells of a stack of meshes a curve may pass through."""
        forest = leaf_meshes.forest
        nodes, places = np.unique(leaf_meshes.nodes, return_inverse=True)
        roots, result = forest.trees.root[nodes], np.zeros(len(nodes), dtype=bool)
        for interface in self.curved:
            rows = np.flatnonzero(np.isin(roots, interface.rows) & ~result)
            corners = forest.corners(nodes[rows])
            result[rows] = hides(interface.node, corners, roots[rows], np.zeros(len(rows)))
        return result[places]

    def finer(self, least: float, most: float) -> InitialMesh | None:
        """The first fit with at least so many cells, unless it has more than the most. Collective.

        One rank makes it, since the vertices' moves hang on rounding.
        """
        comm, arrays = self.given.comm, None
        with together(comm):
            if comm.rank == 0 and (fit := refitted(self.given, self.interfaces, least, most)):
                arrays = fit.vertices, fit.cells, fit.parents, fit.supports
        arrays = comm.bcast(arrays)
        return Subdivision(self.given, *arrays).as_mesh() if arrays else None


def _curved(mesh: InitialMesh, jumps: list[Interface]) -> list[Interface]:
    if not jumps:
        return []
    state = Subdivision.of(mesh)
    return [interface for interface in jumps if interface.needs_fitting(state)]
