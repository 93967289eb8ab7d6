"""Reading a problem file."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.fields.text import Table
from goafem_dolfinx.meshes.domain import Domain
from goafem_dolfinx.problem.file import (
    coefficient_section,
    decoding,
    goal_section,
    schema,
    sections,
)
from goafem_dolfinx.problem.file.observation_section import observations
from goafem_dolfinx.problem.parameter_text import read_parameters
from goafem_dolfinx.problem.reader import Reader
from goafem_dolfinx.problem.statement import Problem, ProblemFile


def read_problem(path: str | Path, comm: MPI.Comm = MPI.COMM_WORLD) -> Problem:
    """Read a problem file and its mesh. Collective; only rank 0 opens files.

    Args:
        path: A TOML file, or a packaged problem: ``"setup1"`` to ``"setup4"``.
        comm: The ranks that are to solve the problem.

    Raises:
        InputError: On all ranks, naming the file, the key and the fix.
    """
    with naming(path):
        file = None
        with together(comm):
            if comm.rank == 0:
                located = decoding.locate(path)
                file = ProblemFile(located.absolute(), decoding.read_text(located))
        return build(comm.bcast(file), comm)


@contextmanager
def naming(path: str | Path) -> Iterator[None]:
    """Start the message of an input error in the block with the problem file's name, once."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise InputError(f"{path}: {error}") from None


def build(file: ProblemFile, comm: MPI.Comm, stored: Domain | None = None) -> Problem:
    """A file's problem. A stored domain stands in for its mesh and its boundary parts."""
    given = schema.sections(decoding.read_tables(file.text))
    named = read_parameters(given.get("parameters", {}), given.get("correlation"))
    adaptivity = sections.adaptivity(given.get("adaptivity", {}), named)
    domain = stored or sections.domain(given.get("mesh", {}), file.path.parent, named, comm)
    coefficient, source = given.get("coefficient", {}), given.get("source", {})
    terms = {key: coefficient.pop(key, None) for key in ("anisotropy", "reaction")}
    # With a section for the boundary, the parts that it does not list have no flux.
    boundary: Table = {key: {} for key in schema.SECTIONS["boundary"] if "boundary" in given}
    boundary |= given.get("boundary", {}) | ({"parts": None} if stored else {})
    stated = Problem(
        domain,
        coefficient_section.field(coefficient, named, file.path.parent),
        source.get("value", 0.0),
        goal_section.goals(given, named),
        points=source.get("points", []),
        flux=source.get("flux"),
        source_modes=source.get("modes", []),
        observations=observations(given["observations"], file.path.parent, named, comm)
        if "observations" in given
        else None,
        adaptivity=adaptivity,
        **terms,
        **boundary,
    )
    reader = Reader(domain, named, is_file=True)
    problem = reader.problem(stated)
    arrays = tuple(sorted(reader.arrays))
    object.__setattr__(problem, "file", dataclasses.replace(file, data=arrays))
    return problem
