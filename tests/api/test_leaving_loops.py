"""A rank that leaves a run alone ends the job, and ranks that leave it alike go on."""

import subprocess

import pytest

from tests.support.stored_runs import command, environment, needs_mpirun, starts_processes

pytestmark = [starts_processes, needs_mpirun]

START = """
import sys, time
from mpi4py import MPI
from goafem_dolfinx._support import failures
failures._PATIENCE = 0.5
comm = MPI.COMM_WORLD
alone = comm.rank == 1
"""
#: A run's collective steps, without the seconds that it takes to load the solver.
STEPS = """
def levels():
    def steps():
        with failures.all_or_abort(comm):
            for level in range(3):
                callback()
                yield comm.allreduce(level, op=MPI.MAX)
    return failures.in_step(comm, steps(), lambda level: level == 2)
def callback(): pass
"""


def job(code):
    line = command(ranks=2, python=("-c", START + code))
    variables = environment(MPIEXEC_TIMEOUT="200")
    done = subprocess.run(line, capture_output=True, text=True, env=variables)
    assert "TIMED OUT" not in done.stdout + done.stderr
    return done


def test_an_exception_in_the_body_of_iterate():
    done = job("""
import goafem_dolfinx as goafem
problem = goafem.Problem(goafem.builtin_domain("square", 2), 1.0, 1.0)
try:
    for result in goafem.iterate(problem, estimator="paper"):
        raise ValueError
except ValueError:
    print("caught", comm.allreduce(1), flush=True)
for result in goafem.iterate(problem, estimator="paper"):
    if alone:
        raise KeyError("only here")
""")
    assert done.returncode == 1 and done.stdout.count("caught") == 2
    assert "Traceback" in done.stderr and "only here" in done.stderr


@pytest.mark.parametrize(
    ("loop", "leave", "level", "rest", "message"),
    [
        ("levels()", "break", 0, "pass", "Rank 1 has left the loop"),
        ("(held := levels())", "sys.exit()", 1, "pass", "Rank 1 has left the loop"),
        (
            "(held := levels())",
            "raise KeyError('only here')",
            0,
            "comm.barrier()",
            "KeyError: 'only here'",
        ),
        ("levels()", "raise KeyboardInterrupt", 2, "pass", "KeyboardInterrupt"),
        ("levels()", "sys.exit(7)", 1, "comm.barrier()", "SystemExit(7)"),
    ],
)
@pytest.mark.acceptance
def test_leaving_alone_ends_the_job(loop, leave, level, rest, message):
    done = job(f"""{STEPS}
for level in {loop}:
    if alone and level == {level}:
        {leave}
    {rest}
if not alone:
    comm.barrier()
""")
    assert done.returncode != 0 and message in done.stderr


@pytest.mark.parametrize("leave", ["sys.exit()", "raise KeyboardInterrupt"])
def test_leaving_a_callback_alone_ends_the_job(leave):
    done = job(f"{STEPS}\ndef callback():\n    if alone: {leave}\nlist(levels())")
    assert done.returncode == 1 and "in callback" in done.stderr


@pytest.mark.parametrize("end", ["", "MPI.Finalize()"])
def test_ranks_that_leave_alike_need_not_do_so_at_once(end):
    done = job(f"""{STEPS}
for _ in range(20):
    next(levels())
assert len(failures._LOOPS) < 3  # Each holds a communicator.
for level in levels():
    if alone and level == 2:
        break
try:
    for level in levels():
        if alone:
            raise KeyError
except (KeyError, RuntimeError):
    comm.barrier()
held = levels()
next(held)
for level in levels():
    time.sleep(0 if alone else 0.8)
    break
print("done")
{end}
""")
    assert (done.returncode, done.stdout.count("done")) == (0, 2), done.stderr
