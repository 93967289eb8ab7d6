"""The benchmark's true values agree with plain linear elements and with sampling."""

import itertools
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

from benchmarks import error_bar, runs
from benchmarks.grids import tensor_grid
from benchmarks.hard import catalogue, laws
from benchmarks.hard.dice import Dice
from benchmarks.hard.statement import function

pytestmark = pytest.mark.long

#: The plain elements here know no contacts and no curved cells.
SHAPED = [family.__name__ for family in catalogue.KINDS["geometry"]]
WITH_RESPONSE = [family for family in catalogue.FAMILIES if family not in ("flow_cell", *SHAPED)]


class Mild(Dice):
    """Draws wide features and small contrasts, on a mesh that resolves them."""

    def between(self, low, high):
        return round(20 * (low + (high - low) * self.rng.uniform(0.3, 0.7))) / 20

    def size(self, low, high):
        return float(np.clip(super().size(low, high), 0.1 if self.dim == 2 else 0.2, 3))

    def box(self):
        return tensor_grid([np.linspace(0, 1, 81 if self.dim == 2 else 21)] * self.dim)

    def slab(self, x, y, depth=1.0):
        def split(line, parts):
            n = len(line) - 1
            line = np.interp(np.linspace(0, n, n * (parts // n) + 1), np.arange(n + 1), line)
            return line**3 if line[0] < 0 else line  # Graded toward a singular point at 0.

        parts = 80 if self.dim == 2 else 32
        return tensor_grid([split(x, parts), split(y, parts), split([0, depth], 12)][: self.dim])


def quantity(example, y):
    """The quantity by linear elements, with all data taken at midpoints."""
    (points, cells), dim, goal = example.grid, example.dim, example.goal
    named, y = dict(zip(example.parameters, y, strict=False)), y[len(example.parameters) :]

    def at(text, x):
        return function(re.sub(r"\w+", lambda word: str(named.get(word[0], word[0])), text))(x)

    def hats(point):
        weights = np.append(1, point) @ inverses
        cell = weights.min(axis=1).argmax()
        return np.bincount(cells[cell], weights[cell], len(points))

    def lumped(text, facets):
        edges = np.diff(points[facets], axis=1)
        shares = np.sqrt(np.linalg.det(edges @ edges.mT)) / math.factorial(dim)
        values = shares * at(text, points[facets].mean(axis=1).T)
        return np.bincount(facets.ravel(), values.repeat(dim), len(points))

    corners = np.insert(points[cells], 0, 1, axis=2)
    volumes, inverses = np.abs(np.linalg.det(corners)) / math.factorial(dim), np.linalg.inv(corners)
    gradients, middles = inverses[:, 1:], points[cells].mean(axis=1).T
    a = at(example.mean, middles)
    modes = sum(t * at(text, middles) for t, text in zip(y, example.modes, strict=True))
    a = a + modes if example.lognormal is None else a * np.exp(modes)
    K = np.eye(dim) if example.anisotropy is None else example.anisotropy
    local = (a * volumes)[:, None, None] * (gradients.mT @ K @ gradients)
    rows, columns = np.repeat(cells, dim + 1, axis=1), np.tile(cells, dim + 1)
    A = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))
    b, c, u = np.zeros((3, len(points)))
    for vector, text in (b, example.source), (c, example.reaction or "0"):
        np.add.at(vector, cells, (at(text, middles) * volumes / (dim + 1))[:, None])
    b += sum(at(source["rate"], points[:1].T) * hats(source["at"]) for source in example.points)

    facets = np.sort(cells)[:, list(itertools.combinations(range(dim + 1), dim))].reshape(-1, dim)
    keys = np.ravel_multi_index(facets.T, [len(points)] * dim)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    parts = {"boundary": (outer := facets[first[counts == 1]])}
    for name, text in example.parts.items():
        parts[name] = outer[function(text)(points.T)[outer].all(axis=1)]
    b += sum(lumped(text, parts[name]) for name, text in example.neumann.items())
    films = {}
    for name, film in example.robin.items():
        films[name] = h, ambient = lumped(film["h"], parts[name]), at(film["ambient"], points.T)
        b, c = b + h * ambient, c + h
    A, free = A + sparse.diags_array(c), np.ones(len(points), dtype=bool)
    for name, text in example.dirichlet.items():
        nodes = np.unique(parts[name])
        u[nodes], free[nodes] = at(text, points[nodes].T), False
    jacobi = sparse.diags_array(1 / A.diagonal()[free])
    u[free], _ = sparse.linalg.cg(A[free][:, free], (b - A @ u)[free], rtol=1e-7, M=jacobi)

    if "maximum" in goal or "minimum" in goal:
        nodes = parts.get(goal.get("boundary"), cells)
        if isinstance(region := goal.get("region", "1"), int):
            nodes, region = cells[function(example.materials)(middles) == region], "1"
        values = u[nodes.ravel()][function(region)(points[nodes.ravel()].T) > 0]
        return values.max() if "maximum" in goal else values.min()
    if "point" in goal:
        return hats(goal["point"]) @ u
    if goal.get("outflow") in films:
        h, ambient = films[goal["outflow"]]
        return h @ (u - ambient)
    if "outflow" in goal:
        return (b - A @ u)[np.unique(parts[goal["outflow"]])].sum()
    names = {"u": u[cells].mean(axis=1), "u_x": (gradients[:, 0] * u[cells]).sum(axis=1), "a": a}
    weights = volumes * function(goal.get("region", "1"))(middles)
    integral = (
        eval(goal["integrand"], names | named | {"max": np.maximum, "sqrt": np.sqrt}) @ weights
    )
    return integral / weights.sum() if goal.get("average") else integral


@pytest.mark.parametrize("seed", [0, 1], ids=["2D", "3D"])
@pytest.mark.parametrize("family", WITH_RESPONSE)
@pytest.mark.acceptance
def test_response_is_that_of_linear_elements(family, seed):
    example = catalogue.FAMILIES[family](Mild(family, seed))
    shares = np.resize([0.025, 0.7, 0.85], len(example.laws))
    y = [laws.frozen(law).ppf(share) for law, share in zip(example.laws, shares, strict=True)]
    staircase = family == "inclusion" and example.dim == 3
    rel = 0.1 if staircase else 0.03
    assert quantity(example, y) == pytest.approx(example.response(*y), rel=rel)


def sampled(example, log2=14):
    """The goal from Sobol points, which reach twice as far into a normal law's tails."""
    shares = stats.qmc.Sobol(len(example.laws) + 1, rng=0).random(2**log2).T
    y, weights = [], np.ones(2**log2)
    for law, share in zip(map(laws.frozen, example.laws), shares, strict=False):
        y.append(law.ppf(share))
        if law.dist.name in ("norm", "lognorm"):
            z = 2 * stats.norm.ppf(share)
            y[-1] = np.where(z < 0, law.ppf(stats.norm.cdf(z)), law.isf(stats.norm.sf(z)))
            weights *= np.exp(-3 / 8 * z**2)
    names = {"q": example.response(*y), "max": np.maximum, "tanh": np.tanh, "log": np.log}
    q, weights = eval(example.goal.get("transform", "q"), names), weights / weights.sum()
    mean = (q * weights).sum()
    variance = ((q - mean) ** 2 * weights).sum()
    values = {"mean": mean, "second-moment": variance + mean**2, "variance": variance}
    return (values | {"std": variance**0.5})[example.goal.get("statistic", "mean")]


@pytest.mark.parametrize("family", WITH_RESPONSE)
@pytest.mark.acceptance
def test_true_value_is_that_of_sampling(family):
    for seed in (0, 2):
        example = catalogue.draw(family, seed)
        value, uncertainty = example.truth
        rel = 0.03 if "transform" in example.goal else 1e-3
        assert sampled(example) == pytest.approx(value, rel=rel)
        by_gauss = isinstance(next(iter(example.laws), {}), dict)
        assert uncertainty < (0.05 if by_gauss else 1e-4) * example.rtol * abs(value)


@pytest.mark.parametrize("seed", [0, 1], ids=["2D", "3D"])
def test_swapping_the_axes_inverts_the_conductance_of_a_flow_cell(seed):
    cell = catalogue.FAMILIES["flow_cell"](Mild("flow_cell", 1))
    cell = replace(cell, grid=Mild("flow_cell", seed).box())
    product = quantity(cell, [0.9, -0.4, 1.3]) * quantity(cell, [-0.9, -1.3, 0.4])
    assert product == pytest.approx(float(cell.mean) ** 2, rel=0.01)


def test_quadrature_meets_exact_values():
    pole = laws.statistic("mean", lambda y: 1 / (1 + 0.99 * y), [("beta", 0.5, 0.5)])
    corner = laws.kinked_mean(lambda q: q > 1.3, np.add, 1.3, [("uniform",)] * 2)
    tail = laws.uniform_sum_exceeds(np.ones(5), 2.0)
    exact = (1 - 0.99**2) ** -0.5, 0.7**2 / 8, stats.irwinhall(5).sf(3.5)
    for found, value in zip((pole, corner, tail), exact, strict=True):
        assert found.error(value) <= found.uncertainty < 1e-8 * value


def test_a_third_of_at_least_300_runs_is_held_out():
    everything = runs.all_runs()
    assert 300 <= len(set(everything)) <= 3 * sum(run.held_out for run in everything)


def test_verdict_needs_every_run_and_leaves_exact_ones_out_of_the_median():
    (run,) = error_bar.select(["series:0"])
    good = runs.Outcome(run, uncertainty=1e-10, converged=True, estimates=[2e-3], errors=[1e-3])
    exact, wrong, wide = (replace(good, errors=[error]) for error in (1e-15, 3e-3, 1e-4))
    crashed = runs.measure(run._replace(family="unknown"))
    assert error_bar.passes([good, exact, exact])
    assert not error_bar.passes([good, wide, wide])
    for bad in (wrong, crashed, replace(good, converged=False)):
        assert not error_bar.passes([good, good, bad])
