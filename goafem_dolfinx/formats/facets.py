"""The tagged facets of a mesh, from the elements and the sets of nodes in its file."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from goafem_dolfinx._support.names import folded, listing
from goafem_dolfinx.formats import gluing
from goafem_dolfinx.formats.contents import (
    UNTAGGED,
    CellBlock,
    Contents,
    Unreadable,
    concatenated,
    elements,
)
from goafem_dolfinx.formats.groups import NodeSets
from goafem_dolfinx.formats.labelled import number_in
from goafem_dolfinx.meshes.simplices import find_simplices, place, row_numbers


def attached(
    facets: CellBlock,
    cells: np.ndarray,
    x: np.ndarray,
    places: Callable[[], np.ndarray],
    notices: list[str],
) -> CellBlock:
    """The tagged facets as sides of cells. One with nodes of its own is found by its place."""
    touched = np.zeros(len(x), dtype=bool)
    touched[facets.nodes] = True
    loose = find_simplices(facets.nodes, gluing.facets_among(cells, touched)) < 0
    blocks = [facets.take(~loose)]
    if loose.any():
        place_of, facets = places(), facets.take(loose)
        sides = gluing.facets_among(cells, np.isin(place_of, place_of[facets.nodes]))
        stray = find_simplices(place_of[facets.nodes], place_of[sides]) < 0
        if (tagged := stray & (facets.tags != UNTAGGED)).any():
            tag, middle = facets.tags[tagged][0], x[facets.nodes[tagged][0]].mean(axis=0)
            raise Unreadable(
                f"has {tagged.sum()} tagged facet(s) that match no side of a cell; the first, with "
                f"tag {tag}, is at {place(middle)}. Embed their curve or surface in the domain "
                "(in gmsh, with BooleanFragments), or take it out of the file."
            )
        if stray.any():
            notices.append(
                f"{stray.sum()} untagged facet(s) are no side of any cell, and are left out; the "
                f"first is at {place(x[facets.nodes[stray][0]].mean(axis=0))}."
            )
        for order in (slice(None), slice(None, None, -1)):  # both banks, if it lies on a crack
            matches = find_simplices(place_of[facets.nodes[~stray]], place_of[sides[order]])
            blocks.append(replace(facets.take(~stray), nodes=sides[order][matches]))
    facets = concatenated(blocks)
    return facets.take(facets.tags != UNTAGGED)


def with_node_sets(
    facets: CellBlock, names: dict[int, str], sets: NodeSets, contents: Contents
) -> CellBlock:
    """Add a part for each set of nodes. A group of facets keeps a name or a number that both have.

    ``names`` gains the names of the new tags.
    """
    blocks, unfit = [facets], []
    taken = set(np.unique(facets.tags).tolist()) | set(names)
    parts, groups = dict(names), set(map(folded, contents.names.values()))
    numbers = [number_in(name) if given is None else given for name, given in contents.node_sets]
    fresh = itertools.count(max([0, *taken, *filter(None, numbers)]) + 1)
    for ((name, _), nodes), number in zip(contents.node_sets.items(), numbers, strict=True):
        namesakes = [tag for tag, other in parts.items() if name and folded(other) == folded(name)]
        if (traced := sets.facets(nodes[nodes >= 0])) is None:
            unfit += [name or number] * (
                folded(name) not in groups if name else number not in taken
            )
            continue
        tag = next(fresh) if number is None or number in taken else number
        title = "" if namesakes else name
        for label, rivals in (
            (name, namesakes),
            (number, [given for given in taken if given == number]),
        ):
            if rivals and not _same(traced, facets.nodes[np.isin(facets.tags, rivals)]):
                title = title or f"nodes {label}"
                contents.notices.append(
                    f"{label!r} is both a group of facets and another set of nodes. It stands for "
                    f"the facets; for the nodes, write {title!r}."
                )
        if title:
            names[tag] = title
        if title or tag == number:
            blocks.append(elements(facets.shape, traced, tag))
    if unfit:
        contents.notices.append(
            f"these sets of nodes trace no definite {'line' if facets.dim == 1 else 'surface'}, "
            f"and are not parts: {listing(unfit)}."
        )
    return concatenated(blocks)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two tables hold the same facets."""
    numbers = row_numbers(np.sort(np.concatenate([first, second]), axis=1))
    return not len(np.setxor1d(numbers[: len(first)], numbers[len(first) :]))
