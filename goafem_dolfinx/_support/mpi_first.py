"""Loading MPI ahead of DOLFINx and PETSc, whose binary wheel cannot find libmpi by itself.

scripts/setup_venv.sh copies this file out of the package, so it imports nothing of ours.
"""

import sys


class _MpiFirst:
    """A finder that finds nothing. It only sees that a module which links to MPI is wanted."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name.startswith(("dolfinx.", "petsc4py.", "slepc4py.")):
            try:  # noqa: SIM105, since contextlib would slow the start of every Python.
                from mpi4py import MPI  # noqa: F401
            except (ImportError, RuntimeError):  # The import that needs MPI will say so itself.
                pass


def install() -> None:
    """Have MPI loaded when it is first needed. To load it now would slow every start."""
    if _MpiFirst not in sys.meta_path:
        sys.meta_path.insert(0, _MpiFirst)
