"""Ending all ranks when only some have failed, or have left a loop."""

import atexit
import sys
import time
import traceback
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from functools import cache
from typing import NoReturn

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.errors import InputError

#: How many seconds a rank that has failed waits for the others to fail too.
_PATIENCE = 5.0


@contextmanager
def all_or_abort(comm: MPI.Comm) -> Iterator[None]:
    """Let an error through if all ranks raise one; else print it and end the job. Collective.

    The ranks without an error are waiting in a collective call, and nothing else can reach them.
    An interrupt and ``sys.exit`` count as errors.
    """
    if comm.size == 1:
        yield
        return
    private = comm.Dup()
    try:
        yield
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if _completes(private.Ibarrier()):
            raise
        if isinstance(error, InputError):
            _abort(comm, str(error), 2)
        _abort(comm, "".join(traceback.format_exception(error)), _status(error))
    finally:
        if not MPI.Is_finalized():
            private.Free()


def in_step[T](
    comm: MPI.Comm, items: Generator[T, None, None], is_last: Callable[[T], bool]
) -> Iterator[T]:
    """Items that are made collectively, for a loop whose body is the user's. Collective.

    A generator never sees what the body raises. So the ranks vote on going on before each further
    item, and one that later ends with an uncaught exception ends the job.

    Raises:
        RuntimeError: On the ranks that ask for an item after another has left the loop.
    """
    if comm.size == 1:
        yield from items
        return
    with closing(items), closing(_Loop(comm)) as loop:
        for item in items:
            finished = is_last(item)
            yield item
            del item  # It would take room from the next.
            if not finished:
                loop.go_on()


class _Loop:
    """A rank's votes on going on with a loop. Leaving waits for nobody, as others may be slow."""

    comm: MPI.Comm
    is_open: bool
    vote: MPI.Request

    def __init__(self, comm: MPI.Comm) -> None:
        _watch_the_exit()
        for old in [loop for loop in _LOOPS if not loop.is_open and loop.vote.Test()]:
            old.comm.Free()
            _LOOPS.remove(old)
        self.comm, self.is_open, self.vote = comm.Dup(), True, MPI.Request()
        self.exit: SystemExit | None = None
        self._first_to_leave = np.empty(1, dtype=np.int64)
        _LOOPS.append(self)

    def go_on(self) -> None:
        self.exit = None
        self._cast(self.comm.size)
        self.vote.Wait()
        if (rank := self._first_to_leave[0]) < self.comm.size:
            self.is_open = False
            raise RuntimeError(
                f"Rank {rank} has left the loop over the levels, by an exception, break, return or "
                f"sys.exit, so rank {self.comm.rank} cannot go on. All ranks must leave it alike."
            )

    def close(self) -> None:
        if self.is_open and not MPI.Is_finalized():
            self._cast(self.comm.rank)
        self.is_open = False

    def _cast(self, value: int) -> None:
        self._first_to_leave[0] = value
        self.vote = self.comm.Iallreduce(MPI.IN_PLACE, self._first_to_leave, op=MPI.MIN)


#: The last loop, and earlier ones that some rank may still be in.
_LOOPS: list[_Loop] = []


@cache
def _watch_the_exit() -> None:
    """Python tells exit handlers of an uncaught exception, but not of a ``SystemExit``."""

    def raised(_code: object, _offset: int, error: BaseException) -> None:
        if isinstance(error, SystemExit) and error.code:
            for loop in _LOOPS:
                loop.exit = error if loop.is_open else loop.exit

    atexit.register(_at_exit)
    monitoring = sys.monitoring
    for tool in [k for k in (3, 4) if monitoring.get_tool(k) is None][:1]:  # Not reserved.
        monitoring.use_tool_id(tool, "goafem")
        monitoring.register_callback(tool, monitoring.events.RAISE, raised)
        monitoring.set_events(tool, monitoring.events.RAISE)


def _at_exit() -> None:
    """End the job if this rank alone has failed: MPI's own end would wait for the others."""
    if MPI.Is_finalized() or not _LOOPS:
        return
    for loop in _LOOPS:
        loop.close()
    error = getattr(sys, "last_exc", next((loop.exit for loop in _LOOPS if loop.exit), None))
    if error is not None and not _completes(_LOOPS[-1].comm.Ibarrier()):
        _abort(_LOOPS[-1].comm, f"{error!r} has ended this rank alone.", _status(error))
    for loop in _LOOPS:
        if not _completes(loop.vote):
            print(
                f"Note: rank {loop.comm.rank} has ended, and waits for others that are still in "
                "the loop over the levels. A collective call of theirs would never return.",
                file=sys.stderr,
                flush=True,
            )
            loop.vote.Wait()


def _completes(request: MPI.Request) -> bool:
    deadline = time.monotonic() + _PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _status(error: BaseException) -> int:
    code = error.code if isinstance(error, SystemExit) else None
    return code if isinstance(code, int) and 0 < code < 256 else 1


def _abort(comm: MPI.Comm, text: str, status: int) -> NoReturn:
    print(f"Error on rank {comm.rank}: {text.rstrip()}", file=sys.stderr, flush=True)
    time.sleep(0.2)  # The launcher drops output that it has not forwarded yet.
    comm.Abort(status)
