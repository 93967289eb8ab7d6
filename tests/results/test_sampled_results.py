"""What is read off a sampled result is right, and survives storage and interruption."""

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx import Mean, StandardDeviation
from goafem_dolfinx.cli.main import main
from tests.support import two_layers as layers
from tests.support.stored_runs import COMM, integral, strict, written
from tests.support.two_layers import FLOW, HEAD, flow, problem, value

SPREADS = 1.2, 1.0
FILE = """
[mesh]
domain = "square"
divisions = 2
[parameters]
k1 = { distribution = "lognormal", median = 1, log_std = 1.2 }
k2 = { distribution = "lognormal", median = 2, log_std = 1 }
[coefficient]
value = "where(x < 0.5, k1, k2)"
[source]
value = 1
[boundary]
dirichlet = { left = 1, right = 0 }
[goals.flow]
outflow = "right"
rtol = 0.1
[goals.high]
point = [0.3, 0.4]
transform = "q > 0.9"
rtol = 0.05
"""


def at_dofs(function):
    return function.function_space.tabulate_dof_coordinates()[:, 0], function.x.array


@pytest.mark.parametrize("law", ["lognormal", "uniform"])
def test_a_mean_goal_does_not_hide_a_load(law):
    """In the middle, u is pump / (8 T). The mean of that needs no term in the pump."""
    given = {"median": 500, "log_std": 1.17} if law == "lognormal" else {"range": (100, 900)}
    parameters = {
        "T": goafem.Parameter(law, **given),
        "pump": goafem.Parameter("uniform", range=(1500, 2500)),
    }
    changes = {"coefficient": "T", "source": "pump", "dirichlet": {"left": 0, "right": 0}}
    stated = problem(Mean(goafem.PointValue((0.5, 0.5))), parameters=parameters, **changes)
    result = goafem.solve(stated, degree=2, rtol=0.01)
    assert result.quantity({"T": 100, "pump": 2500}) == pytest.approx(25 / 8, rel=1e-6)

    moments = [np.exp((n * 1.17) ** 2 / 2) / 500**n for n in (1, 2)]
    first, second = moments if law == "lognormal" else (np.log(9) / 800, 1 / 90_000)
    spread = 1000**2 / 12
    variance = (2000**2 + spread) * second - (2000 * first) ** 2
    indices = result.sobol()
    assert indices.total[1] == pytest.approx(spread * second / variance, rel=0.03)
    assert indices.first_order[1] == pytest.approx(spread * first**2 / variance, abs=2e-3)
    x, values = at_dofs(result.variance())
    assert values == pytest.approx(variance * (x * (1 - x) / 2) ** 2, rel=2e-3, abs=1e-9)
    x, values = at_dofs(result.mean())
    assert values == pytest.approx(2000 * first * x * (1 - x) / 2, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_fields_quantiles_and_modes(dim):
    result = goafem.solve(problem(StandardDeviation(FLOW), dim, SPREADS), degree=2, rtol=0.02)
    x, values = at_dofs(result.sample({"k1": 0.05, "k2": 30}))
    assert values == pytest.approx(value(0.05, 30, x), abs=1e-6)

    k1, k2, weights = (a.ravel() for a in layers.grid(SPREADS))
    order = np.argsort(q := flow(k1, k2))
    truth = np.interp([0.05, 0.5, 0.95], np.cumsum(weights[order]), q[order])
    assert result.quantiles([0.05, 0.5, 0.95]) == pytest.approx(truth, rel=5e-3)

    x, values = at_dofs(result.mode((1,)))
    score = np.log(k1) / SPREADS[0]
    modes = {at: (weights * score) @ value(k1, k2, at) for at in (0.25, 0.5)}
    for at, mode in modes.items():
        assert values[np.isclose(x, at)] == pytest.approx(mode, rel=2e-3)
    assert integral(result.mode(())) == pytest.approx(integral(result.mean()), rel=1e-9)


def test_a_typical_sample_after_a_rare_event():
    """The basis was trained in a tail."""
    goal = Mean(goafem.Transform(goafem.PointValue((0.5, 0.5)), lambda q: q > 0.99))
    result = goafem.solve(problem(goal, spreads=SPREADS, source=0.0), rtol=0.1)
    x, values = at_dofs(result.sample({"k1": 0.1, "k2": 4}))
    assert values == pytest.approx(value(0.1, 4, x, 0.0), abs=1e-6)


def test_a_stored_result_reads_the_same(shared_path):
    goals = {"flow": Mean(FLOW), "head": StandardDeviation(HEAD[2])}
    result = goafem.solve(
        problem(goals, spreads=SPREADS), degree=2, rtol=0.01, output=shared_path / "o"
    )
    loaded, at = goafem.load(shared_path / "o"), {"k1": [0.1, 7.0], "k2": [3.0, 0.2]}
    assert loaded.history == result.history and loaded.indices == result.indices
    for name, goal in result.goals.items():
        assert (loaded.goals[name].method, loaded.goals[name].parts) == ("sampling", goal.parts)
        assert loaded.goals[name].quantity(at) == pytest.approx(goal.quantity(at), rel=1e-12)
    assert integral(loaded.variance()) == pytest.approx(integral(result.variance()), rel=1e-9)
    stored = strict(shared_path / "o" / "result.json")
    assert (stored["format"], stored["method"], stored["parts"]) == (5, "sampling", result.parts)
    assert "How the error bar divides" in (shared_path / "o" / "report.html").read_text()
    assert (shared_path / "o" / "modes.xdmf").exists()


@pytest.mark.parametrize("method", ["auto", "galerkin"])
def test_an_interrupted_run_resumes_to_the_same_answer(shared_path, method):
    text = (
        FILE
        if method == "auto"
        else FILE.replace("1.2 }", "0.3 }").replace("= 1 }", "= 0.3 }").replace("0.9", "0.6")
    )
    stated = goafem.read_problem(written(shared_path / "p.toml", text))
    whole, options = goafem.solve(stated, method=method), {"fields": False, "method": method}
    assert whole.converged and whole.level >= 2
    for result in goafem.iterate(stated, output=shared_path / "o", **options):
        if result.level == 1:
            break
    assert goafem.load(shared_path / "o").history == result.history
    resumed = goafem.solve(stated, output=shared_path / "o", resume=True, **options)
    assert [h.dofs for h in resumed.history] == [h.dofs for h in whole.history]
    for name, goal in whole.goals.items():
        assert resumed.goals[name].goal == pytest.approx(goal.goal, rel=1e-7)
        assert resumed.goals[name].estimate == pytest.approx(goal.estimate, rel=1e-4)


def test_the_command_says_how_the_bar_divides_and_samples(shared_path, capsys):
    path, folder = written(shared_path / "p.toml", FILE), str(shared_path / "o")
    assert main(["run", str(path), "-o", folder, "--degree", "2", "--no-fields"]) == 0
    text = capsys.readouterr().out
    assert COMM.rank or text.count("by sampling; of the bar, mesh") == 2
    table = written(shared_path / "in.csv", "k1,k2\n0.2,9\n")
    assert main(["sample", folder, "--from", str(table), "-o", str(shared_path / "q.csv")]) == 0
    row = np.genfromtxt(shared_path / "q.csv", delimiter=",", names=True)
    assert row["qflow"] == pytest.approx(flow(0.2, 9), rel=1e-6)
