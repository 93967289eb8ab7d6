"""The cost of a lognormal field by its spread and its number of terms, beside Sobol sampling.

python -m benchmarks.lognormal [--seconds S]

The problem is a flow cell with ln a = g(x) + h(y), whose outflow has a closed form. So the true
errors of both sides are known. Times are CPU seconds with warm caches, on one rank. Sampling gets
the best degree, mesh and number of samples with hindsight, as in ``benchmarks.sampling``.
"""

import argparse
import math
import multiprocessing
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

import goafem_dolfinx as goafem
from benchmarks.hard.lognormal import separable
from benchmarks.sampling import Option, seconds_to, sobol_errors
from benchmarks.timed import peak_bytes
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.packing import serial_forest
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.sampling import SampleSolver
from goafem_dolfinx.validation.triangulation import Triangulation

STATISTICS = {"Mean": (goafem.Mean, np.mean), "Std": (goafem.StandardDeviation, np.std)}
ERRORS = (1e-2, 1e-3)
_LAST = 2e-4  # A run ends at this relative bar, some levels after it has reached those errors.
_BAR = 1e-2  # The first table is of the level whose bar is this share of the goal.
_PAIRS = 32  # The samples that measure a mesh's bias and time.
_SCRAMBLES, _LOG2 = 16, 15  # The Sobol sets that measure the sampling error, and the largest.
_ORDERS = (20, 20, 8, 8, 5, 5)  # Of the Gauss rules for the true values, by mode.


class Cell(NamedTuple):
    """A flow cell. ln a has the same standard deviation everywhere, and 4, 8 or 12 terms."""

    spread: float
    terms: int

    def modes(self, axis: str) -> list[str]:
        """The half of the modes along an axis: cosines and sines, which fall like k^-1.5."""
        sizes = np.arange(1, self.terms // 4 + 1) ** -1.5
        sizes = np.floor(1e6 * self.spread * sizes / math.sqrt(2 * sizes @ sizes)) / 1e6
        waves = enumerate(sizes, start=1)
        return [f"{size} * {f}({k}*pi*{axis})" for k, size in waves for f in ("cos", "sin")]

    def problem(self, statistic: str, divisions: int = 4) -> goafem.Problem:
        """A statistic of the outflow under a unit drop."""
        return goafem.Problem(
            goafem.builtin_domain("square", divisions),
            goafem.LognormalField(1.0, self.modes("x") + self.modes("y")),
            goal=STATISTICS[statistic][0](goafem.Outflow("right")),
            dirichlet={"left": 1.0, "right": 0.0},
        )

    def outflow(self, y: np.ndarray) -> np.ndarray:
        """The exact outflow for each row of y."""
        return separable(self.modes("x"), self.modes("y"))(*y.T)

    def true(self) -> dict[str, float]:
        """Both statistics. The outflow is a product of two independent factors."""
        rules = [special.roots_hermitenorm(n) for n in _ORDERS[: self.terms // 2]]
        y = np.ix_(*(nodes for nodes, _ in rules))
        weights = math.prod(np.ix_(*(weights / weights.sum() for _, weights in rules)))
        factors = separable(self.modes("x"), [])(*y), separable([], self.modes("y"))(*y)
        mean, square = (math.prod((f**p * weights).sum() for f in factors) for p in (1, 2))
        return {"Mean": mean, "Std": math.sqrt(square - mean**2)}


CELLS = [Cell(0.5, 4), Cell(1.0, 4), Cell(1.5, 4), Cell(0.5, 8), Cell(1.0, 8), Cell(1.5, 8)]
CELLS += [Cell(1.0, 12)]


class Step(NamedTuple):
    """A level, with the seconds and the peak memory up to its end."""

    level: goafem.Level
    seconds: float
    peak: int


def solved(cell: Cell, statistic: str, true: float, limit: float) -> list[Step]:
    """The levels until the limit of seconds, or until both tables have what they need."""
    goafem.solve(Cell(0.1, 4).problem(statistic), degree=2, rtol=0.05)  # This loads compiled code.
    steps, began = [], time.process_time()
    for result in goafem.iterate(cell.problem(statistic), degree=2, rtol=1e-9):
        steps.append(Step(result.history[-1], time.process_time() - began, peak_bytes()))
        if steps[-1].seconds > limit or result.estimate < _LAST * true:
            break
    return steps


def _points(cell: Cell, log2: int, seed: int) -> np.ndarray:
    return special.ndtri(qmc.Sobol(cell.terms, bits=52, rng=seed).random_base2(log2))


def options(cell: Cell) -> Iterator[dict[str, Option]]:
    """Uniform meshes at degrees 1 to 3, with their bias in each statistic."""
    y = _points(cell, _PAIRS.bit_length() - 1, 0)
    exact = cell.outflow(y)
    for degree, divisions in (1, 8), (1, 16), (2, 4), (2, 8), (2, 16), (3, 4), (3, 8):
        bound = bind(cell.problem("Mean", divisions))
        mesh = LeafMeshes.initial(serial_forest(bound.mesh))
        arguments = (
            bound,
            bind_goal(bound).quantities,
            Lagrange(Triangulation(mesh), degree),
            cell.terms,
            1e-4,
        )
        SampleSolver(*arguments).close()  # This compiles the forms.
        began = time.process_time()
        with SampleSolver(*arguments) as solver:
            ready = time.process_time()
            q = np.array([solver.solve(point)[0] for point in y])
            seconds = ready - began, (time.process_time() - ready) / len(y)
        yield {
            name: Option(degree, 2 * divisions**2, abs(of(q) / of(exact) - 1), *seconds)
            for name, (_, of) in STATISTICS.items()
        }


def sampled(cell: Cell, true: dict[str, float]) -> dict[str, list[float]]:
    """For each statistic, sampling's seconds to each error."""
    sizes, choices, found = 2.0 ** np.arange(1, 41), list(options(cell)), {}
    q = np.array([cell.outflow(_points(cell, _LOG2, seed)) for seed in range(_SCRAMBLES)])
    for name, (_, of) in STATISTICS.items():
        curve = sobol_errors(q, of, true[name], sizes) / true[name]
        found[name] = [min(seconds_to(c[name], e, sizes, curve) for c in choices) for e in ERRORS]
    return found


def _short(number: float) -> str:
    return f"{float(f'{number:.2g}'):,g}"


def cost(steps: list[Step], true: float) -> list[str]:
    """The first level that meets the bar, or else the last."""
    level, seconds, peak = next((s for s in steps if s.level.estimate <= _BAR * true), steps[-1])
    shares = (f"{_short(100 * e / true)}%" for e in (level.estimate, abs(level.goal - true)))
    counts = (f"{n:,}" for n in (level.indices, level.dofs, level.iterations))
    return [*shares, *counts, _short(seconds), f"{peak / 1e6:,.0f}"]


def contest(steps: list[Step], true: float, theirs: list[float]) -> Iterator[str]:
    """For each error, our seconds until we stay within it, and sampling's as a multiple of them."""
    for error, seconds in zip(ERRORS, theirs, strict=True):
        outside = [k for k, step in enumerate(steps) if abs(step.level.goal / true - 1) > error]
        first = max(outside, default=-1) + 1
        if first < len(steps) - 1:  # The last level alone could be luck.
            yield from (_short(steps[first].seconds), _short(seconds / steps[first].seconds))
        else:
            yield from ("–", f"({_short(seconds)} s)")


def main() -> None:
    """Print two Markdown tables, and meanwhile each run on the standard error stream."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=10, help="after which a run is ended")
    limit, head = parser.parse_args().seconds, ["Goal", "Std of ln a", "Terms"]
    costs, contests = [], []
    # Each run has a process of its own, so that the peak of memory is its own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for cell in CELLS:
            true = cell.true()
            for name, theirs in sampled(cell, true).items():
                steps = pool.submit(solved, cell, name, true[name], limit).result()
                costs.append([name, *map(str, cell), *cost(steps, true[name])])
                contests.append([name, *map(str, cell), *contest(steps, true[name], theirs)])
                print(*costs[-1], *contests[-1][len(head) :], file=sys.stderr)
    columns = ["Bar", "True error", "Indices", "Unknowns", "Iterations", "Seconds", "Peak MB"]
    errors = [
        title for error in ERRORS for title in (f"Seconds to {100 * error:g}%", "Sobol ÷ ours")
    ]
    for titles, rows in (head + columns, costs), (head + errors, contests):
        print(f"\n| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
        for row in sorted(rows, key=lambda row: row[0]):
            print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
