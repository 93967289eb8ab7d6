"""Deterministic duals on the initial mesh, which tell how an error of u changes a quantity."""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.dofmap import DofMap


class InitialDual(NamedTuple):
    """The quadratic solution w of A(v, w) = q'(u) v, for a quantity q. The same on every rank."""

    values: np.ndarray  #: At the nodes of the ``InitialProblem``.
    norms: np.ndarray  #: Its energy norm on each initial cell.
    errors: np.ndarray  #: The energy norm there of its difference from the linear solution.
    gradient_norm: float  #: Its norm in the diffusion alone.

    @classmethod
    def of(cls, load: Load, space: Space, initial: InitialProblem) -> "InitialDual":
        """The dual for a quantity's derivative, on the initial mesh of a space. Collective."""
        dofmap, comm, mean = initial.dofmap, initial.comm, Indices.of([()])
        coarse = Space(space.discretisation, mean, DofMap(dofmap.leaf_meshes))
        lift, rhs = load.lift(coarse), load.tested(Space(space.discretisation, mean, dofmap))
        if load.lifts:
            rhs -= lift.applied(coarse, dofmap)
        pair, lifted = np.zeros((1, len(initial.free), 2)), np.zeros(initial.linear.shape[1])
        pair[0, dofmap.carriers, 0] = rhs
        lifted[coarse.dofmap.carriers] = lift.values * coarse.dofmap.owned
        pair = total(comm, pair)
        quadratic = initial.solve(pair)[0, :, 0]
        w = quadratic + initial.linear @ total(comm, lifted)
        error = quadratic - initial.solve_linear(pair)[0, :, 0]
        errors2, norms2, *_ = initial.stiffness.energies(np.column_stack([error, w])[None])[0].T

        gradient = space.discretisation.operator.diffusion.derivative
        squares = gradient.of(dofmap, w[dofmap.carriers, None]).squares()[:, 0]
        norm2 = comm.allreduce(initial.stiffness.means[dofmap.forest.partition.cells] @ squares)
        return cls(w, np.sqrt(norms2), np.sqrt(errors2), np.sqrt(max(norm2, 0.0)))

    @property
    def norm(self) -> float:
        """The energy norm of w."""
        return float(np.linalg.norm(self.norms))

    @property
    def error(self) -> float:
        """The energy error of the linear solution."""
        return float(np.linalg.norm(self.errors))

    def errors_on(self, space: Space) -> np.ndarray:
        """The energy error that w would have on each cell of a space.

        It falls like h from the initial mesh. Each further degree of the elements is taken to
        divide it by the root of what the first does, which allows for a singularity.
        """
        meshes, forest = space.leaf_meshes, space.dofmap.forest
        relative = (self.errors / (self.norms + 1e-300)).clip(max=1)
        initial = self.errors * relative ** ((space.dofmap.degree - 1) / 2)
        parts = meshes.volumes / forest.mesh.volumes[meshes.roots]
        return initial[meshes.roots] * parts ** (1 / 2 + 1 / forest.dim)
