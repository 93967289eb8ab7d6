"""What a picture of the model marks: the parts with conditions, the wells and the points."""

from collections.abc import Iterator, Sequence
from typing import Any, TypedDict

import numpy as np

from goafem_dolfinx.adaptivity.targets import Target
from goafem_dolfinx.goals.binding import BoundGoal, BoundPointValue
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.location import Location
from goafem_dolfinx.problem.bound import BoundProblem


class Site(TypedDict):
    """A "well", an "observation" or a "goal", at a point in the mesh's coordinates."""

    kind: str
    name: str
    x: list[float]


def sites(problem: BoundProblem, goals: Sequence[Target]) -> list[Site]:
    """The point sources, and the points of the observations and of the goals."""
    mesh = problem.mesh
    listed = [("well", "", _in_the_body(point.at, mesh)) for point in problem.points]
    listed += [
        ("observation", o.name, x) for o in goals[0].observations for x in _points(o.goal, mesh)
    ]
    listed += [("goal", t.name or "", x) for t in goals if t.goal for x in _points(t.goal, mesh)]
    return [Site(kind=kind, name=name, x=x.tolist()) for kind, name, x in listed]


def conditions(problem: BoundProblem) -> list[tuple[str, str | int, np.ndarray]]:
    """The kind of each condition, the smallest part that holds it, and its facets."""
    kinds: dict[str, Sequence[Any]] = {
        "Dirichlet": problem.dirichlet,
        "Robin": problem.robin,
        "Neumann": problem.neumann,
        "contact": problem.contacts,
    }
    parts = problem.mesh.parts
    by_size = sorted(parts, key=lambda name: (parts[name].sum(), not isinstance(name, str)))
    return [
        (kind, next((name for name in by_size if parts[name][mask].all()), "boundary"), mask)
        for kind, given in kinds.items()
        for mask, *_ in given
    ]


def _points(goal: BoundGoal, mesh: InitialMesh) -> Iterator[np.ndarray]:
    for quantity in goal.quantities:
        if isinstance(quantity, BoundPointValue):
            yield _in_the_body(quantity.at, mesh)
        elif isinstance(quantity, Integrand) and quantity.focus:
            yield quantity.focus[0]


def _in_the_body(at: Location, mesh: InitialMesh) -> np.ndarray:
    x = np.pad(at.x, (0, 3 - mesh.dim))[:, None]
    return mesh.curved(x, np.array([at.cell]))[: mesh.dim, 0]
