"""Small collective operations on an MPI communicator."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import cast

from mpi4py import MPI

import numpy as np


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective; the block must not communicate.

    Without this, the ranks that did not fail would wait for ever in their next collective call.
    """
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def _portable(error: Exception | None) -> Exception | None:
    """The error itself if it survives a trip to another rank, else one with its message."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def total(comm: MPI.Comm, local: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """The entrywise sum (or other reduction) of an array over all ranks. Collective."""
    result = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def before(comm: MPI.Comm, local: np.ndarray | int) -> np.ndarray:
    """The entrywise sum of some counts over the lower ranks. Collective."""
    counts = np.array(local, dtype=np.int64)
    result = np.empty_like(counts)
    cast(MPI.Intracomm, comm).Scan(counts, result)
    return result - counts


def shared_out[T, R](
    comm: MPI.Comm, work: Callable[[T], R], tasks: Sequence[T], costs: Sequence[int]
) -> list[R]:
    """The results of this rank's tasks, the last of which idle ranks may do. Collective.

    The work must not communicate. If it raises on any rank, so does this on all.
    """
    queues = comm.allgather(list(costs))
    loads, helpers = np.array([sum(queue) for queue in queues]), [comm.rank] * len(tasks)
    while True:
        busy, idle = int(loads.argmax()), int(loads.argmin())
        if not queues[busy] or loads[idle] + queues[busy][-1] >= loads[busy]:
            break
        cost = queues[busy].pop()
        loads[[busy, idle]] += -cost, cost
        if busy == comm.rank:
            helpers[len(queues[busy])] = idle
    sent: list[list[T]] = [[] for _ in range(comm.size)]
    for task, helper in zip(tasks, helpers, strict=True):
        sent[helper].append(task)
    mine, sent[comm.rank] = sent[comm.rank], []
    received = comm.alltoall(sent)
    with together(comm):
        kept, done = [*map(work, mine)], [[*map(work, batch)] for batch in received]
    results = [iter(batch) for batch in comm.alltoall(done)]
    results[comm.rank] = iter(kept)
    return [next(results[helper]) for helper in helpers]


def dealt[T, R](
    comm: MPI.Comm,
    work: Callable[[T], R],
    tasks: Sequence[T],
    progress: Callable[[int], None] = lambda _: None,
) -> list[R]:
    """The results of tasks that all ranks have, each done by one of them. Collective.

    The work must not communicate. ``progress`` is told about how many tasks are done.
    """
    mine = []
    with together(comm):
        for number in range(comm.rank, len(tasks), comm.size):
            progress(number - comm.rank)
            mine.append(work(tasks[number]))
    parts = comm.allgather(mine) if comm.size > 1 else [mine]
    return [parts[number % comm.size][number // comm.size] for number in range(len(tasks))]


class Route:
    """Carries rows of arrays to the ranks that they are addressed to. Collective."""

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self.comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows addressed to this rank, by sender and then in the sender's order."""
        width, ordered = int(np.prod(rows.shape[1:])), np.ascontiguousarray(rows[self._order])
        result = np.empty((self._received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self.comm.Alltoallv([ordered, self._sent * width], [result, self._received * width])
        return result
