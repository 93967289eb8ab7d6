"""Whether the next level will fit in memory, judged from what the earlier ones took.

It reads Linux's /proc and /sys. Where those are missing, every level is taken to fit.
"""

import resource
from collections import defaultdict
from typing import NamedTuple

from mpi4py import MPI

from goafem_dolfinx._support.memory import byte_counts, free_bytes

#: The cost per unknown is measured over at least so many. Compiling and caches dwarf fewer.
_LEAST_DOFS = 50_000
#: The cost per unknown varies from level to level by up to this factor.
_SAFETY = 1.5
#: Bytes that each rank keeps for writing the result.
_RESERVE = 100e6


#: A limit with its host and place; the bytes that are free, held now, and held at the peak.
type _Demand = tuple[tuple[str, str, str], float, float, float]


class Shortage(NamedTuple):
    """The bytes that the ranks under one limit would hold, those they can have, and that limit."""

    needed: float
    available: float
    limit: str


class _Gauge:
    """One measure of this process's size, and its peak after each level."""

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
        then, before = next(entry for entry in reversed(self._peaks) if 3 * entry[0] <= dofs)
        self._peaks.append((dofs, peak))
        each = max(peak - before, 0) / max(dofs - then, _LEAST_DOFS)
        return now, peak + _SAFETY * each * (following - dofs) + _RESERVE


class Memory:
    """Follows the memory of a run from its start."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._sharing = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
        self._resident, self._virtual = _Gauge("VmRSS", "VmHWM"), _Gauge("VmSize", "VmPeak")

    def shortage(self, dofs: int, following: int) -> Shortage | None:
        """What would be missing on the level after one of ``dofs`` unknowns. Collective."""
        host, (now, peak) = MPI.Get_processor_name(), self._resident.forecast(dofs, following)
        mine = [((limit, host, place), free, now, peak) for limit, place, free in free_bytes()]
        now, peak = self._virtual.forecast(dofs, following)
        return self._shortage(mine + self._address_space(now, peak - now))

    def allows(self, more: float) -> bool:
        """Whether each rank can take so many more bytes now. Collective."""
        host, status = MPI.Get_processor_name(), byte_counts("proc/self/status")
        mine = [((limit, host, place), free, 0.0, more) for limit, place, free in free_bytes()]
        return self._shortage(mine + self._address_space(status.get("VmSize", 0), more)) is None

    def allows_each(self, more: float) -> bool:
        """Likewise without communication, for all the ranks on this machine."""
        demands = self._address_space(byte_counts("proc/self/status").get("VmSize", 0), more)
        is_addressable = all(more <= free for _, free, *_ in demands)
        return is_addressable and all(self._sharing * more <= free for *_, free in free_bytes())

    def _address_space(self, now: float, more: float) -> list[_Demand]:
        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) == resource.RLIM_INFINITY:
            return []
        pool = (
            "the limit on address space (ulimit -v)",
            MPI.Get_processor_name(),
            str(self._comm.rank),
        )
        return [(pool, most - now, now, now + more)]

    def _shortage(self, mine: list[_Demand]) -> Shortage | None:
        pools = defaultdict(list)
        for entries in self._comm.allgather(mine):
            for pool, *numbers in entries:
                pools[pool].append(numbers)
        for (limit, *_), ranks in pools.items():
            frees, nows, peaks = zip(*ranks, strict=True)
            if sum(peaks) > (available := min(frees) + sum(nows)):
                return Shortage(sum(peaks), available, limit)
        return None
