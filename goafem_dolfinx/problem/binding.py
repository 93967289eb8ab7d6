"""Checking a problem and tying it to its initial mesh."""

import dataclasses
from functools import partial

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.expressions.formula import Formula, lifted
from goafem_dolfinx.fields.anisotropy import anisotropy
from goafem_dolfinx.fields.data import CoefficientFunction, bind_value
from goafem_dolfinx.fields.lognormal import MAX_LOG_STD
from goafem_dolfinx.fields.measure import weighted, weighted_flux
from goafem_dolfinx.fields.named import bind_affine, bind_certain, declared
from goafem_dolfinx.fields.text import entries
from goafem_dolfinx.fitting.fitted_mesh import fitted
from goafem_dolfinx.fitting.interfaces import Interface, interfaces
from goafem_dolfinx.fitting.splitting import Subdivision
from goafem_dolfinx.meshes.crack import healed
from goafem_dolfinx.meshes.domain import Domain, StoredDomain
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.notices import notify, silence
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.conditions import Conditions, boundary_conditions
from goafem_dolfinx.problem.contacts import opened, unpinned
from goafem_dolfinx.problem.curves import Curves
from goafem_dolfinx.problem.dirichlet_bcs import by_parts
from goafem_dolfinx.problem.goal_tree import quantities_in
from goafem_dolfinx.problem.parameter_text import read_parameters
from goafem_dolfinx.problem.points import point_sources
from goafem_dolfinx.problem.quantities import Extreme
from goafem_dolfinx.problem.reader import Reader
from goafem_dolfinx.problem.settings import every_goal, named_goals
from goafem_dolfinx.problem.statement import Problem
from goafem_dolfinx.problem.uniqueness import require_unique


def bind(problem: Problem, cut: bool = False) -> BoundProblem:
    """Check a problem and resolve its names on the initial mesh. Collective.

    Args:
        problem: The problem.
        cut: Whether to cut the mesh along the interfaces of the coefficient, the reaction, h and
            the Dirichlet values. The mesh of a stored result stays as it is.

    Raises:
        InputError: On all ranks, if the problem cannot be solved as stated.
    """
    cut = cut and not isinstance(problem.mesh, StoredDomain)
    domain, arrays = _domain(problem), problem.file.data if problem.file else ()
    has_callables = False
    if problem.file is None:
        with together(domain.mesh.comm):
            reader = Reader(domain, read_parameters(problem.parameters, problem.correlation))
            problem, has_callables = reader.problem(problem), reader.has_callables
    bound = _bind(*by_parts(problem, initial_mesh(domain, problem.parts, arrays)), cut)
    return dataclasses.replace(bound, has_callables=has_callables)


def rebind(curves: Curves, mesh: InitialMesh) -> BoundProblem:
    """A problem on another subdivision of the mesh that it was given with. Collective."""
    return _subdivided(curves.problem, curves.given, mesh, curves)


def bound_to(bound: BoundProblem, mesh: InitialMesh) -> BoundProblem:
    """A problem on a mesh that is taken as it is. Collective."""
    assert bound.statement is not None
    return _subdivided(bound.statement, mesh, mesh, None)


def _subdivided(
    problem: Problem, given: InitialMesh, mesh: InitialMesh, curves: Curves | None
) -> BoundProblem:
    with silence():
        bound = _bind(problem, mesh, False, curves)
    return dataclasses.replace(bound, uncut=bound.uncut if mesh is given else given)


def _bind(
    problem: Problem, mesh: InitialMesh, cut: bool, curves: Curves | None = None
) -> BoundProblem:
    goals, named = named_goals(problem.goal), declared(problem.parameters, problem.correlation)
    read = partial(bind_affine, named=named)
    coefficient, uncut = problem.coefficient, None

    def terms() -> tuple[Conditions, CoefficientFunction]:
        c = 0.0 if problem.reaction is None else problem.reaction
        return boundary_conditions(mesh, problem, read), read(c, mesh, "coefficient.reaction")

    conditions, reaction = terms()
    data = coefficient.data(mesh, named)  # The factors are numbered as they are met.
    finer = mesh
    if cut:
        jumps, rims = _interfaces(mesh, [*data, reaction], conditions), _rims(problem, mesh)
        with together(mesh.comm):
            finer, curves = fitted(mesh, jumps + rims), Curves.of(problem, mesh, jumps)
    if (finer := unpinned(finer, problem.contact)) is not mesh:
        mesh, uncut = finer, mesh
        with silence():
            (conditions, reaction), data = terms(), coefficient.data(mesh, named)
    if curves:
        with silence():
            curves = curves.on(mesh, _generic([*data, reaction]))
    if problem.contact:
        mesh = opened(mesh, problem.contact)
        with silence():
            (conditions, reaction), data = terms(), coefficient.data(mesh, named)
    require_unique(mesh, conditions, None if reaction.is_zero else reaction, named)
    source = read(problem.source, mesh, "source.value")
    flux = tuple(read(v, mesh, key) for v, key in entries(problem.flux or (), "source.flux"))
    if problem.flux is not None and len(flux) != mesh.gdim:
        raise InputError(f"source.flux: give {mesh.gdim} values in {mesh.gdim}D, not {len(flux)}.")
    listed = entries(problem.source_modes or (), "source.modes")
    modes = tuple(bind_certain(v, mesh, key, 0.0, named) for v, key in listed)
    points = point_sources(problem.points, mesh, conditions.dirichlet, read)
    tensors = anisotropy(problem.anisotropy, mesh, named)
    is_certain = not any(tensors)
    bound = BoundProblem(
        mesh=mesh,
        field=coefficient.with_values(lambda *_: data.pop(0)).bind(mesh, len(modes), named),
        source=weighted(source, mesh),
        flux=weighted_flux(flux, mesh),
        source_modes=tuple(weighted(mode, mesh) for mode in modes),
        dirichlet=conditions.dirichlet,
        neumann=tuple((mask, weighted(g, mesh, mask)) for mask, g in conditions.neumann),
        goal=next(iter(every_goal(problem.goal).values())).goal,
        uncut=uncut,
        anisotropy=tensors.get(()) if is_certain else None,
        tensors={} if is_certain else tensors,
        reaction=None if reaction.is_zero else weighted(reaction, mesh),
        robin=tuple(
            part._replace(h=weighted(part.h, mesh, part.facets)) for part in conditions.robin
        ),
        contacts=tuple((mask, weighted(h, mesh, mask)) for mask, h in conditions.contacts),
        points=points,
        parameters=named,
        goals=goals,
        curves=curves,
        statement=problem,
    )
    with together(mesh.comm):
        _probe(bound)
    if not (spread := bound.log_spread).std <= MAX_LOG_STD * (1 + 1e-9):
        raise InputError(
            f"{spread.key}: the {spread} reaches {spread.std:.3g}, and beyond {MAX_LOG_STD:g} its "
            "moments could overflow. Check that the spread is that of the logarithm, and no "
            "variance."
        )
    used = {m for value in bound.data for m in value.modes}
    used |= {m for m in range(bound.field.named) if not bound.field.mode(m).is_zero}
    for name in named:
        if name not in bound.names_in_goals.union(named.names(used.union(*tensors))):
            notify(mesh.comm, f"parameters.{name}: no value depends on it, so it has no effect.")
    return bound


def _generic(data: list[CoefficientFunction]) -> Formula:
    """A sum of data in which nothing cancels."""
    pieces = (piece for value in data for piece in value.pieces)
    return sum((piece.formula * np.cos(m) for m, piece in enumerate(pieces)), lifted(0))


def _interfaces(
    mesh: InitialMesh, inside: list[CoefficientFunction], conditions: Conditions
) -> list[Interface]:
    """Where the operator's data and the Dirichlet values have jumps or kinks. Collective."""
    outside = [*conditions.dirichlet, *conditions.contacts]
    outside += [(part.facets, part.h) for part in conditions.robin]
    formulas = [(_generic(inside), None), *((_generic([data]), at) for at, data in outside)]
    with together(mesh.comm):
        return [face for formula, mask in formulas for face in interfaces(mesh, formula, mask)]


def _rims(problem: Problem, mesh: InitialMesh) -> list[Interface]:
    """The rims of the regions of maxima and minima, on which those often lie. Collective.

    Straight jumps of the source count too: the bar of a peak must allow for them inside any cell.
    """
    if not (regions := [q.region for q in quantities_in(problem.goal) if isinstance(q, Extreme)]):
        return []
    with silence():
        formulas = [bind_value(r, mesh, "goal.region").formula for r in regions if callable(r)]
        named = declared(problem.parameters, problem.correlation)
        source = _generic([bind_affine(problem.source, mesh, "source.value", named=named)])
    with together(mesh.comm):
        jumps = (face for face in interfaces(mesh, source) if face.node.name == "sign")
        straight = [face for face in jumps if not face.needs_fitting(Subdivision.of(mesh))]
        return [face for formula in formulas for face in interfaces(mesh, formula)] + straight


def bind_on(bound: BoundProblem, stored: InitialMesh) -> BoundProblem:
    """The problem on a result's mesh, if that is one that a run of it may have had. Collective.

    Where the mesh is cut, any subdivision of the given one will do: cuts differ between machines
    and releases. Results of the published estimator have it uncut, and so have those of format 1.
    """
    given = bound.curves.given if bound.curves else bound.uncut
    if given is None or bound.mesh.has_cells_of(stored):
        return bound
    if not (subdivision := Subdivision.matching(given, healed(stored))):
        return bound
    assert bound.statement is not None
    return _subdivided(bound.statement, given, subdivision.as_mesh(), bound.curves)


def _probe(bound: BoundProblem) -> None:
    """Evaluate the loads and boundary values once, so that bad ones fail before any solve."""
    mesh = bound.mesh

    def evaluate(
        data: CoefficientFunction, vertices: np.ndarray, cells: np.ndarray, inset: float
    ) -> None:
        corners = mesh.x[vertices]
        points = corners + inset * (corners.mean(axis=1, keepdims=True) - corners)
        x = np.pad(points.reshape(-1, mesh.dim).T, ((0, 3 - mesh.dim), (0, 0)))
        data(x, np.repeat(cells, vertices.shape[1]))

    # Loads may be singular at vertices and on facets; Dirichlet values are interpolated there.
    inside = 1 / np.pi
    loads = (bound.source, *bound.flux, *bound.source_modes)
    for data in (piece for load in loads for piece in load.pieces):
        if data.per_cell is None:
            evaluate(data, mesh.cells, np.arange(len(mesh.cells)), inside)
    ambient = [(part.facets, part.ambient) for part in bound.robin]
    for conditions, inset in ((bound.dirichlet, 0.0), ((*bound.neumann, *ambient), inside)):
        for mask, data in conditions:
            for piece in data.pieces:
                evaluate(piece, mesh.facet_vertices[mask], mesh.facets[mask, 0], inset)


def _domain(problem: Problem) -> Domain:
    """The problem's mesh with its tags, whether it is a ``Domain`` or a bare DOLFINx mesh."""
    domain = problem.mesh if isinstance(problem.mesh, Domain) else Domain(problem.mesh)
    # Names describe the tags they came with, and go when those are replaced.
    if problem.cell_tags is not None:
        names = domain.materials if domain.cell_tags is None else {}
        domain = dataclasses.replace(domain, cell_tags=problem.cell_tags, materials=names)
    if problem.facet_tags is not None:
        names = domain.boundaries if domain.facet_tags is None else {}
        domain = dataclasses.replace(domain, facet_tags=problem.facet_tags, boundaries=names)
    if problem.axisymmetric is not None:
        domain = dataclasses.replace(domain, axisymmetric=problem.axisymmetric)
    return domain
