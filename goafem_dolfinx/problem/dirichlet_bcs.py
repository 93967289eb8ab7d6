"""DOLFINx's Dirichlet conditions, restated as parts of the initial mesh with a value on each."""

import dataclasses
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.notices import silence
from goafem_dolfinx.problem.constrained_facets import KEY, FacetDofs
from goafem_dolfinx.problem.goal_tree import changed, with_quantities
from goafem_dolfinx.problem.quantities import Outflow, Quantity
from goafem_dolfinx.problem.statement import Problem


def by_parts(problem: Problem, mesh: InitialMesh) -> tuple[Problem, InitialMesh]:
    """A problem and its mesh, with a part in place of each ``DirichletBC``. Collective.

    As in DOLFINx, the later of two conditions holds where they overlap or meet, and a Neumann or
    Robin condition on the whole boundary holds where they leave u free.
    """
    given = problem.dirichlet
    bcs = [given] if isinstance(given, fem.DirichletBC) else given
    values, parts, names = {}, {}, dict[int, str]()
    if isinstance(bcs, list | tuple):
        spaces = [_space(bc, mesh, f"{KEY}[{k}]") for k, bc in enumerate(bcs, start=1)]
        taken = np.zeros(mesh.facet_numbers.max() + 1, dtype=bool)
        with silence():
            natural = {
                (kind, name): mesh.part(name, f"boundary.{kind}.{name}")
                for kind in ("neumann", "robin")
                for name in getattr(problem, kind) or ()
            }
        whole = [key for key, mask in natural.items() if mask[~mesh.inner].all()]
        listed = [mask for key, mask in natural.items() if key not in whole]
        restated = _restated(bcs, spaces, sum(listed, np.zeros(len(mesh.facets))) > 0, mesh)
        # Of parts that meet, the solver lets the first hold.
        for k, (facets, value) in reversed(list(enumerate(restated))):
            if (facets & ~taken).any():
                name = names.setdefault(id(bcs[k]), f"DirichletBC {k + 1}")
                values[name], parts[name], taken = value, facets & ~taken, taken | facets
        is_outer = np.bincount(mesh.facet_numbers.ravel()) == 1
        for kind, name in whole if (is_outer & taken).any() and (is_outer & ~taken).any() else ():
            parts[rest := f"{name} without DirichletBC"] = is_outer & ~taken
            entries: Any = {rest if n == name else n: v for n, v in getattr(problem, kind).items()}
            problem = dataclasses.replace(problem, **{kind: entries})
        problem, mesh = dataclasses.replace(problem, dirichlet=values), _with_parts(mesh, parts)

    def by_name(quantity: Quantity) -> Quantity:
        if not (isinstance(quantity, Outflow) and isinstance(quantity.part, fem.DirichletBC)):
            return quantity
        if id(quantity.part) not in names:
            raise InputError(
                "goal.outflow: this DirichletBC is not listed in dirichlet, or later ones override "
                "it everywhere. Give one that holds on some facets."
            )
        return changed(quantity, part=names[id(quantity.part)])

    return dataclasses.replace(problem, goal=with_quantities(problem.goal, by_name)), mesh


def _space(bc: Any, mesh: InitialMesh, key: str) -> fem.FunctionSpace:
    """The space of a condition, if it is a scalar Lagrange space on the problem's mesh."""
    if not isinstance(bc, fem.DirichletBC):
        raise InputError(
            f"{key}: a list must hold DirichletBC objects, not {brief(bc)}. Give values as a dict "
            "by part."
        )
    assert mesh.origin is not None
    V: Any = bc.function_space  # DOLFINx 0.11 returns the C++ object.
    msh = mesh.origin.mesh
    if V.mesh is not msh._cpp_object:
        raise InputError(f"{key}: its space is on another mesh. Make it on the problem's.")
    if len(V.component()) or V.element.num_sub_elements or len(V.element.value_shape):
        raise InputError(
            f"{key}: its space is a vector or mixed space, or a sub-space of one, but u is a "
            'scalar. Make the condition in fem.functionspace(mesh, ("Lagrange", degree)).'
        )
    element = basix.finite_element.FiniteElement(V.element.basix_element)
    is_lagrange = element.family == basix.ElementFamily.P and not element.discontinuous
    if not is_lagrange or not element.interpolation_is_identity:
        raise InputError(f"{key}: its space is no continuous Lagrange space. Make it in one.")
    if _dtype(bc).kind == "c":
        raise InputError(f"{key}: its value is complex. Give a real one.")
    return fem.FunctionSpace(msh, basix.ufl.wrap_element(element), V)


def _dtype(bc: fem.DirichletBC) -> np.dtype:
    value: Any = bc.g  # A C++ Function or Constant.
    return (value.x.array if hasattr(value, "x") else value.value).dtype


def _restated(
    bcs: Any, spaces: list[fem.FunctionSpace], natural: np.ndarray, mesh: InitialMesh
) -> list[tuple[np.ndarray, Any]]:
    """The facets of each condition, by ``mesh.facet_numbers``, and its value. Collective.

    ``natural`` is a mask over ``mesh.facets`` of the parts with a Neumann or a Robin condition.
    """
    if not bcs:
        return []
    V, comm = spaces[0], mesh.comm
    dofmap, size = V.dofmap.index_map, V.dofmap.index_map.size_global
    is_alike = all(
        W.ufl_element() == V.ufl_element() and np.array_equal(W.dofmap.list, V.dofmap.list)
        for W in spaces
    )
    if not all(comm.allgather(is_alike)):
        raise InputError(f"{KEY}: the conditions are in different spaces. Make them all in one.")
    fixed = [np.zeros(size, dtype=bool) for _ in bcs]
    for k, bc in enumerate(bcs):
        dofs, owned = bc.dof_indices()
        fixed[k][np.concatenate(comm.allgather(dofs[:owned] + dofmap.local_range[0]))] = True
        if not fixed[k].any():
            raise InputError(f"{KEY}[{k + 1}]: it fixes no dof. Check how they were located.")

    def value(k: int) -> Any:
        """A number, if the condition has one all over, and else a function."""
        function = fem.Function(V, dtype=_dtype(bcs[k]))
        for bc in (*bcs, bcs[k]):  # The ends of its facets may be left to other conditions.
            bc.set(function.x.array)
        values = np.concatenate(comm.allgather(function.x.array[: dofmap.size_local]))
        if not np.isfinite(values[fixed[k]]).all():
            raise InputError(f"{KEY}[{k + 1}]: its value is not finite at some of its dofs.")
        return function if np.ptp(values[fixed[k]]) else float(values[fixed[k]][0])

    chosen = _facet_dofs(V, mesh).of_conditions(fixed, natural)
    return [(facets, value(k)) for k, facets in enumerate(chosen)]


def _facet_dofs(V: fem.FunctionSpace, mesh: InitialMesh) -> FacetDofs:
    """The global dofs of a space on the initial mesh's facets. Collective."""
    assert mesh.origin is not None
    local = V.dofmap.list[: V.mesh.topology.index_map(mesh.dim).size_local]
    dofs = V.dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape)
    dofs = np.concatenate(mesh.comm.allgather(dofs))[mesh.origin.cells]
    # DOLFINx too numbers a facet by the opposite vertex, but has the vertices in its own order.
    element, order = V.element.basix_element, mesh.origin.vertices.argsort(axis=1)
    table = np.array(element.entity_closure_dofs[mesh.dim - 1])
    closures = np.take_along_axis(dofs[:, None], table[order], axis=2)
    interior = np.flatnonzero(np.isin(table[0], element.entity_dofs[mesh.dim - 1][0]))
    return FacetDofs(mesh, dofs, closures, interior)


def _with_parts(mesh: InitialMesh, parts: dict[str, np.ndarray]) -> InitialMesh:
    """The mesh with further parts, given by ``mesh.facet_numbers``. It lists their inner facets."""
    numbers = mesh.facet_numbers
    before, is_inner = numbers[tuple(mesh.facets.T)], np.bincount(numbers.ravel()) == 2
    is_listed = np.any([np.bincount(before, minlength=len(is_inner)), *parts.values()], axis=0)
    inner = np.argwhere((is_listed & is_inner)[numbers])
    facets = np.concatenate([mesh.facets[~mesh.inner], inner], dtype=np.int32)
    after = numbers[tuple(facets.T)]
    masks = {name: np.isin(after, before[mask]) for name, mask in mesh.parts.items()}
    masks |= {name: mask[after] for name, mask in parts.items()}
    return dataclasses.replace(mesh, facets=facets, parts=masks)
