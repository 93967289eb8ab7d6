"""From the contents of a mesh file to a mesh of straight simplices."""

from collections.abc import Mapping

import numpy as np

from goafem_dolfinx.meshes.distribute import MeshArrays
from goafem_dolfinx.meshes.files.contents import SHAPES, UNTAGGED, Block, Contents, Unreadable
from goafem_dolfinx.meshes.simplices import row_numbers, signed_volumes
from goafem_dolfinx.meshes.validity import boundary_facets, own_coordinates

type Names = dict[str | int, tuple[int, ...]]


def tidy(contents: Contents, key: str) -> MeshArrays:
    """The cells of the highest dimension, their vertices, and the tagged facets.

    Adds to ``contents.notices`` what was changed. ``key`` starts the message of an input error.
    """
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dim = max((SHAPES[block.shape][0] for block in blocks), default=0)
    solid = [block for block in blocks if SHAPES[block.shape][0] == dim]
    _check(solid, dim)
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(contents.x) for b in blocks):
        raise Unreadable("has an element with a node that does not exist. Export it again.")
    if any(block.nodes.shape[1] > SHAPES[block.shape][1] for block in solid):
        contents.notices.append("its curved cells were straightened; only their corners are kept.")

    used = np.zeros(len(contents.x), dtype=bool)
    used[np.concatenate([b.nodes[:, : SHAPES[b.shape][1]].ravel() for b in solid])] = True
    number = np.where(used, np.cumsum(used) - 1, -1)
    x = own_coordinates(contents.x[used], dim, key)
    if contents.x.shape[1] > dim and abs(height := contents.x[used][0, 2]) > 1e-9 * np.ptp(x):
        contents.notices.append(f"it lies in the plane z = {height:g}, and is solved in x and y.")

    cells, tags = _joined(solid, "triangle" if dim == 2 else "tetra", number)
    quads, quad_tags = _joined(solid, "quad", number)
    if len(quads):
        count = row_numbers(np.sort(quads, axis=1)).max() + 1
        contents.notices.append(f"its {count} quadrilaterals were split into two triangles each.")
        cells = np.concatenate([cells, _split(x, quads)])
        tags = np.concatenate([tags, np.repeat(quad_tags, 2)])
    cells, tags, materials = _grouped(cells, tags, contents.names, dim)
    boundary_facets(x, cells, key)

    facets, facet_tags = _joined(blocks, "line" if dim == 2 else "triangle", number)
    kept = (facet_tags != UNTAGGED) & (facets >= 0).all(axis=1)
    facets, facet_tags, parts = _grouped(facets[kept], facet_tags[kept], contents.names, dim - 1)
    tagged = tags != UNTAGGED
    tags[~tagged] = min(tags[tagged].min() - 1, -1) if 0 in tags else 0
    return MeshArrays(
        x, cells, tags if tagged.any() else None, facets, facet_tags, materials, parts
    )


def _check(solid: list[Block], dim: int) -> None:
    if dim < 2:
        raise Unreadable(
            "has no triangles or tetrahedra. In gmsh, mesh it in 2D or 3D, and put the domain "
            "in a physical group too: once there are groups, only their elements are saved."
        )
    if others := {block.shape for block in solid} - {"triangle", "quad", "tetra"}:
        raise Unreadable(
            f"has cells of type {' and '.join(sorted(others))}, which bisection cannot refine. "
            "Mesh it with tetrahedra; in gmsh, without Recombine."
        )


def _joined(blocks: list[Block], shape: str, number: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The renumbered corners, and the tags, of all elements of a shape."""
    corners = SHAPES[shape][1]
    blocks = [block for block in blocks if block.shape == shape]
    nodes = [np.zeros((0, corners), dtype=np.int64), *(b.nodes[:, :corners] for b in blocks)]
    tags = [np.zeros(0, dtype=np.int64), *(block.tags for block in blocks)]
    return number[np.concatenate(nodes)], np.concatenate(tags)


def _split(x: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Two triangles for each quadrilateral, by the diagonal that gives the better worse one."""
    start = quads.argmin(axis=1)[:, None]  # so that a repeated quadrilateral splits alike
    quads = np.take_along_axis(quads, (start + np.arange(4)) % 4, axis=1)
    options = quads[:, [[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]]]
    corners = x[options]
    areas = signed_volumes(corners.reshape(-1, 3, 2)).reshape(-1, 2, 2)
    areas *= np.sign(areas.sum(axis=2, keepdims=True))
    sides = ((corners - np.roll(corners, 1, axis=3)) ** 2).sum(axis=(3, 4))
    quality = (areas / np.maximum(sides, np.finfo(float).tiny)).min(axis=2)
    second = quality[:, 1] > quality[:, 0] * (1 + 1e-6)
    return options[np.arange(len(quads)), second.astype(int)].reshape(-1, 3)


def _grouped(
    elements: np.ndarray, tags: np.ndarray, names: Mapping[tuple[int, int], str], dim: int
) -> tuple[np.ndarray, np.ndarray, Names]:
    """Each element once with one tag, and the tags of each group.

    The elements that are in the same several groups get a new tag, which each of those lists.
    """
    owner = row_numbers(np.sort(elements, axis=1))
    elements = elements[np.unique(owner, return_index=True)[1]]
    pairs = np.column_stack([owner, tags])[tags != UNTAGGED]
    owner, tags = pairs[np.unique(row_numbers(pairs), return_index=True)[1]].T
    if len(tags) and np.abs(tags).max() >= 2**31 - len(elements):
        raise Unreadable(f"has the tag {np.abs(tags).max()}, which is too large. Renumber it.")
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)
    table = np.full((len(elements), place.max(initial=1) + 1), UNTAGGED)
    table[owner, place] = tags

    single, several = table[:, 0].copy(), table[:, 1] != UNTAGGED
    combinations, which = np.unique(table[several], axis=0, return_inverse=True)
    named = {tag: name for (d, tag), name in names.items() if d == dim}
    fresh = max([tags.max(initial=0), *named]) + 1 + np.arange(len(combinations))
    single[several] = fresh[which.ravel()]
    shared: Names = {
        tag: (tag, *fresh[(combinations == tag).any(axis=1)].tolist())
        for tag in np.unique(combinations[combinations != UNTAGGED]).tolist()
    }
    groups: Names = {}
    for tag, name in named.items():
        groups[name] = groups.get(name, ()) + shared.get(tag, (tag,))
    return elements, single, groups | shared
