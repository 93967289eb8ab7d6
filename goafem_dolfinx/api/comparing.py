"""Whether a problem is the one that a result was computed for."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import listing
from goafem_dolfinx.adaptivity.targets import Target, targets
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.notices import silence
from goafem_dolfinx.output import fingerprint, signature
from goafem_dolfinx.output.stored_mesh import domain_of
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.file.reading import build
from goafem_dolfinx.problem.statement import Problem, ProblemFile
from goafem_dolfinx.results.record import Description, Identity, Record

#: The values of an expansion may differ between releases, though it is stated alike.
_EXPANDED = {"coefficient.mean", "coefficient.modes"}


class Comparison(NamedTuple):
    """How a problem differs from a result's, by problem-file key.

    Attributes:
        changed: The parts that differ.
        unproven: The parts that agree at the fingerprint's points, but may differ elsewhere. They
            are written in another way, or cannot be traced, or the result lacks their signature.
    """

    changed: list[str]
    unproven: list[str]


def identity(problem: Problem, bound: BoundProblem, goals: Sequence[Target]) -> Identity:
    """What a checkpoint holds to know a problem by. Collective."""
    return Identity(numbers_of(bound, goals), signature.take(bound, problem.coefficient, goals))


def numbers_of(bound: BoundProblem, goals: Sequence[Target]) -> fingerprint.Fingerprint:
    """The fingerprint of a problem, with its goals and observations. Collective."""
    observed = fingerprint.of_observations(goals[0].observations, bound.mesh)
    return fingerprint.take(bound, goals[0].goal) | observed


def compare(old: Identity, new: Identity, record: Record, mesh: InitialMesh) -> Comparison:
    """Compare a result's problem with another on the same cells. Collective."""
    before, now = old.signature or _restated(record, mesh), new.signature or {}
    pairs = {key: (before.get(key), now.get(key)) for key in before | now}
    same = {key for key, pair in pairs.items() if signature.is_same(*pair)}
    moved = fingerprint.differences(old.fingerprint, new.fingerprint)
    changed = [key for key in moved if key not in same & _EXPANDED]
    changed += [k for k in pairs if k not in changed and signature.has_other_numbers(*pairs[k])]
    unproven = [key for key in pairs if key not in changed and (key not in same or key in moved)]
    return mesh.comm.bcast(Comparison(changed, unproven))


def unproven_clause(unproven: Sequence[str]) -> str:
    """A clause that names the parts of a problem that may differ from a result's."""
    what = "the problem" if len(unproven) > 3 else listing(unproven)
    return f"{what} cannot be shown to be as it was solved"


def stored_problem(description: Description, mesh: InitialMesh, folder: Path) -> Problem | None:
    """The problem file's problem on the stored mesh, whatever has become of the mesh's own file."""
    if description.text is None or description.name is None:
        return None
    file = ProblemFile(folder.absolute() / description.name, description.text)
    return build(file, mesh.comm, domain_of(mesh))


def is_restatable(problem: Problem, bound: BoundProblem) -> bool:
    """Whether ``stored_problem`` would be bound just as a run's problem is now.

    A second cut may add cells, and eigenfunctions may come from another grid.
    """
    is_as_given = bound.uncut is None and bound.curves is None and bound.field.splines is None
    return problem.file is not None and is_as_given


def _restated(record: Record, mesh: InitialMesh) -> signature.Signature:
    """The signature of a result that stores none, if its problem file tells it. Collective."""
    with silence(), suppress(InputError):
        if problem := stored_problem(record.description, mesh, Path()):
            bound = bind(problem)
            return signature.take(bound, problem.coefficient, targets(bound, record.settings))
    return {}
