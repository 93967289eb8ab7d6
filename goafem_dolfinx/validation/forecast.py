"""The size of a check, from what a result has stored."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.memory import free_bytes
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.results.result import Result
from goafem_dolfinx.validation.coefficient import CoefficientTerms
from goafem_dolfinx.validation.forms import table_bytes
from goafem_dolfinx.validation.sampling import TABLE_BYTES

#: By dimension: the cells that uniform refinement makes of one, and the P2 dofs for each cell.
_CHILDREN, _DOFS = {2: 4.0, 3: 10.0}, {2: 2.05, 3: 1.5}
#: By dimension, the bytes for each P2 dof: of mesh, matrix and preconditioner, and of each mode.
_FIXED, _MODE = {2: 3000, 3: 5000}, {2: 100, 3: 240}
#: By dimension and degree, the mean number of entries in a row of the matrix.
_ENTRIES = {2: {2: 11.5, 3: 17.0, 4: 23.5}, 3: {2: 28.0, 3: 48.0, 4: 73.0}}
#: Toward a jump, a check's mesh may grow to so many dofs, or else by this factor.
_FEW_DOFS, _GROWTH = 40_000, 2.0
#: CG holds four blocks.
_UNKNOWN = 4 * 8
#: DOLFINx numbers the entries of a vector on one rank with 32 bits.
_MOST_PER_RANK = 1.5e9


def dofs_per_cell(dim: int, degree: int) -> float:
    """The unknowns for each cell of a large mesh, with Lagrange elements of a degree."""
    return _DOFS[dim] * (degree / 2) ** dim


def most_cells(cells: int, dim: int, degree: int, fits: Callable[[float], bool]) -> float:
    """How far a mesh may be refined toward the jumps of the coefficient, in cells that fit."""
    most = max(_GROWTH * cells, _FEW_DOFS / dofs_per_cell(dim, degree))
    while most > cells and not fits(most):
        most /= 1.25
    return most


def _bytes_per_dof(dim: int, degree: int, modes: int) -> float:
    return (_FIXED[dim] + _MODE[dim] * modes) * _ENTRIES[dim][degree] / _ENTRIES[dim][2]


def free_memory(comm: MPI.Comm) -> float:
    """The bytes that the ranks can still take, if all take as many. Collective."""
    free = min((free for *_, free in free_bytes()), default=math.inf)
    host = MPI.Get_processor_name()
    return comm.size * comm.allreduce(free / comm.allgather(host).count(host), op=MPI.MIN)


@dataclass(frozen=True)
class Forecast:
    """What the Galerkin reference of each level of a run would take.

    Attributes:
        history: The run's levels.
        indices: The number of active and marked indices on each.
        cells: The number of cells of the reference's mesh on each, roughly.
        dim: The dimension.
        degree: The degree of the reference's elements, one more than the run's.
        ranks: The number of ranks.
        memory: The bytes that they may use in all.
    """

    history: tuple[Level, ...]
    indices: tuple[int, ...]
    cells: tuple[float, ...]
    dim: int
    degree: int
    ranks: int
    memory: float

    @classmethod
    def of(cls, result: Result, memory: float) -> "Forecast":
        """A run's forecast, if the mean's mesh had a fixed part of all refinement. Collective."""
        history, kept, degree = result.history, result._solution, result._settings.degree + 1
        comm, mesh = kept.comm, kept.initial
        added = comm.allreduce(int(kept.dofmap.leaf_meshes.offsets[1])) - len(mesh.cells)
        gains = [level.dofs - level.indices * history[0].dofs for level in history]
        cells = [len(mesh.cells) + added * gain / (gains[-1] or 1) for gain in gains]
        indices = [level.indices for level in history[1:]]
        indices.append(history[-1].indices + len(result._marked))
        refined = tuple(_CHILDREN[mesh.dim] * count for count in cells)
        return cls(history, tuple(indices), refined, mesh.dim, degree, comm.size, memory)

    def unknowns(self, level: int, cells: float | None = None) -> float:
        """The unknowns of a level's reference, whose number of cells may be known."""
        dofs = dofs_per_cell(self.dim, self.degree) * (cells or self.cells[level])
        return dofs * self.indices[level]

    def bytes(self, level: int, cells: float | None = None) -> float:
        """The memory that a level's reference takes."""
        modes = self.history[min(level + 1, len(self.history) - 1)].parameters + 1
        each = _bytes_per_dof(self.dim, self.degree, modes) / self.indices[level] + _UNKNOWN
        return each * self.unknowns(level, cells)

    def fits(self, level: int, cells: float | None = None) -> bool:
        """Whether a level's reference can be held."""
        countable = self.unknowns(level, cells) <= _MOST_PER_RANK * self.ranks
        return countable and self.bytes(level, cells) <= self.memory

    def require_room(self, level: int, cells: float | None = None) -> None:
        """Raise an InputError that names the last level that fits, unless this one does."""
        if self.fits(level, cells):
            return
        advice = "No level fits: use more memory, or the Monte Carlo check alone."
        # The margin covers the error in an earlier level's number of cells.
        if fitting := [k for k in range(level) if self.fits(k, 1.15 * self.cells[k])]:
            k = fitting[-1]
            advice = (
                f"That of level {k} would fit, in {_gigabytes(self.bytes(k))}: choose it with "
                f"--level {k} (level={k})."
            )
        raise InputError(
            f"level: the reference of level {level} has about {self.unknowns(level, cells):.1e} "
            f"unknowns and needs {_gigabytes(self.bytes(level, cells))} on {self.ranks} rank(s), "
            f"with {_gigabytes(self.memory)} available. {advice}"
        )


def sample_bytes(coefficient: CoefficientTerms, degree: int, cells: float) -> float:
    """The memory that a rank's solver for the samples takes."""
    dim, table = coefficient.problem.mesh.dim, table_bytes(coefficient, degree, cells)
    solver = _bytes_per_dof(dim, degree, 0) * dofs_per_cell(dim, degree) * cells
    return solver + (table if table <= TABLE_BYTES else 0)


def require_room_for_samples(mesh: InitialMesh, each: float, memory: float) -> None:
    """Raise an InputError unless each rank can have so many bytes."""
    if each * mesh.comm.size > memory:
        fewer = f"Use at most {int(memory / each)} rank(s)" if each <= memory else "Use more memory"
        raise InputError(
            f"memory: each rank needs {_gigabytes(each)} for its samples, and there are "
            f"{_gigabytes(memory)} for {mesh.comm.size} rank(s). {fewer}, or check a smaller run."
        )


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:.3g} GB"
