"""``goafem validate``: check a finished run against a reference solution, and by Monte Carlo."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from goafem_dolfinx.cli.option_values import real_number, whole_number

if TYPE_CHECKING:
    from goafem_dolfinx.adaptivity.history import Level
    from goafem_dolfinx.validation import MonteCarlo, Validation

#: Sampling is trusted within Student's quantile for this chance, 3.8 standard errors of 150 terms.
#: It is small because a run has many levels and goals, and its errors are skewed.
_CHANCE = 1e-4
#: The checks' linear solves leave errors of this share of a goal, which refute nothing.
_ROUNDING = 1e-9
_CONFIRMED, _REFUTED, _OPEN = "confirmed", "refuted", "not confirmed"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("folder", metavar="DIR", help="the output folder of a run")
    parser.add_argument(
        "--memory", type=real_number, metavar="GB", help="the most to use (what is free)"
    )
    group = parser.add_argument_group("reference solution", "With neither flag, both checks run.")
    group.add_argument("--reference", action="store_true", help="compare with a finer solve")
    group.add_argument(
        "--level", type=whole_number, metavar="L", help="build it on this level (the last)"
    )
    group = parser.add_argument_group("Monte Carlo")
    group.add_argument("--monte-carlo", action="store_true", help="compare with sampled solves")
    group.add_argument(
        "--samples", type=whole_number, default=150, metavar="N", help="how many (150)"
    )
    group.add_argument(
        "--parameters",
        type=whole_number,
        default=100,
        metavar="M",
        help="how many to draw for each (100)",
    )
    group.add_argument("--seed", type=whole_number, default=0, help="of the random parameters (0)")


def main(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status. Collective."""
    # Imported late, so that --help does not wait for DOLFINx.
    from mpi4py import MPI

    from goafem_dolfinx.api.loading import load
    from goafem_dolfinx.api.validating import validate
    from goafem_dolfinx.validation import record

    def say(line: str) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)

    validation = validate(
        args.folder,
        reference=args.reference or not args.monte_carlo,
        monte_carlo=args.monte_carlo or not args.reference,
        level=args.level,
        samples=args.samples,
        parameters=args.parameters,
        seed=args.seed,
        memory=args.memory,
        phase=lambda name: say(f"{name[0].upper()}{name[1:]}..."),
    )
    result = load(args.folder)
    histories = {name: goal.history for name, goal in result.goals.items()}
    lines = tables(histories, validation) if validation.goals else table(result.history, validation)
    say("\n".join(["", *lines]))
    say(f"Wrote {Path(args.folder) / record.FILE}.")
    return 0


def tables(histories: Mapping[str, Sequence[Level]], validation: Validation) -> Iterator[str]:
    """The lines of each named goal's table, and then a row for each goal's answer."""
    rows = []
    for name, checks in validation.goals.items():
        last = histories[name][-1]
        yield from (f"Goal {name}", *table(histories[name], checks), "")
        verdicts: list[str | None] = []
        if reference := checks.reference:
            verdicts += _verdicts([last], reference.errors, reference.uncertainty).values()
        if sampled := checks.monte_carlo:
            verdicts += _sampled([last], sampled).values()
        verdict = next((v for v in (_REFUTED, _CONFIRMED) if v in verdicts), _OPEN)
        rows.append({"name": name, **_row(last, checks), "the estimate is": verdict})
    yield from _aligned(rows)


def table(history: Sequence[Level], validation: Validation) -> Iterator[str]:
    """The lines of a table of the estimate and the measured errors, and of a summary."""
    yield from (*_aligned([_row(level, validation) for level in history]), "")
    if reference := validation.reference:
        solves = f"{reference.solves:,} solves of " if reference.solves else ""
        margin = f", to about {reference.uncertainty:.1e}" if reference.solves else ""
        yield (
            f"The reference of level {reference.level} has {solves}{reference.dofs:,} unknowns and "
            f"the goal {reference.goal:.10g}{margin}."
        )
        yield from reference.notes
        verdicts = _verdicts(history, reference.errors, reference.uncertainty)
        yield from _sentences(verdicts, "the reference error")
    if sampled := validation.monte_carlo:
        yield from _sampling(history, sampled)


def _sampling(history: Sequence[Level], check: MonteCarlo) -> Iterator[str]:
    if not check.parameters:
        yield "Nothing is uncertain, so e_MC is the error against one solve."
    else:
        yield (
            f"e_MC is from {check.samples} samples of {check.parameters} parameter(s), with the "
            f"seed {check.seed}. Errors do not cancel in it, as they do in the goal."
        )
    yield from check.notes
    verdicts = _verdicts(
        history, check.errors, check.uncertainty, _noise(check, check.standard_errors)
    )
    if check.parameters and check.signed_errors and {*verdicts.values()} - {_CONFIRMED, None}:
        yield "So e_MC may lie above a sound estimate, which only the signed error can refute."
        yield from _sentences(_sampled(history, check), "the signed error")
    else:
        yield from _sentences(verdicts, "e_MC")


def _row(level: Level, validation: Validation) -> dict[str, str]:
    def entry(errors: Sequence[float], form: str) -> str:
        if level.level >= len(errors):
            return ""
        return "-" if math.isnan(errors[level.level]) else format(errors[level.level], form)

    row = {
        "level": str(level.level),
        "dofs": f"{level.dofs:,}",
        "goal": f"{level.goal:.8g}",
        "estimate": f"{level.estimate:.2e}",
    }
    if reference := validation.reference:
        row["reference error"] = entry(reference.errors, ".2e")
    if sampled := validation.monte_carlo:
        row["e_MC"] = entry(sampled.errors, ".2e")
        row["standard error"] = entry(sampled.standard_errors, ".1e")
        if sampled.signed_errors and sampled.parameters:
            signed = entry(sampled.signed_errors, ".1e")
            spread = entry(sampled.signed_standard_errors, ".0e")
            row["signed error"] = signed if signed in ("", "-") else f"{signed} +/- {spread}"
    return row


def _aligned(rows: list[dict[str, str]]) -> Iterator[str]:
    widths = {title: max(len(title), *(len(row[title]) for row in rows)) for title in rows[0]}
    for row in ({title: title for title in widths}, *rows):
        yield "  ".join(row[title].rjust(width) for title, width in widths.items()).rstrip()


def _verdicts(
    history: Sequence[Level],
    errors: Sequence[float],
    uncertainty: float,
    noise: Sequence[float] = (),
) -> dict[int, str | None]:
    """By level, None if it is lost. A check decides only by more than its own uncertainty."""
    verdicts: dict[int, str | None] = {}
    for level in (level for level in history if level.level < len(errors)):
        k = level.level
        doubt = uncertainty + (noise[k] if noise else 0.0)
        margin = level.estimate - abs(errors[k])
        if margin < -doubt - _ROUNDING * abs(level.goal):
            verdicts[k] = _REFUTED
        else:
            verdicts[k] = (
                None if math.isnan(errors[k]) else _CONFIRMED if margin >= doubt else _OPEN
            )
    return verdicts


def _sampled(history: Sequence[Level], check: MonteCarlo) -> dict[int, str | None]:
    """The signed error's verdicts, and e_MC's where it confirms, since it bounds that error."""
    bounded, signed = (
        _verdicts(history, errors, check.uncertainty, _noise(check, standard))
        for errors, standard in (
            (check.errors, check.standard_errors),
            (check.signed_errors, check.signed_standard_errors),
        )
    )
    return {k: _CONFIRMED if bounded[k] == _CONFIRMED else signed[k] for k in signed}


def _noise(check: MonteCarlo, standard_errors: Sequence[float]) -> list[float]:
    from scipy.special import stdtrit

    return [stdtrit(max(check.samples - 1, 1), 1 - _CHANCE) * error for error in standard_errors]


def _sentences(verdicts: Mapping[int, str | None], name: str) -> Iterator[str]:
    below, unsure = (
        ", ".join(str(k) for k in verdicts if verdicts[k] == kind) for kind in (_REFUTED, _OPEN)
    )
    if below:
        yield f"The estimate is below {name} on level(s) {below}."
    if unsure:
        yield f"This check cannot confirm the estimate on level(s) {unsure}."
    if not any(verdicts.values()):
        yield "No level could be checked."
    elif not (below or unsure):
        which = "" if all(verdicts.values()) else " that was checked"
        yield f"The estimate is above {name} on every level{which}."
