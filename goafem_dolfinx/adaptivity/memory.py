"""Whether the next level will fit in memory, judged from what the earlier ones took.

The sizes come from Linux's /proc and /sys. Where those are missing, every level is taken to fit.
"""

import math
import resource
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

from goafem_dolfinx._support.memory import byte_counts, free_bytes
from goafem_dolfinx.calibration import CALIBRATION


class Shortage(NamedTuple):
    """The bytes that the ranks under one limit would hold, those they can have, and that limit."""

    needed: float
    available: float
    limit: str


class _Gauge:
    """A measure of this process's size, and its peak after each level."""

    def __init__(self, now: str, peak: str) -> None:
        self._now, self._peak = now, peak
        status = byte_counts("proc/self/status")
        self._earlier = status.get(peak, 0)
        self._peaks: list[tuple[int, float]] = [(0, status.get(now, 0))]

    def forecast(self, dofs: int, following: int) -> tuple[float, float]:
        """The size now, after a level with so many unknowns, and the peak on the following one."""
        status = byte_counts("proc/self/status")
        now, peak = status.get(self._now, 0), float(status.get(self._peak, 0))
        if peak <= self._earlier:  # That peak is from before this run, and only bounds ours.
            peak = min(peak, max(2 * now - self._peaks[0][1], now, self._peaks[-1][1]))
        tuned = CALIBRATION.loop
        growth, fewest = tuned.memory_baseline
        then, before = next(entry for entry in reversed(self._peaks) if growth * entry[0] <= dofs)
        self._peaks.append((dofs, peak))
        each = max(peak - before, 0) / max(dofs - then, fewest)
        return now, peak + tuned.memory_safety * each * (following - dofs) + tuned.memory_reserve


class Memory:
    """Follows the memory of a run from its start."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._host = MPI.Get_processor_name()
        self._sharing = comm.allgather(self._host).count(self._host)
        self._resident, self._virtual = _Gauge("VmRSS", "VmHWM"), _Gauge("VmSize", "VmPeak")

    def shortage(self, dofs: int, following: int) -> Shortage | None:
        """What would be missing on the level after one of ``dofs`` unknowns. Collective."""
        resident, virtual = (g.forecast(dofs, following) for g in (self._resident, self._virtual))
        return self._shortage(resident, virtual)

    def allows(self, more: float) -> bool:
        """Whether each rank can take so many more bytes now. Collective."""
        size = byte_counts("proc/self/status").get("VmSize", 0)
        return self._shortage((0.0, more), (size, size + more)) is None

    def allows_each(self, more: float) -> bool:
        """Whether all ranks on this machine can take so many more bytes each. Not collective."""
        size = byte_counts("proc/self/status").get("VmSize", 0)
        is_addressable = size + more <= _address_space()
        return is_addressable and all(self._sharing * more <= free for *_, free in free_bytes())

    def _shortage(self, resident: Sequence[float], virtual: Sequence[float]) -> Shortage | None:
        """The first limit that is passed, given each size now and at its coming peak."""
        mine = {
            (limit, self._host, place): (free, *resident) for limit, place, free in free_bytes()
        }
        ulimit = "the limit on address space (ulimit -v)", self._host, str(self._comm.rank)
        mine[ulimit] = _address_space() - virtual[0], *virtual
        pools = defaultdict(list)
        for entries in self._comm.allgather(mine):
            for pool, numbers in entries.items():
                pools[pool].append(numbers)
        for (limit, *_), ranks in pools.items():
            frees, nows, peaks = zip(*ranks, strict=True)
            if sum(peaks) > (available := min(frees) + sum(nows)):
                return Shortage(sum(peaks), available, limit)
        return None


def _address_space() -> float:
    most = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if most == resource.RLIM_INFINITY else most
