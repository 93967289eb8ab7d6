"""Correlated inputs, products, quantiles, extremes and units, from the file to each reader."""

import pickle
import shutil
from unittest import mock

import numpy as np
import pytest
from scipy import special, stats

import goafem_dolfinx as goafem
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos import marginals, scipy_laws
from goafem_dolfinx.cli.main import main
from tests.support.paths import DATA
from tests.support.stored_runs import COMM, assert_same_history, strict, written

pytestmark = pytest.mark.long

FILE = """
[mesh]
domain = "square"
divisions = 2
[parameters]
k = { distribution = "weibull_min", c = 4, scale = 2, unit = "m/d" }
depth = { distribution = "lognormal", mean = 1, std = 0.2, range = [0.5, 2] }
H = { distribution = "empirical", values = [9, 13, 8, 9.5] }
half = 0.5
[correlation]
k.depth = 0.6
[coefficient]
value = "k * exp(-x/depth)"
anisotropy = [1, "k"]
[boundary]
dirichlet = { left = "H", right = 0 }
[goals.flow]
outflow = "right"
statistic = "quantile"
probability = 0.9
unit = "<m3>/d"
[goals.head]
maximum = "u"
region = "x > half"
transform = "q / H"
[adaptivity]
degree = 2
rtol = 0.01
"""


def flow(k, depth, head):
    return head * k / (depth * np.expm1(1 / depth))


def test_it_is_checked_run_stored_sampled_and_resumed(shared_path, capsys):
    path, folder = written(shared_path / "known.toml", FILE), shared_path / "out"
    assert main(["check", str(path)]) == 0
    assert main(["run", str(path), "-o", str(folder), "--max-levels", "1", "--no-fields"]) in (0, 3)
    assert main(["run", str(path), "-o", str(folder), "--resume"]) == 0
    assert main(["sample", str(folder), "-n", "4000", "-o", str(shared_path / "q.csv")]) == 0
    printed, loaded = capsys.readouterr().out, goafem.load(folder)
    assert_same_history(loaded.history[1:], goafem.solve(goafem.read_problem(path)).history[1:])
    for words in ("fixed at 0.5", "0.6 between k and depth", "c 4, scale 2 [m/d]", " <m3>/d\n"):
        assert words in printed or COMM.rank

    stored, report = strict(folder / "result.json"), (folder / "report.html").read_text()
    assert (stored["format"], stored["goals"]["flow"]["unit"]) == (5, loaded.unit)
    assert "&lt;m3&gt;/d" in report and "The parameters are correlated" in report
    assert (
        loaded.sobol().is_correlated and "flow: The outflow through right [&lt;m3&gt;/d]" in report
    )
    heading, *rows = (shared_path / "q.csv").read_text().splitlines()
    assert heading == "k [m/d],depth,H,q(flow) [<m3>/d],q(head)"
    k, depth, head, q, ratio = np.loadtxt(rows, delimiter=",").T
    assert q == pytest.approx(flow(k, depth, head), rel=3e-3)
    assert ratio == pytest.approx(1 / (1 + np.exp(-0.5 / depth)), rel=3e-3)
    scores = special.ndtri((np.argsort(np.argsort([k, depth])) + 0.5) / len(k))
    assert np.corrcoef(scores)[0, 1] == pytest.approx(0.6, abs=0.03)
    surrogate = pickle.loads(pickle.dumps(loaded.surrogate()))
    assert surrogate([2, 0.8, 10]) == pytest.approx(flow(2, 0.8, 10), rel=3e-3)

    for old, new, part in (("0.6", "0.5", "correlation"), ("0.9", "0.91", "goals.flow")):
        other = goafem.read_problem(written(shared_path / "other.toml", FILE.replace(old, new)))
        with pytest.raises(goafem.InputError, match=part):
            goafem.solve(other, output=folder, resume=True)


MIXED = """
[mesh]
domain = "square"
divisions = 2
[parameters]
k = { distribution = "gamma", a = 9, scale = 0.1 }
s = { distribution = "uniform", range = [0.5, 1.5] }
[coefficient]
value = "k * exp(-x/s)"
anisotropy = [1, "k^2"]
[source]
value = "sin(s*y) + k*s"
[goal]
point = [0.5, 0.5]
[adaptivity]
rtol = 1e-4
max_levels = 1
"""


def test_a_run_resumes_under_other_interpolations_and_tables(shared_path, caplog):
    """They are the solver's, not the problem's, and another release may compute others."""

    def run(text, **options):
        problem = goafem.read_problem(written(shared_path / "mixed.toml", text))
        return goafem.solve(problem, output=shared_path / "out", fields=False, **options)

    with (
        mock.patch.dict(vars(CALIBRATION.fields), interpolation_terms=((3, 1.0),)),
        mock.patch.object(marginals, "TABLE_ERROR", 3e-10),
        mock.patch.dict(scipy_laws._TABLES, clear=True),
    ):
        first = run(MIXED)
    for old, new, key in (
        ("-x/s", "-1.001*x/s", "coefficient"),
        ("s*y", "s*x", "source.value"),
        ("a = 9", "a = 9.001", "parameters.k"),
    ):
        with pytest.raises(goafem.InputError, match=key):
            run(MIXED.replace(old, new), resume=True)
    assert run(MIXED, resume=True, max_levels=2).level > first.level
    assert "cannot be shown" not in caplog.text


def true_quantile():
    """That of the flow, by Sobol points that SciPy takes through the copula."""
    cov, unit = [[1, 0.6], [0.6, 1]], stats.norm.cdf
    scores = stats.qmc.MultivariateNormalQMC([0, 0], cov, rng=0).random(2**16).T
    wide = stats.lognorm(np.sqrt(np.log(1.04)), scale=1 / np.sqrt(1.04))
    depth = wide.ppf(np.interp(unit(scores[1]), [0, 1], wide.cdf([0.5, 2])))
    k = stats.weibull_min(4, scale=2).ppf(unit(scores[0]))
    return np.quantile(flow(k, depth, np.array([[9], [13], [8], [9.5]])), 0.9)


def test_a_folder_of_the_first_release_loads_samples_and_resumes(shared_path):
    """That release wrote it from FILE, with --max-levels 1. Never write it again."""
    folder = shared_path / "run"
    if COMM.rank == 0:
        shutil.copytree(DATA / "format-4-file", folder)
    COMM.barrier()
    stored, true = goafem.load(folder), true_quantile()
    assert (stored.unit, stored.method, stored.converged) == ("<m3>/d", "sampling", False)
    assert abs(stored.goal - true) <= stored.estimate
    assert stored.goals["head"].quantity([2, 1, 9]) == pytest.approx(special.expit(0.5), rel=1e-2)

    assert main(["sample", str(folder), "-n", "2000", "-o", str(shared_path / "q.csv")]) == 0
    k, depth, head, q, _ = np.loadtxt(shared_path / "q.csv", delimiter=",", skiprows=1).T
    assert q == pytest.approx(flow(k, depth, head), rel=1e-2)
    assert stats.spearmanr(k, depth)[0] == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=0.04)

    problem = goafem.read_problem(written(shared_path / "known.toml", FILE))
    resumed = goafem.solve(problem, output=folder, resume=True, fields=False)
    assert resumed.converged and resumed.level > stored.level
    assert abs(resumed.history[0].goal - stored.goal) <= stored.estimate
    assert abs(resumed.goal - true) <= resumed.estimate + 3e-4 * true


@pytest.mark.acceptance
def test_validate_measures_an_error_within_the_bar(shared_path):
    result = goafem.solve(goafem.read_problem(written(shared_path / "known.toml", FILE)))
    for name, check in goafem.validate(result, samples=40).goals.items():
        goal, reference = result.goals[name], check.reference
        assert reference.errors[goal.level] <= goal.estimate
        assert reference.uncertainty < goal.estimate
        assert check.monte_carlo.errors[goal.level] <= goal.estimate
