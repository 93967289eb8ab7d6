"""Which boundary condition holds on which facets."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.expressions.formula import lifted, node
from goafem_dolfinx.fields.arguments import same
from goafem_dolfinx.fields.data import CoefficientFunction, combined
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.meshes.simplices import place
from goafem_dolfinx.problem.statement import Problem

type Condition = tuple[np.ndarray, CoefficientFunction]
#: By problem-file key: the facets of a part, and what is given on them.
type _Entries = dict[str, tuple[np.ndarray, Any]]

_CONTINUOUS = (
    "the value is {low:g} on one side of the facet at {at} and {high:g} on the other, but u is "
    "continuous inside the domain"
)
_ONE_RESISTANCE = "the two sides of the facet at {at} give it different resistances"


class BoundRobin(NamedTuple):
    """On a mask over the mesh's facets, the outflow is h (u - ambient)."""

    facets: np.ndarray
    h: CoefficientFunction
    ambient: CoefficientFunction


class Conditions(NamedTuple):
    """The conditions of each kind, on disjoint facets. A contact has its conductance 1 / R."""

    dirichlet: tuple[Condition, ...]
    neumann: tuple[Condition, ...]
    robin: tuple[BoundRobin, ...]
    contacts: tuple[Condition, ...]


def boundary_conditions(
    mesh: InitialMesh, problem: Problem, read: Callable[..., CoefficientFunction]
) -> Conditions:
    """The conditions of a problem, whose values ``read`` ties to the mesh. Collective."""
    dirichlet = problem.dirichlet
    if dirichlet is None:
        dirichlet = 0.0 if problem.neumann is None and problem.robin is None else {}
    fixed = {"boundary.dirichlet": (~mesh.inner & ~mesh.on_axis, dirichlet)}
    if isinstance(dirichlet, Mapping):
        fixed = _by_key(mesh, dirichlet, "boundary.dirichlet", inner=True)
    loaded = _by_key(mesh, problem.neumann, "boundary.neumann")
    pairs = {name: (entry["h"], entry["ambient"]) for name, entry in (problem.robin or {}).items()}
    cooled = _by_key(mesh, pairs, "boundary.robin")
    joints = _by_key(mesh, problem.contact, "boundary.contact", inner=True, outer=False)
    for one, other in itertools.combinations((fixed, loaded, cooled, joints), 2):
        for (first, (a, _)), (second, (b, _)) in itertools.product(one.items(), other.items()):
            if (a & b).any():
                raise InputError(
                    f"{second}: the facet at {_where(mesh, a & b)} is also in {first}, and can "
                    "have only one kind of condition. Use parts that do not overlap."
                )

    def density(value: Any, mesh: InitialMesh, key: str, facets: np.ndarray) -> CoefficientFunction:
        """A value for each unit of area. Each side of a facet inside the domain gets half of it."""
        data = read(value, mesh, key, facets=facets)
        return _halved(data, mesh, facets) if mesh.inner[facets].all() else data

    def conductance(value: Any, *where: Any, facets: np.ndarray) -> CoefficientFunction:
        return _halved(read(value, *where, facets=facets, reciprocal=True), mesh, facets)

    def values(
        entries: _Entries, read: Callable[..., CoefficientFunction]
    ) -> tuple[Condition, ...]:
        given = _disjoint(mesh, entries)
        bound = [(held, read(value, mesh, key, facets=part)) for key, part, held, value in given]
        return tuple((held, data) for held, data in bound if held.any())

    conditions, contacts = values(fixed, read), values(joints, conductance)
    with together(mesh.comm):
        for mask, data in conditions:
            for piece in data.pieces:
                _check_single_valued(mesh, mask & mesh.inner, piece, _CONTINUOUS)
        for mask, data in contacts:
            for piece in data.pieces:
                _check_single_valued(mesh, mask, piece, _ONE_RESISTANCE)
    robin = (
        BoundRobin(
            held, density(h, mesh, f"{key}.h", at), read(u, mesh, f"{key}.ambient", facets=at)
        )
        for key, at, held, (h, u) in _disjoint(mesh, cooled)
    )
    held = tuple(part for part in robin if part.facets.any())
    return Conditions(conditions, values(loaded, density), held, contacts)


def _halved(
    data: CoefficientFunction, mesh: InitialMesh, facets: np.ndarray
) -> CoefficientFunction:
    base, *modes = (combined([piece], [0.5], mesh, facets) for piece in data.pieces)
    mixed = data.mixed and node("multiply", data.mixed, lifted(0.5))
    return replace(base, modes=dict(zip(data.modes, modes, strict=True)), mixed=mixed)


def _by_key(
    mesh: InitialMesh, values: Any, section: str, inner: bool = False, outer: bool = True
) -> _Entries:
    entries = {}
    for name, value in (values or {}).items():
        key = f"{section}.{name}"
        mask = mesh.part(name, key, inner=True)
        if not outer and not mesh.inner[mask].all():
            raise InputError(
                f"{key}: the facet at {_where(mesh, mask & ~mesh.inner)} lies on the boundary, and "
                "a contact needs cells on both sides. If two bodies touch there, join them with "
                "merge = true under [mesh]. A resistance to the outside is a boundary.robin."
            )
        if not (inner or mesh.inner[mask].all()):  # Of a mixed part, the outer facets count.
            mask = mesh.part(name, key)
        if mesh.on_axis[mask].all():
            if section == "boundary.neumann" and same(value, 0):
                continue
            raise InputError(
                f"{key}: this part lies on the axis, which has no area and needs no condition. "
                "Remove it, or mesh the well or the wire with its own radius."
            )
        entries[key] = mask & ~mesh.on_axis, value
        if mesh.inner[mask].any() and not mesh.inner[mask].all():
            notify(
                mesh.comm,
                f"{key}: the condition also holds on the part's facets inside the domain, such as "
                f"the one at {_where(mesh, mask & mesh.inner)}.",
            )
    return entries


def _disjoint(
    mesh: InitialMesh, entries: _Entries
) -> list[tuple[str, np.ndarray, np.ndarray, Any]]:
    """For each condition of one kind: its key, its part, the facets where it holds, its value.

    A part overrides a larger one that contains it.
    """
    smallest_first = sorted(entries, key=lambda key: entries[key][0].sum())
    masks = {key: mask.copy() for key, (mask, _) in entries.items()}
    for small, large in itertools.combinations(smallest_first, 2):
        (a, first), (b, second) = entries[small], entries[large]
        nested = (b & ~a).any() and not (a & ~b).any()
        if (a & b).any() and not nested and not same(first, second):
            raise InputError(
                f"{large}: the facet at {_where(mesh, a & b)} gets another value from {small}. "
                "Use parts that do not overlap, or one that lies inside the other."
            )
        masks[large] &= ~a
    return [(key, mask, masks[key], value) for key, (mask, value) in entries.items()]


def _check_single_valued(
    mesh: InitialMesh, inner: np.ndarray, data: CoefficientFunction, fault: str
) -> None:
    """Refuse a value, as by material, that differs between the two sides of an inner facet."""
    sides = np.flatnonzero(inner)
    sides = sides[np.argsort(mesh.pair_numbers[sides])]
    middles = mesh.x[mesh.facet_vertices[sides]].mean(axis=1)
    x = np.pad(middles.T, ((0, 3 - mesh.dim), (0, 0)))
    values = data(x, mesh.facets[sides, 0]).reshape(-1, 2)
    jumps = np.ptp(values, axis=1)
    if (jumps > 1e-6 * np.abs(values).max(initial=0.0) + 1e-12).any():
        worst = jumps.argmax()
        (low, high), at = np.sort(values[worst]), place(middles[2 * worst])
        raise InputError(
            f"{data.key}: {fault.format(low=low, high=high, at=at)}. Give a number, an expression "
            "or point data."
        )


def _where(mesh: InitialMesh, mask: np.ndarray) -> str:
    return place(mesh.x[mesh.facet_vertices[mask][0]].mean(axis=0))
