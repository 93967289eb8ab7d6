"""How often a posterior's 90% intervals hold the truth that its observations were made from.

    python -m benchmarks.coverage [--truths 100]

Each truth is drawn from the prior of a wall of three layers with a source. Its observations come
from the closed form, with noise. It passes if each share is within three standard errors of 90%.
"""

import argparse
import sys

import numpy as np
from scipy import stats

import goafem_dolfinx as goafem
from benchmarks.hard.layers import End, across

NODES = [0, 0.15, 0.25, 0.5, 0.6, 0.75, 0.9, 1]
PRIORS = {
    "first": stats.lognorm(1.0),
    "second": stats.loguniform(0.1, 10),
    "third": stats.lognorm(0.7, scale=2),
    "load": stats.uniform(0, 4),
}
OBSERVED, PREDICTED, NOISE = (1, 3, 6), 4, (0.02, 0.1)  # Nodes; and the noise of heads and flow.


def covered(seed: int) -> tuple[list[bool], bool]:
    """Whether the intervals hold each parameter and a predicted value; and if the run converged."""
    rng = np.random.default_rng(seed)
    true = {name: law.rvs(random_state=rng) for name, law in PRIORS.items()}
    a = [true["first" if x < 0.25 else "second" if x < 0.75 else "third"] for x in NODES[:-1]]
    exact = across(NODES, a, [0.0] * len(a), End(1.0, None), End(0.0, None), true["load"])
    measured = [(goafem.PointValue([NODES[k], 0.4]), exact.values[k], NOISE[0]) for k in OBSERVED]
    measured.append((goafem.Outflow("right"), exact.right, NOISE[1]))
    problem = goafem.Problem(
        goafem.builtin_domain("square", 4),
        "where(x < 0.25, first, where(x < 0.75, second, third))",
        "load",
        goafem.PointValue([NODES[PREDICTED], 0.5]),
        parameters=PRIORS,
        dirichlet={"left": 1, "right": 0},
        observations={
            str(k): goafem.Observation(quantity, float(rng.normal(value, noise)), noise)
            for k, (quantity, value, noise) in enumerate(measured)
        },
    )
    result = goafem.solve(problem, degree=2, tol=2e-3, seed=seed)
    low, high = result.quantiles([0.05, 0.95])
    inside = [s.low <= true[name] <= s.high for name, s in result.posterior.parameters.items()]
    return [*inside, bool(low <= exact.values[PREDICTED] <= high)], result.converged


def main() -> int:
    """Print each share, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--truths", type=int, default=100)
    count = parser.parse_args().truths
    inside, converged = zip(*map(covered, range(count)), strict=True)
    shares = np.mean(inside, axis=0)
    for name, share in zip([*PRIORS, "prediction"], shares, strict=True):
        print(f"{name:12} {share:.0%}")
    print(f"{sum(converged)} of {count} runs converged.")
    return int((np.abs(shares - 0.9) > 3 * np.sqrt(0.09 / count)).any())


if __name__ == "__main__":
    sys.exit(main())
