"""Whether something fixes the level of u on every body of the mesh, for all parameters."""

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import listing
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.ranges import positive_cells
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import place
from goafem_dolfinx.problem.conditions import Conditions


def require_unique(
    mesh: InitialMesh, conditions: Conditions, reaction: CoefficientFunction | None, named: Named
) -> None:
    """Refuse a negative c, h or R, and a body on which nothing fixes the level of u. Collective."""
    held = np.zeros(len(mesh.cells), dtype=bool)
    for mask, _ in conditions.dirichlet:
        held[mesh.facets[mask, 0]] = True
    for part in conditions.robin:
        held |= positive_cells(part.h, named, mesh, "the transfer coefficient h", part.facets)
    for mask, h in conditions.contacts:
        if not (positive_cells(h, named, mesh, "1 / R", mask)[mesh.facets[mask, 0]]).all():
            raise InputError(f"{h.key}: the resistance can be infinite. Give it an upper bound.")
    if reaction:
        held |= positive_cells(reaction, named, mesh, "the reaction", None)
    loose = ~np.isin(mesh.components, mesh.components[held])
    if not loose.any():
        return
    vanishing = [p.h.key for p in conditions.robin if loose[mesh.facets[p.facets, 0]].any()]
    vanishing += [reaction.key] if reaction else []
    body = f"the piece of the mesh around {place(mesh.x[mesh.cells[loose][0]].mean(axis=0))}"
    if vanishing:
        raise InputError(
            f"{vanishing[0]}: this can be zero all over {body if held.any() else 'the mesh'}, and "
            "then nothing fixes the level of u, so the solution is not unique. Keep it above zero "
            "for all values of the parameters, or give u on a part of the boundary."
        )
    if not held.any():
        raise InputError(
            "boundary.dirichlet: no part has a Dirichlet or a Robin condition and there is no "
            "reaction, so nothing fixes the level of u and the solution is not unique. Give the "
            f"value of u on one of: {listing(mesh.parts)}."
        )
    raise InputError(
        f"boundary.dirichlet: {body} is not connected to a Dirichlet or Robin boundary, so nothing "
        "fixes the level of u there and the solution is not unique. Give u on its boundary, or "
        "merge its nodes with its neighbours'."
    )
