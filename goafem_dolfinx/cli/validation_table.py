"""What ``goafem validate`` prints: the measured errors beside the estimates, and the verdicts."""

import math
from collections.abc import Iterator, Mapping, Sequence

from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.validation import MonteCarlo, Validation, verdicts
from goafem_dolfinx.validation.verdicts import CONFIRMED, OPEN, REFUTED, Verdicts


def tables(histories: Mapping[str, Sequence[Level]], validation: Validation) -> Iterator[str]:
    """The lines of each named goal's table, and then a row for each goal's answer."""
    rows = []
    for name, checks in validation.goals.items():
        last = histories[name][-1]
        yield from (f"Goal {name}", *table(histories[name], checks), "")
        verdict = verdicts.overall(last, checks)
        rows.append({"name": name, **_row(last, checks), "the estimate is": verdict})
    yield "Taking all checks together:"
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
        yield from _sentences(verdicts.by_reference(history, reference), "the reference error")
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
    unsigned = verdicts.by_e_mc(history, check)
    if check.parameters and check.signed_errors and {*unsigned.values()} - {CONFIRMED, None}:
        yield "So e_MC may lie above a sound estimate, which only the signed error can refute."
        yield from _sentences(verdicts.by_signed_error(history, check), "the signed error")
    else:
        yield from _sentences(unsigned, "e_MC")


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


def _sentences(by_level: Verdicts, name: str) -> Iterator[str]:
    below, unsure = (
        ", ".join(str(k) for k in by_level if by_level[k] == kind) for kind in (REFUTED, OPEN)
    )
    if below:
        yield f"The estimate is below {name} on level(s) {below}."
    if unsure:
        yield f"This check cannot confirm the estimate on level(s) {unsure}."
    if not any(by_level.values()):
        yield "No level could be checked."
    elif not (below or unsure):
        which = "" if all(by_level.values()) else " that was checked"
        yield f"The estimate is above {name} on every level{which}."
