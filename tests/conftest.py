"""Fixtures that let one suite run on any number of ranks."""

import logging
from pathlib import Path

from mpi4py import MPI

import pytest

# What a test logs must not depend on which kernels earlier runs have compiled.
logging.getLogger("goafem_dolfinx.compilation").disabled = True


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    yield Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
    MPI.COMM_WORLD.barrier()
