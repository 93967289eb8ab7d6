"""Folders of the second release open whole. It wrote them and their samples, once."""

import shutil

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.cli.main import main
from tests.support.paths import DATA
from tests.support.pictures import unrendered  # noqa: F401
from tests.support.stored_runs import COMM, integral, strict
from tests.support.two_layers import assert_holds, flow, mean, value

pytestmark = pytest.mark.long


@pytest.mark.parametrize("name", ["lognormal", "uniform"])
@pytest.mark.usefixtures("unrendered")
def test_it_loads_and_gives_the_samples_that_it_gave(name, shared_path):
    folder = DATA / f"format-2-{name}"
    loaded, stored = goafem.load(folder), strict(folder / "result.json")
    assert stored["format"] == 2 and stored["reason"] == loaded.reason
    assert (loaded.goal, loaded.estimate) == (stored["goal"], stored["estimate"])
    assert (loaded.method, loaded.parts) == ("galerkin", {})
    assert integral(loaded.variance()) > 0

    words = ["--at", "1.2", "2.5", "--at", "1.9", "2.1", "--point", "0.3", "0.6"]
    assert main(["sample", str(folder), *words, "-o", str(shared_path / "now.csv")]) == 0
    files = shared_path / "now.csv", folder.with_suffix(".csv")
    now, then = (np.loadtxt(file, delimiter=",", skiprows=1) for file in files)
    assert now == pytest.approx(then, rel=1e-10)

    loaded.write(shared_path / "again")
    assert goafem.load(shared_path / "again").history == loaded.history


@pytest.mark.parametrize("name", ["lognormal", "interrupted", "uniform"])
def test_it_resumes_to_the_true_values(name, shared_path):
    folder = shared_path / name
    if COMM.rank == 0:
        shutil.copytree(DATA / f"format-2-{name}", folder)
    COMM.barrier()
    loaded = goafem.load(folder)
    resumed = goafem.solve(loaded._problem, output=folder, resume=True, fields=False)
    if name == "uniform":
        k = (np.arange(2000) + 0.5) / 2000
        k1, k2 = np.meshgrid(1 + k, 2 + 3 * k)
        truths = flow(k1, k2).mean(), (value(k1, k2) > 0.62).mean()
    else:
        truths = mean(flow, (0.5, 0.3)), mean(lambda *k: value(*k) > 0.7, (0.5, 0.3))
    assert_holds(resumed.goals["flow"], truths[0], 1e-3)
    assert_holds(resumed.goals["high"], truths[1], 0.02)
    assert resumed.history[: loaded.level] == loaded.history[:-1]
    assert strict(folder / "result.json")["format"] == 5
    assert goafem.load(folder).history == resumed.history
