"""A flipped bit in a stored file gives an error that names the file, or changes nothing."""

import random
import shutil
import zipfile

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.output.integrity import require_whole
from tests.support import warm_wall
from tests.support.paths import DATA
from tests.support.stored_runs import COMM

WHOLE = DATA / "format-3-python"


def flipped(folder, name, bit):
    """A copy of the stored folder, with one bit of one file flipped."""
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(folder / "copy", ignore_errors=True)
        shutil.copytree(WHOLE, folder / "copy")
        data = bytearray((WHOLE / name).read_bytes())
        data[bit // 8] ^= 1 << bit % 8
        (folder / "copy" / name).write_bytes(data)
    COMM.barrier()
    return folder / "copy"


def bits(name, count):
    """Some of an archive's directory, of its members' headers, and of all of it."""
    size, chance = (WHOLE / name).stat().st_size, random.Random(0)
    with zipfile.ZipFile(WHOLE / name) as archive:
        starts = [member.header_offset for member in archive.infolist()]
        directory = range(8 * archive.start_dir, 8 * size)
    headers = [bit for start in starts for bit in range(8 * start, 8 * (start + 160))]
    return [
        bit for some in (directory, headers, range(8 * size)) for bit in chance.sample(some, count)
    ]


def content(result):
    rows = [[300.0, 1.5], [281.0, 1.1]]
    goals = [(goal.history, goal.quantity(rows).tolist()) for goal in result.goals.values()]
    return result.history, result.indices, result._solution.values.tolist(), goals


@pytest.mark.parametrize("name", ["checkpoint.npz", "quantity.npz"])
@pytest.mark.parametrize("count", [8, pytest.param(200, marks=pytest.mark.acceptance)])
def test_loading(shared_path, name, count):
    expected, refused = content(goafem.load(WHOLE)), 0
    for bit in bits(name, count):
        try:
            assert content(goafem.load(flipped(shared_path, name, bit))) == expected, bit
        except goafem.InputError as error:
            assert f"{name}: the file is damaged" in str(error)
            refused += 1
    assert refused > count


@pytest.mark.acceptance
def test_every_bit_of_a_directory(tmp_path):
    path = tmp_path / "small.npz"
    np.savez(path, goal0=np.arange(3.0), goal1=np.arange(3.0), last=np.eye(2))
    whole, expected = path.read_bytes(), {k: v.tolist() for k, v in np.load(path).items()}
    for bit in range(8 * whole.index(b"PK\x01\x02"), 8 * len(whole)):
        data = bytearray(whole)
        data[bit // 8] ^= 1 << bit % 8
        path.write_bytes(data)
        try:
            require_whole(path)
        except goafem.InputError:
            continue
        with np.load(path) as archive:
            assert {k: v.tolist() for k, v in archive.items()} == expected, bit


@pytest.mark.parametrize("name", sorted(path.name for path in WHOLE.iterdir()))
def test_resuming(shared_path, name):
    for bit in random.Random(0).sample(range(8 * (WHOLE / name).stat().st_size), 3):
        folder = flipped(shared_path, name, bit)
        try:
            result = goafem.solve(warm_wall.problem(), output=folder, resume=True, fields=False)
        except goafem.InputError as error:
            assert name in str(error)
        else:
            assert result.goals["flow"].goal == pytest.approx(goafem.load(WHOLE).goals["flow"].goal)
