"""Abaqus input files. Element sets become materials, and node sets and surfaces become parts.

meshio 5.3.5 lacks common types of element, such as DC2D4, loses the names of an assembly's
surfaces, and fails on nested includes.
"""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from goafem_dolfinx.formats.abaqus_cards import (
    MESH_KEYWORDS,
    Card,
    cards_of,
    definitions_first,
    node_table,
)
from goafem_dolfinx.formats.contents import (
    SHAPES,
    CellBlock,
    Contents,
    Sets,
    Unreadable,
    elements,
    in_space,
    joined,
    unknown_cells,
    with_kinds,
)
from goafem_dolfinx.formats.labelled import ABAQUS_SIDES, Labelled, counted, names_of
from goafem_dolfinx.formats.parsing import Labels, integers, unused_nodes

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys([8, 20, 27], "hexahedron")
_PLANE = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_AXISYMMETRIC = r"(?:DCC?|AC|CG?)AX([3468])[A-Z]*"
# Each family of elements, with its number of nodes in the last group, and its shapes.
_FAMILIES = [
    (r"(?:DC|DCC|AC|EC|EMC|Q|C)3D(\d+)[A-Z]*", _SOLIDS),
    (r"(?:CPS|CPEG?|(?:DC|DCC|AC|EMC)2D|D?S|M3D|SFM3D|R3D)(\d)\w*", _PLANE),
    (_AXISYMMETRIC, _PLANE),
    (r"(?:T[23]D|DC1D|R2D|RB[23]D)([23])[A-Z]*", {2: "line", 3: "line"}),
]
_OTHERS = {"STRI3": ("triangle", 3), "STRI65": ("triangle", 6), "MASS": ("vertex", 1)}
_OTHERS |= {f"B{d}{p}{h}": ("line", p + 1) for d in (2, 3) for p in (1, 2) for h in ("", "H")}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT"}
_CONSTRAINTS = {"EQUATION", "MPC", "TIE", "PERIODIC", "PERIODICMEDIA", "CYCLICSYMMETRYMODEL"}
# Starts the key of a set that is defined outside all parts and instances, whose own are others.
_OUTER = "\0"


@dataclass
class _Body:
    """A part, an instance of one, or the model outside them. Sets are keyed in upper case."""

    nodes: list[np.ndarray] = field(default_factory=list)
    cells: list[tuple[str, np.ndarray]] = field(default_factory=list)
    # The members of each (kind, name). The kind is NSET, ELSET, or the side of a surface.
    sets: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    placement: list[np.ndarray] = field(default_factory=list)

    def add(self, kind: str, name: str, members: np.ndarray) -> None:
        key = kind, name.upper()
        self.sets[key] = np.union1d(self.sets.get(key, members[:0]), members)


class _Model:
    """The bodies that the cards define, in turn."""

    def __init__(self) -> None:
        self.bodies, self.parts = {"": _Body()}, dict[str, _Body]()
        self.body = self.bodies[""]
        self.spellings: dict[str, str] = {}

    def take(self, card: Card) -> None:
        keyword, options = card.keyword, card.options
        for key in ("NSET", "ELSET", "NAME", "MATERIAL"):
            if key in options:
                self.spellings.setdefault(options[key].upper(), options[key])
        if keyword == "PART":
            self.body = self.parts[options["NAME"].upper()] = _Body()
        elif keyword == "INSTANCE":
            part = self.parts[options["PART"].upper()]
            self.body = _Body([*part.nodes], [*part.cells], dict(part.sets), card.rows())
            self.bodies[options["NAME"].upper()] = self.body
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            self.body = self.bodies[""]
        elif keyword in ("NODE", "ELEMENT") and card.body.strip():
            table = node_table(card) if keyword == "NODE" else self._elements(card)
            self.body.nodes += [table] * (keyword == "NODE")
            if (kind := "NSET" if keyword == "NODE" else "ELSET") in options:
                self.body.add(kind, self._key(options[kind]), integers(table[:, 0]))
        elif keyword in ("NSET", "ELSET"):
            self._set(card)
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() in ("ELEMENT", "NODE"):
            nodal = options.get("TYPE", "").upper() == "NODE"
            for entry, *rest in card.lines():
                kind = "NSET" if nodal else (*rest, "FREE")[0].upper()
                for body, members in self._members("NSET" if nodal else "ELSET", entry, self.body):
                    body.add(kind, self._key(options["NAME"]), members)
        elif keyword.endswith("SECTION") and {"ELSET", "MATERIAL"} <= set(options):
            for body, members in self._members("ELSET", options["ELSET"], self.body):
                body.add("MATERIAL", options["MATERIAL"], members)

    def titles(self, notices: list[str]) -> dict[str, dict[tuple[str, str], str]]:
        """The name of each set of each body. Two that Abaqus keeps apart get different names."""
        outer = {(kind == "ELSET", key) for body in self.bodies.values() for kind, key in body.sets}
        titles: dict[str, dict[tuple[str, str], str]] = {}
        members: dict[tuple[str, str], set[tuple[str, bytes]]] = {}
        for instance, body in self.bodies.items():
            of_body = titles[instance] = {}
            for (kind, key), labels in body.sets.items():
                name = self.spellings[key.removeprefix(_OUTER)]
                if name.startswith("_"):  # Abaqus/CAE starts the names of its own sets so.
                    continue
                if kind != "MATERIAL" and (kind == "ELSET", _OUTER + key) in outer:
                    name = f"{self.spellings[instance]}.{name}"
                of_body[kind, key] = name
                members.setdefault((kind, name), set()).add((instance, labels.tobytes()))
        for of_body in titles.values():
            for (kind, key), name in of_body.items():
                cells = [members.get((other, name)) for other in ("ELSET", "MATERIAL")]
                if kind in ("ELSET", "MATERIAL") and all(cells) and cells[0] != cells[1]:
                    of_body[kind, key] = f"{name} ({'set' if kind == 'ELSET' else 'material'})"
                    notices.append(
                        f"{name!r} is both a set and a material with other elements. Write "
                        f"'{name} (set)' or '{name} (material)'."
                    )
        return titles

    def _key(self, name: str) -> str:
        return _OUTER * (self.body is self.bodies[""]) + name

    def _elements(self, card: Card) -> np.ndarray:
        shape, width = _shape(card.options["TYPE"].upper())
        table = integers(card.numbers()).reshape(-1, 1 + width)
        # The middle node of a line stands between its ends.
        table = table[:, [0, 1, 3, 2]] if (shape, width) == ("line", 3) else table
        self.body.cells.append((shape, table))
        return table

    def _set(self, card: Card) -> None:
        kind, name = card.keyword, self._key(card.options[card.keyword])
        home = (
            self.bodies[card.options["INSTANCE"].upper()]
            if "INSTANCE" in card.options
            else self.body
        )
        if kind == "NSET" and "ELSET" in card.options:
            for body, labels in self._members("ELSET", card.options["ELSET"], home):
                for _, table in body.cells:
                    body.add(kind, name, table[np.isin(table[:, 0], labels), 1:].ravel())
        elif "GENERATE" in card.options:
            for first, last, step in ([*map(int, line), 1][:3] for line in card.lines()):
                defined = home.nodes if kind == "NSET" else [table for _, table in home.cells]
                for labels in (integers(table[:, 0]) for table in defined):
                    chosen = (labels >= first) & (labels <= last) & ((labels - first) % step == 0)
                    home.add(kind, name, labels[chosen])
        elif re.fullmatch(rb"[\d\s,]*", card.body):
            home.add(kind, name, integers(card.numbers()))
        else:
            for entry in (entry for line in card.lines() for entry in line):
                for body, members in self._members(kind, entry, home):
                    body.add(kind, name, members)

    def _members(self, kind: str, entry: str, home: _Body) -> list[tuple[_Body, np.ndarray]]:
        """The labels in each body that a number or a set stands for, maybe after "instance."."""
        instance, _, rest = entry.upper().partition(".")
        if rest and instance.strip('"') in self.bodies:
            home, entry = self.bodies[instance.strip('"')], rest.strip('"')
        if entry.isdigit():
            return [(home, np.array([int(entry)]))]
        if (kind, entry.upper()) in home.sets:
            return [(home, home.sets[kind, entry.upper()])]
        key = kind, _OUTER + entry.upper()
        if not (holders := [(b, b.sets[key]) for b in self.bodies.values() if key in b.sets]):
            raise ValueError(f"the set {entry} is used but not defined")
        return holders


def read(path: Path) -> Contents:
    """The mesh of a model, with each instance in its place."""
    notices: list[str] = []
    cards, model = list(cards_of(path, notices)), _Model()
    keywords = [card.keyword for card in cards]
    for keyword in ("PART", "ASSEMBLY", "INSTANCE"):
        if keywords.count(keyword) > keywords.count("END" + keyword):
            raise ValueError(f"*End {keyword.title()} is missing")
    if "ELEMENT" not in keywords or (keywords[-1] in MESH_KEYWORDS and not cards[-1].body.strip()):
        raise ValueError("it ends before its elements or the members of a set")
    for card in definitions_first(cards):
        if card.keyword in _GENERATORS and (card.body.strip() or card.keyword != "SYSTEM"):
            raise Unreadable(
                f"uses *{card.keyword}, which is not read. Write it with all its nodes and "
                "elements listed in global coordinates, as Abaqus/CAE does."
            )
        if card.keyword in _CONSTRAINTS:
            raise Unreadable(
                f"ties nodes with *{card.keyword}, as for periodic sides or bodies in contact, "
                "which is not supported. Delete that section if they are meant to be apart, or "
                "if they coincide and mesh.merge is to join them."
            )
        model.take(card)
    bodies = {instance: body for instance, body in model.bodies.items() if body.cells}
    if not bodies and model.parts:
        raise Unreadable(
            "is cut off, or has no assembly that places its parts. Export that too, or delete "
            "the lines *Part and *End Part."
        )
    titles = model.titles(notices)
    named = [(kind, name) for i in bodies for (kind, _), name in titles[i].items()]
    tags = counted(name for kind, name in named if kind != "NSET" or name.isdecimal())
    pieces = [_contents(body, titles[instance], tags) for instance, body in bodies.items()]
    contents = replace(joined(pieces), pieces=None)
    contents.notices.extend(notices)
    # The format has no end mark. Nodes that are left over are the only trace of a cut.
    if keywords[-1] == "ELEMENT":
        if unused := unused_nodes(len(contents.x), contents.blocks):
            raise Unreadable(
                f"seems cut off: it ends among its elements, and {unused} nodes are in none. "
                "Copy or export it again; if it is whole, add a last line *Heading."
            )
        contents.notices.append("it ends among its elements, and is taken to be whole.")
    types = (card.options["TYPE"].upper() for card in cards if card.keyword == "ELEMENT")
    solid = [name for name in types if SHAPES[_shape(name)[0]][0] > 1]
    return with_kinds(contents, [bool(re.fullmatch(_AXISYMMETRIC, name)) for name in solid])


def _shape(name: str) -> tuple[str, int]:
    for pattern, shapes in _FAMILIES:
        if (
            name not in _OTHERS
            and (match := re.fullmatch(pattern, name))
            and int(match[1]) in shapes
        ):
            return shapes[int(match[1])], int(match[1])
    if name not in _OTHERS:
        raise unknown_cells(name)
    return _OTHERS[name]


def _placed(x: np.ndarray, placement: list[np.ndarray]) -> np.ndarray:
    """An instance is shifted, and then turned about the line through two points."""
    for line in placement:
        if len(line) <= 3:
            x = x + in_space(line[None])
        else:
            start, axis = line[:3], line[3:6] - line[:3]
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * line[6], degrees=True)
            x = turn.apply(x - start) + start
    return x


def _contents(body: _Body, titles: dict[tuple[str, str], str], tags: dict[str, int]) -> Contents:
    table = np.concatenate(body.nodes)
    nodes = Labels(integers(table[:, 0]), "node")
    nodes.check(table)
    blocks = [elements(shape, nodes.rows(cells[:, 1:])) for shape, cells in body.cells]
    labelled = Labelled(list(blocks), np.concatenate([cells[:, 0] for _, cells in body.cells]))
    names, notices = dict[tuple[int, int], str](), []
    node_sets: Sets = {}
    for (kind, key), name in titles.items():
        members, group = body.sets[kind, key], list[CellBlock]()
        if kind == "NSET":
            node_sets[name, None] = nodes.rows(members)
            continue
        tag = tags[name]
        if kind in ("ELSET", "MATERIAL", "SPOS", "SNEG"):
            group = labelled.members(members, tag)
        elif side := re.fullmatch(r"[SE](\d)", kind):
            group = labelled.sides(members, int(side[1]), tag, ABAQUS_SIDES)
        else:
            notices.append(f"the surface {name!r} does not list its sides, and is not a part.")
        blocks += group
        names |= names_of(group, name)
    x = _placed(table[:, 1:], body.placement)
    return Contents(x, blocks, names, notices, node_sets=node_sets)
