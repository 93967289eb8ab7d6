"""A sampled run that is killed resumes to the answer of one that was not."""

import signal
import subprocess

import pytest

import goafem_dolfinx as goafem
from tests.support import warm_wall
from tests.support.stored_runs import command, environment, starts_processes

pytestmark = [starts_processes, pytest.mark.acceptance]


def test_sigkill(tmp_path):
    path, folder = tmp_path / "wall.toml", tmp_path / "run"
    path.write_text(warm_wall.FILE.replace("2e-4", "1e-5") + '[adaptivity]\nmethod = "sampling"\n')
    line = command("run", path, "-o", folder, "--no-fields")
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True, env=environment()) as process:
        assert any(row.split()[:1] == ["0"] for row in process.stdout)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not goafem.load(folder).converged

    problem = goafem.read_problem(path)
    whole = goafem.solve(problem)
    resumed = goafem.solve(problem, output=folder, resume=True, fields=False)
    assert resumed.converged and resumed.method == "sampling"
    assert [level.dofs for level in resumed.history] == [level.dofs for level in whole.history]
    for name, goal in whole.goals.items():
        assert resumed.goals[name].goal == pytest.approx(goal.goal, rel=1e-9)
        assert resumed.goals[name].estimate == pytest.approx(goal.estimate, rel=1e-4)
