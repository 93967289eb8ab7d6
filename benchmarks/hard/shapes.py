"""Contacts, bodies of revolution, curved cells and sections in 3D. All are read from gmsh files."""

import dataclasses
import math
import re
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.hard import terms
from benchmarks.hard.dice import Dice
from benchmarks.hard.inputs import Inputs
from benchmarks.hard.layers import End, across
from benchmarks.hard.statement import Example

#: By dimension, gmsh's types of simplices of both orders, and the ends of their edges.
_TYPES = {1: (1, 8), 2: (2, 9), 3: (4, 11)}
_EDGES = [(0, 1), (1, 2), (0, 2), (0, 3), (2, 3), (1, 3)]


@dataclasses.dataclass(frozen=True)
class Shaped(Example):
    """An example with more to its geometry. It is never rotated.

    Attributes:
        is_curved: Whether the edges bulge at random. Planes along the axes stay plane.
        is_upright: Whether the mesh is stored in the plane of x and z.
        axisymmetric: Whether it is the section of a body of revolution.
        joint: The x of a plane of facets, and the contact resistance there.
    """

    is_curved: bool = False
    is_upright: bool = False
    axisymmetric: bool = False
    joint: tuple[float, str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rotation", None)
        object.__setattr__(self, "from_file", True)

    @classmethod
    def of(cls, example: Example, **shape: Any) -> "Shaped":
        """Another example, in some shape."""
        return cls(**vars(example), **shape)

    def write(self, path: Path) -> Path:
        text = super().write(path).read_text()
        text = text.replace("[mesh]", "[mesh]" + "\naxisymmetric = true" * self.axisymmetric)
        path.write_text(re.sub(r"\by\b", "z", text) if self.is_upright else text)
        path.with_suffix(".msh").write_text(self._gmsh())
        return path

    def _sections(self) -> dict[str, Any]:
        sections = super()._sections()
        sections["boundary"]["contact"] = self.joint and {"7": self.joint[1]}
        return sections

    def _gmsh(self) -> str:
        (x, cells), dim = self.grid, self.dim
        sides = np.sort(cells)[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim)
        on = np.isclose(x[sides, 0], self.joint[0] if self.joint else np.nan).all(axis=1)
        facets = np.unique(sides[on], axis=0)
        if self.is_curved:
            x, cells = _bulging(x, cells)
        x = np.insert(x, 1 if self.is_upright else 2, 0.0, axis=1) if dim == 2 else x
        elements = [[_TYPES[dim][self.is_curved], 2, 1, 1, *cell] for cell in cells + 1]
        elements += [[_TYPES[dim - 1][0], 2, 7, 7, *facet] for facet in facets + 1]
        text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        for name, rows in (("Nodes", x.tolist()), ("Elements", elements)):
            lines = "".join(f"{k} {' '.join(map(str, row))}\n" for k, row in enumerate(rows, 1))
            text += f"${name}\n{len(rows)}\n{lines}$End{name}\n"
        return text


def _bulging(x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Second-order cells, whose edges bulge by up to 4% of the least height beside them."""
    dim = x.shape[1]
    ends = np.sort(cells[:, _EDGES[: 3 * dim - 3]]).reshape(-1, 2)
    ends, numbers = np.unique(ends, axis=0, return_inverse=True)
    heights = 1 / np.abs(np.linalg.inv(x[cells[:, 1:]] - x[cells[:, :1]])).sum(axis=2).max(axis=1)
    least = np.full(len(ends), np.inf)
    np.minimum.at(least, numbers, heights.repeat(3 * dim - 3))
    bulges = np.random.default_rng(0).uniform(-0.04, 0.04, (len(ends), dim)) * least[:, None]
    middles = x[ends].mean(axis=1) + bulges * (np.ptp(x[ends], axis=1) > 0)
    return np.vstack([x, middles]), np.hstack([cells, len(x) + numbers.reshape(len(cells), -1)])


def joint(dice: Dice) -> Example:
    """A wave through two blocks, between which the resistance is 1e-4 to 100 times theirs."""
    k, lines = dice.size(0.03, 200), np.linspace(0, 1, dice.pick(3, 5))
    positive = {"first": k, "second": k * dice.contrast(1, 30), "paste": k / dice.size(1e-4, 100)}
    inputs = Inputs(dice, positive, {"level": 20.0}, dice.pick((), ("paste",)))
    wave, probe, is_fed = dice.pick(0, 0.5, 0.9), dice.point(0.05), dice.chance(0.4)
    goal = dice.pick({"point": probe}, {"point": probe}, {"outflow": "right"})
    nodes = sorted({0, 0.5, probe[0] + (probe[0] > 0.5), 1.5, 2})

    def quantity(first: Any, second: Any, paste: Any, level: Any) -> Any:
        """The joint is a layer of width one, along which nothing flows."""
        a = [first if x < 0.5 else paste if x < 1.5 else second for x in nodes[:-1]]
        along = [(x != 0.5) * np.pi**2 * k for x, k in zip(nodes, a, strict=False)]
        left = End(0.0, 0.0, level * k) if is_fed else End(level, None)
        even, odd = (across(nodes, a, c, left, End(0.0, None)) for c in ([0.0] * len(a), along))
        if "outflow" in goal:
            return even.right
        at = nodes.index(probe[0] + (probe[0] > 0.5))
        return even.values[at] + wave * math.cos(math.pi * probe[1]) * odd.values[at]

    driver = f"{inputs['level']} * {k if is_fed else 1} * (1 + {wave} * cos(pi * y))"
    example = inputs.example(
        dice,
        quantity,
        grid=dice.slab(lines, lines),
        mean=f"where(x < 0.5, {inputs['first']}, {inputs['second']})",
        dirichlet={"right": "0"} | ({} if is_fed else {"left": driver}),
        neumann={"left": driver} if is_fed else {},
        goal=goal,
        rtol=5e-4,
    )
    return Shaped.of(example, joint=(0.5, f"1 / {inputs['paste']}"), is_curved=dice.chance(0.3))


def rod(dice: Dice) -> Example:
    """A heated core in a mantle, with a contact between them and a film outside."""
    dice.dim, k = 2, dice.size(0.03, 200)
    positive = {"core": k, "mantle": k * dice.contrast(1, 30), "wind": k * dice.size(0.1, 1e3)}
    inputs = Inputs(dice, positive | {"gap": dice.size(1e-3, 1) / k}, {"load": k})
    r, lines = dice.pick(0, 0, dice.between(0.05, 0.45)), np.linspace(0, 1, dice.pick(3, 5, 9))
    goal = dice.pick({"point": [r, dice.between(0, 1)]}, {"integrand": "u", "region": "x < 0.5"})

    def quantity(core: Any, mantle: Any, wind: Any, gap: Any, load: Any) -> Any:
        rim = load / 8 * (1 / wind + math.log(2) / mantle + 2 * gap)
        if "point" in goal:
            return rim + load * (0.25 - r**2) / (4 * core)
        return np.pi / 4 * (rim + load / (32 * core))

    example = inputs.example(
        dice,
        quantity,
        grid=dice.slab(lines, lines),
        mean=f"where(x < 0.5, {inputs['core']}, {inputs['mantle']})",
        source=f"where(x < 0.5, {inputs['load']}, 0)",
        dirichlet={},
        robin={"right": {"h": inputs["wind"], "ambient": "0"}},
        goal=goal,
        rtol=5e-4,
    )
    shape = {"axisymmetric": True, "is_curved": dice.chance(0.3), "is_upright": dice.chance(0.3)}
    return Shaped.of(example, joint=(0.5, inputs["gap"]), **shape)


def warped(dice: Dice) -> Example:
    """A wall, a leaky layer or a fin, on curved cells. In 2D, it may be a section in 3D."""
    example = dice.pick(terms.wall, terms.leaky, terms.fin)(dice)
    return Shaped.of(example, is_curved=True, is_upright=dice.dim == 2 and dice.chance(0.5))
