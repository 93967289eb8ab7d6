"""The stop for lack of memory, on a mock of Linux's files."""

from mpi4py import MPI

import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity import memory
from tests.support.stored_runs import COMM, problem

GB = 10**9


@pytest.fixture
def put(tmp_path, monkeypatch):
    root = tmp_path / str(COMM.rank)
    monkeypatch.setattr("goafem_dolfinx._support.memory._ROOT", root)

    def write(name, text):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")

    return write


def sizes(put, now, peak):
    put("proc/self/status", f"VmHWM:\t{int(peak) // 1024} kB\nVmRSS:\t{int(now) // 1024} kB")


def available(put, free):
    put("proc/meminfo", f"MemTotal: 999999999 kB\nMemAvailable:   {int(free) // 1024} kB")


def grown(put, comm=MPI.COMM_SELF):
    """A run that has taken 1 kB for each of a million unknowns, and holds half of that now."""
    sizes(put, 0.2 * GB, 0.2 * GB)
    gauge = memory.Memory(comm)
    sizes(put, 0.7 * GB, 1.2 * GB)
    return gauge


def test_the_ranks_of_a_machine_share_its_memory(put):
    # Twice the unknowns take 1.5 GB more than is held now, on each rank.
    available(put, 1.45 * GB * COMM.size)
    assert grown(put, COMM).shortage(10**6, 2 * 10**6).limit == "the machine"
    available(put, 2.5 * GB * COMM.size)
    assert grown(put, COMM).shortage(10**6, 2 * 10**6) is None


@pytest.mark.parametrize(
    ("line", "folder", "limit", "usage", "cache"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current", "inactive_file"),
        ("0::/", "", "memory.max", "memory.current", "inactive_file"),
        (
            "4:memory:/docker/abc",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_control_groups(put, line, folder, limit, usage, cache):
    available(put, 100 * GB)
    put("proc/self/cgroup", f"5:cpu,cpuacct:/other\n{line}")
    put("sys/fs/cgroup/job/step/memory.max", "max")
    put(f"sys/fs/cgroup/{folder}/{limit}", 4 * GB)
    put(f"sys/fs/cgroup/{folder}/{usage}", 3 * GB)
    short = grown(put).shortage(10**6, 2 * 10**6)
    assert short.available == pytest.approx(1.7 * GB, rel=1e-5)
    put(f"sys/fs/cgroup/{folder}/memory.stat", f"anon 1\n{cache} {2 * GB}")
    assert grown(put).shortage(10**6, 2 * 10**6) is None


def test_an_earlier_peak_is_not_charged_to_this_run(put):
    available(put, 1 * GB)
    sizes(put, 0.2 * GB, 20 * GB)
    gauge = memory.Memory(MPI.COMM_SELF)
    sizes(put, 0.25 * GB, 20 * GB)
    assert gauge.shortage(10**5, 2 * 10**5) is None


def test_without_the_files_everything_fits(put):
    assert memory.Memory(COMM).shortage(10, 10**12) is None


def test_a_run_stops_with_its_best_result_and_can_go_on(put, shared_path):
    options = {"output": shared_path, "fields": False}
    for level in goafem.iterate(problem(), **options):
        if level.level == 7 and COMM.rank == 0:
            available(put, 1e6)
    assert level.level == 8 and not level.converged
    assert "lack of memory" in level.reason and "needs about" in level.reason
    assert goafem.load(shared_path).reason == level.reason
    available(put, 100 * GB)
    assert goafem.solve(problem(), max_levels=10, resume=True, **options).level == 9
