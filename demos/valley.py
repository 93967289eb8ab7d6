"""How much water does a river gain from its valley, and how well is a head known near the wells?

The head u solves -div(T grad u) = recharge - pumping in plan view. Each of eight zones has its own
transmissivity T, known only to half a decade. At such spreads the solver samples a reduced basis,
and measures its error by plain solves.

valley.toml states the problem, and `goafem run valley.toml` solves it too. The outline, the river
and the wells follow the Freyberg model, much simplified. The zones and the priors are made up.
"""

from pathlib import Path

from mpi4py import MPI

import goafem_dolfinx as goafem

problem = goafem.read_problem(Path(__file__).with_name("valley.toml"))

# The folder gets report.html, and the mean and the variance of the head for ParaView.
result = goafem.solve(problem, output="valley-result", overwrite=True)
baseflow, head, head_std = result.goals.values()

# The result knows the head as a function of the parameters. Its Sobol indices say in which zone a
# pumping test would narrow the forecast most.
low, high = head.quantiles([0.05, 0.95])
totals = {name: total for name, (_, total) in head.sobol().by_name().items()}
if MPI.COMM_WORLD.rank == 0:
    print(f"Mean baseflow: {baseflow.goal:.0f} +- {baseflow.estimate:.0f} m3/d")
    print(f"Mean head at the observation well: {head.goal:.2f} +- {head.estimate:.2f} m")
    print(f"Its standard deviation: {head_std.goal:.3f} +- {head_std.estimate:.3f} m")
    print(f"Nine times in ten it is between {low:.1f} and {high:.1f} m")
    for name in sorted(totals, key=totals.get, reverse=True)[:3]:
        print(f"  {name} has a part in {totals[name]:.0%} of that head's variance")
    print("See valley-result/report.html")
