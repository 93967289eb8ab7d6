"""Your own marking: the maximum strategy, beside the paper's pair of Dörfler sets.

The problem is the paper's first experiment, with its estimate μ √(μ² + ζ²). A marking is a function
from a level's indicators to a mask over its edges and detail indices. This one marks each whose
part of the estimate is at least a quarter of the largest.
"""

from mpi4py import MPI

import numpy as np

import goafem_dolfinx as goafem


def maximum(indicators):
    # Each rank has some of the candidates, so `indicators.max` takes the largest of all ranks.
    return indicators.contribution >= 0.25 * indicators.max(indicators.contribution)


problem = goafem.read_problem("setup1")
results, rates = {}, {}
for name, marking in {"paper": "paper", "maximum": maximum}.items():
    results[name] = result = goafem.solve(problem, tol=2e-5, marking=marking)
    # The estimate falls like N^-rate in the number N of unknowns, and the best rate is 1.
    dofs, estimates = np.array([(h.dofs, h.estimate) for h in result.history if h.dofs > 300]).T
    rates[name] = -np.polyfit(np.log(dofs), np.log(estimates), 1)[0]
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"{name:8} goal {result.goal:.6f}, estimate {result.estimate:.2e}, "
            f"{result.level + 1} levels, {result.dofs:,} unknowns, rate {rates[name]:.2f}"
        )
