"""Folders of the first release open whole. It wrote them and their samples, once."""

import shutil

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.cli.main import main
from tests.support.paths import DATA
from tests.support.stored_runs import COMM, assert_same_history, integral, strict

pytestmark = pytest.mark.long

each = pytest.mark.parametrize("name", ["fields", "cube", "two-ranks", "interrupted"])


def copied(name, folder):
    if COMM.rank == 0:
        shutil.copytree(DATA / f"format-1-{name}", folder / name)
    COMM.barrier()
    return folder / name


@each
def test_it_loads_and_gives_the_samples_that_it_gave(name, shared_path):
    folder = DATA / f"format-1-{name}"
    loaded = goafem.load(folder)
    moment = sum(integral(loaded.mode(index)) ** 2 for index in loaded.indices)
    assert moment == pytest.approx(loaded.goal, rel=1e-12)
    if name != "interrupted":
        stored = strict(folder / "result.json")
        assert stored["format"] == 1 and stored["reason"] == loaded.reason
        for level, entry in zip(loaded.history, stored["history"], strict=True):
            assert entry.items() <= vars(level).items()
        assert loaded.indices == tuple(tuple(mode["index"]) for mode in stored["modes"])

    point = ["0.3", "0.6", "0.4"][: 3 if name == "cube" else 2]
    words = ["--at", "0.5", "-0.25", "--at", "-1", "1", "--point", *point]
    assert main(["sample", str(folder), *words, "-o", str(shared_path / "now.csv")]) == 0
    files = shared_path / "now.csv", folder.with_suffix(".csv")
    now, then = (np.loadtxt(file, delimiter=",", skiprows=1) for file in files)
    assert now == pytest.approx(then, rel=1e-10)


@each
def test_it_resumes_to_the_answer_of_a_fresh_run(name, shared_path):
    folder = copied(name, shared_path)
    loaded = goafem.load(folder)
    stated, levels = loaded._problem, loaded.level + 4
    resumed = goafem.solve(stated, max_levels=levels, output=folder, resume=True, fields=False)
    fresh = goafem.solve(stated, max_levels=levels)
    assert resumed.history[: loaded.level + 1] == loaded.history
    assert resumed.level == fresh.level == levels - 1
    assert abs(resumed.goal - fresh.goal) < fresh.estimate
    if name != "two-ranks":  # The paper's estimator is fixed, so even the levels are the same.
        assert_same_history(resumed.history, fresh.history)
    assert strict(folder / "result.json")["format"] == 5
    assert goafem.load(folder).history == resumed.history
    assert not [*folder.glob("*.png"), *folder.glob("modes*"), *folder.glob("report.html")]


def test_validation_adds_to_its_checks_and_redraws_its_report(shared_path):
    folder = copied("fields", shared_path)
    before, page = strict(folder / "validation.json"), (folder / "report.html").read_text()
    goafem.validate(folder, monte_carlo=False)
    after = strict(folder / "validation.json")
    assert after["monte_carlo"] == before["monte_carlo"]
    assert after["reference"]["errors"] == pytest.approx(before["reference"]["errors"], rel=1e-6)
    assert (folder / "report.html").read_text() != page
