"""Does the default error bar hold? Solve seeded problems, and compare with their true values.

python -m benchmarks.error_bar [NAME ...] [--tuning | --held-out] [--every N [--start K]] [-o DIR]
python -m benchmarks.error_bar --judge DIR ...

A run misses unless it converges with its error inside its bar. The exit status is 0 only if each of
four groups passes. Of the wide runs one may miss, and their median of estimate / error may be 6.
The same holds for the design runs, and for the other runs with a lognormal or log-uniform input,
whose bar is statistical too. Of the rest none may miss, and the median may be 4. Errors below the
uncertainty of the true value have no such ratio.
"""

import argparse
import json
import sys
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

import numpy as np

from benchmarks.figures import save
from benchmarks.hard import catalogue
from benchmarks.runs import DESIGN, GENERAL, KINDS, WIDE, Outcome, Run, all_runs, sweep

#: For each group of runs, how many may miss, and the greatest median of estimate over error.
RULES = {WIDE: (1, 6), DESIGN: (1, 6), "statistical": (1, 6), "deterministic": (0, 4)}
_STORED = "error-bar.json"


def select(names: list[str]) -> list[Run]:
    """The runs of some kinds, families, general seeds, or any seeds as FAMILY:SEED."""
    known, chosen = all_runs(), []
    kinds = {run.family: run.kind for run in known}
    for name in names:
        family, _, seed = name.rpartition(":")
        if family in kinds and family != GENERAL and seed.isdecimal():
            runs = [Run(kinds[family], family, int(seed))]
        else:
            wanted = {name, f"{GENERAL}:{name}"}
            runs = [run for run in known if wanted & {run.kind, run.family, str(run)}]
        if not runs:
            raise ValueError(f"{name} names no run. Choose from {', '.join(KINDS | kinds)}.")
        chosen += runs
    return list(dict.fromkeys(chosen)) or known


def ratios(outcomes: list[Outcome]) -> list[float]:
    """Estimate over error, for the runs that converged with an error that can be measured."""
    return [o.ratio for o in outcomes if o.converged and not np.isnan(o.ratio)]


def rule(o: Outcome) -> str:
    """The group with which a run is judged."""
    if o.run.kind in RULES:
        return o.run.kind
    return "statistical" if o.statistical else "deterministic"


def faults(outcomes: list[Outcome]) -> list[str]:
    """A sentence for each rule that is broken."""
    found = []
    for name, (allowed, greatest) in RULES.items():
        group = [o for o in outcomes if rule(o) == name]
        if (misses := sum(not o.held for o in group)) > allowed:
            found.append(f"{misses} of {len(group)} {name} runs miss, and {allowed} may.")
        if (median := np.median(ratios(group) or 1)) > greatest:
            found.append(f"The median of the {name} runs is {median:.2f}, above {greatest}.")
    return found


def passes(outcomes: list[Outcome]) -> bool:
    """Whether the bars hold, and are not too wide."""
    return not faults(outcomes)


def line(o: Outcome) -> str:
    """A run in one line."""
    verdict = "held" if o.held else "FAILED"
    cost = f"{o.dofs[-1] if o.dofs else 0:9,} unknowns {o.seconds:5.1f} s {o.method}".rstrip()
    problem = f"  {o.dim}D P{o.degree}, {o.problem}" if o.problem else ""
    cause = "" if o.converged else f"  [{o.reason}]"
    return f"{o.run!s:17} {verdict:6} {o.ratio:8.3g} {cost}{problem}{cause}"


def summary(outcomes: list[Outcome]) -> str:
    """A Markdown table of estimate over error at the stopping level, and the runs that failed."""
    groups = {kind.capitalize(): [o for o in outcomes if o.run.kind == kind] for kind in KINDS}
    for kind in (WIDE, DESIGN):
        for family in KINDS[kind]:
            groups[f"{kind.capitalize()}: {family}"] = [
                o for o in outcomes if o.run.family == family
            ]
    groups |= {f"{dim}D": [o for o in outcomes if o.dim == dim] for dim in (2, 3)}
    groups |= {f"Degree {p}": [o for o in outcomes if o.degree == p] for p in (1, 2, 3)}
    groups |= {"Held out": [o for o in outcomes if o.run.held_out], "All": outcomes}
    lines = ["| Problems | Runs | Held | Least | Median | Greatest |", "|---" * 6 + "|"]
    for title, group in groups.items():
        if group:
            spread = np.quantile(ratios(group) or np.nan, [0, 0.5, 1])
            cells = title, len(group), sum(o.held for o in group), *(f"{r:,.2f}" for r in spread)
            lines.append(f"| {' | '.join(map(str, cells))} |".replace("nan", "–"))
    exact = sum(o.converged and np.isnan(o.ratio) for o in outcomes)
    earlier = [
        error > estimate + o.uncertainty
        for o in outcomes
        for error, estimate in zip(o.errors[:-1], o.estimates, strict=False)
    ]
    lines += [
        f"\n{exact} runs are exact as far as their true values can tell, and have no ratio.",
        f"The error is above the estimate on {sum(earlier)} of {len(earlier)} earlier levels.",
        f"The runs took {sum(o.seconds for o in outcomes):.0f} s.",
    ]
    lines += [f"FAILED: {fault}" for fault in faults(outcomes)]
    return "\n".join(lines + [line(o) for o in outcomes if not o.held])


def draw(outcomes: list[Outcome], path: Path) -> None:
    """Estimate over error where each run stopped, in a column for each kind."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.5, 4.2), layout="constrained")
    axes, low, high = figure.subplots(), 0.1, 1000
    for degree in (1, 2, 3):
        for dim, marker in ((2, "o"), (3, "^")):
            group = [o for o in outcomes if o.converged and (o.dim, o.degree) == (dim, degree)]
            x = [list(KINDS).index(o.run.kind) + (degree - 2) / 4 + (dim - 2.5) / 10 for o in group]
            y = np.clip([o.ratio for o in group], low, high)
            style = {"color": f"C{degree - 1}", "ms": 4, "alpha": 0.7, "clip_on": False}
            axes.plot(x, y, marker, label=f"{dim}D, degree {degree}", **style)
    axes.axhline(1, color="k", lw=1)
    axes.set(yscale="log", ylim=(low, high), xlim=(-0.5, len(KINDS) - 0.5))
    axes.set_ylabel("estimate ÷ true error, cut off at the frame")
    axes.set_xticks(range(len(KINDS)), list(KINDS))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    save(figure, path, colours=64)


def load(folders: list[Path]) -> list[Outcome]:
    """The outcomes that earlier calls wrote. Of a run that is there twice, the last one counts."""
    rows = [row for folder in folders for row in json.loads((folder / _STORED).read_text())]
    outcomes = (Outcome(**row | {"run": Run(*row["run"])}) for row in rows)
    return list({o.run: o for o in outcomes}.values())


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add, seeds = parser.add_argument, parser.add_mutually_exclusive_group()
    add("names", nargs="*", metavar="NAME", help="a kind, a family, or FAMILY:SEED; default: all")
    seeds.add_argument("--tuning", action="store_true", help="leave out the held-out seeds")
    seeds.add_argument("--held-out", action="store_true", help="run only those")
    add("--every", type=int, default=1, metavar="N", help="take every N-th run")
    add("--start", type=int, default=0, metavar="K", help="skip the first K runs before that")
    add("--judge", type=Path, nargs="+", metavar="DIR", help="judge stored slices together")
    add("--degree", type=int, choices=(1, 2, 3), help="in place of each seed's own")
    add("--limit", type=float, default=300, metavar="SECONDS", help="for one run, on one rank")
    add("--write", action="store_true", help="write the problem files, and solve nothing")
    add("-o", "--output", type=Path, default=Path("benchmark-result"), metavar="DIR")
    return parser


def main() -> int:
    """Run the problems, and write error-bar.json and error-bar.png."""
    parser, outcomes, first = _parser(), [], MPI.COMM_WORLD.rank == 0
    args = parser.parse_args()
    try:
        runs = select(args.names)
    except ValueError as error:
        parser.error(str(error))
    if args.tuning or args.held_out:
        runs = [run for run in runs if run.held_out == args.held_out]
    if not 0 <= args.start < len(runs) or args.every < 1:
        parser.error("These options leave no run.")
    runs = runs[args.start :: args.every]
    args.output.mkdir(parents=True, exist_ok=True)
    if args.write:
        for _, family, seed in runs:
            if first and family != GENERAL:
                print(catalogue.draw(family, seed).write(args.output / f"{family}-{seed}.toml"))
        return 0
    try:
        stored = load(args.judge or [])
    except OSError as error:
        parser.error(str(error))
    for outcome in stored if args.judge else sweep(runs, args.degree, args.limit):
        outcomes.append(outcome)
        if first:
            print(line(outcome), flush=True)
    if first:
        print(f"\n{summary(outcomes)}")
        (args.output / _STORED).write_text(json.dumps([asdict(o) for o in outcomes]))
        draw(outcomes, args.output / "error-bar.png")
    return int(not passes(outcomes))


if __name__ == "__main__":
    sys.exit(main())
