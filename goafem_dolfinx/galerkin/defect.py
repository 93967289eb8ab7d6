"""The residual F - B(u, ·), formed so that the level of u does not cancel in it.

A matrix times u loses what u's differences lack of its size: all digits, for a head of 350 that
varies by 1e-14 in a conductive layer. Here the diffusion takes differences of u, and a Robin part
takes u less its uniform ambient value. u is the sum of two arrays: ``rest`` holds what
rounding drops from the first. The *driving* load is F without the uniform ambient values.
"""

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.galerkin.element import Broken
from goafem_dolfinx.galerkin.loads import Load, Separable
from goafem_dolfinx.galerkin.residuals import applied_by_slab
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.variables import monomial
from goafem_dolfinx.galerkin.weights import VOLUME, faces_of
from goafem_dolfinx.meshes.slabs import Slab, on_slab


def added(u: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rounded sum u + step, and exactly what rounding drops from it (the two-sum)."""
    whole = u + step
    taken = whole - u
    return whole, (u - (whole - taken)) + (step - taken)


def is_constant(space: Space, u: np.ndarray) -> bool:
    """Whether each coefficient of u is constant on each body, to rounding. Collective."""
    leaf_meshes, bodies = space.leaf_meshes, space.dofmap.forest.mesh.components
    values, groups = u[space.dofmap.of_cells], (leaf_meshes.meshes, bodies[leaf_meshes.roots])
    ends = np.full((2, len(leaf_meshes), bodies.max() + 1), -np.inf)
    for end, sign in zip(ends, (1, -1), strict=True):
        np.maximum.at(end, groups, (sign * values).max(axis=1))
    ends = total(space.discretisation.comm, ends, MPI.MAX)
    return bool(ends.sum(axis=0).max() <= 4e-15 * np.abs(ends).max())


def excess(
    space: Space, u: np.ndarray, rest: np.ndarray | float, facets: np.ndarray, level: float
) -> np.ndarray:
    """u + rest - level at the dofs on some facets, and zero at all others."""
    dofmap = space.dofmap
    is_on = dofmap.forest.skeleton.closure(facets)[dofmap.carriers]
    return is_on * (u - level * (dofmap.meshes == 0) + rest)


def driving_load(space: Space) -> np.ndarray:
    """This rank's part of F(φ), without the uniform ambient values, for all φ. Collective."""
    laws, forms = space.discretisation.field.distribution, space.discretisation.driving_forms
    return Load(tuple(Separable(f, monomial(laws, m)) for m, f in forms.items())).tested(space)


def driving_derivatives(
    space: Space, u: np.ndarray, rest: np.ndarray | float, slab: Slab | None = None
) -> list[Broken]:
    """Each term's D(u + rest), less the uniform ambient values, on all cells or a slab."""
    discretisation = space.discretisation
    dofmap = on_slab(space.dofmap, slab) if slab else space.dofmap
    table = discretisation.element.table(0, dofmap.degree)[:, 0]
    result = space.derivatives(u[:, None], slab)
    if np.any(rest):
        gradient = discretisation.operator.diffusion.derivative
        result[0].coefficients[:] += gradient.of(dofmap, np.asarray(rest)[:, None]).coefficients
    parts = [
        (faces_of(dofmap.forest, part.facets), excess(space, u, rest, part.facets, level))
        for part, level in zip(discretisation.problem.robin, discretisation.ambients, strict=True)
    ]
    for k, term in enumerate(discretisation.operator):
        if term.derivative.across is not None and np.any(rest):
            result[k].coefficients[:] += term.derivative.of(dofmap, np.c_[rest]).coefficients
        elif term.derivative.across is None and term.face != VOLUME:
            on_face = np.zeros_like(result[k].coefficients)
            for faces, values in parts:
                cells = np.flatnonzero(faces[dofmap.leaf_meshes.roots, term.face])
                on_face[cells, :, 0, 0] = values[dofmap.of_cells[cells]] @ table
            result[k] = result[k]._replace(coefficients=on_face)
    return result


def defect(
    space: Space, load: np.ndarray, u: np.ndarray, rest: np.ndarray
) -> tuple[np.ndarray, float]:
    """This rank's part of F(φ) - B(u + rest, φ), given the driving load. Collective.

    The second result is the energy norm of u in the diffusion alone, at the expected coefficient.
    """
    derivatives = driving_derivatives(space, u, rest)
    residual = load - applied_by_slab(space, derivatives, space.dofmap)[0][:, 0]
    means = space.discretisation.operator.diffusion.coefficient.means(space.leaf_meshes)
    square = space.discretisation.comm.allreduce(float(means @ derivatives[0].squares()[:, 0]))
    return residual, max(square, 0.0) ** 0.5
