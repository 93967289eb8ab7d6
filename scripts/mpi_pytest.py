"""Run pytest under MPI, so that one rank reports and a failure on any rank ends them all.

mpirun -n 2 python -m mpi4py scripts/mpi_pytest.py [pytest's arguments]
"""

import os
import sys
import time

from mpi4py import MPI

import pytest


class AbortOnFailure:
    """Abort before teardown: the other ranks may be waiting in a collective call."""

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if not report.failed:
            return
        heading = f"FAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}"
        parts = [heading, report.longreprtext, report.capstdout, report.capstderr]
        print("", *filter(None, parts), sep="\n", file=sys.stderr, flush=True)
        time.sleep(1)  # mpirun drops the output that it has not passed on when a rank aborts.
        MPI.COMM_WORLD.Abort(1)


if __name__ == "__main__":
    if MPI.COMM_WORLD.rank > 0:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(pytest.main(sys.argv[1:], plugins=[AbortOnFailure()]))
