"""Elements that a file numbers, and the named sets that list those numbers."""

import itertools
import re
from collections.abc import Iterable, Mapping

import numpy as np

from goafem_dolfinx.formats.contents import CellBlock, elements
from goafem_dolfinx.formats.parsing import Labels

# The corners of each side of a cell, in the order of Exodus and of Abaqus.
_RING = {"triangle": ["01", "12", "20"], "quad": ["01", "12", "23", "30"]}
EXODUS_SIDES = _RING | {
    "tetra": ["013", "123", "032", "021"],
    "pyramid": ["014", "124", "234", "304", "0321"],
    "wedge": ["0143", "1254", "0352", "021", "345"],
    "hexahedron": ["0154", "1265", "2376", "0473", "0321", "4567"],
}
ABAQUS_SIDES = _RING | {
    "tetra": ["012", "031", "132", "230"],
    "pyramid": ["0123", "041", "142", "243", "340"],
    "wedge": ["012", "354", "0341", "1452", "2530"],
    "hexahedron": ["0123", "4765", "0451", "1562", "2673", "3740"],
}


class Labelled:
    """Blocks with a label for each element."""

    def __init__(self, blocks: list[CellBlock], labels: np.ndarray) -> None:
        if not np.diff(np.sort(labels)).all():
            raise ValueError("two elements have the same number")
        self.blocks, self.labels = blocks, Labels(labels, "element")
        self._starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])

    def members(self, labels: np.ndarray, tag: int) -> list[CellBlock]:
        """The elements with these labels once more, under a tag."""
        rows = self.labels.rows(labels)
        owner = np.searchsorted(self._starts, rows, side="right") - 1
        return [
            elements(
                self.blocks[i].shape, self.blocks[i].nodes[rows[owner == i] - self._starts[i]], tag
            )
            for i in np.unique(owner)
        ]

    def sides(
        self, labels: np.ndarray, side: int, tag: int, table: Mapping[str, list[str]]
    ) -> list[CellBlock]:
        """The side with this number, counted from 1, of the elements with these labels."""
        result = []
        for block in self.members(labels, tag):
            if block.shape in ("vertex", "line"):
                result.append(block)
                continue
            if not 1 <= side <= len(table[block.shape]):
                raise ValueError(f"a {block.shape} has no side {side}")
            corners = list(map(int, table[block.shape][side - 1]))
            shape = ("line", "triangle", "quad")[len(corners) - 2]
            result.append(elements(shape, block.nodes[:, corners], tag))
        return result


def number_in(name: str) -> int | None:
    """The tag that a name such as "2" spells."""
    return int(name) if re.fullmatch("0|[1-9][0-9]{0,8}", name) else None


def counted(names: Iterable[str]) -> dict[str, int]:
    """A tag for each group of a format that has only names. A name such as "2" is its own tag."""
    spelt = {name: number_in(name) for name in names}
    free = (tag for tag in itertools.count(1) if str(tag) not in spelt)
    return {name: next(free) if tag is None else tag for name, tag in spelt.items()}


def names_of(blocks: list[CellBlock], name: str) -> dict[tuple[int, int], str]:
    """The entries that give a name to the tag of each of these blocks."""
    return {(block.dim, int(block.tags[0])): name for block in blocks if len(block.tags) and name}
