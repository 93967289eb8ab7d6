"""The table of levels: with a live line for the phase on a terminal, and plain in a log."""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Self

from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.api.solving import Watcher
from goafem_dolfinx.results.goal import GoalResult, with_unit
from goafem_dolfinx.results.inputs import stated
from goafem_dolfinx.results.posterior import Posterior
from goafem_dolfinx.results.result import Result
from goafem_dolfinx.results.shown import warnings
from goafem_dolfinx.sampling.cloud import CONFIDENCE

if TYPE_CHECKING:  # Rich loads only for a terminal.
    from rich.console import Console
    from rich.spinner import Spinner

#: Each column's title, width and format. Together they fit in 80 characters.
_COLUMNS = {
    "level": ("level", 5, "d"),
    "dofs": ("dofs", 12, ",d"),
    "indices": ("indices", 8, "d"),
    "parameters": ("parameters", 11, "d"),
    "goal": ("goal", 17, ".9e"),
    "estimate": ("estimate", 11, ".3e"),
    "seconds": ("seconds", 9, ".1f"),
}
#: The columns that say nothing if no input is uncertain, and those that each goal has for itself.
_STOCHASTIC, _PER_GOAL = ("indices", "parameters"), ("goal", "estimate", "seconds")
_QUIET = 10  # After so many seconds without a line, a plain log gets the next phase.


class Progress(Watcher, ExitStack):
    """Shows a run while the context is open, if it is ``visible``.

    Attributes:
        saved: The last level that is known to be in the checkpoint.
    """

    def __init__(self, visible: bool) -> None:
        super().__init__()
        self.saved: int | None = None
        self._visible = visible
        self._console: Console | None = None
        self._phase, self._since = "reading", time.monotonic()
        self._printed = self._since

    def __enter__(self) -> Self:
        if self._visible and sys.stdout.isatty():
            from rich.console import Console
            from rich.live import Live
            from rich.spinner import Spinner

            if (console := Console(highlight=False)).is_interactive:
                self._console, self._spinner = console, Spinner("line", style="cyan")
                live = Live(
                    console=console,
                    get_renderable=self._status,
                    transient=True,
                    redirect_stderr=sys.stderr.isatty(),
                )
                self.enter_context(live)
        return self

    def phase(self, name: str) -> None:
        self._phase, self._since = name, time.monotonic()
        if not self._console and self._since - self._printed > _QUIET:
            self._print(f"  ... {name}")

    def level(self, result: Result) -> None:
        certain = result._description.parameters == 0
        keys = [key for key in _COLUMNS if not (certain and key in _STOCHASTIC)]
        if self.saved is None:
            for name, parameter in result.parameters.items():
                self._print(f"{name}: {stated(parameter)}")
            titles = "".join(_COLUMNS[key][0].rjust(_COLUMNS[key][1]) for key in keys)
            self._print(
                "\n" * bool(result.parameters) + titles + "  name" * bool(result.goals), "bold"
            )
            for number in range(result.level):
                for row in _rows(result, number, keys):
                    self._print(row, "dim")
        self.saved = result.level
        for row in _rows(result, result.level, keys):
            self._print(row)

    def conclude(self, result: Result, output: str, fields: bool) -> None:
        """Give the answer, and say where the files are."""
        self._print("")
        name = "Goal" if result._description.has_goal else "Energy norm"
        width = max(map(len, result.goals), default=0) + 1
        for title, goal in result.goals.items():
            answer = f"{title + ':':{width}} {goal.goal:>16.9g} +- {goal.estimate:.2e}"
            self._print(with_unit(answer, goal) + "  not converged" * (not goal.converged), "bold")
            self._divide(goal)
        if not result.goals:
            answer = f"{name}: {result.goal:.9g} +- {result.estimate:.2e}"
            self._print(with_unit(answer, result._goals[0]), "bold")
            self._divide(result._goals[0])
        if result.posterior:
            self._print("\n".join(_calibrated(result.posterior)))
        reasons: dict[str, list[str]] = {}
        for title, goal in result.goals.items():
            reasons.setdefault(goal.reason, []).extend([title] * (not goal.converged))
        short = [f"{', '.join(titles)}: {reason}" for reason, titles in reasons.items() if titles]
        self._print("\n".join(short) or result.reason, "green" if result.converged else "yellow")
        for text in (*result._description.remarks, *(warnings(result) if fields else ())):
            self._print(text, "yellow")
        if (degree := result._settings.degree) > 1:
            self._print(f"The elements have degree {degree}.")
        first = os.path.join(output, "report.html" if fields else "result.json")
        self._print(f"The results are in {output}. Start with {first}")

    def remark(self, comm: object, text: str) -> None:
        """Remarks are kept for the summary."""

    def _divide(self, goal: GoalResult) -> None:
        """Say which method gave an answer, and how its bar divides."""
        parts = goal._record.parts
        if parts and goal._description.parameters != 0 and 0 < goal.estimate < math.inf:
            names = {"mesh": "mesh", "model": "model"}
            names |= {"sampling": "samples"} if parts.samples else {}
            fractions = ", ".join(
                f"{title} {goal.parts[key] / goal.estimate:.0%}" for key, title in names.items()
            )
            confidence = f" (nominal confidence {CONFIDENCE:.1%})" if parts.samples else ""
            method = "sampling" if goal.method == "sampling" else "stochastic Galerkin"
            self._print(f"  by {method}; of the bar, {fractions}{confidence}", "dim")

    def _status(self) -> "Spinner":
        """Rich calls this from its own thread, a few times a second."""
        what = self._phase
        if self.saved is not None and what != "writing":
            what = f"level {self.saved + 1}: {what}"
        self._spinner.update(text=f"{what} ({time.monotonic() - self._since:.0f} s)")
        return self._spinner

    def _print(self, line: str, style: str = "") -> None:
        self._printed = time.monotonic()
        if self._console:
            self._console.print(line, style=style, markup=False, emoji=False, soft_wrap=True)
        elif self._visible:
            print(line, flush=True)


def _calibrated(posterior: Posterior) -> Iterator[str]:
    """The parameters after the calibration, and how well it fits."""
    name, worst = max(posterior.observations.items(), key=lambda pair: abs(pair[1].misfit))
    yield (
        f"These answers are calibrated on {len(posterior.observations)} observation(s). The "
        f"largest misfit is that of {name}, at {abs(worst.misfit):.1f} times its noise."
    )
    for name, (_, _, low, median, high) in posterior.parameters.items():
        yield f"  {name}: median {median:.4g}, and with 90% from {low:.4g} to {high:.4g}"


def _rows(result: Result, number: int, keys: list[str]) -> Iterator[str]:
    """A row for each goal that was estimated on a level. The first has the level's sizes."""
    if not result.goals:
        yield _row(result.history[number], keys, keys)
    shown = keys
    for name, goal in result.goals.items():
        for level in (level for level in goal.history if level.level == number):
            ending = " (converged)" if goal.converged else " (stopped)"
            retires = level is goal.history[-1] and goal._record.stop is not None
            yield f"{_row(level, keys, shown)}  {name}{ending * retires}"
            shown = list(_PER_GOAL)


def _row(level: Level, keys: list[str], shown: list[str]) -> str:
    cells = (format(getattr(level, key), _COLUMNS[key][2]) * (key in shown) for key in keys)
    return "".join(
        f" {text}".rjust(_COLUMNS[key][1]) for key, text in zip(keys, cells, strict=True)
    )
