"""The commands that describe a problem file and that write one."""

import re

from mpi4py import MPI

from goafem_dolfinx.cli.check import check
from goafem_dolfinx.cli.main import main
from tests.support.mesh_writers import layered_gmsh, once

SPEAKS = MPI.COMM_WORLD.rank == 0


def test_check_describes_the_problem_once(shared_path, capsys):
    once((shared_path / "a.msh").write_bytes, layered_gmsh(3))
    text = """
        mesh.file = "a.msh"
        coefficient = { mean = { clay = 2, sand = 10 }, modes = [{ clay = 0.5, sand = 8 }] }
        boundary.dirichlet.inlet = 1
    """
    once((shared_path / "a.toml").write_text, text)
    assert check(shared_path / "a.toml") == 0
    printed = re.sub(" +", " ", capsys.readouterr().out)
    for line in (
        "12 tetrahedra, 12 vertices, volume 1\n",
        "Clay (tag 1) 6 cells, volume 0.5\n",
        "Inlet (tag 1) 4 facets, area 1: Dirichlet\n",
        "boundary 20 facets, area 6: Dirichlet, no flux\n",
        "lower bound: 1.5\n",
    ):
        assert printed.count(line) == SPEAKS


def test_check_shows_parameters_terms_and_goals(shared_path, capsys):
    text = """
        mesh = { domain = "square", size = [1000, 600], divisions = [5, 3] }
        parameters.T = { distribution = "lognormal", median = 1e-3, log10_std = 1, unit = "m²/s" }
        parameters.leak = { distribution = "uniform", range = [1e-9, 5e-8] }
        parameters.pumping = { distribution = "triangular", range = [0.01, 0.02], mode = 0.012 }
        coefficient = { value = "T", anisotropy = [1, 0.25], reaction = "leak" }
        source.points = [{ at = [410, 290], rate = "-pumping" }]
        boundary.robin.top = { h = "T/10", ambient = 3 }
        goals = { head = { point = [550, 350], tol = 0.01 }, seepage = { outflow = "top" } }
    """
    once((shared_path / "a.toml").write_bytes, text.encode())
    assert check(shared_path / "a.toml") == 0
    printed = re.sub(" +", " ", capsys.readouterr().out)
    for line in (
        "length 1000: Robin\n",
        "T lognormal, median 0.001, log10_std 1 [m²/s]; in coefficient.value, boundary.robin.top.h",
        "pumping triangular, 0.01 to 0.02, mode 0.012; in source.points[1].rate\n",
        "ln a: up to 2.303\n",
        "anisotropy: a ratio of up to 4\n",
        "reaction: 1e-09 to 5e-08\n",
        "at (410, 290): rate -0.02 to -0.01\n",
        "Goals\n head: tol 0.01\n The ",
        "\n seepage\n The mean of the outflow through ",
    ):
        assert printed.count(line) == SPEAKS


def test_init_writes_a_valid_file_and_never_overwrites(shared_path, capsys):
    path = shared_path / "new folder" / "site 1.2.toml"
    assert main(["init", str(path.with_suffix(""))]) == 0
    assert check(path) == 0
    once(path.write_text, "mine")
    assert main(["init", str(path)]) == 2
    assert capsys.readouterr().err.count("already exists") == SPEAKS
    assert path.read_text() == "mine"


def test_the_commented_lines_of_the_template_are_valid(shared_path):
    path = shared_path / "a.toml"
    main(["init", str(path)])
    keys = "anisotropy|reaction|distribution|expansion|covariance|log_std|length|terms|points|robin"
    keys += "|neumann|parts|max_dofs"
    text = path.read_text().replace('value = "where', 'median = "where')
    text = text.replace("# [correlation]\n# ", "[correlation]\n").replace('"mean" ', '"quantile" ')
    once(path.write_text, re.sub(rf"(?m)^# ({keys}|probability|unit) =", r"\1 =", text))
    assert check(path) == 0
