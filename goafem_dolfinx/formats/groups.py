"""From a file's groups of elements and sets of nodes to materials and parts."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from goafem_dolfinx.formats.contents import UNTAGGED, Unreadable
from goafem_dolfinx.formats.gluing import facets_among
from goafem_dolfinx.meshes.simplices import facet_normals, row_numbers

type Names = dict[str | int, tuple[int, ...]]

# Two boundary facets belong to one side of the body if they meet at less than this angle.
_SMOOTH = np.cos(np.radians(20))


def grouped(
    owner: np.ndarray, tags: np.ndarray, named: Mapping[int, str]
) -> tuple[np.ndarray, Names]:
    """A single tag for each element, and the tags of each group, from pairs (element, tag).

    The elements that are in the same several groups get a new tag, which each of those lists.
    """
    count = owner.max(initial=-1) + 1
    pairs = np.column_stack([owner, tags])[tags != UNTAGGED]
    owner, tags = pairs[np.unique(row_numbers(pairs), return_index=True)[1]].T
    if len(tags) and np.abs(tags).max() >= 2**31 - count:
        raise Unreadable(f"has the tag {np.abs(tags).max()}, which is too large. Renumber it.")
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)
    table = np.full((count, place.max(initial=1) + 1), UNTAGGED)
    table[owner, place] = tags

    single, several = table[:, 0].copy(), table[:, 1] != UNTAGGED
    which = row_numbers(table[several])
    combinations = table[several][np.unique(which, return_index=True)[1]]
    fresh = max([tags.max(initial=0), *named]) + 1 + np.arange(len(combinations))
    single[several] = fresh[which]
    shared: Names = {
        tag: (tag, *fresh[(combinations == tag).any(axis=1)].tolist())
        for tag in np.unique(combinations[combinations != UNTAGGED]).tolist()
    }
    groups: Names = {}
    for tag, name in named.items():
        groups[name] = groups.get(name, ()) + shared.get(tag, (tag,))
    return single, groups | shared


class NodeSets:
    """The facets of a simplex mesh that sets of its vertices stand for."""

    def __init__(self, x: np.ndarray, cells: np.ndarray, outer: np.ndarray) -> None:
        self._count, self._cells, self._outer = len(x), cells, outer
        normals = facet_normals(x[outer])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        rows = np.repeat(np.arange(len(outer)), outer.shape[1])
        incidence = sparse.csr_array((np.ones(outer.size), (rows, outer.ravel())))
        common = (incidence @ incidence.T).tocoo()
        a, b = (ends[common.data == x.shape[1] - 1] for ends in common.coords)
        smooth = np.abs((normals[a] * normals[b]).sum(axis=1)) > _SMOOTH
        self._smooth = a[smooth], b[smooth]

    def facets(self, vertices: np.ndarray) -> np.ndarray | None:
        """The facets with all their vertices in a set; None if it is not a line or a surface."""
        chosen = np.zeros(self._count, dtype=bool)
        chosen[vertices] = True
        outer = self._outer[self._on_boundary(chosen)]
        rest = chosen.copy()
        rest[outer] = False
        # A facet inside whose vertices are all on that boundary only cuts across one of its bends.
        inner = facets_among(self._cells, chosen)
        inner = inner[rest[inner].any(axis=1)]
        filled = chosen[self._cells].all(axis=1) & rest[self._cells].any(axis=1)
        rest[inner] = False
        if filled.any() or rest.any() or not len(vertices):
            return None
        return np.concatenate([outer, inner])

    def _on_boundary(self, chosen: np.ndarray) -> np.ndarray:
        """A mask of the boundary facets in a set, but for corners of a side that it only frames."""
        inside = chosen[self._outer].all(axis=1)
        a, b = self._smooth
        corner = np.zeros(len(inside), dtype=bool)
        corner[a[~inside[b]]] = True
        corner[a[inside[b]]] = False
        corner &= np.isin(self._outer, self._outer[inside & ~corner]).all(axis=1)
        return inside & ~corner
