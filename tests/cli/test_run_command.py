"""``goafem run`` and what all commands share, called in this process."""

import pytest
from petsc4py import PETSc

import goafem_dolfinx as goafem
from goafem_dolfinx.cli import petsc_options
from goafem_dolfinx.cli.main import main
from tests.support.stored_runs import COMM, FILE, strict, written


@pytest.fixture
def here(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    written(shared_path / "plate [red].toml", FILE)
    return shared_path


def run(capsys, *words):
    """The status, and what all ranks together wrote to the two streams."""
    status = main(list(words))
    streams = COMM.allgather(tuple(capsys.readouterr()))
    return status, *("".join(texts) for texts in zip(*streams, strict=True))


def test_a_run_from_its_limit_to_its_tolerance(here, capsys):
    line = "run", "plate [red].toml", "--no-fields"
    status, out, _ = run(capsys, *line, "--max-dofs", "1e2")
    stored = strict(here / "plate [red]-result" / "result.json")
    assert status == 3 and out.count(stored["reason"]) == 1 and "max_dofs = 100" in out
    assert "plate [red]-result" in out and "\x1b" not in out

    status, out, err = run(capsys, *line)
    assert (status, out, err.count("--overwrite")) == (2, "", 1)

    status, out, _ = run(capsys, *line, "--resume", "--rtol", "0.01")
    history = strict(here / "plate [red]-result" / "result.json")["history"]
    rows = [row.replace(",", "").split() for row in out.splitlines()[1 : len(history) + 1]]
    assert status == 0 and len(history) > len(stored["history"])
    assert [(int(r[0]), int(r[1])) for r in rows] == [(e["level"], e["dofs"]) for e in history]
    assert [float(r[4]) for r in rows] == pytest.approx([e["goal"] for e in history], rel=1e-9)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["missing.toml"], "missing.toml: there is no such problem file"),
        (["setup1", "--tol", "0"], "--tol: give a positive number"),
        (["setup1", "--max-levels", "2.5"], "--max-levels: give a whole number"),
        (["setup1", "--estimator", "papr"], "Did you mean 'paper'"),
        (["setup1", "-max_dofs", "9"], "unrecognized arguments: -max_dofs"),
        (["setup1", "--tol", "small"], "--tol: give a number"),
        (["setup1", "-o", "plate [red].toml"], "it is a file"),
        (["setup1", "--resume", "--overwrite"], "choose one"),
    ],
)
def test_bad_input_gets_one_message(here, capsys, words, message):
    status, out, err = run(capsys, "run", *words)
    assert (status, out, err.count(message)) == (2, "", 1) and "Traceback" not in err
    assert [path.name for path in here.iterdir()] == ["plate [red].toml"]


def test_version_and_help(capsys):
    assert run(capsys, "--version") == (0, f"goafem {goafem.__version__}\n", "")
    for name in ("run", "check", "init", "validate", "sample"):
        status, out, _ = run(capsys, name, "--help")
        assert (status, out.count(f"usage: goafem {name}")) == (0, 1)
    assert run(capsys)[0] == 2


def test_petsc_options_are_told_from_ours():
    line = "run a -goafem_ksp_view -o b -goafem_x_y -1 -omy_dir -options_left --tol 1 -log_view :f"
    own, options = petsc_options.split(line.split())
    assert " ".join(own) == "run a -o b -omy_dir --tol 1"
    assert " ".join(options) == "-goafem_ksp_view -goafem_x_y -1 -options_left -log_view :f"
    assert petsc_options.split(["sample", "a", "-n10_000"])[1] == []


def test_petsc_options_reach_the_solver(here, capsys):
    line = "run", "plate [red].toml", "--no-fields", "--max-levels", "6", "--overwrite"
    try:
        status, _, err = run(capsys, *line, "-goafem_ksp_view", ":view.txt", "-ksp_type", "gmres")
        assert status == 3 and "did not use -ksp_type." in err
        assert "(goafem_)" in (here / "view.txt").read_text()
        status, _, err = run(capsys, *line, "-goafem_ksp_max_it", "1")
        assert status == 1 and "Traceback" not in err
    finally:
        for name in ("goafem_ksp_view", "goafem_ksp_max_it", "ksp_type"):
            PETSc.Options().delValue(name)
