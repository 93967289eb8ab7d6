"""Reading a result back from its folder."""

import json
from functools import cache, partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.files import read_archive
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx._support.runtime import one_thread
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.api import reading_off
from goafem_dolfinx.api.comparing import stored_problem
from goafem_dolfinx.api.run import Run, has_misled, stored_quantity
from goafem_dolfinx.meshes.packing import forest_for, pack, unpack
from goafem_dolfinx.meshes.skeleton import Skeleton
from goafem_dolfinx.output.checkpoint import Checkpoint, read_checkpoint
from goafem_dolfinx.output.folder import CHECKPOINT, QUANTITY, write_result
from goafem_dolfinx.output.integrity import require_whole
from goafem_dolfinx.output.layout import RESULT
from goafem_dolfinx.output.manifest import Manifest
from goafem_dolfinx.output.stored_quantities import MISLED, stored_quantities
from goafem_dolfinx.output.stored_reduced import stored_reduced
from goafem_dolfinx.problem.statement import Problem
from goafem_dolfinx.results.polynomial_quantity import PolynomialQuantity
from goafem_dolfinx.results.projected import Projected
from goafem_dolfinx.results.record import Flow
from goafem_dolfinx.results.reduced import Reduced
from goafem_dolfinx.results.result import Deferred, Result
from goafem_dolfinx.results.solution import SolutionData, Source


def load(folder: str | Path, comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Read a result without solving, on any number of ranks. Collective; only rank 0 opens files.

    Args:
        folder: The output folder of a run. If that was interrupted, its last whole level is read.
        comm: The ranks that are to share the result.

    Raises:
        InputError: On all ranks, if the folder holds no result that can be read.
    """
    folder, arrays, flows = Path(folder), {}, []
    with together(comm):
        if comm.rank == 0:
            arrays, flows = _quantities(folder), _budget(folder)
    checkpoint, arrays = read_checkpoint(folder / CHECKPOINT, comm), comm.bcast(arrays)
    flows = comm.bcast(flows)
    record, mesh, identity = checkpoint.record, checkpoint.mesh, checkpoint.identity
    stored = checkpoint.quantities | stored_quantities(arrays, bare=True)

    @cache
    def problem() -> Problem | None:
        return stored_problem(record.description, mesh, folder)

    @cache
    def solved() -> tuple[Run, State] | None:
        if not record.description.has_goal or (stated := problem()) is None:
            return None
        run, packed = Run(stated, record.settings), pack(solution.dofmap, solution.values)
        return run, run.initial().restored(solution.indices, packed)

    @cache
    def better() -> Reduced | None:
        if reduced := stored_reduced(arrays, mesh) or checkpoint.reduced:
            return reduced
        if arrays or (restored := solved()) is None:
            return None
        (run, state), traces = restored, [goal.traces for goal in record.goals]
        polynomial = state.space, state.guess[:, 0].copy()
        return reading_off.of_polynomial(*polynomial, run.targets, traces, record.settings).better()

    solution = _solution(checkpoint, Source(better, checkpoint.reduced))

    def quantity(k: int) -> PolynomialQuantity | None:
        if k in stored:
            return stored_quantity(stored[k])
        if (restored := solved()) is None:
            return None
        (run, state), goal = restored, record.goals[k]
        misled = bool(arrays[MISLED][k]) if MISLED in arrays else has_misled(goal.traces)
        with one_thread():
            return run.quantity(k, state.space, state.guess[:, 0], goal, misled)

    quantities = [partial(quantity, k) for k in range(len(record.goals))]
    deferred = Deferred(problem, quantities, lambda: identity, write_result, None, lambda: flows)
    return Result(solution, record, deferred)


def _quantities(folder: Path) -> dict[str, np.ndarray]:
    if not (folder / CHECKPOINT).is_file():
        what = f"it has no {CHECKPOINT}" if folder.is_dir() else "there is no such folder"
        raise InputError(f"{folder}: {what}. Name the output folder of a run.")
    if not (folder / QUANTITY).is_file():
        return {}
    require_whole(folder / QUANTITY)
    with read_archive(folder / QUANTITY) as (_, archive):
        return dict(archive)


def _budget(folder: Path) -> list[Flow]:
    if not Manifest(folder).owns(RESULT):
        return []
    return json.loads((folder / RESULT).read_bytes()).get("budget", [])


def _solution(checkpoint: Checkpoint, source: Source) -> SolutionData:
    inputs = checkpoint.record.description.inputs(checkpoint.laws)
    if not checkpoint.has_polynomial:
        return Projected(checkpoint.mesh, inputs, source)
    forest = forest_for(Skeleton(checkpoint.mesh), checkpoint.packed.blocks)
    dofmap, values = unpack(
        forest, checkpoint.packed, len(checkpoint.indices), checkpoint.record.settings.degree
    )
    return SolutionData(checkpoint.indices, dofmap, values, inputs, source)
