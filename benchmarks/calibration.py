"""What does each tuned number change? Halve and double it, and run the error-bar benchmark again.

python -m benchmarks.calibration ENTRY ... [--runs NAME ...] [--every N] [--limit SECONDS]

An entry is a section of the calibration, such as ``sampling``, or one number of it, such as
``sampling.aim``. A number that changes no run is a candidate for removal, and one whose change
makes a run miss is evidence for its value. Held-out seeds are left out.
"""

import argparse
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from benchmarks.error_bar import ratios, select
from benchmarks.runs import Outcome, Run, measure
from goafem_dolfinx.calibration import CALIBRATION

ENTRIES = [f"{part}.{name}" for part, values in asdict(CALIBRATION).items() for name in values]


def scaled(value: Any, factor: float) -> Any:
    """A number, or each of several, times a factor. A count stays whole, and a share below one."""
    if isinstance(value, tuple):
        return tuple(scaled(entry, factor) for entry in value)
    if isinstance(value, dict):
        return {key: scaled(entry, factor) for key, entry in value.items()}
    if isinstance(value, int):
        return max(1, round(value * factor))
    return min(value * factor, (1 + value) / 2) if value < 1 else value * factor


@contextmanager
def varied(entry: str, factor: float) -> Iterator[Any]:
    """Scale an entry of the calibration for a while, and give its new value."""
    part, name = entry.split(".")
    section = getattr(CALIBRATION, part)
    value = getattr(section, name)
    object.__setattr__(section, name, scaled(value, factor))
    try:
        yield getattr(section, name)
    finally:
        object.__setattr__(section, name, value)


def measured(runs: list[Run], limit: float) -> list[Outcome]:
    """The outcomes of some runs. A run that takes more CPU seconds than the limit misses."""

    def interrupt(*_: object) -> None:
        raise TimeoutError(f"No answer within {limit:g} s.")

    signal.signal(signal.SIGPROF, interrupt)
    outcomes = []
    for run in runs:
        signal.setitimer(signal.ITIMER_PROF, limit)
        outcomes.append(measure(run))
        signal.setitimer(signal.ITIMER_PROF, 0)
    return outcomes


def row(title: str, outcomes: list[Outcome], before: list[Outcome]) -> str:
    """A line of the table, which compares some outcomes with those of the calibration as it is."""
    pairs = list(zip(outcomes, before, strict=True))
    changed = sum(new.estimates != old.estimates for new, old in pairs)
    missed = [str(o.run) + "*" * (not o.converged) for o in outcomes if not o.held]
    growth = [sum(new.dofs) / sum(old.dofs) for new, old in pairs if new.dofs and old.dofs]
    least, median = np.quantile(ratios(outcomes) or np.nan, [0, 0.5])
    cells = f"{least:.2f} | {median:.2f} | {np.exp(np.log(growth).mean()):.2f}"
    return f"| {title} | {changed} | {', '.join(missed) or 'none'} | {cells} |"


def main() -> None:
    """Print a Markdown table. A star marks a run that missed by not converging."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("entries", nargs="+", metavar="ENTRY")
    parser.add_argument("--runs", nargs="*", default=[], metavar="NAME", help="as in error_bar")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every N-th run")
    parser.add_argument("--limit", type=float, default=60, metavar="SECONDS", help="for one run")
    args = parser.parse_args()
    entries = [e for e in ENTRIES if {e, e.partition(".")[0]} & set(args.entries)]
    if not entries:
        parser.error(f"Choose from {', '.join(ENTRIES)}.")
    runs = [run for run in select(args.runs) if not run.held_out][:: args.every]
    before = measured(runs, args.limit)
    print(f"| Entry | Runs changed, of {len(runs)} | Missed | Least | Median | Unknowns |")
    print("|---" * 6 + "|", row("As it is", before, before), sep="\n", flush=True)
    for entry in entries:
        for factor in (0.5, 2.0):
            with varied(entry, factor) as value:
                print(row(f"{entry} = {value}", measured(runs, args.limit), before), flush=True)


if __name__ == "__main__":
    main()
