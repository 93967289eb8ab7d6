"""A problem as plain data, and its two statements for the solver: as a file, and in Python."""

import json
import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

import goafem_dolfinx as goafem
from benchmarks.grids import Arrays, simplex_mesh
from benchmarks.hard.laws import Entry, Law, Response, Value

_NUMPY = {
    name: getattr(np, name)
    for name in ["where", "sqrt", "exp", "log", "sin", "cos", "hypot", "sign", "pi"]
}
_NUMPY |= {"atan2": np.arctan2, "max": np.maximum, "min": np.minimum}
_UFL = {"max": ufl.max_value, "tanh": ufl.tanh, "log": ufl.ln}
_LAWS = {
    "uniform": (goafem.Uniform, ()),
    "beta": (goafem.Beta, ("alpha", "beta")),
    "truncated-normal": (goafem.TruncatedNormal, ("sigma",)),
}
_STATISTICS = {
    "mean": goafem.Mean,
    "second-moment": goafem.SecondMoment,
    "variance": goafem.Variance,
    "std": goafem.StandardDeviation,
}
#: The ends of the unit box.
ENDS = {"left": "x < 1e-6", "right": "x > 1 - 1e-6"}


@dataclass(frozen=True)
class Example:
    """A problem with a known goal. Its expressions mean the same in a file and in Python.

    Attributes:
        grid: The initial mesh.
        mean: The coefficient's mean.
        modes: Its modes.
        laws: The distribution of each parameter, the named ones first.
        goal: The keys of ``[goal]``.
        response: The goal's quantity, before any transform, as a function of the parameters.
            It is None where only the goal is known.
        truth: The goal's value.
        rtol: The tolerance. A family gives the tightest that linear triangles reach cheaply.
        dirichlet: The value of u, by part.
        neumann: The inflow, by part.
        parts: The condition of each part.
        source: The right-hand side.
        parameters: The named parameters.
        lognormal: Makes the field lognormal, with the median ``mean``. It holds the keys of a
            Karhunen-Loève expansion, or none if there are modes.
        anisotropy: The matrix K.
        reaction: The coefficient c.
        robin: ``h`` and ``ambient``, by part.
        points: The point sources.
        materials: The tag of each cell in the mesh file, as an expression at its middle.
        leeway: The tolerance is drawn from up to so many times the tightest.
        degree: That of the elements.
        from_file: Whether the solver reads it from a problem file and a mesh file.
        rotation: Turns the mesh and all data, which leaves the goal as it is.
    """

    grid: Arrays
    mean: str
    modes: list[str]
    laws: list[Law | Entry]
    goal: dict[str, Any]
    response: Response | None
    truth: Value
    rtol: float
    dirichlet: dict[str, str]
    neumann: dict[str, str] = field(default_factory=dict)
    parts: dict[str, str] = field(default_factory=ENDS.copy)
    source: str = "0"
    parameters: dict[str, Entry] = field(default_factory=dict)
    lognormal: dict[str, Any] | None = None
    anisotropy: np.ndarray | None = None
    reaction: str = ""
    robin: dict[str, dict[str, str]] = field(default_factory=dict)
    points: list[dict[str, Any]] = field(default_factory=list)
    materials: str | None = None
    leeway: float = math.inf
    degree: int = 1
    from_file: bool = False
    rotation: np.ndarray | None = None

    @property
    def dim(self) -> int:
        """The dimension of the domain."""
        return self.grid[0].shape[1]

    def problem(self) -> goafem.Problem:
        """The problem as the solver takes it. Collective."""
        return self._read() if self.from_file else _in_python(self._mesh(), self._sections())

    def _read(self) -> goafem.Problem:
        with TemporaryDirectory() as folder:
            path = self.write(Path(folder) / "problem.toml")
            problem = goafem.read_problem(MPI.COMM_WORLD.bcast(path))
            MPI.COMM_WORLD.barrier()
        return problem

    def write(self, path: Path) -> Path:
        """Write the problem file, and its mesh beside it."""
        mesh = path.with_suffix(".msh")
        tags = function(self.materials or "1")(self.grid[0][self.grid[1]].mean(axis=1).T)
        mesh.write_text(_gmsh(*self._mesh(), tags.tolist()))
        sections = {"mesh": {"file": mesh.name}} | self._sections()
        sections["adaptivity"] = {"rtol": self.rtol, "degree": self.degree}
        lines = []
        for name, keys in sections.items():
            lines += [f"[{name}]", *(f"{key} = {_toml(v)}" for key, v in keys.items() if v), ""]
        path.write_text("\n".join(lines))
        return path

    def _mesh(self) -> Arrays:
        points, cells = self.grid
        return points if self.rotation is None else points @ self.rotation, cells

    def _sections(self) -> dict[str, Any]:
        boundary = {"parts": self.parts, "dirichlet": self.dirichlet, "neumann": self.neumann}
        sections = {
            "parameters": self.parameters,
            "coefficient": self._field()
            | {"reaction": self.reaction, "anisotropy": self.anisotropy},
            "boundary": boundary | {"robin": self.robin},
            "source": {"value": self.source, "points": self.points},
            "goal": self.goal,
        }
        return self._turned(sections)

    def _field(self) -> dict[str, Any]:
        if self.lognormal is not None:
            keys = {"expansion": "karhunen-loeve"} if self.lognormal else {"modes": self.modes}
            return {"distribution": "lognormal", "median": self.mean} | keys | self.lognormal
        distributions = [
            {"name": name} | dict(zip(_LAWS[name][1], numbers, strict=True))
            for name, *numbers in self.laws[len(self.parameters) :]
        ]
        return {"mean": self.mean, "modes": self.modes, "distribution": distributions}

    def _turned(self, data: Any, key: str = "") -> Any:
        """The data in terms of the rotated coordinates and derivatives."""

        def component(match: re.Match) -> str:
            row = self.rotation["xyz".index(match[2])].tolist()
            terms = (f"{c!r}*{match[1]}{x}" for c, x in zip(row, "xyz", strict=False))
            return f"({' + '.join(terms)})"

        turn = np.eye(self.dim) if self.rotation is None else self.rotation
        if key in ("at", "point"):
            return (data @ turn).tolist()
        if key == "anisotropy" and data is not None:
            return (turn.T @ data @ turn).tolist()
        if isinstance(data, dict):
            return {key: self._turned(value, key) for key, value in data.items()}
        if isinstance(data, list):
            return [self._turned(value) for value in data]
        if isinstance(data, str) and self.rotation is not None:
            return re.sub(r"\b(u_|)([xyz])\b", component, data)
        return data

    def __str__(self) -> str:
        quantity = self.goal.get("integrand", "point" if "point" in self.goal else "outflow")
        inputs = [f", {entry['distribution']} {name}" for name, entry in self.parameters.items()]
        if self.lognormal is not None:
            inputs.append(f", {len(self.laws)} lognormal terms")
        return (
            f"{'file' if self.from_file else 'Python'}, {len(self.grid[1])} cells"
            f"{'' if self.rotation is None else ' rotated'}, rtol {self.rtol}, "
            f"{self.goal.get('transform') or self.goal.get('statistic', 'mean')} of {quantity}"
            f"{''.join(inputs)}"
        )


def function(expression: str, names: Collection[str] = ()) -> Callable[..., np.ndarray]:
    """One of the families' expressions, as a NumPy function of points in columns.

    If it depends on one of the names, their values follow as keywords.
    """
    code = compile(expression, "<family>", "eval")
    axes = {name: i for i, name in enumerate("xyz") if name in code.co_names}

    def values(x: np.ndarray, **named: float) -> np.ndarray:
        found = eval(code, _NUMPY | named | {name: x[i] for name, i in axes.items()})
        return found if axes else np.full(x.shape[1], found)

    return values if set(names) & set(code.co_names) else lambda x: values(x)


def _in_python(grid: Arrays, sections: dict[str, Any]) -> goafem.Problem:
    def value(data: Any) -> Any:
        if isinstance(data, dict):
            return {key: value(entry) for key, entry in data.items()}
        if isinstance(data, list):
            return [value(entry) for entry in data]
        if not isinstance(data, str):
            return data
        varies = set(re.findall(r"\w+", data)) & {*"xyz", *names}
        return function(data, names) if varies else float(eval(data, dict(_NUMPY)))

    names, keys = sections["parameters"], dict(sections["coefficient"])
    anisotropy, reaction = keys.pop("anisotropy"), value(keys.pop("reaction") or None)
    distributions, modes = keys.pop("distribution"), value(keys.pop("modes", []))
    if distributions == "lognormal":
        keys.pop("expansion", None)
        coefficient = goafem.LognormalField(value(keys.pop("median")), modes, **keys)
    elif modes:
        laws = [_LAWS[name][0](*numbers) for name, *numbers in map(dict.values, distributions)]
        coefficient = goafem.AffineField(value(keys["mean"]), modes, laws)
    else:
        coefficient = value(keys["mean"])
    return goafem.Problem(
        simplex_mesh(grid, MPI.COMM_WORLD),
        coefficient,
        value(sections["source"]["value"]),
        _goal(sections["goal"]),
        parameters=names,
        anisotropy=anisotropy,
        reaction=reaction,
        points=value(sections["source"]["points"]),
        **value(sections["boundary"]),
    )


def _goal(keys: dict[str, Any]) -> goafem.Goal:
    def integrand(u: Any, x: Any, a: Any) -> Any:
        gradient = {f"u_{axis}": u.dx(i) for i, axis in enumerate("xyz"[: len(x)])}
        return eval(keys["integrand"], _UFL | gradient | {"u": u, "a": a})

    def transform(q: Any) -> Any:
        result = eval(keys["transform"], _UFL | {"q": q})
        sharp = isinstance(result, ufl.classes.Condition)
        return ufl.conditional(result, 1.0, 0.0) if sharp else result

    if "outflow" in keys:
        q = goafem.Outflow(keys["outflow"])
    elif "point" in keys:
        q = goafem.PointValue(keys["point"])
    else:
        region = function(keys["region"]) if "region" in keys else None
        q = goafem.Integral(integrand, region, average=keys.get("average", False))
    if "transform" in keys:
        q = goafem.Transform(q, transform)
    return _STATISTICS[keys.get("statistic", "mean")](q)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(v)}" for key, v in value.items()) + " }"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def _gmsh(points: np.ndarray, cells: np.ndarray, tags: list[int]) -> str:
    dim = points.shape[1]
    nodes = enumerate(np.pad(points, ((0, 0), (0, 3 - dim))).tolist(), 1)
    elements = enumerate((cells + 1).tolist(), 1)
    rows = [
        *(["$MeshFormat"], [2.2, 0, 8], ["$EndMeshFormat"], ["$Nodes"], [len(points)]),
        *([i, *x] for i, x in nodes),
        *(["$EndNodes"], ["$Elements"], [len(cells)]),
        *([i, 2 if dim == 2 else 4, 2, tags[i - 1], 1, *cell] for i, cell in elements),
        ["$EndElements"],
    ]
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)
