"""Redraw the two figures and the table of Bespalov, Praetorius and Ruggeri, section 5.

    python -m benchmarks.paper [--memory GB] [--minutes M] [-o DIR]

It solves the four setups, measures e_MC on every level, and builds each reference solution on the
last level that fits what is left of the two budgets. It also runs under mpirun.
"""

import argparse
import dataclasses
import json
import math
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import goafem_dolfinx as goafem
from benchmarks import timed
from benchmarks.figures import save
from goafem_dolfinx.validation import Reference
from goafem_dolfinx.validation.forecast import Forecast, free_memory

COMM = MPI.COMM_WORLD
#: Table 1 of the paper: the last level, its parameters and unknowns, and the reference's unknowns.
TABLE_1 = {
    "setup1": (15, 15, 192_188, 457_806_195),
    "setup2": (15, 15, 225_251, 258_115_326),
    "setup3": (16, 16, 343_317, 1_088_434_319),
    "setup4": (16, 16, 290_858, 350_589_351),
}
#: The level whose mesh the paper draws.
DRAWN = 14
#: The first reference has about so many unknowns, and tells how fast the machine is.
PILOT = 4e6
#: The share of its time that a reference is planned to take.
CAUTION = 0.8

type Setup = dict[str, Any]


def main() -> None:
    """Measure, unless the numbers of an earlier run are to be drawn again, and draw."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--memory", type=float, default=16, metavar="GB", help="in all (16)")
    parser.add_argument("--minutes", type=float, default=30, metavar="M", help="in all (30)")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("benchmark-result"), metavar="DIR"
    )
    parser.add_argument("--max-levels", type=int, metavar="L", help="stop early, for a quick look")
    parser.add_argument("--samples", type=int, default=150, metavar="N", help="for e_MC (150)")
    parser.add_argument("--redraw", action="store_true", help="draw what DIR holds, and no more")
    args = parser.parse_args()
    folder = args.output
    folder.mkdir(parents=True, exist_ok=True)
    if not args.redraw:
        measure(args)
    if COMM.rank == 0:
        numbers = json.loads((folder / "paper.json").read_text())
        with np.load(folder / "meshes.npz") as meshes:
            draw_meshes(numbers["setups"], meshes, folder / "paper-meshes.png")
        draw_convergence(numbers["setups"], folder / "paper-convergence.png")
        (folder / "paper.md").write_text(text := tables(numbers))
        print(text)


def measure(args: argparse.Namespace) -> None:
    """Write paper.json, anew after each reference, and the meshes to draw. Collective."""
    began = time.monotonic()
    results, meshes, setups = {}, {}, dict[str, Setup]()

    def elapsed() -> float:
        return COMM.bcast(time.monotonic() - began)

    def note(text: str) -> None:
        if COMM.rank == 0:
            print(f"{time.monotonic() - began:6.0f} s  {text}", flush=True)

    for name in TABLE_1:
        problem = goafem.read_problem(name)
        for result in goafem.iterate(problem, max_levels=args.max_levels):
            if result.level <= DRAWN:
                drawn = result
        results[name], meshes[name] = result, triangles(drawn)
        note(f"{name}: {result!r}")
        checks = goafem.validate(
            result, reference=False, samples=args.samples, memory=args.memory, phase=note
        )
        setups[name] = {
            "tol": problem.adaptivity.tol,
            "decay": problem.coefficient.decay,
            "drawn": drawn.level,
            "history": [dataclasses.asdict(level) for level in result.history],
            "monte_carlo": dataclasses.asdict(checks)["monte_carlo"],
        }
    if COMM.rank == 0:
        np.savez_compressed(args.output / "meshes.npz", **meshes)

    # The budget also has to hold what the process has taken so far.
    room = min(free_memory(COMM), 1e9 * args.memory - peak_bytes())
    forecasts = {name: Forecast.of(result, room) for name, result in results.items()}

    def reference(name: str, unknowns: float) -> tuple[Reference, float, float]:
        """The last one within so many unknowns, its seconds, and those per forecast unknown."""
        forecast = forecasts[name]
        levels = [k for k in range(len(forecast.history)) if forecast.unknowns(k) <= unknowns]
        for level in reversed([0, *filter(forecast.fits, levels)]):
            start = [elapsed()]
            try:
                found = goafem.validate(
                    results[name],
                    monte_carlo=False,
                    level=level,
                    memory=room / 1e9,
                    phase=lambda text, start=start: (note(text), start.append(elapsed())),
                ).reference
            except goafem.InputError:  # The mesh has turned out larger than its forecast.
                if level == 0:
                    raise
                continue
            return found, elapsed() - start[0], (elapsed() - start[-1]) / forecast.unknowns(level)
        raise AssertionError

    pace = reference("setup1", PILOT)[2]
    # Small ones come first, so that the time they leave goes to the large ones.
    order = sorted(results, key=lambda name: forecasts[name].unknowns(results[name].level))
    for done, name in enumerate(order):
        share = (60 * args.minutes - elapsed()) / (len(order) - done)
        share -= results[name].history[-1].seconds  # The levels are solved again.
        found, seconds, pace = reference(name, CAUTION * share / pace)
        setups[name]["reference"] = dataclasses.asdict(found) | {"seconds": seconds}
        budget = {"memory": args.memory, "minutes": args.minutes, "ranks": COMM.size}
        used = {"memory": peak_bytes() / 1e9, "minutes": elapsed() / 60}
        used["cpu_minutes"] = COMM.allreduce(time.process_time()) / 60
        if COMM.rank == 0:
            numbers = {"budget": budget, "used": used, "setups": setups}
            (args.output / "paper.json").write_text(json.dumps(numbers))


def peak_bytes() -> float:
    """The sum over the ranks of their largest resident size so far. Collective."""
    return COMM.allreduce(timed.peak_bytes())


def triangles(result: goafem.Result) -> np.ndarray:
    """The corners of the cells of the mean's mesh. Collective."""
    msh = result.mesh()
    corners = msh.geometry.x[msh.geometry.dofmaps[0].reshape(-1, 3), :2]
    return np.concatenate(COMM.allgather(corners.astype(np.float32)))


def curves(setup: Setup) -> dict[str, np.ndarray]:
    """The estimate and the measured errors, each from level 0 on."""
    return {
        "estimate": np.array([level["estimate"] for level in setup["history"]]),
        "reference error": np.array(setup.get("reference", {}).get("errors", [])),
        "e_MC": np.array(setup["monte_carlo"]["errors"]),
    }


def dofs(setup: Setup) -> np.ndarray:
    """The unknowns on each level."""
    return np.array([level["dofs"] for level in setup["history"]])


def rate(unknowns: np.ndarray, errors: np.ndarray) -> float:
    """The r of the best fit by N^-r, over the last factor of 30 in N."""
    unknowns = unknowns[: len(errors)]
    late = 30 * unknowns >= unknowns.max(initial=0)
    if late.sum() < 2:
        return math.nan
    return -np.polyfit(np.log(unknowns[late]), np.log(errors[late]), 1)[0]


def tables(numbers: dict[str, Any]) -> str:
    """Table 1 beside this run, and how the curves lie, as Markdown."""
    sizes = ["Setup | σ | tol | Source | L | Parameters | dim V_L | Reference on level | dim V_ref"]
    slopes = ["Setup | Curve | Rate | Estimate ÷ curve | Levels with the estimate below it"]
    goals = ["Setup | Goal on level L | Estimate | Reference goal | e_MC on level L"]
    for name, setup in numbers["setups"].items():
        last, found = setup["history"][-1], setup.get("reference", {"level": 0, "dofs": 0})
        level, parameters, unknowns, reference = TABLE_1[name]
        sizes += [
            f"{name[-1]} | {setup['decay']:.3g} | {setup['tol']:.0e} | paper | {level} "
            f"| {parameters} | {unknowns:,} | {level} | {reference:,}",
            f" | | | here | {last['level']} | {last['parameters']} | {last['dofs']:,} "
            f"| {found['level']} | {found['dofs']:,}",
        ]
        for title, errors in (drawn := curves(setup)).items():
            ratios = drawn["estimate"][: len(errors)] / errors
            below = ", ".join(map(str, np.flatnonzero(ratios < 1))) or "none"
            span = f"{ratios.min(initial=np.inf):.2f} to {ratios.max(initial=0):.1f} | {below}"
            slopes.append(
                f"{name[-1]} | {title} | {rate(dofs(setup), errors):.2f} | "
                + ("| " if title == "estimate" else span)
            )
        sampled = setup["monte_carlo"]
        goals.append(
            f"{name[-1]} | {last['goal']:.6e} | {last['estimate']:.2e} "
            f"| {found.get('goal', math.nan):.6e} "
            f"| {sampled['errors'][-1]:.2e} ± {sampled['standard_errors'][-1]:.1e}"
        )
    lines = []
    for head, *rows in (sizes, goals, slopes):
        rule = " | ".join(["---"] * (head.count("|") + 1))
        lines += [*(f"| {row.strip()} |" for row in (head, rule, *rows)), ""]
    budget, used = numbers["budget"], numbers["used"]
    lines.append(
        f"Budget: {budget['memory']:g} GB and {budget['minutes']:g} minutes on {budget['ranks']} "
        f"rank(s). Used: {used['memory']:.1f} GB and {used['minutes']:.1f} minutes, with "
        f"{used['cpu_minutes']:.1f} minutes of processor time.\n"
    )
    return "\n".join(lines)


def draw_meshes(setups: dict[str, Setup], meshes: Any, path: Path) -> None:
    """The paper's first figure: the mesh of the mean on an intermediate level."""
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 9.4), layout="constrained")
    for axes, (name, setup) in zip(figure.subplots(2, 2).flat, setups.items(), strict=True):
        cells = meshes[name]
        axes.add_collection(PolyCollection(cells, facecolors="none", edgecolors="k", lw=0.12))
        axes.set_title(f"Setup {name[-1]}: level {setup['drawn']}, {len(cells):,} cells")
        axes.margins(0.005)
        axes.set_aspect("equal")
        axes.set_axis_off()
    save(figure, path, colours=4)


def draw_convergence(setups: dict[str, Setup], path: Path) -> None:
    """The paper's second figure: the estimate and both errors against the unknowns."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 8), layout="constrained")
    styles = [
        ("tab:red", "o", r"$\mu_\ell\,(\mu_\ell^2 + \zeta_\ell^2)^{1/2}$"),
        ("tab:blue", "s", r"$|g(u_\mathrm{ref}) - g(u_\ell)|$"),
        ("teal", "^", r"$e_\ell^\mathrm{MC}$, $\pm$ 2 standard errors"),
    ]
    for axes, (name, setup) in zip(figure.subplots(2, 2).flat, setups.items(), strict=True):
        unknowns, drawn = dofs(setup), curves(setup)
        for errors, (colour, marker, label) in zip(drawn.values(), styles, strict=True):
            style = {"color": colour, "marker": marker, "mfc": "none", "ms": 5, "label": label}
            axes.loglog(unknowns[: len(errors)], errors, **style)
        spread = 2 * np.array(setup["monte_carlo"]["standard_errors"])
        band = drawn["e_MC"] - spread, drawn["e_MC"] + spread
        axes.fill_between(unknowns, *band, color="teal", alpha=0.2, lw=0)
        late = unknowns[len(unknowns) // 4 :]
        line = 3 * drawn["estimate"][-1] * late[-1] / late
        axes.loglog(late, line, "k--", lw=1, label=r"$\mathcal{O}(N_\ell^{-1})$")
        axes.set(title=f"Setup {name[-1]}", xlabel=r"unknowns $N_\ell$")
        axes.grid(linestyle=":")
        axes.legend(loc="lower left", frameon=False)
    save(figure, path, colours=64)


if __name__ == "__main__":
    main()
