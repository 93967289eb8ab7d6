"""The time to a true error: goafem beside scrambled Sobol sampling on the best mesh with hindsight.

python -m benchmarks.rival [CASE ...] [--targets 0.01 0.001] [--cap SECONDS]
python -m benchmarks.rival [CASE ...] --ranks

Sampling uses plain solves that keep their ordering. It gets the cheapest of degrees 1 to 3, on the
problem's mesh, a few uniform ones and goafem's adapted ones; and the fewest points at which its
root-mean-square true error over the scrambles meets the target. Those solves are not all run: a
reduced model, or the field's closed form, stands in for them to find the number of points.
Sampling is charged that number times the measured time of one plain solve. Its set-up and its
hindsight are free.

goafem runs once for each goal and target, with the target as its tolerance. It has two times:
(a) to the first level from which its true error stays within the target, and (b) until its own bar
certifies the target. Sampling certifies nothing, so (a) is the like comparison. Times are seconds
on the clock, on one rank and one thread, with the compiled code loaded.

A true value cannot judge a target if it is uncertain by more than half of that. Both sides are then
judged against the limit of their own mesh, and a mesh's bias counts only as far as that limit lies
outside the true value's uncertainty.
"""

import argparse
import json
import math
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path

import goafem_dolfinx as goafem
from benchmarks.rival_cases import CASES, Case
from benchmarks.rival_runs import Run, timed, warm_up
from benchmarks.rival_sobol import SCRAMBLES, Mesh, Rival, rival_of
from goafem_dolfinx._support.runtime import one_thread

_COLUMNS = (
    *("Case", "Target", "Sobol's mesh", "Bias", "Points", "ms a solve", "Sobol, s"),
    *("(a) Within, s", "Error then", "(b) Certified, s", "Sobol ÷ (a)", "Sobol ÷ (b)"),
)
_NOTES = f"""
Sobol's time is its points times the measured time of one plain solve. The points are the fewest
whose root-mean-square error over {SCRAMBLES} scrambles meets the target, found with a stand-in for
the solves: a reduced model, or the field's closed form. ~ marks a number beyond the measured sets,
extrapolated at their rate.
(a) is the first level from which goafem's true error stays within the target, as far as it ran.
(b) is when its own bar certifies the target. > marks a run that the cap ended first.
† The true value is too uncertain to judge this target. Both sides are judged against their own
mesh's limit, and a bias counts only beyond that uncertainty."""


def true_error(case: Case, target: float, rival: Rival, level: goafem.Level, mesh: Mesh) -> float:
    """The relative error of one of goafem's levels, judged as sampling's is."""
    if case.can_judge(target):
        return abs(level.goal / case.true - 1)
    limit = rival.limit(case, mesh)
    return math.hypot(level.goal / limit - 1, case.bias(limit, target))


def first_within(case: Case, target: float, rival: Rival, run: Run) -> tuple[float, float] | None:
    """The seconds and the error of the first level from which the error stays within the target."""
    first = None
    for level, mesh in reversed(run.levels):
        if (error := true_error(case, target, rival, level, mesh)) > target:
            break
        first = level.seconds, error
    return first


def contest(name: str, targets: Sequence[float], cap: float, rival: Rival) -> Iterator[list[str]]:
    """A row of the table for each target."""
    case = CASES[name]
    runs = [timed(case, target, cap) for target in targets]
    adapted = [mesh for run in runs for _, mesh in run.levels]
    for target, run in zip(targets, runs, strict=True):
        with one_thread():
            best, first = rival.best(case, target, adapted), first_within(case, target, rival, run)
        theirs = ["none will do", "–", "–", "–", "–"]
        if best:
            points = "~" * (best.points > 2**case.study.log2_size) + _short(best.points)
            theirs = [f"P{best.degree}, {best.dofs:,} unknowns", _percent(best.bias), points]
            theirs += [_short(1e3 * best.each), _short(best.seconds)]
        within = first[0] if first else None
        certified = run.levels[-1][0].seconds if run.converged else None
        yield [
            name,
            _percent(target) + ("" if case.can_judge(target) else " †"),
            *theirs,
            *([_short(first[0]), _percent(first[1])] if first else ["not reached", "–"]),
            _short(certified) if certified else "gave up" if run.gave_up else f"> {cap:g}",
            *(_short(best.seconds / t) if best and t else "–" for t in (within, certified)),
        ]


def compare(names: Sequence[str], targets: Sequence[float], cap: float) -> None:
    """Print the comparison, and then what its errors were judged by."""
    warm_up()
    rivals = cache(rival_of)
    rows = (row for n in names for row in contest(n, targets, cap, rivals(CASES[n].study)))
    _print_table(_COLUMNS, rows)
    print(_NOTES)
    truths = []
    for name in names:
        case = CASES[name]
        true = f"{case.true:.7g} ± {case.uncertainty:g} ({_percent(case.uncertainty / case.true)})"
        with one_thread():
            errors = map(_percent, rivals(case.study).accuracy(case))
        truths.append([name, true, case.study.method, *errors])
    titles = "Stand-in's error at a point", "Standard error of its limit"
    _print_table(("Case", "True value", "Found by", *titles), truths)


def speed_up(name: str, rtol: float) -> list[str]:
    """A row with the same run on one rank and on two, each in processes of its own."""
    mpirun, lasts = Path(sys.executable).with_name("mpirun"), []
    for ranks in ("1", "2"):
        command = [mpirun if mpirun.exists() else "mpirun", "-n", ranks, sys.executable]
        command += ["-m", "benchmarks.rival_runs", name, str(rtol)]
        output = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
        lasts.append(goafem.Level(**json.loads(output.splitlines()[-1])))
    answers = (f"{h.goal:.6g} ± {h.estimate:.2g} on level {h.level}" for h in lasts)
    seconds = (f"{h.seconds:.1f}" for h in lasts)
    return [name, _percent(rtol), *answers, *seconds, f"{lasts[0].seconds / lasts[1].seconds:.2f}"]


def _short(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.12g}"


def _percent(share: float) -> str:
    return f"{_short(100 * share)}%" if share >= 1e-6 or not share else "< 0.0001%"


def _print_table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n| {' | '.join(titles)} |\n{'|---' * len(titles)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def main() -> None:
    """Read the arguments, and print Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"valley, or any of {', '.join(CASES)}")
    add("--targets", nargs="+", type=float, help="relative errors; 0.01 and 0.001 by default")
    add("--cap", type=float, default=15, help="the seconds after which a run of goafem is ended")
    add("--ranks", action="store_true", help="time one and two ranks; valley.head_std to 0.01")
    arguments = parser.parse_args()
    names = []
    for given in arguments.cases:
        if not (matches := [name for name in CASES if given in (name, name.split(".")[0])]):
            parser.error(f"there is no case {given}. Choose valley, or from {', '.join(CASES)}.")
        names += matches
    if arguments.ranks:
        titles = "Case", "rtol", "One rank", "Two ranks", "One, s", "Two, s", "Speed-up"
        names, rtols = names or ["valley.head_std"], arguments.targets or [0.01]
        _print_table(titles, (speed_up(name, rtol) for name in names for rtol in rtols))
    else:
        compare(names or list(CASES), arguments.targets or [0.01, 0.001], arguments.cap)


if __name__ == "__main__":
    main()
