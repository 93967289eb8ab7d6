"""The true values of the design families agree with linear elements and with closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks import runs
from benchmarks.hard import catalogue
from benchmarks.hard.design.inputs import Inputs, values_at
from benchmarks.hard.design.questions import statistic
from benchmarks.hard.dice import Dice
from benchmarks.hard.statement import function
from tests.project.test_closed_forms import Mild, quantity

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.acceptance) for seed in range(1, 5))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", catalogue.DESIGN)
def test_response_is_that_of_linear_elements(family, seed):
    example = catalogue.DESIGN[family](Mild(family, seed))
    scores = np.resize([-0.8, 0.5, 1.0], (len(example.laws), 1))
    y = [values_at(law, z) for law, z in zip(example.laws, scores, strict=True)]
    if example.tensors:
        (points, cells), names = example.grid, {"sin": np.sin, "cos": np.cos}
        names |= {name: v for name, (v,) in zip(example.parameters, y, strict=True)}
        listed = [*example.tensors.values()] if example.materials else [example.tensors]
        matrices = np.vectorize(lambda text: float(eval(text, names)))(listed)
        tags = function(example.materials or "1")(points[cells].mean(axis=1).T)
        example = replace(example, anisotropy=matrices[tags - 1])
    found = quantity(example, [float(v) for (v,) in y])
    rel = 0.05 if "region" in example.goal else 0.02  # The nodes fall short of a region's rim.
    assert found == pytest.approx(example.response(*y)[0], rel=rel * (1 if example.dim == 2 else 5))


def test_samples_meet_the_closed_forms_of_a_correlated_product():
    inputs = Inputs(Dice("products", 0))
    inputs.entries = {
        "k": {"distribution": "lognormal", "median": 2, "log_std": 1},
        "b": {"distribution": "lognorm", "s": 0.5},
        "idle": {"distribution": "empirical", "values": [1, 2]},
    }
    inputs.correlation = {"k": {"b": -0.9}}
    samples = list(inputs.sampled(lambda k, b, _: k * b))
    exact = stats.lognorm(np.sqrt(1.25 - 0.9), scale=2)
    truths = {("mean", 0): exact.mean(), ("std", 0): exact.std()}
    for asked, truth in (truths | {("quantile", p): exact.ppf(p) for p in (1e-4, 0.999)}).items():
        values = [statistic(*sample, *asked) for sample in samples]
        assert abs(np.mean(values) - truth) < 4 * stats.sem(values) + 1e-6 * truth < 2e-3 * truth


def test_a_range_truncates_a_distribution():
    entry, z = {"distribution": "normal", "mean": 1, "std": 2, "range": [0, 5]}, np.r_[-3:3:2000j]
    exact = stats.truncnorm(-0.5, 2, 1, 2).ppf(stats.norm.cdf(z))
    assert values_at(entry, z) == pytest.approx(exact, rel=1e-6)


def test_there_are_at_least_100_design_runs():
    assert sum(run.kind == runs.DESIGN for run in runs.all_runs()) >= 100
