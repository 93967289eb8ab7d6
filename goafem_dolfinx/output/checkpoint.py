"""The checkpoint: one level of a run in one file; see docs/internals/stored-formats.md."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.files import FORMAT, Arrays, read_archive, write_archive
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx._version import __version__
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.state import Parts
from goafem_dolfinx.adaptivity.stopping import Stop
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.joint import germ_from_dict
from goafem_dolfinx.estimators.indicators import Trace
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.packing import Packed, pack
from goafem_dolfinx.output.integrity import require_whole
from goafem_dolfinx.output.stored_mesh import mesh_arrays, mesh_header, stored_mesh
from goafem_dolfinx.output.stored_quantities import Stored, quantity_arrays, stored_quantities
from goafem_dolfinx.output.stored_reduced import (
    design_arrays,
    reduced_arrays,
    stored_design,
    stored_reduced,
)
from goafem_dolfinx.output.tables import stored_settings
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.results.inputs import GermLaws
from goafem_dolfinx.results.projected import Projected
from goafem_dolfinx.results.record import Description, GoalRecord, Identity, Record
from goafem_dolfinx.results.reduced import Reduced
from goafem_dolfinx.results.result import Result
from goafem_dolfinx.solvers.primal_dual import Accuracy


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A stored level. ``packed`` is this rank's share of it; the rest is the same on all ranks."""

    record: Record
    identity: Identity
    mesh: InitialMesh
    laws: GermLaws
    indices: Indices
    packed: Packed
    quantities: Stored  #: The quantities of the goals that stopped on an earlier level.
    reduced: Reduced | None  #: The model of a level that has sampled one.

    @property
    def has_polynomial(self) -> bool:
        """Whether ``packed`` holds a Galerkin solution."""
        return self.record.design is None or self.record.settings.method == "galerkin"


def write_checkpoint(result: Result, path: Path) -> None:
    """Write a level. Collective; rank 0 writes, and holds one other rank's part at a time."""
    surrogate, comm = result._solution, result._solution.comm
    header, packed = _header(result), _empty(len(result._goals))
    if not isinstance(surrogate, Projected):
        packed = pack(surrogate.dofmap, surrogate.values)
    if (design := result._record.design) and surrogate.source.level:
        quantities: Arrays = [*design_arrays(design), *reduced_arrays(surrogate.source.level)]
    else:
        quantities = quantity_arrays((k, result._goals[k]) for k in result._record.retired)
    shapes = comm.gather([array.shape for array in packed])
    arrays = _received(comm, packed, shapes or [])
    if comm.rank > 0:
        for array in packed:
            comm.Send(np.ascontiguousarray(array), 0)
    failure = None
    if comm.rank == 0:
        try:
            write_archive(path, header, _common(result), quantities, arrays)
        except OSError as error:
            failure = error
            for _ in arrays:  # The other ranks are still waiting to send.
                pass
    with together(comm):
        if failure:
            raise failure


def read_checkpoint(path: Path, comm: MPI.Comm) -> Checkpoint:
    """Read a level, on any number of ranks. Collective; only rank 0 opens the file.

    Raises:
        InputError: If the file is damaged, or of a later format.
    """
    content: Any = None
    with together(comm):
        if comm.rank == 0:
            require_whole(path)
            with read_archive(path) as (header, archive):
                arrays = {name: archive[name] for name in archive if not name.startswith("part")}
                _checkpoint(header, arrays, comm, [])
                content = header, arrays
    header, arrays = comm.bcast(content)
    mine = []
    for number in range(header["parts"]):
        part, reader = None, number % comm.size
        with together(comm):
            if comm.rank == 0:
                with read_archive(path) as (_, archive):
                    part = Packed(*(archive[f"part{number}/{name}"] for name in Packed._fields))
        if reader > 0:
            part = comm.scatter([part if rank == reader else None for rank in range(comm.size)])
        if part is not None:
            mine.append(part)
    return _checkpoint(header, arrays, comm, mine)


def _received(comm: MPI.Comm, packed: Packed, shapes: list) -> Iterator[tuple[str, np.ndarray]]:
    for rank, of_rank in enumerate(shapes):
        for name, array, shape in zip(Packed._fields, packed, of_rank, strict=True):
            if rank > 0:
                array = np.empty(shape, dtype=array.dtype)
                comm.Recv(array, rank)
            yield f"part{rank}/{name}", array


def _common(result: Result) -> Arrays:
    return [
        *mesh_arrays(result._solution.initial),
        ("indices", result._solution.indices.degrees),
        ("marked", result._marked.degrees),
    ]


def _header(result: Result) -> dict[str, Any]:
    record, surrogate = result._record, result._solution
    mesh, laws = surrogate.initial, surrogate.distributions
    assert isinstance(laws, GermLaws)
    return {
        "format": FORMAT,
        "version": __version__,
        "parts": surrogate.comm.size,
        "problem": dataclasses.asdict(record.description),
        **result._deferred.identity()._asdict(),
        **mesh_header(mesh),
        "distributions": [law.to_dict() for law in laws.listed],
        "settings": stored_settings(record.settings),
        "chooses_steps": record.settings.chooses_steps,
        "dofs": record.dofs,
        **_course(dataclasses.replace(record.goals[0], history=record.history, stop=record.stop)),
        "goals": [
            {"name": goal.name, "tol": goal.settings.tol, "rtol": goal.settings.rtol}
            | _course(goal)
            for goal in record.goals
            if goal.name is not None
        ],
    }


def _course(goal: GoalRecord) -> dict[str, Any]:
    return {
        "history": [vars(level) for level in goal.history],
        "stop": goal.stop._asdict() if goal.stop else None,
        "accuracy": goal.accuracy._asdict(),
        "traces": [trace._asdict() for trace in goal.traces],
        "bar": goal.parts and goal.parts._asdict(),
    }


def _goal(entry: dict[str, Any], settings: Adaptivity) -> GoalRecord:
    """The record of a goal, from an entry of the header's ``goals`` or from the header itself."""
    return GoalRecord(
        entry.get("name"),
        dataclasses.replace(settings, **{k: entry[k] for k in ("tol", "rtol") if k in entry}),
        tuple(Level(**_numbers(level)) for level in entry["history"]),
        Stop(**entry["stop"]) if entry["stop"] else None,
        Accuracy(**_numbers(entry["accuracy"])),
        tuple(Trace(**_numbers(trace)) for trace in entry["traces"]),
        Parts(**_numbers(bar, but="method")) if (bar := entry.get("bar")) else None,
    )


def _checkpoint(
    header: dict[str, Any], arrays: dict[str, np.ndarray], comm: MPI.Comm, parts: list[Packed]
) -> Checkpoint:
    problem = header["problem"] | {"facts": tuple(map(tuple, header["problem"]["facts"]))}
    settings = Adaptivity(**header["settings"])
    if header.get("chooses_steps"):
        settings = dataclasses.replace(settings, theta=Adaptivity.theta)
    run = _goal(header, settings)
    goals = tuple(_goal(entry, settings) for entry in header.get("goals", ())) or (run,)
    record = Record(
        Description(**problem),
        settings,
        run.history,
        tuple(header["dofs"]),
        Indices(arrays["marked"]),
        run.stop,
        goals,
        stored_design(arrays),
    )
    empty, mesh = _empty(len(goals)), stored_mesh(header, arrays, comm)
    return Checkpoint(
        record,
        Identity(header["fingerprint"], header.get("signature")),
        mesh,
        GermLaws(tuple(map(germ_from_dict, header["distributions"]))),
        Indices(arrays["indices"]),
        Packed(*map(np.concatenate, zip(empty, *parts, strict=True))),
        stored_quantities(arrays),
        stored_reduced(arrays, mesh),
    )


def _empty(goals: int) -> Packed:
    return Packed(np.zeros((0, 4), np.int32), np.zeros(0, np.uint8), np.zeros((0, 1 + goals)))


def _numbers(entry: dict[str, Any], but: str = "") -> dict[str, Any]:
    """A table of numbers, in which those that are not finite were written as text."""
    return {
        key: float(value) if isinstance(value, str) and key != but else value
        for key, value in entry.items()
    }
