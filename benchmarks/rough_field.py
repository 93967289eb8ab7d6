"""The time to a true error of 0.5% in the flow through a rough square, beside plain Sobol sampling.

    python -m benchmarks.rough_field

The mean of the flow's logarithm is zero, by duality in the plane. The rival has our own solver and
field, on the one mesh, degree and number of samples that would have been quickest. Our tolerance is
chosen with hindsight too. Both errors are root mean squares: ours over some seeds, and the rival's
from its bias and its variance.
"""

import time

from mpi4py import MPI

import numpy as np

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity.sampled import tiers
from goafem_dolfinx.adaptivity.targets import SampledGoals, targets
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.sampling.hierarchy import Hierarchy

ERROR, TOLERANCE, SEEDS = 0.005, 0.045, range(10)
#: By degree, the samples in each randomisation that measure the changes between the tiers.
SIZES = {1: (256, 96, 32, 8, 4, 2), 2: (256, 64, 16, 4)}
PROBLEM = goafem.Problem(
    goafem.builtin_domain("square", 4),
    goafem.LognormalField(covariance="exponential", length=0.1, log_std=1.4),
    goal=goafem.Transform(goafem.Outflow("right"), "log(q)"),
    dirichlet={"left": 1, "right": 0},
)


def rival(degree: int) -> tuple[float, int, int]:
    """The seconds, the unknowns and the samples of the best choice at a degree, or infinity."""
    bound = bind(PROBLEM)
    equation = Equation(bound, SampledGoals(targets(bound, goafem.Adaptivity())).quantities, degree)
    base, bias, choices = tiers.lowest(equation, np.zeros(32, np.uint8)), 0.0, [(np.inf, 0, 0)]
    with Hierarchy(equation, base, 1, MPI.COMM_SELF) as hierarchy:
        for tier, size in enumerate(SIZES[degree]):
            _, (fine,), (coarse,), _ = hierarchy.samples(tier, size, lambda _: None)
            bias += np.log(fine / coarse if tier else fine).mean()
            if not tier:  # The variance hardly depends on the mesh.
                rows, counts = np.log(fine).reshape(size, -1), 2 ** np.arange(3, 9)
                spreads = [rows[:count].mean(axis=0).std(ddof=1) for count in counts]
                slope, offset = np.polyfit(np.log(counts), np.log(spreads), 1)
            if abs(bias) < ERROR:
                samples = int(np.exp((np.log(ERROR**2 - bias**2) / 2 - offset) / slope))
                solver = hierarchy.solver(tier)
                factor, began = np.ones(len(solver.space.leaf_meshes.nodes)), time.perf_counter()
                for _ in range(3):
                    solver.solve(np.zeros(1), factor).quantity(0)
                choices.append((samples * (time.perf_counter() - began) / 3, solver.dofs, samples))
    return min(choices)


def main() -> None:
    """Print both times, and their ratio."""
    goafem.solve(PROBLEM, degree=2, tol=1.0)  # This fills the caches.
    results = [goafem.solve(PROBLEM, degree=2, tol=TOLERANCE, seed=seed) for seed in SEEDS]
    error = np.sqrt(np.mean([result.goal**2 for result in results]))
    ours = np.mean([result.history[-1].seconds for result in results])
    held = sum(abs(result.goal) <= result.estimate for result in results)
    print(
        f"goafem: {ours:.1f} s, with a true error of {error:.2%}; {held} of {len(SEEDS)} bars hold"
    )
    seconds, dofs, samples = min(map(rival, SIZES))
    print(f"Sobol: {seconds:.1f} s for {samples:,} samples with {dofs:,} unknowns")
    print(f"The ratio is {seconds / ours:.1f}.")


if __name__ == "__main__":
    main()
