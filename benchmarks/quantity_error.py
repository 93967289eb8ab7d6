"""Are the warnings about a rough quantity true? Compare results with plain DOLFINx solves.

python -m benchmarks.quantity_error [SEED ...] [--method sampling]

Each general problem of the error-bar benchmark is solved to 5% and to 1%. Its quantity is *rough*
if its true error, at 48 random values of the parameters, is over a tenth of its standard deviation.
"""

import argparse
import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import goafem_dolfinx as goafem
from benchmarks import problems, truth, truths
from benchmarks.cases import Case

_POINTS, _MAX_DOFS = 48, 100_000


class Outcome(NamedTuple):
    """A run's true error and its estimate, over the standard deviation; and whether it warned."""

    seed: int
    rtol: float
    error: float
    estimate: float
    warned: bool

    @property
    def verdict(self) -> str:
        """Whether the warning, or its absence, is right."""
        if self.error > 0.1:
            return "true warning" if self.warned else "MISSED"
        return "false warning" if self.warned else "quiet"


def outcomes(case: Case, method: str) -> Iterator[Outcome]:
    """The runs of a problem, unless its quantity is transformed or does not vary."""
    if case.target.quantity == "energy" or case.target.statistic == "exceedance":
        return
    nodes, weights = truth.parameter_rule(case, 0)
    y = np.random.default_rng(0).choice(nodes, _POINTS, p=weights)
    q = truth.quantities(case, 1, y)[0]
    if q.std() <= 1e-9 * np.abs(q).max():
        return
    for rtol in (0.05, 0.01):
        settings = {"degree": problems.degree(case.seed), "rtol": rtol, "max_dofs": _MAX_DOFS}
        result = goafem.solve(problems.problem(case), method=method, **settings)
        error = np.sqrt(np.mean(np.square(result.quantity(y) - q)))
        sizes = error / q.std(), result.quantity_error / q.std()
        yield Outcome(case.seed, rtol, *sizes, result._quantity.is_rough)


def main() -> None:
    """Print each run, and then the counts."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="*", type=int, metavar="SEED", help="default: all")
    parser.add_argument("--method", default="auto", choices=("auto", "galerkin", "sampling"))
    args, known, found = parser.parse_args(), truths.load(), []
    logging.getLogger("goafem_dolfinx").setLevel(logging.ERROR)
    for seed in args.seeds or known:
        for o in outcomes(known[seed].case, args.method):
            found.append(o)
            sizes = f"error {o.error:.3f}, estimate {o.estimate:.3f}"
            print(f"{seed:2} {o.rtol:g}: {sizes}, {o.verdict}", flush=True)
    for verdict in ("quiet", "false warning", "true warning", "MISSED"):
        print(f"{verdict}: {sum(o.verdict == verdict for o in found)}")
    ratios = np.quantile([o.estimate / o.error for o in found] or np.nan, [0, 0.5, 1])
    print("Estimate over error: least {:.2f}, median {:.2f}, greatest {:.0f}".format(*ratios))


if __name__ == "__main__":
    main()
