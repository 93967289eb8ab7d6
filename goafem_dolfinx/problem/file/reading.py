"""Reading a problem file."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.meshes.domain import Domain
from goafem_dolfinx.problem.file import (
    coefficient_section,
    decoding,
    goal_section,
    schema,
    sections,
)
from goafem_dolfinx.problem.file.values import Values
from goafem_dolfinx.problem.limits import LIMITS, require_few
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
                found = decoding.locate(path)
                file = ProblemFile(found.absolute(), decoding.read_text(found))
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
    tables = decoding.read_tables(file.text)
    given = schema.sections(tables)
    for key in LIMITS:
        section, _, name = key.partition(".")
        require_few(key, given.get(section, {}).get(name) if name else given.get(section))
    named = sections.parameters(given.get("parameters", {}))
    adaptivity = sections.adaptivity(given.get("adaptivity", {}))
    domain = stored or sections.domain(given.get("mesh", {}), file.path.parent, comm)
    values = Values(domain, named)
    boundary = sections.boundary(given["boundary"], values) if "boundary" in given else {}
    problem = Problem(
        domain,
        coefficient_section.field(given.get("coefficient", {}), values),
        goal=goal_section.goals(given, values),
        parameters=named or None,
        **coefficient_section.terms(given.get("coefficient", {}), values),
        **sections.source(given.get("source", {}), values),
        **(boundary | {"parts": None} if stored else boundary),
        adaptivity=adaptivity,
    )
    object.__setattr__(problem, "file", dataclasses.replace(file, data=tuple(sorted(values.used))))
    return problem
