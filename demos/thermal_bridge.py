"""Will water condense where a balcony's slab runs through an insulated wall?

The temperature u solves -div(k grad u) = 0 in the section that balcony.geo draws. Each surface
loses h (u - ambient) to the air. The weak form is

    E[ integral of k grad u . grad v + integral over the surfaces of h (u - ambient) v ] = 0.

The slab is a thermal bridge, so the inner surface is coldest near it. The temperature factor
(coldest - outside) / (room - outside) rates that point: 1 is as warm as the room, and 0 as cold as
the outside. The three conductivities are known only roughly, and so is the weather.
"""

from pathlib import Path

from mpi4py import MPI

import goafem_dolfinx as goafem

ROOM = 20.0  # °C
DEW_POINT = 12.0  # °C, of the room's air at 60% humidity

# The physical groups of the gmsh file become the names of materials and boundary parts.
domain = goafem.read_mesh(Path(__file__).with_name("balcony.msh"))

unit = "W/(m K)"
parameters = {
    "concrete": goafem.Parameter("triangular", range=(1.6, 2.6), mode=2.3, unit=unit),
    "brick": goafem.Parameter("uniform", range=(0.3, 0.9), unit=unit),
    "wool": goafem.Parameter("lognormal", median=0.038, log_std=0.15, unit=unit),
    "winter": goafem.Parameter("normal", mean=-5, std=4, unit="°C"),
}

# Each sample has its own coldest point. A transform may name parameters, and a probability is the
# mean of a condition. The four goals share one run.
coldest = goafem.Minimum(boundary="inside")
factor = goafem.Transform(coldest, lambda t, winter: (t - winter) / (ROOM - winter))
is_wet = goafem.Transform(coldest, lambda t: t < DEW_POINT)
goals = {
    "coldest": goafem.NamedGoal(goafem.Mean(coldest), tol=0.01, unit="°C"),
    "factor": goafem.NamedGoal(goafem.Quantile(factor, 0.05), tol=1e-3),
    "loss": goafem.NamedGoal(goafem.Mean(goafem.Outflow("outside")), rtol=2e-3, unit="W/m"),
    "dew": goafem.NamedGoal(goafem.Mean(is_wet), tol=2e-3),
}

# Still air in a corner passes on little heat, and the wind much. h is in W/(m² K).
problem = goafem.Problem(
    domain,
    coefficient={"slab": "concrete", "masonry": "brick", "insulation": "wool"},
    goal=goals,
    parameters=parameters,
    robin={"inside": {"h": 4, "ambient": ROOM}, "outside": {"h": 25, "ambient": "winter"}},
)
result = goafem.solve(problem, degree=2, output="thermal-bridge-result", overwrite=True)

# The result knows the least temperature as a function of the parameters, with no further solve.
temperature, rating, loss, dew = result.goals.values()
shares = temperature.sobol().by_name()
frost = temperature.quantity({"concrete": 2.3, "brick": 0.6, "wool": 0.038, "winter": -15})
if MPI.COMM_WORLD.rank == 0:
    for title, mean in (("temperature of the coldest point", temperature), ("heat loss", loss)):
        print(f"Mean {title}: {mean.goal:.3f} +- {mean.estimate:.3f} {mean.unit}")
    print(f"5% quantile of the temperature factor: {rating.goal:.4f} +- {rating.estimate:.4f}")
    print(f"Chance of condensation: {dew.goal:.2%} +- {dew.estimate:.2%}")
    print(f"At -15 °C, with typical materials, the coldest point has {frost:.1f} °C")
    for name, (_, total) in shares.items():
        print(f"  {name} has a part in {total:.1%} of that temperature's variance")
    print("See thermal-bridge-result/report.html")
