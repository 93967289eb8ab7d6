"""The output folder: its files, loading them, and resuming from them."""

import csv
import dataclasses
import errno
import json
import os
import resource
import shutil
import zipfile

import meshio
import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.output.manifest import MANIFEST
from tests.support.paths import DATA
from tests.support.pictures import unrendered  # noqa: F401
from tests.support.stored_runs import (
    COMM,
    FILE,
    assert_same_history,
    integral,
    problem,
    strict,
    written,
)

FORMAT_1 = DATA / "format-1"


def solved(stated, folder, levels, **options):
    return goafem.solve(stated, max_levels=levels, output=folder, **{"fields": False} | options)


def contents(folder):
    COMM.barrier()
    found = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    COMM.barrier()
    return found


def test_tables(shared_path):
    result = solved(problem(), shared_path, 5)
    stored = strict(shared_path / "result.json")
    assert (stored["format"], stored["converged"]) == (5, False)
    assert (stored["goal"], stored["estimate"]) == (result.goal, result.estimate)
    assert stored["history"] == [vars(level) for level in result.history]
    assert [tuple(mode["index"]) for mode in stored["modes"]] == list(result.indices)
    assert sum(mode["dofs"] for mode in stored["modes"]) == result.dofs
    assert {mode["file"] for mode in stored["modes"]} == {None}
    with (shared_path / "history.csv").open() as file:
        rows = [{key: float(text) for key, text in row.items()} for row in csv.DictReader(file)]
    assert rows == stored["history"]


def test_numbers_that_are_not_finite(shared_path):
    result = goafem.solve(problem(), max_levels=1)
    odd = dataclasses.replace(result.history[0], goal=np.nan, estimate=np.inf)
    record = dataclasses.replace(result._record, history=(odd,))
    goafem.Result(result._solution, record, result._deferred).write(shared_path, fields=False)
    stored, loaded = strict(shared_path / "result.json"), goafem.load(shared_path)
    assert stored["goal"] is stored["estimate"] is stored["history"][0]["estimate"] is None
    assert np.isnan(loaded.goal) and loaded.estimate == np.inf


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_load_restores_a_result(shared_path, dim):
    result = goafem.solve(problem(dim, 6 - dim), max_levels=6)
    result.write(shared_path / "a", fields=False)
    goafem.load(shared_path / "a").write(shared_path / "b", fields=False)
    loaded = goafem.load(shared_path / "b")
    for name in ("goal", "estimate", "converged", "reason", "history", "indices", "dofs"):
        assert getattr(loaded, name) == getattr(result, name)
    for index in result.indices:
        for part in (goafem.Result.mode, goafem.Result.dual):
            got, expected = (integral(part(each, index), 2) for each in (loaded, result))
            assert got == pytest.approx(expected, rel=1e-12)
    assert loaded.quantity([0.5, -1]) == result.quantity([0.5, -1])
    assert loaded._problem is None
    assert solved(problem(dim, 6 - dim), shared_path / "b", 7, resume=True).level == 6


def test_a_stored_problem_file_needs_no_mesh_file(shared_path):
    if COMM.rank == 0:
        x = np.array([[i / 2, j / 2, 0] for j in range(3) for i in range(3)])
        cells = [c for k in (0, 1, 3, 4) for c in ([k, k + 1, k + 4], [k, k + 4, k + 3])]
        tags = [np.array([1, 1, 2, 2, 1, 1, 2, 2]), np.array([5, 5])]
        meshio.Mesh(
            x,
            [("triangle", np.array(cells)), ("line", np.array([[2, 5], [5, 8]]))],
            cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
            field_data={"sand": [1, 2], "clay": [2, 2], "right": [5, 1]},
        ).write(shared_path / "plate.msh", file_format="gmsh22", binary=False)
    text = FILE.replace('domain = "square"\ndivisions = 4', 'file = "plate.msh"')
    text = text.replace("[coefficient]", "[coefficient]\nmean = {sand = 3, clay = 1}")
    stated = goafem.read_problem(written(shared_path / "plate.toml", text))
    for level in goafem.iterate(stated, output=shared_path / "out"):
        if level.level == 4:
            break
    written(shared_path / "plate.msh", "gone")
    loaded = goafem.load(shared_path / "out")
    assert loaded.level == 4 and not loaded.converged
    assert loaded.quantity([0.2, 0.4]) == pytest.approx(level.quantity([0.2, 0.4]), rel=1e-10)
    resumed = solved(loaded._problem, shared_path / "out", 7, resume=True)
    assert_same_history(resumed.history, goafem.solve(stated, max_levels=7).history)


@pytest.mark.parametrize(
    ("dim", "estimator"),
    [(2, "paper"), (2, "calibrated"), pytest.param(3, "calibrated", marks=pytest.mark.acceptance)],
)
def test_resuming_after_every_level_changes_nothing(shared_path, dim, estimator):
    goal = goafem.Variance(goafem.Integral(lambda u, x: u**2))
    stated, before = problem(dim, 6 - dim, goal=goal), ()
    for levels in range(1, 7):
        result = solved(stated, shared_path, levels, estimator=estimator, resume=True)
        assert result.history[:-1] == before
        before = result.history
    assert_same_history(before, goafem.solve(stated, max_levels=6, estimator=estimator).history)
    assert sorted(level.seconds for level in before) == [level.seconds for level in before]


def test_resuming_toward_another_tolerance(shared_path):
    stated = problem()
    loose = solved(stated, shared_path, None, rtol=0.1)
    assert solved(stated, shared_path, None, rtol=0.1, resume=True).history == loose.history
    tight = solved(stated, shared_path, None, rtol=0.02, resume=True)
    assert tight.converged and tight.level > loose.level
    assert_same_history(tight.history, goafem.solve(stated, rtol=0.02).history)
    assert strict(shared_path / "result.json")["goal"] == tight.goal


_MODES = [lambda x: 0.4 * np.cos(np.pi * x[0]), lambda x: 0.2 * x[1]]
_INTEGRAL = goafem.Integral(lambda u, x: u)


def test_resume_says_what_changed(shared_path):
    solved(problem(), shared_path, 2)
    before = contents(shared_path)
    changes = [
        ("the mesh", {"cells": 5}),
        ("coefficient.mean", {"coefficient": goafem.AffineField(1.000001, _MODES)}),
        ("coefficient.modes", {"coefficient": goafem.AffineField(1.0, _MODES[::-1])}),
        ("distribution", {"coefficient": goafem.AffineField(1.0, _MODES, goafem.Beta(2, 2))}),
        ("source.value", {"source": lambda x: 1 + (np.hypot(x[0] - 0.3, x[1] - 0.6) < 0.02)}),
        ("source.flux", {"flux": [1.0, 0.0]}),
        ("source.modes", {"source_modes": [0.1]}),
        ("boundary.dirichlet", {"dirichlet": {"left": 0.0}}),
        ("boundary.dirichlet", {"dirichlet": 1e-20}),
        ("goal", {"goal": None}),
        ("goal", {"goal": goafem.SecondMoment(_INTEGRAL)}),
        ("goal", {"goal": 2 * goafem.Mean(_INTEGRAL)}),
        ("goal", {"goal": goafem.Integral(lambda u, x: u * x[0])}),
        ("goal", {"goal": goafem.Integral(lambda u, x: u, region=lambda x: x[0] < 0.99)}),
        ("goal", {"goal": goafem.Transform(_INTEGRAL, abs)}),
        ("goal", {"goal": goafem.PointValue((0.5, 0.5), 0.1)}),
        ("goal", {"goal": goafem.Outflow("left")}),
    ]
    for named, change in changes:
        with pytest.raises(goafem.InputError, match=f"{named} has changed") as caught:
            solved(problem(**change), shared_path, 3, resume=True)
        assert str(caught.value).count("has changed") == 1
    settings = {"theta": 0.3, "estimator": "calibrated", "marking": "local", "new_parameters": 2}
    for key, value in settings.items():
        with pytest.raises(goafem.InputError, match=f"{key} has changed from .* to {value}"):
            solved(problem(), shared_path, 3, resume=True, **{key: value})
    assert contents(shared_path) == before
    reworded = problem(source=lambda x: np.sin(x[0]) ** 2 + np.cos(x[0]) ** 2, goal=_INTEGRAL)
    assert solved(reworded, shared_path, 3, resume=True).level == 2


@pytest.mark.usefixtures("unrendered")
def test_overwrite_is_explicit_and_removes_only_our_files(shared_path):
    result = solved(problem(), shared_path, 4, fields=True)
    modes = strict(shared_path / "result.json")["modes"]
    assert all((shared_path / mode["file"]).is_file() for mode in modes)
    folders = {path.parent for path in contents(shared_path)}
    theirs = {written(f / name, "mine") for f in folders for name in ("a.xdmf", "a.png", "a.h5")}
    before = contents(shared_path)
    with pytest.raises(goafem.InputError, match="already holds a result"):
        solved(problem(), shared_path, 2)
    with pytest.raises(goafem.InputError, match="already holds a result"):
        result.write(shared_path)
    with pytest.raises(goafem.InputError, match="coefficient"):
        solved(problem(coefficient=-1.0), shared_path, 2, overwrite=True)
    assert contents(shared_path) == before
    solved(problem(), shared_path, 2, overwrite=True)
    left = sorted(path.name for path in contents(shared_path).keys() - theirs)
    assert left == ["checkpoint.npz", MANIFEST, "history.csv", "quantity.npz", "result.json"]
    assert theirs <= contents(shared_path).keys()


def test_a_folder_serves_one_run_at_a_time(shared_path):
    running = goafem.iterate(problem(), output=shared_path)
    next(running)
    with pytest.raises(goafem.InputError, match="another run"):
        solved(problem(), shared_path, 2, resume=True)
    running.close()
    assert solved(problem(), shared_path, 2, resume=True).level == 1


def test_an_unwritable_folder_is_reported_before_the_problem_is_touched(shared_path):
    file = written(shared_path / "file", "")
    for folder in (file, file / "below"):
        with pytest.raises(goafem.InputError, match="cannot write to the folder"):
            solved(problem(source="no value"), folder, 1)
    with pytest.raises(goafem.InputError, match="source"):
        solved(problem(source="no value"), shared_path / "new", 1)
    assert COMM.rank > 0 or not (shared_path / "new").exists()


@pytest.mark.parametrize("fails_in", ["write", "fsync"])
def test_a_full_disk_leaves_the_last_checkpoint_whole(shared_path, monkeypatch, fails_in):
    stated = problem()
    goafem.solve(stated, max_levels=6)  # So that nothing is left to be compiled and cached.
    first = solved(stated, shared_path, 3)
    before, limits = contents(shared_path), resource.getrlimit(resource.RLIMIT_FSIZE)

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if fails_in == "fsync":
        monkeypatch.setattr(os, "fsync", full)
    else:
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"checkpoint\.npz"):
            solved(stated, shared_path, 6, resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(shared_path) == before
    assert goafem.load(shared_path).history == first.history


def test_files_that_cannot_be_loaded(shared_path):
    with pytest.raises(goafem.InputError, match="no such folder"):
        goafem.load(shared_path / "missing")
    with pytest.raises(goafem.InputError, match="no checkpoint"):
        goafem.load(shared_path)
    path, whole = shared_path / "checkpoint.npz", (FORMAT_1 / "checkpoint.npz").read_bytes()
    at = whole.index(b"part0/values.npy") + 400
    for damaged in (b"", whole[:-50], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
        COMM.barrier()
        if COMM.rank == 0:
            path.write_bytes(damaged)
        with pytest.raises(goafem.InputError, match="damaged"):
            goafem.load(shared_path)
    if COMM.rank == 0:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("header.json", json.dumps({"format": 1000}))
    with pytest.raises(goafem.InputError, match="Upgrade"):
        goafem.load(shared_path)


def test_format_1_loads_and_resumes(shared_path):
    """These files were written on two ranks by the first release. Never write them again."""
    stored, loaded = strict(FORMAT_1 / "result.json"), goafem.load(FORMAT_1)
    assert [vars(level) for level in loaded.history] == stored["history"]
    assert loaded.indices == tuple(tuple(mode["index"]) for mode in stored["modes"])
    moment = sum(integral(loaded.mode(index)) ** 2 for index in loaded.indices)
    assert moment == pytest.approx(stored["goal"], rel=1e-12)
    y = [0.5, -0.25]
    assert loaded.quantity(y) == pytest.approx(integral(loaded.sample(y)), rel=1e-12)

    if COMM.rank == 0:
        shutil.copytree(FORMAT_1, shared_path / "copy")
    resumed = solved(loaded._problem, shared_path / "copy", None, tol=1e-3, resume=True)
    assert resumed.converged and resumed.level > loaded.level
    assert resumed.history[: loaded.level + 1] == loaded.history
    assert abs(resumed.goal - loaded.goal) < loaded.estimate
