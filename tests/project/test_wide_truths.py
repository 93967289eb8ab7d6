"""The true values of the wide families agree with closed forms, sampling and linear elements."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from benchmarks import error_bar, runs
from benchmarks.grids import tensor_grid
from benchmarks.hard import catalogue, laws
from benchmarks.hard.wide import duality, singular, zones
from benchmarks.hard.wide.fields import Exponential
from benchmarks.hard.wide.nested import Few
from benchmarks.hard.wide.sums import Product, Zones
from tests.project.test_closed_forms import quantity

LOGNORMAL = {"distribution": "lognormal", "median": 2.0, "log_std": 3.0}
LOG_UNIFORM = {"distribution": "log-uniform", "range": [0.01, 100]}
UNIFORM = {"distribution": "uniform", "range": [0.1, 1000]}
NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


def agree(first, second):
    """Whether two values are well known, and the same within their uncertainties."""
    doubt = first.uncertainty + second.uncertainty
    return first.error(second.value) <= doubt < 1e-3 * abs(first.value)


def test_nested_rules_meet_the_closed_forms_of_a_lognormal_quotient():
    entries = [LOGNORMAL | {"log_std": sigma} for sigma in (0.5, 3, 1)]
    law, sigma = Few(lambda a, b, c: a * c / b, entries), math.sqrt(10.25)
    exact, at = stats.lognorm(sigma, scale=2), 2 * math.exp(2 * sigma)
    pairs = [
        (law.mean(), exact.mean()),
        (law.variance(), exact.var()),
        (law.mean_log(), math.log(2)),
        (law.beyond(exact.isf(1e-5), True), 1e-5),
        (law.excess(at), exact.mean() * special.ndtr(sigma - 2) - at * special.ndtr(-2)),
    ]
    assert all(agree(found, laws.Value(value, 0)) for found, value in pairs)
    assert exact.cdf(law.quantile(1e-5)) == pytest.approx(1e-5, rel=0.3)


@pytest.mark.parametrize("power", [1, -1], ids=["parallel", "series"])
@pytest.mark.parametrize(
    "entries", [[LOGNORMAL] * 2, [LOG_UNIFORM, UNIFORM], [UNIFORM, LOGNORMAL]], ids=range(3)
)
def test_transforms_and_convolutions_agree_with_nested_rules(entries, power):
    law = Zones([0.3, 0.7], entries, power)
    nested = Few(law, entries)
    for name in ("mean", "variance", "mean_log"):
        assert agree(getattr(law, name)(), getattr(nested, name)())
    for above in (False, True):
        at = law.quantile(1 - 1e-5 if above else 1e-5)
        assert agree(law.beyond(at, above), nested.beyond(at, above))


def test_fifty_zones_agree_with_sampling():
    entries, rng = (
        [LOGNORMAL, LOG_UNIFORM, UNIFORM, LOGNORMAL, LOGNORMAL] * 10,
        np.random.default_rng(0),
    )
    law = Zones(np.full(50, 0.02), entries, -1)
    q = law(*(laws.frozen(entry).rvs(100_000, random_state=rng) for entry in entries))
    at = float(np.quantile(q, 0.05))
    pairs = (law.mean(), q), (law.variance(), (q - q.mean()) ** 2), (law.mean_log(), np.log(q))
    for found, samples in (*pairs, (law.beyond(at, False), q < at)):
        assert found.error(samples.mean()) < 4 * stats.sem(samples)


def test_product_agrees_with_nested_rules():
    entry = LOGNORMAL | {"log_std": 2.1}
    series, single = Zones([0.4, 0.6], [entry] * 2, -1), Zones([1.0], [entry], 1)
    law, nested = Product([series, single]), Few(lambda a, b, c: series(a, b) * c, [entry] * 3)
    for name in ("mean", "variance", "mean_log"):
        assert agree(getattr(law, name)(), getattr(nested, name)())


def test_moments_of_a_field_agree_with_nested_rules_and_more_nodes():
    modes = ["2.6 * cos(pi*x)", "1.4 * cos(2*pi*x)"]
    law, nested = Exponential(modes, 1), Few(Exponential(modes, 1, n=100), [NORMAL] * 2, 10_000)
    assert agree(law.mean(), nested.mean())
    assert agree(law.variance(), nested.variance())


@pytest.mark.parametrize(
    "series",
    [
        lambda ratio: singular.green(ratio, 0.5, [0.3, 0.2], [0.45, 0.8]),
        lambda ratio: singular.green(ratio, 0.25, [0.4, 0.2, 0.3], [0.7, 0.8, 0.9]),
        lambda biot: singular.plate(biot, [0.3, 0.9]),
        lambda biot: singular.plate(biot, None),
    ],
)
def test_tables_agree_with_their_series(series):
    ratios = np.exp(np.linspace(-30, 30, 173))
    assert singular.tabled(series)(ratios) == pytest.approx(series(ratios), rel=1e-6, abs=0)


def finer(example):
    """The example on a grid with the lines of its zones, and more between them."""
    points, lines = example.grid[0], []
    for column, parts in zip(points.T, (60, 40) if example.dim == 2 else (20, 12, 12), strict=True):
        own = np.unique(column)
        if example.goal.get("outflow") != "right" or example.robin or len(own) > 51:
            own = np.linspace(0, 1, 21 if len(lines) == 0 else 2)
        n = len(own) - 1
        lines.append(np.interp(np.linspace(0, n, n * -(-parts // n) + 1), range(n + 1), own))
    return replace(example, grid=tensor_grid(lines))


@pytest.mark.parametrize("seed", [0, 1, 3], ids=["2D", "3D", "2D again"])
@pytest.mark.parametrize("family", [family for family in catalogue.WIDE if family != "mosaic"])
def test_response_is_that_of_linear_elements(family, seed):
    example = finer(catalogue.draw(family, seed))
    shares = np.resize([0.3, 0.7, 0.45, 0.6, 0.4], len(example.laws))
    y = [laws.frozen(law).ppf(share) for law, share in zip(example.laws, shares, strict=True)]
    assert quantity(example, y) == pytest.approx(example.response(*y), rel=0.02, abs=0)
    assert example.truth.uncertainty <= example.rtol / 100 * example.truth.value


@pytest.mark.parametrize("name", ["tiles", "blocks", "pinwheel"])
def test_a_quarter_turn_and_inverse_zones_invert_the_conductance(name):
    pattern = duality.pattern(name, 2)
    assert len(set(zip(pattern.flat, np.rot90(pattern).flat, strict=True))) == pattern.max() + 1
    k = np.random.default_rng(0).lognormal(0, 0.8, pattern.max() + 1)
    lines, grid = np.linspace(0, 1, len(pattern) + 1), tensor_grid([np.linspace(0, 1, 61)] * 2)
    cell = replace(catalogue.draw("mosaic", 0), grid=grid, parameters={})
    pair = (zones.table(a, [lines, lines], "xy") for a in (k[pattern], 1 / k[np.rot90(pattern)]))
    assert math.prod(quantity(replace(cell, mean=a), []) for a in pair) == pytest.approx(
        1, rel=5e-3
    )


def test_a_third_of_at_least_320_wide_runs_is_held_out():
    wide = error_bar.select(["wide"])
    assert 320 <= len(wide) == 3 * sum(run.held_out for run in wide)


@pytest.mark.parametrize("name", ["chain:0", "zones:0"])
def test_one_statistical_bar_may_miss_and_the_median_may_be_six(name):
    (run,) = error_bar.select([name])
    good = runs.Outcome(run, converged=True, estimates=[5.0], errors=[1.0], statistical=True)
    wrong, wide = replace(good, errors=[6.0]), replace(good, errors=[0.7])
    assert error_bar.passes([good, good, wrong])
    assert not error_bar.passes([good, wrong, replace(good, converged=False)])
    assert not error_bar.passes([good, wide, wide])
