"""Quantities that have no finite value: at a point source, or where Dirichlet values jump."""

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.measure import measure
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.meshes.initial import SLACK, InitialMesh
from goafem_dolfinx.meshes.location import Location
from goafem_dolfinx.meshes.simplices import place
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.points import BoundPoint
from goafem_dolfinx.quadrature.rules import barycentric_grid, physical

_NEAR = 1e-6  # This share of a cell is close to a point, but far above rounding.
#: Distances from a source, as shares of a cell, at which its own growth drowns all else.
_RADII = (1e-20, 1e-40)


def require_point_value(at: Location, problem: BoundProblem) -> None:
    """Refuse a point at which u has no value."""
    mesh = problem.mesh
    for source in problem.points:
        if np.abs(source.at.x - at.x).max() <= 1e-9 * np.ptp(mesh.x, axis=0).max():
            raise InputError(
                f"goal.point: there is a point source at {place(at.x)}, so u is infinite there. "
                "Move the point, to the rim of the well for instance, or give it a radius."
            )
    conditions = [(mask, data) for mask, data in problem.dirichlet if at.lies_on(mesh, mask)]
    if not conditions:
        return

    def values(share: float) -> np.ndarray:
        around = ((data, _around(at, mesh, mask, share)) for mask, data in conditions)
        return np.hstack([_pieces(data, problem.field.named, p[0], p[1]) for data, p in around])

    # Continuous values draw together towards the point, and the two sides of a jump do not.
    near, further = (np.ptp(values(share), axis=1) for share in (_NEAR, np.sqrt(_NEAR)))
    if (near > np.maximum(further / 2, 1e-9 * np.abs(values(1.0)).max())).any():
        raise InputError(
            f"goal.point: the Dirichlet values jump at {place(at.x)}, so u has no value there. "
            "Move the point, or give it a radius."
        )


def require_bounded(
    sign: float,
    window: CoefficientFunction,
    facets: np.ndarray | None,
    problem: BoundProblem,
    key: str,
) -> None:
    """Refuse the maximum of sign times u, where a point source makes it infinite."""
    for source in problem.points:
        x, cells, _ = _around(source.at, problem.mesh, facets, _NEAR)
        if window(x, cells).any() and any(sign * rate > 0 for rate in _extremes(source, problem)):
            raise InputError(
                f"{key}: there is a point source at {place(source.at.x)}, so u is infinite there. "
                "Choose a region that leaves the point out, or spread the source over a small disc "
                "or ball."
            )


def require_integrable(integrand: Integrand, problem: BoundProblem) -> None:
    """Refuse an integral that diverges at a point source.

    Near one, u is rate / a times -ln(r) / 2π in 2D, and times 1 / 4πr in 3D. An integral over k
    dimensions converges if r^k times its integrand falls off with r. A source on the axis of a body
    of revolution is one in 3D.
    """
    mesh, field = problem.mesh, problem.field
    for source in problem.points:
        x, cells, arms = _around(source.at, mesh, integrand.facets, _NEAR)
        inside = integrand.window(x, cells) != 0
        if not inside.any():
            continue
        x, cells, arms = x[:, inside], cells[inside], arms[:, inside]
        a, lengths = field.expected(x, cells), np.linalg.norm(arms, axis=0)
        is_axial = mesh.axisymmetric and source.at.x[0] <= SLACK * lengths.max()
        factor = f(x, cells) if (f := measure(mesh)) else 1.0
        least = np.maximum(field.lower_bound, a / factor * (1 - field.spread[cells]))
        dim, least = (3, least) if is_axial else (mesh.dim, least * factor)
        for rate in _extremes(source, problem):
            sizes = []
            for share in _RADII:
                r, strength = share * lengths, rate / least / (2 * np.pi * (dim - 1))
                u = strength * (-np.log(share) if dim == 2 else 1 / r)
                gradient = -strength * arms / lengths / r ** (dim - 1)
                known = integrand.expression.at(
                    [u, *gradient, a], integrand.surroundings(x, cells, [-1])
                )
                k = dim - (integrand.facets is not None)
                sizes.append(np.abs(integrand.expression.evaluate(known)).max() * share**k)
            if not (np.isfinite(sizes).all() and sizes[1] <= sizes[0] / 2):
                raise InputError(
                    f"goal.integrand: u is infinite at the point source at {place(source.at.x)}, "
                    "and this integral has no finite value around it. Choose a region that leaves "
                    "the point out, or spread the source over a small disc or ball."
                )


def _around(
    at: Location, mesh: InitialMesh, facets: np.ndarray | None, share: float
) -> tuple[np.ndarray, ...]:
    """Points a share of the way across the cells or facets at a point; their cells; those ways."""
    simplices, cells = mesh.cells, np.arange(len(mesh.cells))
    if facets is not None:
        simplices, cells = mesh.facet_vertices[facets], mesh.facets[facets, 0]
    near, corners = at.lies_in(mesh, simplices), simplices.shape[1]
    # Uneven weights keep the targets off a source that lies at a simple fraction of its cell.
    weights = barycentric_grid(corners - 1, 3) + 0.01 / np.sqrt(np.arange(2, 2 + corners))
    arms = weights / weights.sum(axis=1, keepdims=True) @ (mesh.x[simplices[near]] - at.x)
    arms = arms.reshape(-1, mesh.dim)
    return physical(at.x + share * arms), np.repeat(cells[near], len(weights)), arms.T


def _pieces(data: CoefficientFunction, count: int, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A value and its modes for all named parameters, as rows, at points."""
    rows = np.zeros((1 + count, len(cells)))
    rows[[0, *(m + 1 for m in data.modes)]] = [piece(x, cells) for piece in data.pieces]
    return rows


def _extremes(source: BoundPoint, problem: BoundProblem) -> set[float]:
    """The least and the greatest rate of a source, but for zero."""
    at, named, rate = source.at, problem.parameters, source.rate
    base, *modes = (piece(physical(at.x[None]), np.array([at.cell]))[0] for piece in rate.pieces)
    rates = np.full(1, base)
    for m, mode in zip(rate.modes, modes, strict=True):
        rates = rates + mode * named.multiplier(m)[~named.is_far(named.names(rate.modes))]
    return {float(rates.min()), float(rates.max())} - {0.0}
