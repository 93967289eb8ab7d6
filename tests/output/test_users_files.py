"""A run replaces and removes what a run wrote, and nothing else."""

import hashlib
import os
import shutil
from functools import cache

import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.cli.main import main
from goafem_dolfinx.output import pictures
from goafem_dolfinx.output.manifest import MANIFEST
from tests.support.paths import DATA
from tests.support.stored_runs import COMM, problem, strict

pytestmark = pytest.mark.long

NEAR_MISSES = """
histogram_2024.png sobol_17.png sobol_2.png histogram_1.png Report.htm result.json.bak
checkpoint.npz.partial result.json.partial report.html.partial meshes.png.partial
validation.json.partial statistics.h5.partial modes/0099_y7.xdmf modes/2024_mean.h5
modes/0000_mean.h5.partial modes/old/0000_mean.h5
""".split()  # noqa: SIM905
NEEDED = "result.json checkpoint.npz history.csv quantity.npz report.html statistics.h5 modes"


@pytest.fixture(autouse=True)
def quick_pictures(monkeypatch):
    names = "convergence", "meshes", "model", "statistics", "histogram"
    monkeypatch.setattr(pictures, "draw", lambda r, *_: {n: f"{n}{r}".encode() for n in names})


@cache
def stated():
    return problem()


def solved(folder, levels=2, **options):
    return goafem.solve(stated(), max_levels=levels, output=folder, **options)


def validated(folder):
    goafem.validate(folder, monte_carlo=False, problem=stated())


def once(action, *arguments):
    COMM.barrier()
    if COMM.rank == 0:
        action(*arguments)
    COMM.barrier()


def plant(folder, names):
    for name in names:
        once(lambda path: path.parent.mkdir(exist_ok=True), folder / name)
        once((folder / name).write_text, f"my {name}")


def survive(folder, names):
    COMM.barrier()
    return all((folder / name).read_text() == f"my {name}" for name in names)


def present(folder):
    COMM.barrier()
    names = {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}
    COMM.barrier()
    return names


def test_near_misses_survive_everything(shared_path):
    theirs = [*NEAR_MISSES, "histogram.png", "modes/0000_mean.h5"]
    plant(shared_path, theirs)
    solved(shared_path)
    solved(shared_path, 4, resume=True)
    validated(shared_path)
    assert survive(shared_path, theirs)
    assert strict(shared_path / "result.json")["modes"][0]["file"] == "modes/0000_mean-2.xdmf"
    lines = (shared_path / MANIFEST).read_text().splitlines()
    listed = [line.split() for line in lines if not line.startswith("#")]
    assert sorted(name for _, name in listed) == sorted(present(shared_path) - {MANIFEST, *theirs})
    assert all(hashlib.sha256((shared_path / n).read_bytes()).hexdigest() == d for d, n in listed)
    solved(shared_path, overwrite=True)
    solved(shared_path, overwrite=True, fields=False)
    ours = {MANIFEST, "checkpoint.npz", "history.csv", "quantity.npz", "result.json"}
    assert survive(shared_path, theirs) and present(shared_path) == {*ours, *theirs}


@pytest.mark.parametrize("name", NEEDED.split())
def test_a_needed_name_is_refused_and_with_overwrite_renamed(shared_path, name):
    plant(shared_path, [name])
    for options in ({}, {"resume": True}):
        with pytest.raises(goafem.InputError, match=name):
            solved(shared_path, **options)
    assert survive(shared_path, [name]) and present(shared_path) == {name}
    assert solved(shared_path, overwrite=True).goal == goafem.load(shared_path).goal
    assert [path.read_text() for path in shared_path.glob("*.kept-1*")] == [f"my {name}"]


def test_a_file_that_was_edited_is_the_users(shared_path):
    solved(shared_path)
    plant(shared_path, theirs := ["meshes.png", "report.html", "validation.json"])
    with pytest.raises(goafem.InputError, match=r"report\.html"):
        solved(shared_path, 3, resume=True)
    with pytest.raises(goafem.InputError, match=r"validation\.json"):
        validated(shared_path)
    assert survive(shared_path, theirs)
    solved(shared_path, 3, resume=True, fields=False)
    once((shared_path / theirs.pop()).unlink)
    validated(shared_path)
    solved(shared_path, overwrite=True, fields=False)
    assert survive(shared_path, theirs)


def test_links_stay_and_are_not_written_through(shared_path):
    out, target = shared_path / "out", shared_path / "elsewhere"
    plant(shared_path, theirs := ["elsewhere/notes", "out/notes"])
    links = {"modes": target, "meshes.png": target / "notes", "histogram.png": target / "gone"}
    for name, path in (links | {"history.csv": target / "gone"}).items():
        once((out / name).symlink_to, path)
    with pytest.raises(goafem.InputError, match=r"history\.csv"):
        solved(out)
    solved(out, overwrite=True)
    assert "0000_mean.h5" in present(target)
    solved(out, overwrite=True, fields=False)
    assert present(target) == {"notes"} and survive(shared_path, theirs)
    assert all((out / name).is_symlink() for name in [*links, "history.kept-1.csv"])


@pytest.mark.parametrize("theirs", [False, True])
def test_only_our_own_folder_of_modes_goes(shared_path, theirs):
    if theirs:
        once((shared_path / "modes").mkdir)
    solved(shared_path)
    solved(shared_path, overwrite=True, fields=False)
    assert (shared_path / "modes").exists() == theirs


def test_a_checkpoint_restored_from_a_copy_resumes(shared_path):
    solved(shared_path / "a", fields=False)
    solved(shared_path / "b", 3, fields=False)
    once(shutil.copy, shared_path / "a/checkpoint.npz", shared_path / "b")
    assert solved(shared_path / "b", 4, resume=True).level == 3


def test_format_1_owns_only_what_its_result_accounts_for(shared_path):
    out, theirs = shared_path / "out", [*NEAR_MISSES, "sobol.png"]
    once(shutil.copytree, DATA / "format-1-fields", out)
    plant(out, theirs)
    goafem.validate(out, monte_carlo=False)
    solved(out, overwrite=True, fields=False)
    ours = {MANIFEST, "checkpoint.npz", "history.csv", "quantity.npz", "result.json"}
    assert survive(out, theirs) and present(out) == {*ours, *theirs}


@pytest.mark.acceptance
def test_a_failure_at_any_rename_leaves_a_folder_that_resumes(shared_path, monkeypatch):
    result, replace = goafem.solve(stated(), max_levels=1), os.replace
    result.write(shared_path / "whole")
    remaining = 0

    def failing(*paths):
        nonlocal remaining
        if (remaining := remaining - 1) == 0:
            raise OSError("cut off")
        replace(*paths)

    monkeypatch.setattr(os, "replace", failing)
    for count in range(1, 100):
        remaining = count
        try:
            result.write(shared_path / "whole", overwrite=True)
            break
        except OSError:
            solved(shared_path / "whole", 1, resume=True)
    remaining = 0
    assert 10 < count < 99
    result.write(shared_path / "fresh")
    assert present(shared_path / "whole") == present(shared_path / "fresh")


def test_other_commands_replace_nothing(shared_path):
    solved(shared_path / "run", fields=False)
    plant(shared_path, ["mine.toml"])
    once((shared_path / "link.toml").symlink_to, shared_path / "gone")
    for path in map(str, (shared_path / "mine.toml", shared_path / "link.toml")):
        assert main(["init", path]) == main(["sample", str(shared_path / "run"), "-o", path]) == 2
    assert survive(shared_path, ["mine.toml"]) and not (shared_path / "gone").exists()
