"""Telling the user what was changed in a mesh."""

import logging

from mpi4py import MPI


def notify(comm: MPI.Comm, message: str) -> None:
    """Log a notice once, however many ranks call this."""
    if comm.rank == 0:
        logging.getLogger("goafem_dolfinx").warning(message)
