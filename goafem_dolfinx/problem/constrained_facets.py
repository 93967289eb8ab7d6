"""The facets that Dirichlet conditions stand for, given the degrees of freedom that they fix.

A refined mesh has other dofs, so a condition must be known by its facets. From degree 2 in 2D and 3
in 3D, each facet has a dof in its interior, which tells. At a lower degree, the dofs of a facet may
all be fixed for the sake of its neighbours. Where the geometry cannot tell, this refuses.
Nothing here communicates.
"""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.meshes.parts import SMOOTH_COSINE
from goafem_dolfinx.meshes.simplices import facet_corners, facet_normals, place, row_numbers

KEY = "boundary.dirichlet"
_BY_PART = "give dirichlet as a dict by part, with facet_tags or parts"


class FacetDofs:
    """The dofs on each facet of a mesh. A mask over facets here goes by ``mesh.facet_numbers``.

    Args:
        mesh: The initial mesh.
        cell_dofs: The global dofs of each cell.
        closures: The dofs on the closure of the facet opposite each vertex of each cell.
        interior: The positions in a closure of the dofs that no other facet has.
    """

    def __init__(
        self, mesh: InitialMesh, cell_dofs: np.ndarray, closures: np.ndarray, interior: np.ndarray
    ) -> None:
        _, first, sides = np.unique(mesh.facet_numbers, return_index=True, return_counts=True)
        self._mesh, self._cell_dofs, self._inner = mesh, cell_dofs, sides == 2
        self._vertices = mesh.cells[:, facet_corners(mesh.dim)].reshape(-1, mesh.dim)[first]
        self._dofs = closures.reshape(-1, closures.shape[-1])[first]
        self._interior = self._dofs[:, interior]
        self._listed = mesh.facet_numbers[tuple(mesh.facets.T)]
        self._faces = self._flat_pieces(~self._inner)

    def of_conditions(self, fixed: Sequence[np.ndarray], natural: np.ndarray) -> list[np.ndarray]:
        """The facets of each condition. They may overlap.

        Args:
            fixed: For each condition, a mask over the dofs.
            natural: A mask over ``mesh.facets`` of those with a Neumann or a Robin condition.
        """
        closed = np.any(fixed, axis=0)[self._dofs].all(axis=1)
        if self._interior.size:
            chosen = [closed & dofs[self._interior].all(axis=1) for dofs in fixed]
        else:
            chosen = [self._meant(dofs, self._mask(natural)) for dofs in fixed]
            self._check_left_out(closed & ~self._mask(natural), np.any(chosen, axis=0))
        for number, (dofs, facets) in enumerate(zip(fixed, chosen, strict=True), start=1):
            self._check(dofs, facets, f"{KEY}[{number}]")
        return chosen

    def _meant(self, fixed: np.ndarray, natural: np.ndarray) -> np.ndarray:
        """The facets of one condition, where no facet has a dof in its interior."""
        chosen = fixed[self._dofs].all(axis=1)
        if self._covered(chosen & ~natural)[fixed].all():
            chosen &= ~natural
        if (part := self._tagged(fixed, chosen)) is not None:
            return part
        outer = chosen & ~self._inner
        # An edge across a corner, or across a gap, is fixed for the sake of the boundary.
        across = chosen & self._inner & self._covered(outer)[self._dofs].all(axis=1)
        chosen &= ~across
        self._tell_of_crossings(across, chosen)
        spanning = self._spanning(outer)
        # A whole side may have been meant, where a corner of a side that is free has not.
        unclear = spanning & ~np.isin(self._faces, self._faces[~self._inner & ~outer])
        if unclear.any():
            doubt = f"the dofs of the side at {self._where(unclear)} all lie on other sides too"
            if fixed.all() or not outer[~self._inner].all():
                self._refuse(doubt)
            notify(self._mesh.comm, f"{KEY}: {doubt}. u is fixed on the whole boundary.")
        chosen &= ~(spanning & ~unclear)
        self._tell_of_gaps(chosen & ~unclear, chosen)
        return chosen

    def _tell_of_crossings(self, across: np.ndarray, chosen: np.ndarray) -> None:
        """Tell of free inner facets that span a gap, or that touch a condition's inner facets.

        The others cut a corner: any two of their vertices lie on fixed facets that meet.
        """
        if not across.any():
            return
        outer, ends = self._vertices[chosen & ~self._inner], self._vertices[across]
        size = len(self._mesh.x)
        pairs = outer.repeat(outer.shape[1], axis=1).ravel(), np.tile(outer, outer.shape[1]).ravel()
        near = sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(size, size))
        paths = near[ends.ravel()].multiply(near[np.roll(ends, 1, axis=1).ravel()]).sum(axis=1)
        doubtful = across.copy()
        doubtful[across] = (paths.reshape(ends.shape) == 0).any(axis=1)
        doubtful[across] |= np.isin(ends, self._vertices[chosen & self._inner]).any(axis=1)
        if doubtful.any():
            notify(
                self._mesh.comm,
                f"{KEY}: u is left free on {doubtful.sum()} facet(s) inside the domain whose dofs "
                f"all lie on the fixed boundary, as at {self._where(doubtful)}. To fix it, "
                f"{_BY_PART}.",
            )

    def _tell_of_gaps(self, suspects: np.ndarray, chosen: np.ndarray) -> None:
        """Tell of fixed facets that the parts set apart, and whose dofs the others all have."""
        parts = [p for p in map(self._mask, self._mesh.parts.values()) if not p[~self._inner].all()]
        for part in (*parts, ~np.any(parts, axis=0)):
            gap = part & suspects
            if gap.any() and self._covered(chosen & ~gap)[self._dofs[gap]].all():
                notify(
                    self._mesh.comm,
                    f"{KEY}: u is fixed on {gap.sum()} facet(s) that are tagged unlike their "
                    f"neighbours, as at {self._where(gap)}, since those fix all their dofs. If "
                    f"that is a gap, list it in neumann, or {_BY_PART}.",
                )
                return

    def _tagged(self, fixed: np.ndarray, candidates: np.ndarray) -> np.ndarray | None:
        """The part that has exactly the fixed dofs, if one alone has, and is not the boundary."""
        parts = (self._mask(mask) for mask in self._mesh.parts.values())
        fitting = [p for p in parts if candidates[p].all() and self._covered(p)[fixed].all()]
        if not fitting or np.any(fitting != fitting[0]) or fitting[0][~self._inner].all():
            return None
        return fitting[0]

    def _spanning(self, facets: np.ndarray) -> np.ndarray:
        """The flat pieces of some boundary facets whose dofs all lie on other such pieces too."""
        pieces = self._flat_pieces(facets)
        dofs, labels = self._dofs[facets], pieces[facets]
        pairs = np.unique([dofs.ravel(), labels.repeat(dofs.shape[1])], axis=1)
        is_unshared = np.bincount(pairs[0])[pairs[0]] == 1
        return facets & ~np.isin(pieces, pairs[1, is_unshared])

    def _flat_pieces(self, facets: np.ndarray) -> np.ndarray:
        """A label for each of some facets, shared by those that join without a crease; else -1."""
        labels, vertices, dim = np.full(len(facets), -1), self._vertices[facets], self._mesh.dim
        if not len(vertices):
            return labels
        ridges = row_numbers(vertices[:, facet_corners(dim - 1)].reshape(-1, dim - 1))
        rows = np.arange(len(ridges)) // dim
        incidence = sparse.csr_array((np.ones(len(ridges)), (rows, ridges)))
        i, j = (incidence @ incidence.T).nonzero()
        normals = facet_normals(self._mesh.x[vertices])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        is_flat = np.abs((normals[i] * normals[j]).sum(axis=1)) > SMOOTH_COSINE
        graph = sparse.csr_array((np.ones(is_flat.sum()), (i[is_flat], j[is_flat])))
        labels[facets] = csgraph.connected_components(graph, directed=False)[1]
        return labels

    def _check_left_out(self, closed: np.ndarray, chosen: np.ndarray) -> None:
        """Tell of the facets that no condition takes, though all their dofs are fixed."""
        left_out = closed & ~chosen & self._mask(np.ones(len(self._listed), dtype=bool))
        pieces = self._flat_pieces((left_out | chosen) & ~self._inner)
        if (between := left_out & ~self._inner & np.isin(pieces, pieces[chosen])).any():
            self._refuse(
                f"the dofs of the facet at {self._where(between)} are all fixed, but not by one "
                "condition",
                "If u is given there, let one condition have all of them. ",
            )
        if left_out.any():
            notify(
                self._mesh.comm,
                f"{KEY}: u is left free on {left_out.sum()} facet(s) that only span a corner or a "
                f"gap between fixed ones, as at {self._where(left_out)}. To fix it, {_BY_PART}.",
            )

    def _check(self, fixed: np.ndarray, facets: np.ndarray, key: str) -> None:
        """Refuse a condition that is more than its facets, or that fills a cell."""
        mesh, is_stray = self._mesh, fixed & ~self._covered(facets)
        has_inner = (facets & self._inner)[mesh.facet_numbers].any(axis=1)
        filled = fixed[self._cell_dofs].all(axis=1) & has_inner
        if filled.any() and self._tagged(fixed, facets) is None:
            raise InputError(
                f"{key}: it fixes every dof of the cell around "
                f"{place(mesh.x[mesh.cells[filled][0]].mean(axis=0))}. u can be fixed on facets, "
                f"but not in a region. If only some of that cell's facets are meant, {_BY_PART}."
            )
        if is_stray.any():
            cell = is_stray[self._cell_dofs].any(axis=1).argmax()
            raise InputError(
                f"{key}: {is_stray.sum()} of its dofs lie on no facet that it fixes as a whole, as "
                f"in the cell around {place(mesh.x[mesh.cells[cell]].mean(axis=0))}. A value at a "
                "point, or on a line in 3D, loses its effect as the mesh is refined. Locate the "
                "dofs of whole facets, as locate_dofs_topological does."
            )

    def _refuse(self, doubt: str, advice: str = "") -> NoReturn:
        raise InputError(
            f"{KEY}: {doubt}, so they do not tell whether u is fixed there. {advice}If it has no "
            f"flux, say so in neumann. Or use a space of degree {self._mesh.dim}, or {_BY_PART}."
        )

    def _mask(self, listed: np.ndarray) -> np.ndarray:
        """The mask over all facets for one over ``mesh.facets``."""
        return np.bincount(self._listed[listed], minlength=len(self._dofs)) > 0

    def _covered(self, facets: np.ndarray) -> np.ndarray:
        """Which dofs lie on some facets."""
        return np.bincount(self._dofs[facets].ravel(), minlength=self._cell_dofs.max() + 1) > 0

    def _where(self, facets: np.ndarray) -> str:
        return place(self._mesh.x[self._vertices[facets][0]].mean(axis=0))
