"""How much memory is free, from Linux's /proc and /sys. Without those, no limit is known."""

import re
import resource
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/")
#: The files of a control group, version 2 and then 1: mount, limit, usage, and droppable cache.
_CGROUPS = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def free_addresses() -> float:
    """The bytes by which this process may still grow under ``ulimit -v``."""
    most = resource.getrlimit(resource.RLIMIT_AS)[0]
    if most == resource.RLIM_INFINITY:
        return float("inf")
    return most - byte_counts("proc/self/status").get("VmSize", 0)


def free_bytes() -> Iterator[tuple[str, str, float]]:
    """Each limit on resident memory, what tells it from others on this host, and its free bytes."""
    if (free := byte_counts("proc/meminfo").get("MemAvailable")) is not None:
        yield "the machine", "", free
    for line in _read("proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        for mount, limit, usage, cache in _CGROUPS:
            # Limits further up hold too. A container sees its own group as the root.
            for group in (Path(path), *Path(path).parents) if controllers == mount else ():
                folder = f"sys/fs/cgroup/{mount}/{group}"
                most, used = (_read(f"{folder}/{name}").strip() for name in (limit, usage))
                if most.isdecimal() and used.isdecimal():
                    free = (
                        int(most) - int(used) + byte_counts(f"{folder}/memory.stat").get(cache, 0)
                    )
                    yield "the container or job", str(group), free


def byte_counts(path: str) -> dict[str, int]:
    """The bytes on each line of a file such as /proc/meminfo."""
    lines = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", _read(path), re.MULTILINE)
    return {name: int(number) * (1024 if unit else 1) for name, number, unit in lines}


def _read(path: str) -> str:
    try:
        return (_ROOT / path).read_text(errors="replace")
    except OSError:
        return ""
