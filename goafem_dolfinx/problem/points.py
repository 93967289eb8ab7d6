"""Wells and other point sources."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.fields.data import CoefficientFunction, cellwise
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.location import Location, locate
from goafem_dolfinx.meshes.simplices import place
from goafem_dolfinx.problem.conditions import Condition
from goafem_dolfinx.quadrature.rules import physical


class BoundPoint(NamedTuple):
    """A point source, whose rate and its modes are the same on all cells."""

    at: Location
    rate: CoefficientFunction

    def strength(self, piece: CoefficientFunction) -> float:
        """The value of the rate's certain part, or of one of its modes."""
        return float(piece(physical(self.at.x[None]), np.array([self.at.cell]))[0])


def point_sources(
    given: Any,
    mesh: InitialMesh,
    dirichlet: Sequence[Condition],
    read: Callable[..., CoefficientFunction],
) -> tuple[BoundPoint, ...]:
    """The point sources of a problem, but for any whose rate is zero. Collective."""
    sources = []
    for number, entry in enumerate(given or (), start=1):
        key = f"source.points[{number}]"
        at = locate(entry["at"], mesh, f"{key}.at")
        if any(at.lies_on(mesh, mask) for mask, _ in dirichlet):
            raise InputError(
                f"{key}.at: {place(at.x)} lies on a Dirichlet part, where u is given and a source "
                "has no effect. Move it into the domain, or remove it."
            )
        rate = read(entry["rate"], mesh, f"{key}.rate")
        with together(mesh.comm):
            rate = _frozen(rate, at, mesh)
        if not rate.is_zero:
            sources.append(BoundPoint(at, rate))
    return tuple(sources)


def _frozen(data: CoefficientFunction, at: Location, mesh: InitialMesh) -> CoefficientFunction:
    """The constant function with the value, and the modes, that ``data`` has at a point."""
    value = data(physical(at.x[None]), np.array([at.cell]))[0]
    modes = {m: _frozen(mode, at, mesh) for m, mode in data.modes.items()}
    return replace(
        cellwise(np.full(len(mesh.cells), value), data.key),
        modes={m: mode for m, mode in modes.items() if not mode.is_zero},
    )
