"""Which kernels a run will need, judged by those that it has needed so far.

``recorded.txt`` lists what some typical runs needed. scripts/record_kernels.py writes it, and a
test fails when it is out of date. It only decides what is compiled early, and never what is run.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

RECORD = Path(__file__).with_name("recorded.txt")

#: A recorded run counts so much less for each variant that it lacks, and that this run has needed.
_MISMATCH = 0.1
#: Less likely variants are not compiled ahead.
_LIKELY = 0.3


class Use(NamedTuple):
    """The recorded runs that needed a variant, and how late: from 0 for first to 1 for last."""

    runs: frozenset[str]
    lateness: float


def likely(needed: Collection[str], uses: Mapping[str, Use]) -> list[str]:
    """The variants still to come, each a kernel's name and a signature, in the order to compile.

    The surest come first. Among those the latest do, since the run itself starts from the earliest.
    """
    known = [uses[variant].runs for variant in needed if variant in uses]
    lacks = {run: sum(run not in runs for runs in known) for run in _runs(uses)}
    weights = {run: _MISMATCH ** (count - min(lacks.values())) for run, count in lacks.items()}
    chances = {
        variant: sum(weights[run] for run in use.runs) / sum(weights.values())
        for variant, use in uses.items()
        if variant not in needed
    }
    return sorted(
        (variant for variant, chance in chances.items() if chance >= _LIKELY),
        key=lambda variant: (-round(4 * chances[variant]), -uses[variant].lateness),
    )


@cache
def recorded() -> dict[str, Use]:
    """The uses of each variant in the package's record."""
    return parsed(RECORD.read_text(encoding="utf-8"))


def parsed(text: str) -> dict[str, Use]:
    """The uses in a record."""
    rows = (line.split("\t") for line in text.splitlines() if not line.startswith("#"))
    return {variant: Use(frozenset(runs.split()), float(late)) for variant, runs, late in rows}


def record_of(runs: Mapping[str, Sequence[str]]) -> str:
    """The record of some named runs, given the variants that each needed, in order."""
    lines = ["# Written by scripts/record_kernels.py. Columns: variant, runs, lateness."]
    for variant in sorted(set().union(*runs.values())):
        names = [name for name, needed in runs.items() if variant in needed]
        lateness = fmean(runs[name].index(variant) / len(runs[name]) for name in names)
        lines.append(f"{variant}\t{' '.join(names)}\t{lateness:.2f}")
    return "\n".join(lines) + "\n"


def _runs(uses: Mapping[str, Use]) -> set[str]:
    return set().union(*(use.runs for use in uses.values()))
